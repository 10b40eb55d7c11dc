"""EM-PCA with missing values on one block of cells: thickness = mean + scores @ loadings.T where present.

This is the model for h in the paper's section 4.1, with a mean added.
"""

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
    weights: np.ndarray  # (u,)
    size: int

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        transform: Callable[[np.ndarray], np.ndarray],
        weights: np.ndarray | None = None,
        precision: type = float,
    ) -> "ThicknessBlock":
        """From (n, c) values: positive, zero, or NaN where not observed."""
        counts = (values > 0).sum(axis=0)
        complete = np.flatnonzero(counts == len(values))
        cells = np.concatenate([complete, np.flatnonzero((counts > 0) & (counts < len(values)))])
        kept: np.ndarray = np.ascontiguousarray(values.T[cells], dtype=precision)
        present = kept > 0
        # Any positive value would do where there is none. A large one is the cheapest to transform.
        np.copyto(kept, np.finfo(np.float32).max, where=~present)
        anomalies = transform(kept)
        anomalies *= present
        averages = anomalies.sum(axis=1) / counts[cells].astype(precision)
        anomalies -= averages[:, None]
        anomalies *= present
        weights = np.ones(len(cells)) if weights is None else weights[cells]
        return cls(anomalies, present[len(complete) :], averages, cells, weights, values.shape[1])

    @property
    def complete(self) -> int:
        return len(self.cells) - len(self.partial)

    def centred(self) -> np.ndarray:
        """A (u, n) matrix whose leading right singular vectors start the scores."""
        return self.anomalies * np.sqrt(self.weights)[:, None]

    def variation(self) -> np.ndarray:
        """The weight of the cells that vary, that of their values, those values' squared scale, and a count."""
        squares = np.einsum("un,un->u", self.anomalies, self.anomalies)
        varying = squares > (1e-12 * self.averages) ** 2 * self.anomalies.shape[1]
        weights = self.weights * varying
        return np.array([weights.sum(), self._counts() @ weights, squares @ weights, varying.sum()])

    def solve(self, scores: np.ndarray, ridge: float, starts: np.ndarray | None = None) -> np.ndarray:
        """The M step: each cell's [mean, loadings] (u, J + 1), in closed form, so `starts` are not needed."""
        design = with_intercept(scores.astype(self.anomalies.dtype))
        ridges = np.array([0.0] + [ridge] * scores.shape[1])
        moments = self.anomalies @ design
        split = self.complete
        # Complete cells share one Gram matrix.
        shared = np.linalg.solve(design.T @ design + np.diag(ridges), moments[:split].T).T
        grams = self.partial.astype(design.dtype) @ pair_products(design)
        return np.vstack([shared, solve_each(grams, ridges, moments[split:])])

    def update(self, loadings: np.ndarray | None, scores: np.ndarray, ridge: float) -> tuple[np.ndarray, Sums]:
        """New loadings, for which the last are not needed, and the sums for the E step."""
        loadings = self.solve(scores, ridge)
        split = self.complete
        residuals = self._residuals(loadings, with_intercept(scores))
        rooted = loadings * np.sqrt(self.weights)[:, None]
        precision = residuals.dtype
        hessian = self.partial.T.astype(precision) @ pair_products(rooted[split:, 1:].astype(precision))
        hessian += (rooted[:split, 1:].T @ rooted[:split, 1:])[np.triu_indices(scores.shape[1])]
        loss = 0.5 * (np.einsum("un,un->u", residuals, residuals) @ self.weights + ridge * (rooted[:, 1:] ** 2).sum())
        gradient = residuals.T @ (loadings[:, 1:] * self.weights[:, None]).astype(precision)
        return loadings, Sums(loss, gradient, hessian, rooted.T @ rooted)

    def per_cell(self, loadings: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(c, J + 3): mean, loadings, the highest value and the variance left over. 0 where never present."""
        residuals = self._residuals(loadings, with_intercept(scores))
        squares = np.einsum("un,un->u", residuals, residuals)
        table = np.zeros((self.size, loadings.shape[1] + 2))
        highest = self.averages + self.anomalies.max(axis=1)
        table[self.cells] = np.column_stack([loadings, highest, squares / self._counts()])
        table[self.cells, 0] += self.averages
        return table

    def _counts(self) -> np.ndarray:
        return np.concatenate([np.full(self.complete, self.anomalies.shape[1]), self.partial.sum(axis=1)])

    def _residuals(self, loadings: np.ndarray, design: np.ndarray) -> np.ndarray:
        residuals = loadings.astype(self.anomalies.dtype) @ design.T.astype(self.anomalies.dtype)
        residuals -= self.anomalies
        residuals[self.complete :] *= self.partial
        return residuals
