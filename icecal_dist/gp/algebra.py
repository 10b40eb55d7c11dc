"""Dense factorisations, straight from LAPACK: for a hundred runs, SciPy's checks cost as much as the work."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

_SMALL_TRIANGLE = 48


def lower_triangle(pairs: np.ndarray, size: int) -> np.ndarray:
    """A matrix for LAPACK, with values in `pdist`'s order below its diagonal and 0 elsewhere."""
    matrix = np.zeros((size, size))
    matrix[_above_diagonal(size)] = pairs
    return matrix.T


def pairs_of(lower: np.ndarray) -> np.ndarray:
    """The inverse of `lower_triangle`."""
    return lower.T[_above_diagonal(len(lower))]


@lru_cache(maxsize=16)
def _above_diagonal(size: int) -> np.ndarray:
    return ~np.tri(size, dtype=bool)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of a symmetric matrix, which is overwritten."""
    factor, failed = lapack.dpotrf(matrix if matrix.flags.f_contiguous else matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("A correlation matrix is not positive definite.")
    return factor


def invert_lower(factor: np.ndarray) -> np.ndarray:
    """In place, by halves: matrix products are twice as fast as OpenBLAS's own inverse."""
    if len(factor) <= _SMALL_TRIANGLE:
        factor[:] = lapack.dtrtri(factor, lower=True)[0]
        return factor
    half = len(factor) // 2
    first = invert_lower(factor[:half, :half])
    second = invert_lower(factor[half:, half:])
    corner = blas.dtrmm(-1.0, second, factor[half:, :half], lower=True)
    factor[half:, :half] = blas.dtrmm(1.0, first, corner, side=1, lower=True, overwrite_b=True)
    return factor


class Regression(NamedTuple):
    """Least squares of whitened targets (r, m) on a whitened trend (r, q)."""

    frame: np.ndarray  # (r, q) orthonormal, spanning the trend
    triangle: np.ndarray  # (q, q) the trend is frame @ triangle
    along: np.ndarray  # (q, m) the targets in the frame
    residuals: np.ndarray  # (r, m)

    @classmethod
    def of(cls, white: np.ndarray, terms: int) -> "Regression":
        """From the trend's `terms` columns, then the targets."""
        targets = white[:, terms:]
        if not terms:
            return cls(white[:, :0], np.zeros((0, 0)), targets[:0], targets)
        packed, reflectors = lapack.dgeqrf(white[:, :terms])[:2]
        frame = lapack.dorgqr(packed, reflectors)[0]
        along = frame.T @ targets
        return cls(frame, np.triu(packed[:terms]), along, targets - frame @ along)

    def sills(self, runs: int) -> np.ndarray:
        """(m,) for so many runs."""
        return np.einsum("rm,rm->m", self.residuals, self.residuals) / max(runs - len(self.triangle), 1)
