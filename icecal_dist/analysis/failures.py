"""The chance that a run fails, learnt from where runs have failed and where they have not.

It is a Gaussian process classifier with a logistic link, at its posterior mode (Rasmussen and Williams 2006,
section 3.4). The process is a plane, for limits such as that of a stable time step, plus a smooth part, for pockets.
Laplace's approximation of the evidence chooses the size of each, and with neither, failures are taken to be random.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy import linalg
from scipy.special import expit

from ..gp.folds import some_rows
from ..gp.kernels import Kernel

# The priors tried. Sizes are standard deviations of the log odds, and ranges are shares of the cube's diagonal.
_SLOPE_SIZES = (0.0, 5.0, 30.0)
_SMOOTH_PARTS = ((0.0, 1.0), (3.0, 0.25), (15.0, 0.25), (15.0, 0.7))
_LEVEL_SIZE = 5.0
_KNOTS = 200  # at most: runs on which the smooth part rests
_NEWTON_STEPS = 100


@dataclass(frozen=True)
class FailureModel:
    slope_size: float
    smooth_size: float
    kernel: Kernel
    knots: np.ndarray  # (m, d)
    weights: np.ndarray  # one for each feature

    @classmethod
    def fit(cls, done: np.ndarray, failed: np.ndarray) -> Self:
        """From the GP columns (n, d) of the runs that succeeded, and (m, d) of those that failed."""
        unit = np.vstack([done, failed])
        outcomes = np.repeat([0.0, 1.0], [len(done), len(failed)])
        columns = unit.shape[1]
        knots = unit[some_rows(len(unit), _KNOTS)]
        fits = []
        for slope_size, (smooth_size, reach) in product(_SLOPE_SIZES, _SMOOTH_PARTS):
            kernel = Kernel("matern52", (reach * np.sqrt(columns),) * columns, 1e-6)
            model = cls(slope_size, smooth_size, kernel, knots, np.zeros(0))
            weights, evidence = logistic_mode(model.features(unit), outcomes)
            fits.append((evidence, replace(model, weights=weights)))
        return max(fits, key=lambda fit: fit[0])[1]

    def chance(self, unit: np.ndarray) -> np.ndarray:
        """That of failure (k,) at (k, d) points."""
        return expit(self.features(unit) @ self.weights)

    def features(self, unit: np.ndarray) -> np.ndarray:
        """(k, q), whose weights have independent standard normal priors."""
        among_knots = self.kernel(self.knots, self.knots) + self.kernel.nugget * np.eye(len(self.knots))
        smooth = linalg.solve_triangular(np.linalg.cholesky(among_knots), self.kernel(self.knots, unit), lower=True)
        level = np.full((len(unit), 1), np.hypot(_LEVEL_SIZE, self.slope_size / 2))
        return np.hstack([level, self.slope_size * (unit - 0.5), self.smooth_size * smooth.T])


def logistic_mode(features: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest weights (q,) for outcomes (n,) of 0 and 1, and the log evidence: -inf if it did not converge."""

    def cost(weights: np.ndarray) -> float:
        odds = features @ weights
        return np.logaddexp(0, odds).sum() - outcomes @ odds + weights @ weights / 2

    weights = np.zeros(features.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = expit(features @ weights)
        slope = features.T @ (chances - outcomes) + weights
        factor = linalg.cho_factor(features.T * (chances * (1 - chances)) @ features + np.eye(len(weights)))
        step = linalg.cho_solve(factor, slope)
        if step @ slope < 1e-9:
            return weights, -cost(weights) - np.log(factor[0].diagonal()).sum()
        while cost(weights - step) > cost(weights):
            step /= 2
        weights = weights - step
    return weights, -np.inf
