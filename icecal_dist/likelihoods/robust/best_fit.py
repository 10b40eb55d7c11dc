"""The best fit within the bounds, and a little beyond them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from . import constants

_STEP = 0.02  # of a parameter's range, for slopes


class LeastSquares(NamedTuple):
    within: float  # the unit cube
    beyond: float  # if the residuals went on straight from there, for `constants.REACH` past each bound


def least_squares(residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> LeastSquares:
    """Of a function from (k, d) points to (k, m) residuals, near a (d,) start.

    A search that stops early only overstates the misfit, and so widens the posterior.
    """

    def slopes(unit: np.ndarray) -> np.ndarray:
        steps = np.where(unit < 0.5, _STEP, -_STEP)
        values = residuals(np.vstack([unit, unit + np.diag(steps)]))
        return (values[1:] - values[0]).T / steps

    scale = np.linalg.norm(residuals(start[None]))  # the solvers' tolerances are absolute
    if not scale:
        return LeastSquares(0.0, 0.0)
    within = optimize.least_squares(
        lambda unit: residuals(unit[None])[0] / scale,
        start,
        lambda unit: slopes(unit) / scale,
        bounds=(0, 1),
        ftol=1e-3,
    )
    limits = (-constants.REACH - within.x, 1 + constants.REACH - within.x)
    beyond = optimize.lsq_linear(within.jac, -within.fun, limits)
    return LeastSquares(2 * within.cost * scale**2, 2 * beyond.cost * scale**2)
