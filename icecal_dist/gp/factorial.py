"""The exponential kernel on a factorial design, whose matrix is a Kronecker product of small ones.

Their eigenvectors diagonalise it, nugget and all, so nothing costs more than the runs times the trend's
columns squared. A combination of levels that has no run gets a trend column of its own, which is exactly
to leave it out.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .likelihood import profiled

_MOST_MISSING_SHARE = 0.2  # of the runs; with more, the extra trend columns cost as much as a dense matrix
_MOST_MISSING = 256
_MOST_LEVELS = 64


@dataclass(frozen=True)
class Grid:
    levels: list[np.ndarray]  # of each input
    positions: np.ndarray  # (n,) of the runs among all N combinations, the last input varying fastest
    missing: np.ndarray  # (N - n,) the others

    @classmethod
    def of(cls, inputs: np.ndarray) -> "Grid | None":
        """None unless (n, d) inputs are all or nearly all combinations of their levels, each once."""
        levels = [np.unique(column) for column in inputs.T]
        shape = [len(values) for values in levels]
        size = math.prod(shape)
        if min(shape) < 2 or max(shape) > _MOST_LEVELS:
            return None
        if size - len(inputs) > min(_MOST_MISSING_SHARE * len(inputs), _MOST_MISSING):
            return None
        positions = np.zeros(len(inputs), int)
        for values, column in zip(levels, inputs.T, strict=True):
            positions = positions * len(values) + values.searchsorted(column)
        missing = np.setdiff1d(np.arange(size), positions)
        return cls(levels, positions, missing) if len(missing) + len(inputs) == size else None

    def filled(self, columns: np.ndarray) -> np.ndarray:
        """The runs' (n, c) columns on the whole grid, after one for each missing run: (N, N - n + c)."""
        gaps = len(self.missing)
        filled = np.zeros((len(self.positions) + gaps, gaps + columns.shape[1]))
        filled[self.missing, np.arange(gaps)] = 1
        filled[self.positions, gaps:] = columns
        return filled


class GridCovariance:
    """The correlation matrix of a whole grid, as eigenvalues (N,) and each input's eigenvectors."""

    def __init__(self, grid: Grid, ranges: np.ndarray, nugget: float) -> None:
        pairs = zip(grid.levels, ranges, strict=True)
        self.separations = [np.abs(levels[:, None] - levels) / length for levels, length in pairs]
        parts = [np.linalg.eigh(np.exp(-separation)) for separation in self.separations]
        self.spectra = [part.eigenvalues for part in parts]
        self.vectors = [part.eigenvectors for part in parts]
        self.spectrum = _product(self.spectra) + nugget

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """(N, c) columns in the eigenvectors, over the roots of the eigenvalues."""
        for axis, vectors in enumerate(self.vectors):
            columns = self._along(axis, vectors.T, columns)
        return columns / np.sqrt(self.spectrum)[:, None]

    def smoothed(self, white: np.ndarray) -> np.ndarray:
        """K C^-1 Y (N, c) at the nodes, from whitened columns Y. K is C without the nugget."""
        columns = white * (_product(self.spectra) / np.sqrt(self.spectrum))[:, None]
        for axis, vectors in enumerate(self.vectors):
            columns = self._along(axis, vectors, columns)
        return columns

    def range_slope(self, axis: int, solved: np.ndarray) -> float:
        """tr((C^-1 - S S') dC) / 2 in one log range, for (N, c) columns S in the eigenvectors."""
        separation = self.separations[axis]
        change = self.vectors[axis].T @ (separation * np.exp(-separation)) @ self.vectors[axis]
        before = self.spectra[:axis]
        after = self.spectra[axis + 1 :]
        trace = (_product([*before, change.diagonal(), *after]) / self.spectrum).sum()
        others = _product([*before, np.ones(len(change)), *after])
        return 0.5 * (trace - others @ np.einsum("nc,nc->n", solved, self._along(axis, change, solved)))

    def _along(self, axis: int, matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        slower = math.prod(len(spectrum) for spectrum in self.spectra[:axis])
        return (matrix @ columns.reshape(slower, len(matrix), -1)).reshape(columns.shape)


class GridProfile:
    """`Profile` for the exponential kernel on a grid."""

    def __init__(self, grid: Grid, targets: np.ndarray, trend: np.ndarray) -> None:
        self.grid = grid
        self.columns = grid.filled(np.hstack([trend, targets]))
        self.terms = len(grid.missing) + trend.shape[1]

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        nugget = np.exp(logs[-1])
        covariance = GridCovariance(self.grid, np.exp(logs[:-1]), nugget)
        value, explained = profiled(covariance.whiten(self.columns), self.terms)
        solved = explained / np.sqrt(covariance.spectrum)[:, None]
        slopes = [covariance.range_slope(axis, solved) for axis in range(len(logs) - 1)]
        nugget_slope = 0.5 * nugget * ((1 / covariance.spectrum).sum() - np.einsum("nc,nc->", solved, solved))
        return value + 0.5 * np.log(covariance.spectrum).sum(), np.append(slopes, nugget_slope)


def _product(factors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, factors).ravel()
