"""The paper's two likelihoods, L1 and L2 of section 4.3, evaluated for many walkers at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...basis.algebra import pair_products, unpack
from ...basis.logistic import sigmoid, softplus


@dataclass(frozen=True)
class BinaryLikelihood:
    """Bernoulli cells with logits `offsets + basis @ x` (eq. 11). Identical cells are merged, with counts."""

    offsets: np.ndarray  # (u,) already multiplied by +1 (present) or -1 (absent), like `basis`
    basis: np.ndarray  # (u, k)
    counts: np.ndarray  # (u,)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log likelihood (w,) of coefficients (w, k)."""
        return -softplus(-self.offsets - x @ self.basis.T) @ self.counts

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (w, k) and the negative Hessian (w, k, k)."""
        wrong = sigmoid(-self.offsets - x @ self.basis.T)
        slope = wrong * self.counts
        return slope @ self.basis, unpack((slope * (1 - wrong)) @ self._products, x.shape[1])

    @cached_property
    def _products(self) -> np.ndarray:
        return pair_products(self.basis)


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

    def marginal(self, mean: np.ndarray, precision: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The log density (w,) of t, with c ~ N(mean (w, k), precision^-1 (w, k, k)) integrated out.

        This is the Gaussian of eq. 13, reduced to k x k matrices as in appendix A.
        """
        factor, white = self._update(mean, precision, noise)
        log_det = 2 * (_log_diagonal(factor) - _log_diagonal(np.linalg.cholesky(precision)))
        quadratic = self.misfit(mean) / noise - (white**2).sum(axis=1)
        return -0.5 * (self.cells * np.log(2 * np.pi * noise) + log_det + quadratic)

    def draw(self, mean: np.ndarray, precision: np.ndarray, noise: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """c given t, (w, k), from standard normal numbers (w, k)."""
        factor, white = self._update(mean, precision, noise)
        return mean + solve(factor.mT, white + normal)

    def _update(self, mean: np.ndarray, precision: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = np.linalg.cholesky(precision + self.gram / noise[:, None, None])
        return factor, solve(factor, (self.cross - mean @ self.gram) / noise[:, None])


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _log_diagonal(factors: np.ndarray) -> np.ndarray:
    return np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
