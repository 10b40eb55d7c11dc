"""Learning a ridge feature: one combination of the parameters along which a scalar changes fastest.

A tipping point is a surface in parameter space. A GP that also takes the distance across that surface
as an input can be rough across it and smooth along it.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import blas
from scipy.spatial.distance import pdist

from .algebra import lower_triangle
from .fisher_scoring import minimise
from .folds import shortest_ranges
from .kernels import Kernel
from .likelihood import RestrictedFit, restricted_likelihood
from .search import log_limits

_RUNS_PER_TERM = 6
_PRIOR_SD = 2.0  # of each coefficient, in correlation lengths


@dataclass(frozen=True)
class RidgeFeature:
    """A polynomial in the unit cube: linear terms, then squares, then products. Empty for no feature."""

    coefficients: tuple[float, ...] = ()

    def extend(self, unit: np.ndarray) -> np.ndarray:
        """(k, d) points with the feature as one more column."""
        if not self.coefficients:
            return unit
        return np.column_stack([unit, _terms(unit, len(self.coefficients)) @ self.coefficients])


@cache
def _pairs(dimensions: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dimensions, 1)


def _terms(unit: np.ndarray, count: int) -> np.ndarray:
    centred = 2 * unit - 1
    terms = [centred, centred**2]
    if count > 2 * unit.shape[1]:
        first, second = _pairs(unit.shape[1])
        terms.append(centred[:, first] * centred[:, second])
    return np.hstack(terms)[:, :count]


class RidgeProfile:
    """The negative log posterior in (log ranges, log nugget, coefficients), its gradient and its information."""

    def __init__(self, family: str, unit: np.ndarray, targets: np.ndarray, trend: np.ndarray, count: int) -> None:
        self.family = family
        self.unit = unit
        self.targets = targets
        self.trend = trend
        self.terms = _terms(unit, count)

    def __call__(self, packed: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        dimensions = self.unit.shape[1]
        nugget = np.exp(packed[dimensions])
        coefficients = packed[dimensions + 1 :]
        scaled = np.column_stack([(self.unit - 0.5) / np.exp(packed[:dimensions]), self.terms @ coefficients])
        fit = restricted_likelihood(self.family, pdist(scaled, "sqeuclidean"), nugget, self.targets, self.trend)
        slope = fit.slope_in_inputs(scaled)
        gradient = [
            -(slope * scaled)[:, :-1].sum(axis=0),
            [fit.nugget_slope],
            self.terms.T @ slope[:, -1] + coefficients / _PRIOR_SD**2,
        ]
        information = self._information(fit, scaled, nugget)
        information[dimensions + 1 :, dimensions + 1 :] += np.eye(len(coefficients)) / _PRIOR_SD**2
        return fit.value + 0.5 * coefficients @ coefficients / _PRIOR_SD**2, np.concatenate(gradient), information

    def _information(self, fit: RestrictedFit, scaled: np.ndarray, nugget: float) -> np.ndarray:
        """The average of the observed and the expected, which needs no product of n x n matrices.

        It is half the Gram matrix of each parameter's dC @ weights, whitened, beyond the trend and the sill.
        """
        weights = fit.whitener.T @ fit.explained[:, -1:]
        inputs = scaled[:, :-1]
        feature = scaled[:, -1:]
        # For each run a and each pair of columns, the sum over b of decay (first_a - first_b) (second_a - second_b)
        # weight_b. One product with the decays serves all the terms.
        first = np.hstack([inputs, np.broadcast_to(-feature, self.terms.shape)])
        second = np.hstack([inputs, self.terms])
        both = first * second
        columns = weights * np.hstack([first, second, both, np.ones((len(scaled), 1))])
        sums = blas.dsymm(1.0, lower_triangle(fit.decay, len(scaled)), columns, lower=True)
        of_first, of_second, of_both = np.hsplit(sums[:, :-1], 3)
        over_pairs = both * sums[:, -1:] - first * of_second - second * of_first + of_both
        changes = [over_pairs[:, : inputs.shape[1]], nugget * weights, over_pairs[:, inputs.shape[1] :]]
        white = fit.whitener @ np.hstack(changes)
        frame = fit.explained / np.maximum(np.linalg.norm(fit.explained, axis=0), 1e-300)
        white -= frame @ (frame.T @ white)
        return 0.5 * white.T @ white


def fit_ridge(unit: np.ndarray, targets: np.ndarray, trend: np.ndarray, plain: Kernel) -> tuple[RidgeFeature, Kernel]:
    """The most likely ridge feature and kernel for (n, 1) targets, starting from the best kernel without one."""
    runs, dimensions = unit.shape
    sizes = (dimensions, 2 * dimensions, dimensions * (dimensions + 3) // 2)
    count = max([size for size in sizes if size * _RUNS_PER_TERM <= runs], default=dimensions)
    profile = RidgeProfile(plain.family, unit, targets, trend, count)
    direction = np.linalg.lstsq(profile.terms[:, :dimensions], targets[:, 0] - targets.mean())[0]
    start = np.zeros(count)
    start[:dimensions] = direction / (np.linalg.norm(direction) or 1)
    lower, upper = np.transpose(log_limits(shortest_ranges(unit)) + [(-np.inf, np.inf)] * count)
    best, converged = minimise(profile, np.append(np.log([*plain.ranges, plain.nugget]), start), lower, upper)
    found = np.exp(best[: dimensions + 1]).tolist()
    kernel = replace(plain, ranges=(*found[:-1], 1.0), nugget=found[-1], converged=converged)
    return RidgeFeature(tuple(best[dimensions + 1 :].tolist())), kernel
