"""A map's residual between the cells where it was measured, by simple kriging, in NumPy."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from . import constants

_NUGGET = 0.05  # of the residual's variance, which differs between neighbours however close they are


@dataclass(frozen=True)
class Interpolator:
    """From A anchor cells, for J draws of the parameters. Sizes are on the additive scale."""

    size: float  # the discrepancy's root mean square
    emulator_variance: float
    length: float  # of its correlation, in km
    persistence: float  # its correlation between two times
    places: np.ndarray  # (A, k + 1) as in `CellFacts`
    whitener: np.ndarray  # (A, A)
    white: np.ndarray  # (A, J) the whitened residuals

    @classmethod
    def of(
        cls,
        size: float,
        emulator_variance: float,
        places: np.ndarray,
        residuals: np.ndarray,
        noise: np.ndarray,
        extent: float,
        persistence: float,
    ) -> Self:
        """With the likeliest length, given `residuals` (J, A) whose errors have the variances `noise` (A,)."""
        doubt = np.diag(noise + emulator_variance + _NUGGET * size**2 + np.finfo(float).tiny ** 0.5)
        candidates = []
        for length in extent * np.array(constants.LENGTHS):
            covariance = size**2 * _correlation(places, places, length, persistence) + doubt
            root = linalg.cholesky(covariance, lower=True)
            whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            white = whitener @ residuals.T
            cost = np.log(root.diagonal()).sum() + (white.mean(axis=1) ** 2).sum() / 2
            candidates.append((cost, cls(size, emulator_variance, length, persistence, places, whitener, white)))
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def at(self, places: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual's mean (J, c) and deviation (c,). Cells that are not `wanted` (c,) learn nothing."""
        mean = np.zeros((self.white.shape[1], len(places)))
        variance = np.full(len(places), self.size**2)
        cross = self.size**2 * _correlation(places[wanted], self.places, self.length, self.persistence)
        cross = cross @ self.whitener.T
        mean[:, wanted] = (cross @ self.white).T
        variance[wanted] -= (cross**2).sum(axis=1)
        return mean, np.sqrt(variance.clip(0))


def _correlation(first: np.ndarray, second: np.ndarray, length: float, persistence: float) -> np.ndarray:
    """Matérn 3/2 in space, times `persistence` between different times, and less the nugget."""
    distances = np.sqrt(3) * cdist(first[:, :-1], second[:, :-1]) / length
    in_time = np.where(first[:, -1:] == second[:, -1], 1.0, persistence)
    return (1 - _NUGGET) * (1 + distances) * np.exp(-distances) * in_time
