"""Many GPs with exponential kernels, predicted together. They share their inputs, and have one target each."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .factorial import Grid, GridCovariance
from .process import GaussianProcess, Predictor

_POINTS_AT_ONCE = 64  # enough for fast matrix products, and few enough for the processor's cache
_FINE_POINTS_AT_ONCE = 8


class FineMean(NamedTuple):
    """The mean of a sparse GP, worked out once from many more runs than its variance can afford."""

    coefficients: np.ndarray  # (q,)
    weights: np.ndarray  # (n,) of each run's correlation

    @classmethod
    def of(cls, fine: GaussianProcess) -> "FineMean":
        return cls(*(part[:, 0] for part in fine.regression))


class Batch(ABC):
    """J GPs, whose `Predictor`s are stacked. Narrower trends are padded with zeros."""

    def __init__(self, gps: Sequence[GaussianProcess], predictors: Sequence[Predictor]) -> None:
        self._rates = 1 / np.array([_ranges(gp) for gp in gps])  # (J, d)
        self._nuggets = np.array([gp.kernel.nugget for gp in gps])
        self._sills = np.array([one.sills[0] for one in predictors])
        # The first column gives the mean, and the others what the trend leaves unexplained.
        self._of_runs = _stacked([np.hstack([one.weights, -one.frame_weights]) for one in predictors])
        self._of_trend = _stacked([np.hstack([one.coefficients, one.to_frame]) for one in predictors])

    @staticmethod
    def of(gps: Sequence[GaussianProcess], means: Sequence[FineMean] = ()) -> "Batch":
        if grid := Grid.of(gps[0].inputs):
            return _GridBatch(gps, grid)
        return _FineBatch(gps, means) if means else _ScatteredBatch(gps)

    def mean(self, inputs: np.ndarray, trends: Sequence[np.ndarray]) -> np.ndarray:
        """(k, J) at (k, d) inputs, with each GP's own (k, q) trend columns."""
        table = np.ascontiguousarray(self._of_runs[:, :, :1])
        mean = np.empty((len(inputs), len(self._sills)))
        for rows in _pieces(len(inputs)):
            level = _stacked([trend[rows] for trend in trends]) @ self._of_trend[:, :, :1]
            mean[rows] = (level + self._weighted(inputs[rows], table))[:, :, 0].T
        return mean

    def predict(self, inputs: np.ndarray, trends: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, J)."""
        mean = np.empty((len(inputs), len(self._sills)))
        share = np.empty_like(mean)
        for rows in _pieces(len(inputs)):
            linear, explained = self._weighted_and_explained(inputs[rows])
            linear += _stacked([trend[rows] for trend in trends]) @ self._of_trend
            of_trend = np.einsum("jkq,jkq->kj", linear[:, :, 1:], linear[:, :, 1:])
            mean[rows] = linear[:, :, 0].T
            share[rows] = np.maximum(1 - explained.T, 0) + of_trend
        return mean, (share + self._nuggets) * self._sills

    @abstractmethod
    def _weighted(self, inputs: np.ndarray, table: np.ndarray) -> np.ndarray:
        """What the runs add (J, k, c) at (k, d) inputs, for c columns of `_of_runs`."""

    @abstractmethod
    def _weighted_and_explained(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That for all the columns, and the share (J, k) of the variance that the runs explain."""


class _ScatteredBatch(Batch):
    def __init__(self, gps: Sequence[GaussianProcess]) -> None:
        self._whiteners = [gp.whitener for gp in gps]
        self._support = np.ascontiguousarray(gps[0].inputs[gps[0].support].T)
        super().__init__(gps, [gp.predictor for gp in gps])

    def _weighted(self, inputs: np.ndarray, table: np.ndarray) -> np.ndarray:
        return self._correlations(inputs, self._support) @ table

    def _weighted_and_explained(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = self._correlations(inputs, self._support)
        weighted = cross @ self._of_runs
        explained = np.empty(cross.shape[:2])
        for gp, whitener in enumerate(self._whiteners):
            white = blas.dtrmm(1.0, whitener, cross[gp].T, lower=True, overwrite_b=True)
            explained[gp] = np.einsum("sk,sk->k", white, white)
        return weighted, explained

    def _correlations(self, inputs: np.ndarray, support: np.ndarray) -> np.ndarray:
        """(J, k, s) with some runs (d, s). The gaps along each input are found once for all the GPs."""
        gaps = inputs.T[:, :, None] - support[:, None]
        cross = -self._rates @ np.abs(gaps, out=gaps).reshape(len(gaps), -1)
        return np.exp(cross, out=cross).reshape(len(cross), len(inputs), -1)


class _FineBatch(_ScatteredBatch):
    """The variances are the sparse GPs', and so a little too large for these means."""

    def __init__(self, gps: Sequence[GaussianProcess], means: Sequence[FineMean]) -> None:
        super().__init__(gps)
        weights = np.array([mean.weights for mean in means])
        used = weights.any(axis=0)
        self._fine_support = np.ascontiguousarray(gps[0].inputs[used].T)
        self._fine_weights = weights[:, used, None]
        self._fine_coefficients = _stacked([mean.coefficients[:, None] for mean in means])

    def mean(self, inputs: np.ndarray, trends: Sequence[np.ndarray]) -> np.ndarray:
        mean = _stacked(trends) @ self._fine_coefficients
        for rows in _pieces(len(inputs), _FINE_POINTS_AT_ONCE):
            mean[:, rows] += self._correlations(inputs[rows], self._fine_support) @ self._fine_weights
        return mean[:, :, 0].T

    def predict(self, inputs: np.ndarray, trends: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(inputs, trends), super().predict(inputs, trends)[1]


class _GridBatch(Batch):
    """The exponential kernel is Markov along each input.

    So any weighted sum of a point's correlations is an interpolation of that sum at the 2^d corners of its
    cell of the grid, and `_of_runs` holds the sums at the grid's nodes.
    """

    def __init__(self, gps: Sequence[GaussianProcess], grid: Grid) -> None:
        covariances = [GridCovariance(grid, _ranges(gp), gp.kernel.nugget) for gp in gps]
        shape = [len(levels) for levels in grid.levels]
        self._levels = grid.levels
        self._shape = shape
        self._corners = np.ravel_multi_index(tuple(np.transpose(list(product((0, 1), repeat=len(shape))))), shape)
        self._vectors = [np.array([one.vectors[axis] for one in covariances]) for axis in range(len(shape))]
        self._precisions = 1 / np.array([one.spectrum for one in covariances])
        super().__init__(gps, [_at_nodes(*pair, grid) for pair in zip(gps, covariances, strict=True)])

    def _weighted(self, inputs: np.ndarray, table: np.ndarray) -> np.ndarray:
        cells = []
        shares = np.ones((1, len(self._rates), len(inputs)))
        for levels, column, rates in zip(self._levels, inputs.T, self._rates.T[:, :, None], strict=True):
            inside = np.minimum(np.maximum(column, levels[0]), levels[-1])
            cell = levels[1:-1].searchsorted(inside)
            to_far_end = np.array([levels[cell + 1] - inside, inside - levels[cell]])
            scale = np.exp(-rates * np.abs(column - inside)) / np.sinh(rates * to_far_end.sum(axis=0))
            ends = np.sinh(rates * to_far_end[:, None]) * scale
            shares = (shares[:, None] * ends).reshape(-1, *scale.shape)
            cells.append(cell)
        nodes = np.ravel_multi_index(tuple(cells), self._shape)[:, None] + self._corners
        shares = np.ascontiguousarray(shares.transpose(1, 2, 0))
        return (shares[:, :, None] @ table.take(nodes, axis=1))[:, :, 0]

    def _weighted_and_explained(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # In the eigenvectors the matrix is diagonal, and a point's correlations are a product over the inputs.
        explained = self._precisions
        for axis, levels in enumerate(self._levels):
            gaps = np.abs(inputs[:, axis, None] - levels)
            squares = (np.exp(-self._rates[:, axis, None, None] * gaps) @ self._vectors[axis]) ** 2
            if axis == 0:
                explained = squares @ explained.reshape(len(squares), len(levels), -1)
            else:
                explained = (squares[:, :, None] @ explained.reshape(*squares.shape, -1))[:, :, 0]
        return self._weighted(inputs, self._of_runs), explained[:, :, 0]


def _at_nodes(gp: GaussianProcess, covariance: GridCovariance, grid: Grid) -> Predictor:
    gaps = len(grid.missing)
    white = covariance.whiten(grid.filled(np.hstack([gp.trend, gp.targets])))
    whole = Predictor.of(white, covariance.smoothed(white), gaps + gp.trend.shape[1], len(white))
    # A new point is 0 in the columns of the missing runs.
    return whole._replace(coefficients=whole.coefficients[gaps:], to_frame=whole.to_frame[gaps:])


def _ranges(gp: GaussianProcess) -> np.ndarray:
    return np.broadcast_to(gp.kernel.ranges, gp.inputs.shape[1])


def _stacked(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """With zeros below and to the right of the smaller ones."""
    rows = max(len(matrix) for matrix in matrices)
    columns = max(matrix.shape[1] for matrix in matrices)
    stack = np.zeros((len(matrices), rows, columns))
    for layer, matrix in zip(stack, matrices, strict=True):
        layer[: len(matrix), : matrix.shape[1]] = matrix
    return stack


def _pieces(points: int, size: int = _POINTS_AT_ONCE) -> list[slice]:
    return [slice(start, start + size) for start in range(0, points, size)]
