"""The restricted likelihood of a GP, with its sills profiled out, and its slopes."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import pdist

from .algebra import Regression, cholesky, invert_lower, lower_triangle, pairs_of
from .kernels import correlation_and_decay


class RestrictedFit(NamedTuple):
    """A negative log likelihood, and what its slopes are made of."""

    value: float
    pair_slopes: np.ndarray  # (n (n - 1) / 2,) in a log range, over that input's share of each separation
    nugget_slope: float  # in the log nugget
    decay: np.ndarray  # (n (n - 1) / 2,) as `correlation_and_decay` gives it
    whitener: np.ndarray  # (n, n) the inverse of the Cholesky factor
    explained: np.ndarray  # (n, q + m) as `profiled` gives it

    def slope_in_inputs(self, scaled: np.ndarray) -> np.ndarray:
        """The slope (n, d) in inputs (n, d) that are already divided by their ranges. Matern only."""
        extended = np.column_stack([scaled, np.ones(len(scaled))])
        sums = blas.dsymm(1.0, lower_triangle(self.pair_slopes, len(scaled)), extended, lower=True)
        return sums[:, :-1] - sums[:, -1:] * scaled


def profiled(white: np.ndarray, terms: int) -> tuple[float, np.ndarray]:
    """All of the negative log likelihood but half the matrix's log determinant, from the whitened trend and targets.

    Also E (n, q + m): the slope in the whitened matrix is (I - E E') / 2.
    """
    runs = len(white)
    fit = Regression.of(white, terms)
    sills = np.maximum(fit.sills(runs), 1e-300)
    value = 0.5 * (runs - terms) * np.log(sills).mean() + np.log(np.abs(fit.triangle.diagonal())).sum()
    return value, np.hstack([fit.frame, fit.residuals / np.sqrt(sills * len(sills))])


def restricted_likelihood(
    family: str, separation: np.ndarray, nugget: float, targets: np.ndarray, trend: np.ndarray
) -> RestrictedFit:
    """For targets (n, m) that share a kernel, each with its own sill.

    `separation` is that of each pair of runs, as `pdist` lists them. A trend (n, 0) gives the plain likelihood.
    """
    correlation, decay = correlation_and_decay(family, separation)
    matrix = lower_triangle(correlation, len(targets))
    np.fill_diagonal(matrix, 1 + nugget)
    whitener = invert_lower(cholesky(matrix))
    value, explained = profiled(whitener @ np.hstack([trend, targets]), trend.shape[1])
    value -= np.log(whitener.diagonal()).sum()

    inverse = lapack.dlauum(whitener, lower=True)[0]
    weight = blas.dsyrk(-1.0, whitener.T @ explained, beta=1.0, c=inverse, lower=True, overwrite_c=True)
    pairs = pairs_of(weight) * decay
    return RestrictedFit(value, pairs, 0.5 * nugget * weight.trace(), decay, whitener, explained)


class Profile:
    """The negative log likelihood in (log ranges, log nugget), with its gradient."""

    def __init__(self, family: str, inputs: np.ndarray, targets: np.ndarray, trend: np.ndarray) -> None:
        self.family = family
        self.targets = targets
        self.trend = trend
        self.power = 1 if family == "exponential" else 2
        self.gaps = np.array([pdist(column[:, None], "cityblock") ** self.power for column in inputs.T])

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        scales = np.exp(-self.power * logs[:-1])
        fit = restricted_likelihood(self.family, scales @ self.gaps, np.exp(logs[-1]), self.targets, self.trend)
        return fit.value, np.append(scales * (self.gaps @ fit.pair_slopes), fit.nugget_slope)
