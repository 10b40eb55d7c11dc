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
_SLICES = np.linspace(-3.25, 3.25, 27)  # of the emulator's error, in standard scores
_SHARES = np.diff(ndtr([-np.inf, *(_SLICES[1:] + _SLICES[:-1]) / 2, np.inf]))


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
    cutoffs: np.ndarray  # for history matching; NaN where a number has none of its own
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
        cutoffs = np.array([datum.cutoff or np.nan for datum in data for _ in datum.quantities])
        outputs = [fitted.outputs[name] for name in names]
        density = cls(
            outputs, space, observed, errors**2, discrepancy**2, repeats, squares.sum(axis=1).clip(1), cutoffs
        )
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

    def tail_probability(self, cube: np.ndarray, cutoff: float) -> np.ndarray:
        """That of the least plausible number, with its errors as stated: history matching's usual rule.

        The emulator's error has the tails that it had on held-out runs. Each number's own cut-off becomes `cutoff`.
        """
        quantiles = self._quantiles(cube, ndtr(_SLICES))
        within_slice = np.gradient(quantiles, axis=-1) ** 2 / 12
        spreads = np.sqrt((self.noise + self.discrepancy)[:, None] + within_slice)
        scores = (self.observed[:, None] - quantiles) / spreads
        tails = np.minimum(ndtr(scores) @ _SHARES, ndtr(-scores) @ _SHARES)
        scaled = -ndtri(tails.clip(np.finfo(float).tiny)) * np.nan_to_num(cutoff / self.cutoffs, nan=1.0)
        return 2 * ndtr(-scaled.max(axis=1))

    def _quantiles(self, cube: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(k, m, q) at (k, d) points."""
        unit = self.space.unit_at(cube)
        return np.stack([output.spread(unit, levels) for output in self.outputs], axis=1)

    def _scores(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard scores (k, m) at (k, d) points, and the standard deviations that normalise their density."""
        low, median, high = np.moveaxis(self._quantiles(cube, _LEVELS), -1, 0)
        emulated = np.array([median - low, high - median]) / ndtri(_LEVELS[-1])
        below, above = np.sqrt(self.repeats * self.noise + self.likeness * (self.discrepancy + emulated**2))
        gaps = self.observed - median
        return gaps / np.where(gaps < 0, below, above), (below + above) / 2
