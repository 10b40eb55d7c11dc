"""Independent chains as parallel tasks, run in rounds until they agree or the budget ends."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..parallel import cluster
from ..settings import SamplingSettings
from ..storage import checkpoint, keys
from .mixture import Peaks
from .sampler import ChainState, Round, Target, advance, start_chain, typical_density

STOPPING_RULE = {"max_steps", "max_rhat", "min_ess"}  # the settings that only say where the chains end
_FIRST_ROUND = 100
_LONGEST_ROUND = 400  # the most steps that an interruption can cost
_CHECK_GROWTH = 1.25  # diagnostics are serial and read every draw, so they wait for this much growth
_KEPT_SHARE = 0.8  # the rest of each chain is further burn-in


@dataclass(frozen=True)
class Convergence:
    """Each (d,)."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Convergence":
        """Of (chains, steps, walkers, d) draws.

        Walkers of one ensemble share their proposals, so R-hat compares whole ensembles, each split
        into its early and late half. Sizes are the lesser of two views: ensembles as chains, which
        sees ensembles that disagree, and walkers as chains, which sees walkers that are stuck.
        """
        from arviz_stats.base import array_stats  # slow to import, and only workers need it

        chains, steps, walkers, count = draws.shape
        by_step = draws.transpose(3, 0, 1, 2).reshape(count, chains, -1)
        by_walker = draws.transpose(3, 0, 2, 1)
        views = by_walker.reshape(count, chains, -1), by_walker.reshape(count, chains * walkers, steps)
        with np.errstate(divide="ignore", invalid="ignore"):
            bulk = [array_stats.ess(view) for view in views]
            tail = [array_stats.ess(view, method="tail", prob=(0.05, 0.95)) for view in views]
            return cls(array_stats.rhat(by_step), np.min(bulk, axis=0), np.min(tail, axis=0))

    @property
    def least_size(self) -> float:
        return min(self.ess_bulk.min(), self.ess_tail.min())

    def shortfall(self, settings: SamplingSettings) -> float:
        """About how many times longer the chains must be. At most 1 once they have converged."""
        needed = np.max([settings.min_ess / self.least_size, (self.rhat.max() - 1) / (settings.max_rhat - 1)])
        return float(np.nan_to_num(needed, nan=np.inf))


@dataclass(frozen=True)
class Sample:
    levels: np.ndarray  # (chains, steps, walkers, d)
    stats: dict[str, np.ndarray]  # each (chains, steps, walkers)
    diagnostics: Convergence
    converged: bool
    steps: int  # of each walker after the warm-up, burn-in included


def run_chains(target: Target, settings: SamplingSettings, label: str = "chains") -> Sample:
    """Rounds that were checkpointed are read, not run.

    The rule for stopping has no say in where rounds begin, so a stricter rule or a larger budget
    lengthens the very same chains.
    """
    shared = cluster.share(target)
    key = cluster.on_worker(_chains_key, shared, settings)
    name = f"chains-{key}"
    if saved := checkpoint.load(f"{name}/start"):
        states = [_state(fields) for fields in saved]
    else:
        seeds = np.random.SeedSequence(settings.seed).spawn(settings.chains)
        states = cluster.run_tasks(start_chain, [(shared, seed) for seed in seeds], f"{label}: initialisation")
        checkpoint.save(f"{name}/start", [vars(state) for state in states])
    rounds: list[list[Round]] = []
    done = checked = 0
    while True:
        steps = min(done // 2 or _FIRST_ROUND, _LONGEST_ROUND, settings.max_steps - done)
        span = f"{done}-{done + steps}"
        if saved := checkpoint.load(f"{name}/{span}"):
            results = [(_state(state), Round(**draws)) for state, draws in saved]
        else:
            results = cluster.run_tasks(advance, [(shared, state, steps) for state in states], f"{label}: steps {span}")
            checkpoint.save(f"{name}/{span}", [(vars(state), vars(draws)) for state, draws in results])
        states = [state for state, _ in results]
        rounds.append([draws for _, draws in results])
        done += steps
        if done < min(_CHECK_GROWTH * checked, settings.max_steps):
            continue
        checked = done
        kept = int(_KEPT_SHARE * done)
        levels = _latest([[draws.levels for draws in chains] for chains in rounds], kept)
        if done >= settings.max_steps:
            diagnostics: Convergence | None = cluster.on_worker(Convergence.of, levels)
        else:
            diagnostics = cluster.on_worker(_if_converged, levels, settings)
        if diagnostics:
            break
    stats = {
        name: _latest([[draws.stats[name] for draws in chains] for chains in rounds], kept)
        for name in rounds[0][0].stats
    }
    return Sample(levels, stats, diagnostics, diagnostics.shortfall(settings) <= 1, done)


def _if_converged(levels: np.ndarray, settings: SamplingSettings) -> Convergence | None:
    """One parameter that falls short settles it, so the rest need no diagnosis."""
    found = []
    for parameter in range(levels.shape[-1]):
        one = Convergence.of(levels[..., parameter : parameter + 1])
        if one.shortfall(settings) > 1:
            return None
        found.append((one.rhat, one.ess_bulk, one.ess_tail))
    return Convergence(*np.concatenate(found, axis=1))


def _chains_key(target: Target, settings: SamplingSettings) -> str:
    """Tells apart the densities that one stage samples, by their values at a few points."""
    density = typical_density(target)(np.random.default_rng(0).random((8, target.parameters)))
    # Nine digits, so that another machine's round-off does not hide the checkpoints.
    rounded = [f"{value:.8e}" for value in density]
    return keys.key("chains", 1, density=rounded, seed=settings.seed, chains=settings.chains)


def _state(fields: dict[str, Any]) -> ChainState:
    return replace(ChainState(**fields), peaks=Peaks(*fields["peaks"]))


def _latest(rounds: list[list[np.ndarray]], steps: int) -> np.ndarray:
    return np.concatenate([np.array(chains) for chains in rounds], axis=1)[:, -steps:]
