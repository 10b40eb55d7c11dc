"""Proposals for the parameters, learnt from an archive of earlier draws in the unit cube."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

_CENTRES = 96
_TAIL = 6.0  # degrees of freedom of each component
_FLAT_SHARE = 0.03
_BINS = 32
_RANKS = np.linspace(0, 1, _BINS + 1)


class Peaks(NamedTuple):
    """Local maxima that proposals keep returning to, whether or not the archive has found them."""

    centres: np.ndarray  # (m, d)
    widths: np.ndarray  # (m, d)


def inside_cube(points: np.ndarray) -> np.ndarray:
    return (points.min(axis=1) > 0) & (points.max(axis=1) < 1)


@dataclass(frozen=True)
class Proposals:
    """Half the walkers move in the cube as it is, and half in the archive's marginal ranks.

    The first keeps ridges straight. The second widens spikes, such as those that the paper's
    kernel puts on the levels of a factorial design.
    """

    plain: "_Mixture"
    ranked: "_Mixture"
    edges: np.ndarray  # (d, _BINS + 1) of bins that hold equal shares of the archive

    @classmethod
    def learn(cls, archive: np.ndarray, peaks: Peaks, rng: np.random.RandomState) -> "Proposals":
        edges = 0.999 * np.quantile(archive, _RANKS, axis=0).T + 0.001 * _RANKS
        edges[:, 0], edges[:, -1] = 0, 1
        return cls(_Mixture.learn(archive, rng, peaks), _Mixture.learn(_to_ranks(archive, edges)[0], rng), edges)

    def propose(self, current: np.ndarray, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """New points (w, d), perhaps outside the cube, and the log ratio (w,) of proposal densities."""
        trial, log_ratio = np.empty_like(current), np.empty(len(current))
        plain = rng.uniform(size=len(current)) < 0.5
        trial[plain], log_ratio[plain] = self.plain.propose(current[plain], rng)
        ranks, log_width = _to_ranks(current[~plain], self.edges)
        ranks, ranked_ratio = self.ranked.propose(ranks, rng)
        # np.interp puts ranks outside the cube on its faces, where they are refused.
        trial[~plain] = np.column_stack([np.interp(r, _RANKS, e) for r, e in zip(ranks.T, self.edges, strict=True)])
        log_ratio[~plain] = ranked_ratio + _to_ranks(trial[~plain], self.edges)[1] - log_width
        return trial, log_ratio


def _to_ranks(points: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranks (k, d), and the log volume (k,) of the bin that each point is in."""
    ranks = np.column_stack([np.interp(x, e, _RANKS) for x, e in zip(points.T, edges, strict=True)])
    bins = (ranks * _BINS).astype(int).clip(0, _BINS - 1)
    return ranks, np.log(np.diff(edges)[np.arange(len(edges)), bins]).sum(axis=1)


@dataclass(frozen=True)
class _Mixture:
    """A mixture of Student t's that follows each mode's own shape, and the archive that it came from."""

    archive: np.ndarray  # (a, d)
    centres: np.ndarray  # (m, d)
    roots: np.ndarray  # (m, d, d) Cholesky factors of the scales
    whiteners: np.ndarray  # (m, d, d) their inverses

    @classmethod
    def learn(cls, archive: np.ndarray, rng: np.random.RandomState, peaks: Peaks | None = None) -> "_Mixture":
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
        if peaks is not None:
            centres, scales = [*peaks.centres, *centres], [*(np.diag(width**2) for width in peaks.widths), *scales]
        roots = np.linalg.cholesky(scales)
        return cls(archive, np.array(centres), roots, np.linalg.inv(roots))

    def propose(self, current: np.ndarray, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        walkers, dimensions = current.shape
        kind = rng.uniform(size=walkers)
        # Differential evolution: a whole difference between archived points can cross between modes.
        first, second = self.archive[rng.randint(len(self.archive), size=(2, walkers))]
        length = np.minimum(1, np.exp(rng.uniform(-2.5, 0.7, (walkers, 1))) * 1.7 / np.sqrt(dimensions))
        jitter = 1e-3 * self.roots[-1].diagonal() * rng.standard_normal(current.shape)
        trial = current + length * (first - second) + jitter

        single = np.flatnonzero(kind > 0.8)
        axis = rng.randint(dimensions, size=len(single))
        trial[single] = current[single]
        nudge = rng.standard_normal(len(single)) * np.exp(rng.uniform(-3, 1, len(single)))
        trial[single, axis] = (current[single, axis] + nudge) % 1

        fresh = kind < 0.55
        trial[fresh] = self.draw(int(np.count_nonzero(fresh)), rng)
        log_ratio = np.zeros(walkers)
        log_ratio[fresh] = self.log_density(current[fresh]) - self.log_density(trial[fresh])
        return trial, log_ratio

    def draw(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        chosen = rng.randint(len(self.centres), size=count)
        white = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(rng.chisquare(_TAIL, (count, 1)) / _TAIL)
        points = self.centres[chosen] + (self.roots[chosen] @ white[..., None])[..., 0]
        flat = rng.uniform(size=(count, 1)) < _FLAT_SHARE
        return np.where(flat, rng.uniform(size=points.shape), points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of `draw`, at (k, d) points inside the cube."""
        dimensions = points.shape[1]
        white = (points[None] - self.centres[:, None]) @ self.whiteners.mT
        logs = -(_TAIL + dimensions) / 2 * np.log1p(np.einsum("mkd,mkd->mk", white, white) / _TAIL)
        logs += np.log(self.whiteners.diagonal(axis1=1, axis2=2)).sum(axis=1)[:, None]
        constant = gammaln((_TAIL + dimensions) / 2) - gammaln(_TAIL / 2) - dimensions / 2 * np.log(_TAIL * np.pi)
        top = logs.max(axis=0)
        mixture = top + np.log(np.exp(logs - top).mean(axis=0)) + constant
        return np.logaddexp(np.log(1 - _FLAT_SHARE) + mixture, np.log(_FLAT_SHARE))
