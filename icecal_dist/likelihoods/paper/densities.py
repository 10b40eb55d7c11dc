"""The paper's two likelihoods, L1 and L2 of section 4.3, evaluated for many walkers at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ...basis.algebra import pair_products, unpack
from ...basis.logistic import sigmoid


@dataclass(frozen=True)
class BinaryLikelihood:
    """Bernoulli cells with logits `offsets + basis @ x` (eq. 11). Identical cells are merged, with counts."""

    offsets: np.ndarray  # (u,) already multiplied by +1 (present) or -1 (absent), like `basis`
    basis: np.ndarray  # (u, k)
    counts: np.ndarray  # (u,)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log likelihood (w,) of coefficients (w, k)."""
        # log sigmoid(m) = m / 2 - |m| / 2 - log(1 + exp(-|m|)), in place: every step takes it several times.
        work = x @ self._across
        work += self.offsets
        total = work @ self.counts
        total -= np.abs(work, out=work) @ self.counts
        np.exp(np.negative(work, out=work), out=work)
        work += 1
        return total / 2 - np.log(work, out=work) @ self.counts

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (w, k) and the negative Hessian (w, k, k)."""
        wrong = sigmoid(-self.offsets - x @ self.basis.T)
        slope = wrong * self.counts
        return slope @ self.basis, unpack((slope * (1 - wrong)) @ self._products, x.shape[1])

    @cached_property
    def _across(self) -> np.ndarray:
        return np.ascontiguousarray(self.basis.T)

    @cached_property
    def _products(self) -> np.ndarray:
        return pair_products(self.basis)


class CoefficientPrior(NamedTuple):
    """The Gaussian of c, for each of w walkers."""

    mean: np.ndarray  # (w, k)
    precision: np.ndarray  # (w, k, k)
    log_det: np.ndarray  # (w,) of the precision


@dataclass(frozen=True)
class ThicknessLikelihood:
    """t = B c + noise (eq. 10) in m cells, through B'B, B't and t't alone: its cost does not depend on m."""

    gram: np.ndarray  # (k, k)
    cross: np.ndarray  # (k,)
    squares: float
    cells: float

    def misfit(self, coefficients: np.ndarray) -> np.ndarray:
        """|t - B c|^2 (w,) for coefficients (w, k)."""
        explained = ((coefficients @ self.gram - 2 * self.cross) * coefficients).sum(axis=1)
        return (self.squares + explained).clip(0)

    def marginal(self, prior: CoefficientPrior, noise: np.ndarray) -> np.ndarray:
        """The log density (w,) of t, with c integrated out, for error variances (w,).

        This is the Gaussian of eq. 13, reduced to k x k matrices as in appendix A.
        """
        factor, white = self._update(prior, noise)
        log_det = 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1) - prior.log_det
        quadratic = self.misfit(prior.mean) / noise - (white**2).sum(axis=1)
        return -0.5 * (self.cells * np.log(2 * np.pi * noise) + log_det + quadratic)

    def draw(self, prior: CoefficientPrior, noise: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """c given t, (w, k), from standard normal numbers (w, k)."""
        factor, white = self._update(prior, noise)
        pairs = zip(factor, white + normal, strict=True)
        return prior.mean + np.array([blas.dtrsv(lower.T, right) for lower, right in pairs])

    def _update(self, prior: CoefficientPrior, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Cholesky factor (w, k, k) of c's precision given t, and the whitened pull (w, k) of t on c."""
        factor = np.linalg.cholesky(prior.precision + self.gram / noise[:, None, None])
        pulls = (self.cross - prior.mean @ self.gram) / noise[:, None]
        pairs = zip(factor, pulls, strict=True)
        return factor, np.array([blas.dtrsv(lower.T, pull, trans=1) for lower, pull in pairs])
