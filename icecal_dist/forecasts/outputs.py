"""Forecasts of all of a study's outputs at once under the known inputs of the observations, for tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..emulators.outputs import Output, draw_output
from ..emulators.study_model import StudyModel
from ..gp.process import Kernel
from .numbers import Simulated, kernel_for, real_draws
from .summaries import Summaries


@dataclass(frozen=True)
class OutputForecaster:
    """Holds no map, so that it is light to send to a worker."""

    outputs: Mapping[str, Output]
    design: np.ndarray  # (n, d)
    runs: np.ndarray  # (n, T)
    known: int
    kernel: Kernel | None

    @classmethod
    def of(cls, fitted: StudyModel, summaries: Summaries | None) -> Self:
        """For any data whose summaries of the runs are like these."""
        ensemble = fitted.ensemble
        runs = ensemble.outputs[list(fitted.outputs)].to_numpy()
        is_log = np.array([output.is_log for output in fitted.outputs.values()], bool)
        runs = np.log(runs, where=is_log, out=runs.copy())
        complete = np.isfinite(runs).all(axis=0)
        kernel = kernel_for(summaries, ensemble.unit, runs[:, complete]) if summaries and complete.any() else None
        return cls(fitted.outputs, ensemble.unit, runs, ensemble.space.known_width, kernel)

    def draws(self, summaries: Summaries | None, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(k, T) at (k, d) points. With no `summaries`, and for an output that some run lacks, the simulator's own."""
        outputs = list(self.outputs.values())
        draws = np.column_stack([unit[:, :0], *(draw_output(output, unit, rng) for output in outputs)])
        if summaries is None or self.kernel is None:
            return draws
        complete = np.flatnonzero(np.isfinite(self.runs).all(axis=0))
        is_log = np.array([outputs[column].is_log for column in complete])

        def scaled(values: np.ndarray) -> np.ndarray:
            return np.log(values, where=is_log, out=values.copy())

        def median(points: np.ndarray) -> np.ndarray:
            return scaled(np.column_stack([outputs[column].median(points) for column in complete]))

        own = scaled(draws[:, complete])
        simulated = Simulated(self.design, self.runs[:, complete], own, median, unit, unit, self.known)
        real = real_draws(summaries, simulated, rng, kernel=self.kernel)
        draws[:, complete] = np.exp(real, where=is_log, out=real)
        return draws
