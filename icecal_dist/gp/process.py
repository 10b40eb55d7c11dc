"""A Gaussian process with a nugget and a linear trend, conditioned on the runs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from .algebra import Regression
from .covariances import ExactCovariance, SparseCovariance
from .folds import some_rows
from .kernels import Correlations, Kernel

__all__ = ["GaussianProcess", "Kernel", "Predictor"]


class Predictor(NamedTuple):
    """With correlations k (s,) and trend columns h (q,), the mean is h @ coefficients + k @ weights.

    Not knowing the coefficients adds |h @ to_frame - k @ frame_weights|^2 sills to the variance.
    """

    coefficients: np.ndarray  # (q, m)
    weights: np.ndarray  # (s, m)
    to_frame: np.ndarray  # (q, q)
    frame_weights: np.ndarray  # (s, q)
    sills: np.ndarray  # (m,)

    @classmethod
    def of(cls, white: np.ndarray, weights: np.ndarray, terms: int, runs: int) -> "Predictor":
        """From a `Solution` for the trend's `terms` columns, then the targets."""
        fit = Regression.of(white, terms)
        to_frame = np.linalg.inv(fit.triangle)
        frame_weights = weights[:, :terms] @ to_frame
        residual_weights = weights[:, terms:] - frame_weights @ fit.along
        return cls(to_frame @ fit.along, residual_weights, to_frame, frame_weights, fit.sills(runs))


@dataclass(frozen=True)
class GaussianProcess:
    """A kernel conditioned on (n, m) targets at (n, d) inputs, with a linear trend in (n, q) columns."""

    kernel: Kernel
    inputs: np.ndarray
    targets: np.ndarray
    trend: np.ndarray
    noise: np.ndarray | None = None  # (n,) in sills, on top of the nugget; positive for pseudo-observations

    def __getstate__(self) -> dict[str, Any]:
        # The s x s factor is quicker to rebuild on a worker than to send.
        return {name: value for name, value in vars(self).items() if name != "whitener"}

    @cached_property
    def support(self) -> np.ndarray:
        """The runs (s,) whose weights are not 0: all of them, unless the GP is sparse."""
        return some_rows(len(self.inputs), self.kernel.rank)

    @cached_property
    def predictor(self) -> Predictor:
        """All that means need, so that a GP which gives only those holds no s x s matrix."""
        return self._predictor_from(self._covariance())

    @cached_property
    def whitener(self) -> np.ndarray:
        """Lower triangular W (s, s): the runs explain |W k|^2 of the variance at a point with correlations k."""
        covariance = self._covariance()
        if "predictor" not in vars(self):  # one factorisation serves both
            vars(self)["predictor"] = self._predictor_from(covariance)
        return covariance.whitener()

    @property
    def weights(self) -> np.ndarray:
        """(n, m) of each run's correlation in the mean. If exact: the inverse matrix times the detrended targets."""
        weights = np.zeros(self.targets.shape)
        weights[self.support] = self.predictor.weights
        return weights

    @property
    def sills(self) -> np.ndarray:
        return self.predictor.sills

    @property
    def regression(self) -> tuple[np.ndarray, np.ndarray]:
        return self.predictor.coefficients, self.weights

    def mean(self, inputs: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """Means (k, m) alone, at a cost linear in s."""
        return trend @ self.predictor.coefficients + self._correlations(inputs) @ self.predictor.weights

    def predict(self, inputs: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, m) of new runs at (k, d) inputs with (k, q) trend columns."""
        mean, white, unexplained = self._conditioned(inputs, trend)
        share = np.maximum(1 - _row_products(white, white), 0) + _row_products(unexplained, unexplained)
        return mean, (share + self.kernel.nugget)[:, None] * self.sills

    def joint(self, inputs: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means (k, m), and their covariance (k, k) in sills."""
        mean, white, unexplained = self._conditioned(inputs, trend)
        covariance = self.kernel(inputs, inputs) - white @ white.T + unexplained @ unexplained.T
        return mean, covariance + self.kernel.nugget * np.eye(len(inputs))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (n, m) of each run given the others, in closed form."""
        covariance = self._covariance()
        solution = covariance.solve(np.hstack([self.trend, self.targets]))
        fit = Predictor.of(solution.white, solution.solved, self.trend.shape[1], self._measured)
        precision = covariance.precisions() - _row_products(fit.frame_weights, fit.frame_weights)
        precision = precision.clip(1e-12)[:, None]
        return self.targets - fit.weights / precision, fit.sills / precision

    @cached_property
    def _correlations(self) -> Correlations:
        return self.kernel.to(self.inputs[self.support])

    @property
    def _measured(self) -> int:
        return len(self.inputs) if self.noise is None else int((self.noise == 0).sum())

    def _covariance(self) -> ExactCovariance | SparseCovariance:
        noise = np.zeros(len(self.inputs)) if self.noise is None else self.noise
        kind = ExactCovariance if len(self.support) == len(self.inputs) else SparseCovariance
        return kind(self.kernel, self.inputs, noise)

    def _predictor_from(self, covariance: ExactCovariance | SparseCovariance) -> Predictor:
        solution = covariance.solve(np.hstack([self.trend, self.targets]))
        return Predictor.of(solution.white, solution.weights, self.trend.shape[1], self._measured)

    def _conditioned(self, inputs: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means (k, m), and the roots of what the runs explain (k, s) and of what the trend adds (k, q)."""
        whitener = self.whitener
        predictor = self.predictor
        cross = self._correlations(inputs)
        mean = trend @ predictor.coefficients + cross @ predictor.weights
        unexplained = trend @ predictor.to_frame - cross @ predictor.frame_weights
        return mean, blas.dtrmm(1.0, whitener, cross.T, lower=True, overwrite_b=True).T, unexplained


def _row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ks,ks->k", first, second)
