"""Observed numbers, each against its own output's emulator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...data.datum import Datum
from ...data.inputs import ParameterSpace
from ...emulators.outputs import Output
from ...emulators.study_model import StudyModel
from .noise import stated_errors
from .values import ValuesDensity

_LEVELS = np.array([0.05, 0.5, 0.95])
_MOMENT_LEVELS = (np.arange(50) + 0.5) / 50  # those from which `predict` takes its mean and sd


@dataclass(frozen=True)
class OutputPredictor:
    outputs: list[Output]
    space: ParameterSpace

    def sides(self, cube: np.ndarray) -> np.ndarray:
        quantiles = self._quantiles(cube, _LEVELS)
        is_log = np.array([output.is_log for output in self.outputs])
        low, median, high = np.log(quantiles, where=is_log, out=quantiles)
        return np.array([median, (median - low) / ndtri(_LEVELS[-1]), (high - median) / ndtri(_LEVELS[-1])])

    def moments(self, cube: np.ndarray) -> np.ndarray:
        quantiles = self._quantiles(cube, _MOMENT_LEVELS)
        return np.array([quantiles.mean(axis=0), quantiles.std(axis=0)])

    def _quantiles(self, cube: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(q, k, m) at (k, d) points."""
        unit = self.space.unit_at(cube)
        return np.stack([output.spread(unit, levels).T for output in self.outputs], axis=-1)


def numbers_density(fitted: StudyModel, data: Sequence[Datum], space: ParameterSpace) -> ValuesDensity:
    """Of the numbers of one event."""
    outputs = [fitted.outputs[name] for datum in data for name in datum.quantities]
    counts = [len(datum.quantities) for datum in data]
    density = ValuesDensity(
        OutputPredictor(outputs, space),
        space.continuous,
        edges=np.hstack([datum.edges for datum in data]),
        is_log=np.array([output.is_log for output in outputs]),
        noise=np.concatenate([stated_errors(datum, np.arange(len(datum.values))) for datum in data]),
        stated=np.repeat([float(datum.model_error or 0) for datum in data], counts),
        unknown=np.repeat([float(datum.model_error is None) for datum in data], counts),
        cutoffs=np.repeat([datum.cutoff or np.nan for datum in data], counts),
        at_places=False,
    )
    return density.settled()
