"""Minimising by Fisher scoring within bounds, damped as Levenberg and Marquardt do."""

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]  # a value, its gradient and its information

_MAX_STEPS = 100
_SETTLED = 0.25  # the gain in log likelihood at which the search stops: one standard error is worth 0.5
_FIRST_DAMPING = 10.0  # for parameters whose natural step is about 1
_STIFF_SHARE = 0.01  # of a parameter's information joins its damping: a stiff one leaves its quadratic sooner
_LEAST_DAMPING = 0.01
_LONGEST_STEP = 2.0


def minimise(objective: Objective, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, bool]:
    """The best point (p,) found, and whether the search settled."""
    point = start.clip(lower, upper)
    value, gradient, information = objective(point)
    damping = _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        free = np.where(gradient > 0, point > lower, point < upper)
        curvature = information + damping * np.diag(1 + _STIFF_SHARE * information.diagonal())
        step = np.zeros(len(point))
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        if -0.5 * gradient @ step < _SETTLED:
            return point, True
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        step = (point + step).clip(lower, upper) - point
        expected = -step @ (gradient + 0.5 * information @ step)
        trial = objective(point + step)
        gain = value - trial[0]
        if gain > 0:
            point = point + step
            value, gradient, information = trial
        if gain > 0.6 * abs(expected):
            damping = max(damping / 3, _LEAST_DAMPING)
        elif not gain > 0.2 * abs(expected):
            damping *= 4 if gain > 0 else 8
    return point, False
