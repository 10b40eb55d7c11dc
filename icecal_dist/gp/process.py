"""Gaussian processes with a nugget, fitted by (restricted) maximum likelihood with analytic gradients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist, pdist, squareform

RANGE_LIMITS = (0.02, 200.0)
NUGGET_LIMITS = (1e-7, 100.0)
_SEARCH_RUNS = 640
_CACHED_VALUES = 2**14  # correlations at once: larger temporaries leave the processor's cache, at three times the cost


@dataclass(frozen=True)
class Kernel:
    """A correlation function: its family, a range for each input, and the nugget as a share of the sill."""

    family: str  # "exponential" (the paper's eq. 8, in city-block distance), "matern32" or "matern52"
    ranges: tuple[float, ...]
    nugget: float
    converged: bool = True

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        metric = "cityblock" if self.family == "exponential" else "sqeuclidean"
        left = left / self.ranges
        right = right / self.ranges
        matrix = np.empty((len(left), len(right)))
        step = max(1, _CACHED_VALUES // max(len(right), 1))
        for start in range(0, len(left), step):
            matrix[start : start + step] = _correlation(self.family, cdist(left[start : start + step], right, metric))
        return matrix


def _correlation(family: str, separation: np.ndarray) -> np.ndarray:
    if family == "exponential":
        return np.exp(-separation)
    if family == "matern32":
        root = np.sqrt(3 * separation)
        return (1 + root) * np.exp(-root)
    root = np.sqrt(5 * separation)
    return (1 + root + 5 / 3 * separation) * np.exp(-root)


def _decay(family: str, separation: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The derivative of the correlation in a log range, over that input's share of the separation."""
    if family == "exponential":
        return correlation
    if family == "matern32":
        return 3 * correlation / (1 + np.sqrt(3 * separation))
    root = np.sqrt(5 * separation)
    return 5 / 3 * (1 + root) * correlation / (1 + root + 5 / 3 * separation)


class Likelihood(NamedTuple):
    """A negative log likelihood, and its slopes."""

    value: float
    pair_slopes: np.ndarray  # (n (n - 1) / 2,) in a log range, over that input's share of each separation
    nugget_slope: float  # in the log nugget

    def slope_in_inputs(self, scaled: np.ndarray) -> np.ndarray:
        """The slope (n, d) in inputs (n, d) that are already divided by their ranges. Matern only."""
        pairs = squareform(self.pair_slopes, checks=False)
        return pairs @ scaled - pairs.sum(axis=1)[:, None] * scaled


def restricted_likelihood(
    family: str, separation: np.ndarray, nugget: float, targets: np.ndarray, trend: np.ndarray
) -> Likelihood:
    """For targets (n, m) that share a kernel, each with its own sill, which is profiled out.

    `separation` is that of each pair of runs, as `pdist` lists them. A trend (n, 0) gives the plain likelihood.
    """
    correlation = _correlation(family, separation)
    matrix = squareform(correlation, checks=False)
    np.fill_diagonal(matrix, 1 + nugget)
    # LAPACK fills the lower triangle of the transpose, which is the upper one that squareform reads.
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    log_det = 2 * np.log(factor.diagonal()).sum()
    white = linalg.solve_triangular(factor, np.hstack([trend, targets]), lower=True, check_finite=False)
    runs, outputs = targets.shape
    terms = trend.shape[1]
    frame, triangle = np.linalg.qr(white[:, :terms])
    log_det += 2 * np.log(np.abs(triangle.diagonal())).sum()
    residuals = white[:, terms:] - frame @ (frame.T @ white[:, terms:])
    sills = ((residuals**2).sum(axis=0) / (runs - terms)).clip(1e-300)
    value = 0.5 * ((runs - terms) * np.log(sills).mean() + log_det)

    explained = np.hstack([frame, residuals / np.sqrt(sills * outputs)])
    explained = linalg.solve_triangular(factor, explained, lower=True, trans="T", check_finite=False)
    inverse = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    weight = linalg.blas.dsyrk(-1.0, explained, beta=1.0, c=inverse, lower=True, overwrite_c=True)
    pairs = squareform(weight.T, checks=False) * _decay(family, separation, correlation)
    return Likelihood(value, pairs, 0.5 * nugget * weight.trace())


class Profile:
    """The negative log likelihood in (log ranges, log nugget), with its gradient."""

    def __init__(self, family: str, inputs: np.ndarray, targets: np.ndarray, trend: np.ndarray) -> None:
        self.family, self.targets, self.trend = family, targets, trend
        self.power = 1 if family == "exponential" else 2
        self.gaps = np.array([pdist(column[:, None], "cityblock") ** self.power for column in inputs.T])

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        scales = np.exp(-self.power * logs[:-1])
        fit = restricted_likelihood(self.family, scales @ self.gaps, np.exp(logs[-1]), self.targets, self.trend)
        return fit.value, np.append(scales * (self.gaps @ fit.pair_slopes), fit.nugget_slope)


def search_rows(runs: int) -> np.ndarray:
    """The runs that hyperparameters come from: all, or a fixed random subset of a large ensemble."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:_SEARCH_RUNS])


def log_limits(shortest: np.ndarray) -> list[Any]:
    """Bounds on the log ranges and the log nugget."""
    ranges = [(max(least, RANGE_LIMITS[0]), RANGE_LIMITS[1]) for least in shortest]
    return np.log([*ranges, NUGGET_LIMITS]).tolist()


def fit_kernel(
    family: str,
    inputs: np.ndarray,
    targets: np.ndarray,
    trend: np.ndarray,
    start: Kernel | None = None,
    shortest: np.ndarray | float = 0.0,
) -> Kernel:
    """The most likely kernel for (n, m) targets at (n, d) inputs of about unit range.

    `shortest` (d,) raises the lower limits of the ranges.
    """
    profile = Profile(family, inputs, targets, trend)
    runs, dimensions = inputs.shape
    start = start or Kernel(family, (np.sqrt(dimensions) / 2,) * dimensions, 0.02)

    def per_run(logs: np.ndarray) -> tuple[float, np.ndarray]:
        # The first step of L-BFGS-B is the gradient itself, which should be of order 1.
        value, gradient = profile(logs)
        return 10 * value / runs, 10 * gradient / runs

    result = optimize.minimize(
        per_run,
        np.log([*start.ranges, start.nugget]),
        jac=True,
        method="L-BFGS-B",
        bounds=log_limits(np.zeros(dimensions) + shortest),
        options={"maxiter": 200, "gtol": 0.5 / runs, "ftol": 1e-7},
    )
    found = np.exp(result.x).tolist()
    return Kernel(family, tuple(found[:-1]), found[-1], bool(result.success))


class _Solved(NamedTuple):
    whitener: np.ndarray  # (n, n) the inverse of the Cholesky factor
    frame: np.ndarray  # (n, q) orthonormal, spanning the whitened trend
    to_frame: np.ndarray  # (q, q) from trend columns to frame coordinates
    coefficients: np.ndarray  # (q, m)
    weights: np.ndarray  # (n, m)
    sills: np.ndarray  # (m,)


@dataclass(frozen=True)
class GaussianProcess:
    """A kernel conditioned on (n, m) targets at (n, d) inputs, with a linear trend in (n, q) columns."""

    kernel: Kernel
    inputs: np.ndarray
    targets: np.ndarray
    trend: np.ndarray
    noise: np.ndarray | None = None  # (n,) in sills, on top of the nugget; positive for pseudo-observations

    def __getstate__(self) -> dict[str, Any]:
        # The n x n factor is quicker to rebuild on a worker than to send.
        return {name: value for name, value in vars(self).items() if name != "_solved"}

    @cached_property
    def _solved(self) -> _Solved:
        return self._solve()

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """All that means need, so that a GP which gives only those holds no n x n matrix."""
        solved = vars(self).get("_solved") or self._solve()
        return solved.coefficients, solved.weights

    def _solve(self) -> _Solved:
        matrix = self.kernel(self.inputs, self.inputs)
        matrix[np.diag_indices_from(matrix)] += self.kernel.nugget + (0 if self.noise is None else self.noise)
        factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        whitener = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        frame, triangle = np.linalg.qr(whitener @ self.trend)
        white = whitener @ self.targets
        along = frame.T @ white
        residuals = white - frame @ along
        measured = len(white) if self.noise is None else int((self.noise == 0).sum())
        sills = (residuals**2).sum(axis=0) / max(measured - frame.shape[1], 1)
        to_frame = np.linalg.inv(triangle)
        return _Solved(whitener, frame, to_frame, to_frame @ along, whitener.T @ residuals, sills)

    @property
    def weights(self) -> np.ndarray:
        """(n, m): the inverse correlation matrix times the targets less their trend."""
        return self._solved.weights

    @property
    def sills(self) -> np.ndarray:
        return self._solved.sills

    def mean(self, inputs: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """Means (k, m) alone, at a cost linear in n."""
        coefficients, weights = self._regression
        return trend @ coefficients + self.kernel(inputs, self.inputs) @ weights

    def joint(self, inputs: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means (k, m), and their covariance (k, k) in sills."""
        solved = self._solved
        white = self.kernel(inputs, self.inputs) @ solved.whitener.T
        unexplained = trend @ solved.to_frame - white @ solved.frame
        covariance = self.kernel(inputs, inputs) - white @ white.T + unexplained @ unexplained.T
        return self.mean(inputs, trend), covariance + self.kernel.nugget * np.eye(len(inputs))

    def predict(self, inputs: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, m) of new runs at (k, d) inputs with (k, q) trend columns."""
        solved = self._solved
        cross = self.kernel(inputs, self.inputs)
        mean = trend @ solved.coefficients + cross @ solved.weights
        white = linalg.blas.dtrmm(1.0, solved.whitener, cross.T, lower=True, overwrite_b=True).T
        unexplained = trend @ solved.to_frame - white @ solved.frame
        share = (1 - np.einsum("kn,kn->k", white, white)).clip(0) + (unexplained**2).sum(axis=1)
        return mean, np.outer(share + self.kernel.nugget, solved.sills)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (n, m) of each run given the others, in closed form."""
        solved = self._solved
        precision = (solved.whitener**2).sum(axis=0) - ((solved.whitener.T @ solved.frame) ** 2).sum(axis=1)
        precision = precision.clip(1e-12)[:, None]
        return self.targets - solved.weights / precision, solved.sills / precision
