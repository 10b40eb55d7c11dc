"""The likelihood of observed numbers, each against its own output's emulator.

It is a factor of its own, so that however large a map is, and however badly it fits, a number keeps its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ...data.datum import Datum
from ...data.inputs import ParameterSpace
from ...emulators.outputs import Output
from ...emulators.study_model import StudyModel
from . import constants
from .best_fit import least_squares, starts_for

_LEVELS = np.array([0.05, 0.5, 0.95])


@dataclass(frozen=True)
class NumbersDensity:
    """Gaussian, but for the emulator's error, which may be larger on one side. Arrays are (m,)."""

    outputs: list[Output]
    space: ParameterSpace
    observed: np.ndarray
    noise: np.ndarray  # variances
    discrepancy: np.ndarray  # variances
    repeats: np.ndarray  # how many of the numbers are of this very quantity, and so may share their noise
    likeness: np.ndarray  # how many vary with it over the runs, and so may share the simulator's and emulator's error
    inflation: float = 1.0

    @classmethod
    def of(cls, fitted: StudyModel, data: Sequence[Datum], space: ParameterSpace) -> "NumbersDensity":
        names = [name for datum in data for name in datum.quantities]
        observed = np.concatenate([datum.values for datum in data]).astype(float)
        errors = np.concatenate([np.asarray(datum.error, float) for datum in data])
        discrepancy = np.concatenate([np.full(len(datum.values), datum.model_error or 0.0) for datum in data])
        runs = pd.DataFrame(fitted.ensemble.outputs[names].to_numpy())
        squares = np.nan_to_num(runs.corr().to_numpy()) ** 2
        repeats = (squares > constants.SAME_QUANTITY).sum(axis=1).clip(1)
        outputs = [fitted.outputs[name] for name in names]
        density = cls(outputs, space, observed, errors**2, discrepancy**2, repeats, squares.sum(axis=1).clip(1))
        return density.with_discrepancy_times(1.0)

    def with_discrepancy_times(self, factor: float) -> "NumbersDensity":
        """Where no parameters fit all the numbers, every variance grows until the best do (Birge's ratio)."""
        plain = replace(self, discrepancy=factor**2 * self.discrepancy, inflation=1.0)
        starts = starts_for(len(self.space.names))
        best = least_squares(lambda cube: plain._scores(cube)[0], starts[plain(starts).argmax()], self.space.continuous)
        return replace(plain, inflation=max(1.0, best.beyond / (1 / self.repeats).sum()))

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        scores, spreads = self._scores(cube)
        return -(scores**2).sum(axis=1) / (2 * self.inflation) - np.log(spreads) @ (1 / self.likeness)

    def tail_probability(self, cube: np.ndarray) -> np.ndarray:
        """That of the least plausible number, each with its errors as stated: history matching's usual rule."""
        alone = replace(self, repeats=np.ones(len(self.observed)), likeness=np.ones(len(self.observed)))
        return 2 * ndtr(-np.abs(alone._scores(cube)[0]).max(axis=1))

    def _scores(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard scores (k, m) at (k, d) points, and the standard deviations that normalise their density."""
        unit = np.tile(self.space.unit_at(cube), (len(_LEVELS), 1))
        levels = _LEVELS.repeat(len(cube))
        quantiles = np.column_stack([output.quantile(unit, levels) for output in self.outputs])
        low, median, high = np.split(quantiles, len(_LEVELS))
        emulated = np.array([median - low, high - median]) / ndtri(_LEVELS[-1])
        below, above = np.sqrt(self.repeats * self.noise + self.likeness * (self.discrepancy + emulated**2))
        gaps = self.observed - median
        return gaps / np.where(gaps < 0, below, above), (below + above) / 2
