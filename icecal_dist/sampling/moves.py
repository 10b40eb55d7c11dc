"""Proposals for the parameters, learnt from an archive of earlier draws in the unit cube."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .mixture import Mixture, Peaks

_BINS = 32
_RANKS = np.linspace(0, 1, _BINS + 1)

# Every move is a valid Metropolis-Hastings proposal, so these constants change how fast chains mix, and not
# the posterior. All but the first are our own choice.
_DIFFERENCE_SCALE = 1.7  # over the root of d: differential evolution's usual 2.38 / sqrt(2 d), as in emcee's DEMove
_DIFFERENCE_LOG_RANGE = (-3, 0.7)  # from a twentieth to twice that, since the archive may span several modes
_JITTER = 0.01  # of a difference, so that walkers are not confined to a lattice of archived points
_AXIS_LOG_RANGE = (-4, 1)  # steps along one axis, from 2% of its range to a fresh value
_MIXTURE_SHARE = 0.7  # of proposals: once the mixture fits, each accepted one is nearly an independent draw
_AXIS_SHARE = 0.15  # the rest are differences
_EVEN_SHARE = 0.001  # of each bin's edges, so that no bin has zero width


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
        edges = (1 - _EVEN_SHARE) * np.quantile(archive, _RANKS, axis=0).T + _EVEN_SHARE * _RANKS
        edges[:, 0], edges[:, -1] = 0, 1
        return cls(_Moves.learn(archive, rng, peaks), _Moves.learn(_to_ranks(archive, edges), rng), edges)

    def propose(self, current: np.ndarray, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """New points (w, d), perhaps outside the cube, and the log ratio (w,) of proposal densities."""
        trial = np.empty_like(current)
        log_ratio = np.empty(len(current))
        plain = rng.uniform(size=len(current)) < 0.5
        ranked = ~plain
        trial[plain], log_ratio[plain] = self.plain.propose(current[plain], rng)
        before = _to_ranks(current[ranked], self.edges)
        after, ranked_ratio = self.ranked.propose(before, rng)
        trial[ranked] = self._from_ranks(after)
        log_ratio[ranked] = ranked_ratio + self._log_volume(after) - self._log_volume(before)
        return trial, log_ratio

    def _from_ranks(self, ranks: np.ndarray) -> np.ndarray:
        """np.interp puts ranks outside the cube on its faces, where they are refused."""
        return np.array([np.interp(column, _RANKS, edges) for column, edges in zip(ranks.T, self.edges, strict=True)]).T

    def _log_volume(self, ranks: np.ndarray) -> np.ndarray:
        """Of the bin (k,) that each point is in."""
        bins = _RANKS[1:-1].searchsorted(ranks, side="right")
        return self._log_widths[np.arange(len(self.edges)), bins].sum(axis=1)

    @cached_property
    def _log_widths(self) -> np.ndarray:
        return np.log(np.diff(self.edges))


def _to_ranks(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.array([np.interp(column, bounds, _RANKS) for column, bounds in zip(points.T, edges, strict=True)]).T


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
        stretch = np.exp(rng.uniform(*_DIFFERENCE_LOG_RANGE, (walkers, 1)))
        length = np.minimum(1, stretch * _DIFFERENCE_SCALE / np.sqrt(dimensions))
        trial = current + length * (first - second) * (1 + _JITTER * rng.standard_normal(current.shape))

        single = np.flatnonzero(kind > 1 - _AXIS_SHARE)
        axis = rng.randint(dimensions, size=len(single))
        trial[single] = current[single]
        nudge = rng.standard_normal(len(single)) * np.exp(rng.uniform(*_AXIS_LOG_RANGE, len(single)))
        trial[single, axis] = (current[single, axis] + nudge) % 1

        fresh = np.flatnonzero(kind < _MIXTURE_SHARE)
        trial[fresh] = self.mixture.draw(len(fresh), rng)
        log_ratio = np.zeros(walkers)
        before, after = self.mixture.log_density(np.concatenate([current[fresh], trial[fresh]])).reshape(2, -1)
        log_ratio[fresh] = before - after
        return trial, log_ratio
