"""Proposals for the parameters, learnt from an archive of earlier draws in the unit cube."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

_CENTRES = 96
_TAIL = 6.0  # degrees of freedom of each component
_FLAT_SHARE = 0.03


@dataclass(frozen=True)
class Proposals:
    """A mixture of Student t's that follows each mode's own shape, and the archive that it came from."""

    archive: np.ndarray  # (a, d)
    centres: np.ndarray  # (m, d)
    roots: np.ndarray  # (m, d, d) Cholesky factors of the scales
    whiteners: np.ndarray  # (m, d, d) their inverses

    @classmethod
    def learn(cls, archive: np.ndarray, rng: np.random.RandomState) -> "Proposals":
        size, dimensions = archive.shape
        distinct = np.unique(archive, axis=0)
        scale = archive.std(axis=0) + 1e-9
        seeds = archive[rng.choice(size, min(size, _CENTRES), replace=False)]
        order = cdist(seeds / scale, distinct / scale).argsort(axis=1)
        # Neighbourhoods of every size, from a few points to all, serve narrow and broad modes alike.
        sizes = np.geomspace(min(len(distinct), 8 * dimensions + 8), len(distinct), len(seeds)).astype(int)
        centres, scales = [], []
        for nearest, count in zip(order, sizes, strict=True):
            group = distinct[nearest[:count]]
            centres.append(group.mean(axis=0))
            gaps = group - centres[-1]
            scales.append(gaps.T @ gaps / count + np.diag((1e-3 * scale) ** 2))
        roots = np.linalg.cholesky(scales)
        return cls(archive, np.array(centres), roots, np.linalg.inv(roots))

    def propose(self, current: np.ndarray, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """New points (w, d), perhaps outside the cube, and the log ratio (w,) of proposal densities."""
        walkers, dimensions = current.shape
        kind = rng.uniform(size=walkers)
        # Differential evolution: a whole difference between archived points can cross between modes.
        first, second = self.archive[rng.randint(len(self.archive), size=(2, walkers))]
        length = np.minimum(1, np.exp(rng.uniform(-2.5, 0.7, (walkers, 1))) * 1.7 / np.sqrt(dimensions))
        jitter = 1e-3 * self.roots[-1].diagonal() * rng.standard_normal(current.shape)
        trial = current + length * (first - second) + jitter

        single = np.flatnonzero(kind > 0.9)
        axis = rng.randint(dimensions, size=len(single))
        trial[single] = current[single]
        trial[single, axis] += rng.standard_normal(len(single)) * np.exp(rng.uniform(-5, 0, len(single)))

        fresh = kind < 0.6
        trial[fresh] = self.draw(int(fresh.sum()), rng)
        log_ratio = np.zeros(walkers)
        log_ratio[fresh] = self.log_density(current[fresh]) - self.log_density(trial[fresh])
        return trial, log_ratio

    def draw(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        chosen = rng.randint(len(self.centres), size=count)
        white = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(
            rng.chisquare(_TAIL, (count, 1)) / _TAIL
        )
        points = self.centres[chosen] + (self.roots[chosen] @ white[..., None])[..., 0]
        flat = rng.uniform(size=(count, 1)) < _FLAT_SHARE
        return np.where(flat, rng.uniform(size=points.shape), points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of `draw`, at (k, d) points inside the cube."""
        dimensions = points.shape[1]
        white = (points[None] - self.centres[:, None]) @ self.whiteners.mT
        logs = -(_TAIL + dimensions) / 2 * np.log1p(np.einsum("mkd,mkd->mk", white, white) / _TAIL)
        logs += np.log(self.whiteners.diagonal(axis1=1, axis2=2)).sum(axis=1)[:, None]
        constant = (
            gammaln((_TAIL + dimensions) / 2) - gammaln(_TAIL / 2) - dimensions / 2 * np.log(_TAIL * np.pi)
        )
        top = logs.max(axis=0)
        mixture = top + np.log(np.exp(logs - top).mean(axis=0)) + constant
        return np.logaddexp(np.log(1 - _FLAT_SHARE) + mixture, np.log(_FLAT_SHARE))
