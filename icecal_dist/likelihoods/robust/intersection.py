"""How much each of several data may count, when nothing is known of how their discrepancies are correlated.

For any shares that add up to 1, dividing each datum's covariance by its share bounds the joint one. The shares
that leave the sharpest posterior are used: covariance intersection (Julier and Uhlmann, 1997).
"""

import numpy as np
from scipy import optimize
from scipy.special import softmax

from . import constants
from .best_fit import neighbours
from .density import StudentDensity, whitened, whitener_of

_FLAT_PRECISION = 12.0  # of a uniform variable on the unit interval


def intersected(density: StudentDensity, known: np.ndarray, hidden: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """The variances (K + 2,) of all discrepancies, from those (data, K + 2) of each alone.

    `density` has equal shares, and `known` is the covariance without any discrepancy.
    """
    points, steps = neighbours(density.best, movable)
    residuals = density.residuals(points)
    least = constants.LEAST_SHARE / len(hidden)

    def variances(logits: np.ndarray) -> np.ndarray:
        return (1 / (least + (1 - constants.LEAST_SHARE) * softmax(logits))) @ hidden

    def log_volume(logits: np.ndarray) -> float:
        white = whitened(residuals, whitener_of(known + np.diag(variances(logits))))
        slopes = (white[1:] - white[0]) / steps[:, None]
        precision = slopes @ slopes.T / density.inflation + _FLAT_PRECISION * np.eye(len(steps))
        return -np.linalg.slogdet(precision)[1]

    # Any shares are valid, so a search that stops early only leaves the posterior wider.
    found = optimize.minimize(log_volume, np.zeros(len(hidden)), method="L-BFGS-B", options={"maxiter": 20})
    return variances(found.x)
