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


def neighbours(point: np.ndarray, movable: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """A (d,) point and one beside it along each axis, (1 + d, d), and the steps (d,). A label has no neighbour."""
    steps = np.where(point < 0.5, _STEP, -_STEP)
    return np.vstack([point, point + np.diag(steps * movable)]), steps


def least_squares(
    residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, movable: np.ndarray | bool = True
) -> LeastSquares:
    """Of a function from (k, d) points to (k, m) residuals, near a (d,) start, along the `movable` axes (d,).

    A search that stops early only overstates the misfit, and so widens the posterior.
    """

    def slopes(unit: np.ndarray) -> np.ndarray:
        points, steps = neighbours(unit, movable)
        values = residuals(points)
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
