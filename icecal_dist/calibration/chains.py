"""Independent chains as parallel tasks, run in rounds until they agree or the budget ends."""

from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from .. import cluster
from ..settings import SamplingSettings
from .sampler import Draws, Target, advance, start_chain

_FIRST_ROUND = 100
_KEPT_SHARE = 0.8  # the rest of each chain is further burn-in


@dataclass(frozen=True)
class Diagnostics:
    """Each (d,)."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Diagnostics":
        """Of (chains, steps, walkers, d) draws.

        Walkers of one ensemble share their proposals, so R-hat compares whole ensembles, each split
        into its early and late half. Sizes are the lesser of two views: ensembles as chains, which
        sees ensembles that disagree, and walkers as chains, which sees walkers that are stuck.
        """
        chains, steps, walkers, count = draws.shape
        by_step = draws.transpose(3, 0, 1, 2).reshape(count, chains, -1)
        by_walker = draws.transpose(3, 0, 2, 1)
        views = by_walker.reshape(count, chains, -1), by_walker.reshape(count, chains * walkers, steps)
        with np.errstate(divide="ignore", invalid="ignore"):
            bulk = [array_stats.ess(view) for view in views]
            tail = [array_stats.ess(view, method="tail", prob=(0.05, 0.95)) for view in views]
            return cls(array_stats.rhat(by_step), np.min(bulk, axis=0), np.min(tail, axis=0))

    def shortfall(self, settings: SamplingSettings) -> float:
        """About how many times longer the chains must be. At most 1 once they have converged."""
        size = settings.min_ess / min(self.ess_bulk.min(), self.ess_tail.min())
        needed = np.max([size, (self.rhat.max() - 1) / (settings.max_rhat - 1)])
        return float(np.nan_to_num(needed, nan=np.inf))


@dataclass(frozen=True)
class Sample:
    levels: np.ndarray  # (chains, steps, walkers, d)
    stats: dict[str, np.ndarray]  # each (chains, steps, walkers)
    diagnostics: Diagnostics
    converged: bool
    steps: int  # of each walker after the warm-up, burn-in included


def run_chains(target: Target, settings: SamplingSettings, label: str = "chains") -> Sample:
    shared = cluster.share(target)
    seeds = np.random.SeedSequence(settings.seed).spawn(settings.chains)
    states = cluster.run_tasks(start_chain, [(shared, seed) for seed in seeds], f"{label}: scan")
    rounds: list[list[Draws]] = []
    done, steps = 0, _FIRST_ROUND
    while True:
        steps = min(steps, settings.max_steps - done)
        tasks = [(shared, state, steps) for state in states]
        results = cluster.run_tasks(advance, tasks, f"{label}: steps {done}-{done + steps}")
        states = [state for state, _ in results]
        rounds.append([draws for _, draws in results])
        done += steps
        kept = int(_KEPT_SHARE * done)
        levels = _latest([[draws.levels for draws in chains] for chains in rounds], kept)
        diagnostics = Diagnostics.of(levels)
        shortfall = diagnostics.shortfall(settings)
        if shortfall <= 1 or done >= settings.max_steps:
            break
        steps = int(done * np.clip(1.1 * shortfall - 1, 0.3, 1.0))
    stats = {
        name: _latest([[draws.stats[name] for draws in chains] for chains in rounds], kept)
        for name in rounds[0][0].stats
    }
    return Sample(levels, stats, diagnostics, shortfall <= 1, done)


def _latest(rounds: list[list[np.ndarray]], steps: int) -> np.ndarray:
    return np.concatenate([np.array(chains) for chains in rounds], axis=1)[:, -steps:]
