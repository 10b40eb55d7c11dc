"""A mixture of Student t's fitted to draws in the unit cube, to propose from.

The density is written out because scipy's, called for each of some 60 components, is 6 to 15 times slower.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

_TAIL = 4.0  # degrees of freedom of each component
_FLAT_SHARE = 0.03
_UNFITTED_SHARE = 0.25
_PEAK_SHARE = 0.1
_EM_STEPS = 6


class Peaks(NamedTuple):
    """Local maxima that proposals keep returning to, whether or not the draws have found them."""

    centres: np.ndarray  # (m, d)
    widths: np.ndarray  # (m, d)


@dataclass(frozen=True)
class Mixture:
    weights: np.ndarray  # (m,)
    centres: np.ndarray  # (m, d)
    scales: np.ndarray  # (m, d, d)

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.RandomState, peaks: Peaks | None = None) -> "Mixture":
        """A few EM steps from local neighbourhoods. Those stay in as well, in case EM fits too tightly."""
        distinct, counts = np.unique(points, axis=0, return_counts=True)
        start = fitted = cls._neighbourhoods(distinct, counts / counts.sum(), rng)
        for _ in range(_EM_STEPS):
            fitted = fitted._improved(distinct, counts / counts.mean())
        parts = [(1 - _UNFITTED_SHARE, fitted), (_UNFITTED_SHARE, start)]
        if peaks is not None:
            scales = peaks.widths[:, :, None] ** 2 * np.eye(points.shape[1])
            parts.append((_PEAK_SHARE, cls(np.full(len(scales), 1 / len(scales)), peaks.centres, scales)))
        weights = np.concatenate([share * part.weights for share, part in parts])
        centres, scales = (np.concatenate([getattr(p, name) for _, p in parts]) for name in ("centres", "scales"))
        return cls(weights / weights.sum(), centres, scales)

    @classmethod
    def _neighbourhoods(cls, points: np.ndarray, chances: np.ndarray, rng: np.random.RandomState) -> "Mixture":
        """Groups of every size, from a few points to all, serve narrow and broad modes alike."""
        size, dimensions = points.shape
        spread = points.std(axis=0) + 1e-9
        seeds = points[rng.choice(size, int(np.clip(size // (4 * dimensions), 4, 40)), p=chances)]
        distances = cdist(seeds / spread, points / spread)
        sizes = np.geomspace(size, min(size, 5 * dimensions + 5), len(seeds)).astype(int)
        centres = np.empty(seeds.shape)
        scales = np.empty((len(seeds), dimensions, dimensions))
        for k, count in enumerate(sizes):
            group = points[distances[k].argpartition(count - 1)[:count]]
            centres[k] = group.mean(axis=0)
            group -= centres[k]
            scales[k] = group.T @ group / count
        return cls(np.full(len(seeds), 1 / len(seeds)), centres, scales + np.diag((1e-3 * spread) ** 2))

    def _improved(self, points: np.ndarray, counts: np.ndarray) -> "Mixture":
        """One EM step, held toward the current components so that none collapses."""
        dimensions = points.shape[1]
        logs, squares = self._components(points)
        shares = np.exp(logs - logs.max(axis=0))
        shares *= counts / shares.sum(axis=0)
        pulls = shares * (_TAIL + dimensions) / (_TAIL + squares)
        inertia = 3.0 * dimensions
        centres = (pulls @ points + inertia * self.centres) / (pulls.sum(axis=1) + inertia)[:, None]
        gaps = np.ascontiguousarray(points.T) - centres[:, :, None]
        scatter = (gaps * pulls[:, None]) @ gaps.mT + inertia * self.scales
        totals = shares.sum(axis=1)
        return Mixture((totals + 1) / (totals + 1).sum(), centres, scatter / (totals + inertia)[:, None, None])

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        roots = np.linalg.cholesky(self.scales)
        dimensions = self.centres.shape[1]
        constant = gammaln((_TAIL + dimensions) / 2) - gammaln(_TAIL / 2) - dimensions / 2 * np.log(_TAIL * np.pi)
        log_constants = np.log(self.weights) + constant - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        whiteners = np.linalg.inv(roots)
        # With the centres as one more column, a single product whitens points for all the components.
        affine = np.concatenate([whiteners, -whiteners @ self.centres[:, :, None]], axis=2)
        return roots, affine.reshape(-1, dimensions + 1), log_constants

    def _components(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's weighted log density and squared distance, both (m, k)."""
        _, affine, log_constants = self._factors
        extended = np.ones((points.shape[1] + 1, len(points)))
        extended[:-1] = points.T
        white = (affine @ extended).reshape(*self.centres.shape, len(points))
        squares = np.einsum("mdk,mdk->mk", white, white)
        return log_constants[:, None] - (_TAIL + points.shape[1]) / 2 * np.log(1 + squares / _TAIL), squares

    def draw(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        chosen = np.searchsorted(self.weights.cumsum()[:-1], rng.uniform(size=count))
        white = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(rng.chisquare(_TAIL, (count, 1)) / _TAIL)
        points = self.centres[chosen] + (self._factors[0][chosen] @ white[..., None])[..., 0]
        return np.where(rng.uniform(size=(count, 1)) < _FLAT_SHARE, rng.uniform(size=points.shape), points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of `draw`, at (k, d) points inside the cube."""
        logs = self._components(points)[0]
        top = logs.max(axis=0)
        mixture = top + np.log(np.exp(logs - top).sum(axis=0))
        return np.logaddexp(np.log(1 - _FLAT_SHARE) + mixture, np.log(_FLAT_SHARE))
