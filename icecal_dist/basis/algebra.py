"""Small dense algebra that both bases share."""

from functools import cache
from typing import NamedTuple

import numpy as np

_SYSTEMS_AT_ONCE = 512  # so that their factors stay in the processor's cache


class Sums(NamedTuple):
    """What a block adds to a sweep, for n runs and J components."""

    loss: float  # misfit plus the penalty on the loadings
    gradient: np.ndarray  # (n, J), of the misfit in each run's scores
    hessian: np.ndarray  # (n, J (J + 1) / 2), packed
    gram: np.ndarray  # (J + 1, J + 1), of the loadings with the mean first


def with_intercept(scores: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(scores), scores.dtype), scores])


@cache
def _positions(size: int) -> np.ndarray:
    """Where each element (size, size) of a symmetric matrix lies when it is packed."""
    rows, columns = np.triu_indices(size)
    position = np.zeros((size, size), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return position


def pair_products(factors: np.ndarray) -> np.ndarray:
    """Each row's outer product, packed: `weights @ pair_products(x)` is many Gram matrices at once."""
    size = factors.shape[1]
    across = np.ascontiguousarray(factors.T)
    products = np.empty((size * (size + 1) // 2, len(factors)), factors.dtype)
    for row in range(size):
        start = _positions(size)[row, row]
        np.multiply(across[row], across[row:], out=products[start : start + size - row])
    return products.T


def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """(..., size (size + 1) / 2) to symmetric (..., size, size)."""
    return packed.take(_positions(size), axis=-1)


def solve_each(packed: np.ndarray, ridge: np.ndarray | float, right: np.ndarray) -> np.ndarray:
    """Solve (G_i + diag(ridge)) x_i = right_i for packed positive semi-definite G (m, .) and right (m, size)."""
    ridges = np.broadcast_to(ridge, right.shape[1])
    solved = np.empty(right.shape)
    for start in range(0, len(right), _SYSTEMS_AT_ONCE):
        rows = slice(start, start + _SYSTEMS_AT_ONCE)
        solved[rows] = _solve_by_cholesky(packed[rows].T, ridges, right[rows].T).T
    return solved


def _solve_by_cholesky(packed: np.ndarray, ridges: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With the m systems along the last axis. For small ones this is twice as fast as calling LAPACK for each."""
    size, count = right.shape
    factor = np.empty((size, size + 1, count))  # upper triangular, with the right side as one more column
    start = 0
    for j in range(size):
        row = factor[j, j:]
        row[:-1] = packed[start : start + size - j]
        row[-1] = right[j]
        start += size - j
        row[0] += ridges[j]
        least_pivot = np.finfo(float).eps * row[0]
        row -= np.einsum("im,ijm->jm", factor[:j, j], factor[:j, j:])
        np.maximum(row[0], least_pivot, out=row[0])
        row /= np.sqrt(row[0])
    solved = np.empty(right.shape)
    for j in reversed(range(size)):
        known = np.einsum("im,im->m", factor[j, j + 1 : size], solved[j + 1 :])
        solved[j] = (factor[j, size] - known) / factor[j, j]
    return solved


def _root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def rebalance(
    scores: np.ndarray, gram: np.ndarray, shift: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rewrite mean + scores @ loadings.T with orthogonal factors, from small matrices alone.

    `shift` (J,) moves from the scores into the mean. Components with a singular value under `floor`
    are dropped. Returns scores (n, J') with unit columns, the matrix (J + 1, J' + 1) that takes
    [mean, loadings] to [mean, unit loadings], and the singular values (J',).
    """
    moved = scores - shift
    score_root = _root(moved.T @ moved)
    loading_root = _root(gram[1:, 1:])
    left, singular, right = np.linalg.svd(score_root @ loading_root)
    kept = singular > max(floor, 1e-6 * singular.max(initial=0))
    unit_scores = moved @ loading_root @ right[kept].T / singular[kept]
    signs = np.where((unit_scores**3).sum(axis=0) + 1e-6 * unit_scores[0] < 0, -1.0, 1.0)
    remap = np.zeros((len(gram), kept.sum() + 1))
    remap[:, 0] = [1, *shift]
    remap[1:, 1:] = score_root @ left[:, kept] / singular[kept] * signs
    return unit_scores * signs, remap, singular[kept]
