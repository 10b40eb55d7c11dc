"""One chain: a global search of the parameters, then an emcee ensemble with a move of our own.

emcee's stretch move does not cross between modes, so the parameters move by proposals learnt from
the chain's own past, and everything else by the target's Gibbs updates. Proposals change only
between rounds, never within one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np

from .initialisation import initialise
from .mixture import Peaks
from .moves import Proposals, inside_cube

WALKERS = 32
_ARCHIVE = 2048
WARM_UP = (15, 25, 40)
_SHORT_ROUNDS = (60, 120, 240, 480, 960)  # steps; at 20 parameters, intervals from the first alone are too narrow


class Target(ABC):
    """A density over parameters in the unit cube, where the prior is flat, and any nuisance coordinates."""

    parameters: Any  # d, as an attribute or a property

    @abstractmethod
    def features(self, levels: np.ndarray) -> np.ndarray:
        """The costly part (w, f), which depends on the parameters (w, d) alone."""

    @abstractmethod
    def log_prob(self, features: np.ndarray, nuisance: np.ndarray) -> np.ndarray: ...

    def refresh(self, features: np.ndarray, nuisance: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        """New nuisance coordinates (w, k), by a step that leaves the density unchanged."""
        return nuisance

    def start(self) -> tuple[np.ndarray, Any]:
        """Typical nuisance coordinates (k,) and a first tuning."""
        return np.zeros(0), None

    def tune(self, features: np.ndarray, nuisance: np.ndarray) -> Any:
        """A better tuning, given the walkers."""
        return None

    def tuned(self, tuning: Any) -> "Target":
        return self

    def report(self, features: np.ndarray, nuisance: np.ndarray) -> dict[str, np.ndarray]:
        """Quantities (w,) to keep beside each draw."""
        return {}


class PlainTarget(Target):
    """One with no nuisance coordinates, whose one feature is the log likelihood."""

    def log_prob(self, features: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        return features[:, 0]


@dataclass(frozen=True)
class ChainState:
    """All that a chain needs to go on."""

    coords: np.ndarray  # (walkers, d + k)
    archive: np.ndarray  # (a, d)
    peaks: Peaks
    tuning: Any
    random_state: Any
    steps: int = 0


@dataclass(frozen=True)
class Round:
    levels: np.ndarray  # (steps, walkers, d)
    stats: dict[str, np.ndarray]  # each (steps, walkers)


class JumpAndRefresh(emcee.moves.Move):
    """A Metropolis step in the parameters, then the target's own update of the rest."""

    def __init__(self, target: Target, proposals: Proposals) -> None:
        self.target, self.proposals = target, proposals

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        count, rng = self.target.parameters, model.random
        levels, log_ratio = self.proposals.propose(state.coords[:, :count], rng)
        inside = inside_cube(levels)
        accepted = np.zeros(len(levels), bool)
        if inside.any():
            coords = np.hstack([levels, state.coords[:, count:]])[inside]
            log_prob, blobs = model.compute_log_prob_fn(coords)
            gain = log_prob - state.log_prob[inside] + log_ratio[inside]
            accepted[inside] = -rng.standard_exponential(len(gain)) < gain
            state = self.update(state, emcee.State(coords, log_prob=log_prob, blobs=blobs), accepted, inside)
        if state.coords.shape[1] > count:
            features = _features(state)
            state.coords[:, count:] = self.target.refresh(features, state.coords[:, count:], rng)
            state.log_prob = self.target.log_prob(features, state.coords[:, count:])
        return state, accepted


def typical_density(target: Target) -> Callable[[np.ndarray], np.ndarray]:
    """The log density (k,) of parameters (k, d), with the nuisance coordinates held at typical values."""
    nuisance, tuning = target.start()
    tuned = target.tuned(tuning)
    return lambda levels: tuned.log_prob(tuned.features(levels), np.tile(nuisance, (len(levels), 1)))


def start_chain(target: Target, seed: np.random.SeedSequence) -> ChainState:
    """Find the posterior's modes, and warm the walkers up in them."""
    rng = np.random.RandomState(np.random.MT19937(seed))
    nuisance, tuning = target.start()
    particles, peaks = initialise(typical_density(target), target.parameters, rng)
    coords = np.hstack([particles[rng.choice(len(particles), WALKERS)], np.tile(nuisance, (WALKERS, 1))])
    state = ChainState(coords, particles, peaks, tuning, rng.get_state())
    for steps in WARM_UP:
        state = advance(target, state, steps, tune=True)[0]
    return state


def short_chain(target: Target, seed: np.random.SeedSequence) -> np.ndarray:
    """Draws (k, d) that are enough to grade a posterior, with no test of convergence.

    They are those of the first round that has d² steps, which is about what walkers need to spread in d dimensions.
    """
    chain = start_chain(target, seed)
    for steps in _SHORT_ROUNDS:
        chain, draws = advance(target, chain, steps)
        if steps >= target.parameters**2:
            break
    return draws.levels.reshape(-1, target.parameters)


def advance(target: Target, chain: ChainState, steps: int, tune: bool = False) -> tuple[ChainState, Round]:
    """One round of `steps` steps of every walker."""
    target = target.tuned(chain.tuning)
    count = target.parameters
    rng = np.random.RandomState()
    rng.set_state(chain.random_state)

    def log_prob_and_features(coords: np.ndarray) -> list[tuple[float, np.ndarray]]:
        features = target.features(coords[:, :count])
        return list(zip(target.log_prob(features, coords[:, count:]), features, strict=True))

    move = JumpAndRefresh(target, Proposals.learn(chain.archive, chain.peaks, rng))
    sampler = emcee.EnsembleSampler(
        *chain.coords.shape, log_prob_and_features, moves=move, vectorize=True, blobs_dtype=float
    )
    # emcee takes no seed; the state carries the generator.
    state = emcee.State(chain.coords, random_state=rng.get_state())
    levels, stats = [], []
    for step in sampler.sample(state, iterations=steps, store=False, skip_initial_state_check=True):
        state = step
        levels.append(state.coords[:, :count].copy())
        report = {"lp": state.log_prob, **target.report(_features(state), state.coords[:, count:])}
        stats.append({name: values.copy() for name, values in report.items()})
    draws = Round(np.array(levels), {name: np.array([step[name] for step in stats]) for name in stats[0]})

    rng.set_state(state.random_state)
    fresh = draws.levels[steps // 4 :].reshape(-1, count)
    old_share = max(0.25, chain.steps / (chain.steps + 2 * steps))
    archive = np.vstack([_some(chain.archive, old_share, rng), _some(fresh, 1 - old_share, rng)])
    tuning = target.tune(_features(state), state.coords[:, count:]) if tune else chain.tuning
    return ChainState(state.coords, archive, chain.peaks, tuning, rng.get_state(), chain.steps + steps), draws


def _features(state: emcee.State) -> np.ndarray:
    return state.blobs.reshape(len(state.coords), -1)  # emcee squeezes axes of length 1


def _some(points: np.ndarray, share: float, rng: np.random.RandomState) -> np.ndarray:
    return points[rng.permutation(len(points))[: int(share * _ARCHIVE)]]
