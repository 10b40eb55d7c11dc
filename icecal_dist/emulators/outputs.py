"""An emulator for each scalar output, such as sea-level rise."""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..gp.folds import design_folds
from ..gp.process import GaussianProcess, Kernel, fit_kernel, search_rows
from ..parallel import cluster
from ..settings import FitSettings
from .paper import FAMILY
from .scalar import MIN_RUNS, ScalarEmulator, fit_scalar

_POINTS_AT_ONCE = 2048


@dataclass(frozen=True)
class PaperOutput:
    """One GP with a constant mean."""

    kernel: Kernel
    design: np.ndarray  # (n, d)
    values: np.ndarray  # (n,)

    @classmethod
    def fit(cls, design: np.ndarray, values: np.ndarray) -> "PaperOutput":
        some = search_rows(len(values))
        data = design[some], values[some, None], np.ones((len(some), 1))
        return cls(fit_kernel(FAMILY, *data) if np.ptp(values[some]) else Kernel(FAMILY, (1.0,), 1.0), design, values)

    @cached_property
    def _gp(self) -> GaussianProcess:
        return GaussianProcess(self.kernel, self.design, self.values[:, None], np.ones((len(self.values), 1)))

    def quantile(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        mean, variance = self._gp.predict(unit, np.ones((len(unit), 1)))
        return mean[:, 0] + np.sqrt(variance[:, 0]) * ndtri(levels)

    def to_json(self) -> dict[str, Any]:
        return asdict(self.kernel)


@dataclass(frozen=True)
class RobustOutput:
    """The model that amounts have, with errors as on left-out runs."""

    amount: ScalarEmulator

    def quantile(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.amount.quantiles(unit, self.amount.standard_scores(levels)[:, None])[:, 0]

    def to_json(self) -> dict[str, Any]:
        return self.amount.to_json()


Output = PaperOutput | RobustOutput


def draw_output(output: Output, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw (k,) at each of (k, d) points, emulator error included."""
    levels = rng.uniform(1e-9, 1 - 1e-9, len(unit))
    parts = np.array_split(np.arange(len(unit)), len(unit) // _POINTS_AT_ONCE + 1)
    return np.concatenate([output.quantile(unit[part], levels[part]) for part in parts])


def time_series(stem: str, names: Iterable[str]) -> dict[str, float]:
    """The names that are the stem and a number, with those numbers, in order."""
    found = [re.fullmatch(rf"{re.escape(stem)}[_ ]?(-?\d+(\.\d+)?)", name) for name in names]
    return dict(sorted(((match[0], float(match[1])) for match in found if match), key=lambda item: item[1]))


def fit_outputs(design: np.ndarray, table: pd.DataFrame, settings: FitSettings) -> dict[str, Output]:
    data = {name: _known(design, table[name]) for name, count in table.count().items() if count >= MIN_RUNS}
    if settings.method == "paper":
        return dict(zip(data, cluster.run_tasks(PaperOutput.fit, list(data.values()), "output GPs"), strict=True))
    return {
        name: RobustOutput(fit_scalar(unit, values, design_folds(unit, settings.seed), label=name)[0])
        for name, (unit, values) in data.items()
    }


def output_from_json(saved: dict[str, Any], design: np.ndarray, column: pd.Series) -> Output:
    if "members" in saved:
        return RobustOutput(ScalarEmulator.from_json(saved))
    return PaperOutput(Kernel(**saved), *_known(design, column))


def _known(design: np.ndarray, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    known = column.notna().to_numpy()
    return design[known], column.to_numpy()[known]
