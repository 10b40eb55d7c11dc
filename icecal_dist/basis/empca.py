"""EM-PCA with missing values on one block of cells: thickness = mean + scores @ loadings.T where present."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .algebra import Sums, pair_products, solve_each, with_intercept


@dataclass(frozen=True)
class ThicknessBlock:
    """A block's transformed positive values, in the cells that have any. Complete cells come first."""

    anomalies: np.ndarray  # (u, n) less each cell's average; 0 where missing
    partial: np.ndarray  # (u - complete, n) bool: which runs cover each incomplete cell
    averages: np.ndarray  # (u,)
    cells: np.ndarray  # (u,) positions in the block
    size: int

    @classmethod
    def of(cls, values: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]) -> "ThicknessBlock":
        """From (n, c) values: positive, zero, or NaN where not observed."""
        counts = (values > 0).sum(axis=0)
        complete = np.flatnonzero(counts == len(values))
        cells = np.concatenate([complete, np.flatnonzero((counts > 0) & (counts < len(values)))])
        kept = np.ascontiguousarray(values.T[cells], dtype=float)
        present = kept > 0
        heights = transform(np.where(present, kept, 1.0)) * present
        averages = heights.sum(axis=1) / counts[cells]
        anomalies = (heights - averages[:, None]) * present
        return cls(anomalies, present[len(complete) :], averages, cells, values.shape[1])

    @property
    def complete(self) -> int:
        return len(self.cells) - len(self.partial)

    def centred(self) -> np.ndarray:
        """A (u, n) matrix whose leading right singular vectors start the scores."""
        return self.anomalies

    def variation(self) -> np.ndarray:
        """The number of cells that vary, the number of their values, and those values' squared scale."""
        squares = np.einsum("un,un->u", self.anomalies, self.anomalies)
        varying = squares > (1e-12 * self.averages) ** 2 * self.anomalies.shape[1]
        return np.array([varying.sum(), self._counts() @ varying, squares @ varying])

    def update(self, loadings: np.ndarray | None, scores: np.ndarray, ridge: float) -> tuple[np.ndarray, Sums]:
        """The M step: each cell's [mean, loadings] (u, J + 1) in closed form, so the last are not needed."""
        design = with_intercept(scores)
        ridges = np.array([0.0] + [ridge] * scores.shape[1])
        covered, split = self.partial.astype(float), self.complete
        moments = self.anomalies @ design
        # Complete cells share one Gram matrix.
        shared = np.linalg.solve(design.T @ design + np.diag(ridges), moments[:split].T).T
        loadings = np.vstack([shared, solve_each(covered @ pair_products(design), ridges, moments[split:])])
        residuals = self._residuals(loadings, design)
        hessian = covered.T @ pair_products(loadings[split:, 1:])
        hessian += (shared[:, 1:].T @ shared[:, 1:])[np.triu_indices(scores.shape[1])]
        loss = 0.5 * (np.vdot(residuals, residuals) + (loadings**2 @ ridges).sum())
        return loadings, Sums(loss, residuals.T @ loadings[:, 1:], hessian, loadings.T @ loadings)

    def per_cell(self, loadings: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(c, J + 2): mean, loadings, and the variance that the components leave. 0 where never present."""
        residuals = self._residuals(loadings, with_intercept(scores))
        table = np.zeros((self.size, loadings.shape[1] + 1))
        table[self.cells] = np.column_stack([loadings, (residuals**2).sum(axis=1) / self._counts()])
        table[self.cells, 0] += self.averages
        return table

    def _counts(self) -> np.ndarray:
        return np.concatenate([np.full(self.complete, self.anomalies.shape[1]), self.partial.sum(axis=1)])

    def _residuals(self, loadings: np.ndarray, design: np.ndarray) -> np.ndarray:
        residuals = loadings @ design.T
        residuals -= self.anomalies
        residuals[self.complete :] *= self.partial
        return residuals
