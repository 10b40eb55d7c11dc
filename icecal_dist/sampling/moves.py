"""Proposals for the parameters, learnt from an archive of earlier draws in the unit cube."""

from dataclasses import dataclass

import numpy as np

from .mixture import Mixture, Peaks

_BINS = 32
_RANKS = np.linspace(0, 1, _BINS + 1)


def inside_cube(points: np.ndarray) -> np.ndarray:
    return (points.min(axis=1) > 0) & (points.max(axis=1) < 1)


@dataclass(frozen=True)
class Proposals:
    """Half the walkers move in the cube as it is, and half in the archive's marginal ranks.

    The first keeps ridges straight. The second widens spikes, such as those that the paper's
    kernel puts on the levels of a factorial design.
    """

    plain: "_Moves"
    ranked: "_Moves"
    edges: np.ndarray  # (d, _BINS + 1) of bins that hold equal shares of the archive

    @classmethod
    def learn(cls, archive: np.ndarray, peaks: Peaks, rng: np.random.RandomState) -> "Proposals":
        edges = 0.999 * np.quantile(archive, _RANKS, axis=0).T + 0.001 * _RANKS
        edges[:, 0], edges[:, -1] = 0, 1
        return cls(_Moves.learn(archive, rng, peaks), _Moves.learn(_to_ranks(archive, edges)[0], rng), edges)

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
class _Moves:
    """Independent draws from a mixture, differential evolution, and steps along one axis."""

    archive: np.ndarray  # (a, d)
    mixture: Mixture

    @classmethod
    def learn(cls, archive: np.ndarray, rng: np.random.RandomState, peaks: Peaks | None = None) -> "_Moves":
        return cls(archive, Mixture.fit(archive, rng, peaks))

    def propose(self, current: np.ndarray, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        walkers, dimensions = current.shape
        kind = rng.uniform(size=walkers)
        # A whole difference between archived points can cross between modes.
        first, second = self.archive[rng.randint(len(self.archive), size=(2, walkers))]
        length = np.minimum(1, np.exp(rng.uniform(-3, 0.7, (walkers, 1))) * 1.7 / np.sqrt(dimensions))
        trial = current + length * (first - second) * (1 + 0.01 * rng.standard_normal(current.shape))

        single = np.flatnonzero(kind > 0.85)
        axis = rng.randint(dimensions, size=len(single))
        trial[single] = current[single]
        nudge = rng.standard_normal(len(single)) * np.exp(rng.uniform(-4, 1, len(single)))
        trial[single, axis] = (current[single, axis] + nudge) % 1

        fresh = np.flatnonzero(kind < 0.7)
        trial[fresh] = self.mixture.draw(len(fresh), rng)
        log_ratio = np.zeros(walkers)
        before, after = np.split(self.mixture.log_density(np.vstack([current[fresh], trial[fresh]])), 2)
        log_ratio[fresh] = before - after
        return trial, log_ratio
