"""Learning a ridge feature: one combination of the parameters along which a scalar changes fastest.

A tipping point is a surface in parameter space. A GP that also takes the distance across that surface
as an input can be rough across it and smooth along it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.spatial.distance import pdist

from .folds import shortest_ranges
from .process import Kernel, log_limits, restricted_likelihood

_RUNS_PER_TERM = 6
_PRIOR_SD = 2.0  # of each coefficient, in correlation lengths
_MAX_STEPS = 150


@dataclass(frozen=True)
class RidgeFeature:
    """A polynomial in the unit cube: linear terms, then squares, then products. Empty for no feature."""

    coefficients: tuple[float, ...] = ()

    def extend(self, unit: np.ndarray) -> np.ndarray:
        """(k, d) points with the feature as one more column."""
        if not self.coefficients:
            return unit
        return np.column_stack([unit, _terms(unit, len(self.coefficients)) @ self.coefficients])


def _terms(unit: np.ndarray, count: int) -> np.ndarray:
    centred = 2 * unit - 1
    terms = [centred, centred**2]
    if count > 2 * unit.shape[1]:
        first, second = np.triu_indices(unit.shape[1], 1)
        terms.append(centred[:, first] * centred[:, second])
    return np.hstack(terms)[:, :count]


class RidgeProfile:
    """The negative log posterior in (log ranges, log nugget, coefficients), with its gradient."""

    def __init__(self, family: str, unit: np.ndarray, targets: np.ndarray, trend: np.ndarray, count: int) -> None:
        self.family, self.unit, self.targets, self.trend = family, unit, targets, trend
        self.terms = _terms(unit, count)

    def __call__(self, packed: np.ndarray) -> tuple[float, np.ndarray]:
        logs, (log_nugget,), coefficients = np.split(packed, [self.unit.shape[1], self.unit.shape[1] + 1])
        scaled = np.column_stack([self.unit / np.exp(logs), self.terms @ coefficients])
        fit = restricted_likelihood(
            self.family, pdist(scaled, "sqeuclidean"), np.exp(log_nugget), self.targets, self.trend
        )
        slope = fit.slope_in_inputs(scaled)
        gradient = [
            -(slope * scaled)[:, :-1].sum(axis=0),
            [fit.nugget_slope],
            self.terms.T @ slope[:, -1] + coefficients / _PRIOR_SD**2,
        ]
        return fit.value + 0.5 * coefficients @ coefficients / _PRIOR_SD**2, np.concatenate(gradient)


def fit_ridge(unit: np.ndarray, targets: np.ndarray, trend: np.ndarray, plain: Kernel) -> tuple[RidgeFeature, Kernel]:
    """The most likely ridge feature and kernel for (n, 1) targets, starting from the best kernel without one."""
    runs, dimensions = unit.shape
    sizes = (dimensions, 2 * dimensions, dimensions * (dimensions + 3) // 2)
    count = max([size for size in sizes if size * _RUNS_PER_TERM <= runs], default=dimensions)
    profile = RidgeProfile(plain.family, unit, targets, trend, count)
    direction = np.linalg.lstsq(profile.terms[:, :dimensions], targets[:, 0] - targets.mean())[0]
    start = np.zeros(count)
    start[:dimensions] = direction / (np.linalg.norm(direction) or 1)
    limits = log_limits(shortest_ranges(unit)) + [(None, None)] * count

    def per_run(packed: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = profile(packed)
        return value / runs, gradient / runs

    result = optimize.minimize(
        per_run,
        np.concatenate([np.log(plain.ranges), [np.log(plain.nugget)], start]),
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"maxiter": _MAX_STEPS, "gtol": 0.1 / runs, "ftol": 2e-5, "maxcor": 30},
    )
    found = np.exp(result.x[: dimensions + 1]).tolist()
    kernel = Kernel(plain.family, (*found[:-1], 1.0), found[-1], bool(result.success))
    return RidgeFeature(tuple(result.x[dimensions + 1 :].tolist())), kernel
