"""What each observation teaches alone, and whether some of them conflict."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import xarray as xr
from scipy.special import chdtri

from ..errors import listing
from ..parallel import cluster
from ..sampling.importance import importance_sample, rough_draws
from ..sampling.priors import Prior
from ..sampling.sampler import Target, typical_density

FALSE_ALARMS = 0.01  # the chance of any conflict among observations that agree
Sides = tuple[tuple[int, ...], tuple[int, ...]]  # positions of observations
_POOLED = 256  # draws of each observation
_BATCH = 128  # for each parameter


def each_alone(
    targets: Mapping[str, Target], sizes: Sequence[int], prior: Prior, seed: int
) -> tuple[xr.Dataset, dict[str, str]]:
    """Each parameter's draws (observation, draw), and the warnings. `sizes` count each observation's values."""
    names = list(targets)
    shared = cluster.share(list(targets.values()))
    tasks = [(shared, k, seed) for k in range(len(names))]
    levels = np.array(cluster.run_tasks(_draws, tasks, "each observation alone"))
    values = prior.values(levels)
    space = prior.space
    draws = {name: (("observation", "draw"), space.decode(name, values[..., k])) for k, name in enumerate(space.names)}

    pooled = levels[:, :_POOLED].reshape(-1, len(space.names))
    fits = np.array(cluster.run_tasks(_fits, [(shared, k, pooled) for k in range(len(names))], "conflicts"))
    everyone = range(len(names))
    sides: list[Sides] = [((first,), (second,)) for first, second in combinations(everyone, 2)]
    if len(names) > 2:  # any two may agree, and yet not all
        sides += [((one,), tuple(other for other in everyone if other != one)) for one in everyone]
    limits = {}
    for pair in sides:
        freedom = min(len(space.names), *(sum(sizes[k] for k in side) for side in pair))
        limits[pair] = chdtri(freedom, FALSE_ALARMS / len(sides))
    # Pooled draws may miss where both sides fit, so they can only clear a pair.
    suspects = [pair for pair in sides if _lost(_by_side(fits, pair)) > limits[pair]]
    tensions = cluster.run_tasks(_tension, [(shared, pair, pooled, seed) for pair in suspects], "conflicts")
    excess = {pair: tension / limits[pair] for pair, tension in zip(suspects, tensions, strict=True)}
    warning = _warning(names, {pair: ratio for pair, ratio in excess.items() if ratio > 1})
    return xr.Dataset(draws, {"observation": names}), {"conflict": warning} if warning else {}


def _draws(targets: Sequence[Target], position: int, seed: int) -> np.ndarray:
    return rough_draws(targets[position], np.random.default_rng(seed))


def _fits(targets: Sequence[Target], position: int, levels: np.ndarray) -> np.ndarray:
    return typical_density(targets[position])(levels)


def _by_side(fits: np.ndarray | Mapping[int, np.ndarray], pair: Sides) -> np.ndarray:
    """The log likelihoods (k, 2) of two sets of observations, from each one's (k,)."""
    return np.column_stack([np.sum([fits[position] for position in side], axis=0) for side in pair])


def _lost(fits: np.ndarray) -> float:
    """Twice the log likelihood that is lost by fitting both sides at once (Maltoni and Schwetz, 2003)."""
    return float(2 * (fits.max(axis=0).sum() - fits.sum(axis=1).max()))


def _tension(targets: Sequence[Target], pair: Sides, pooled: np.ndarray, seed: int) -> float:
    def fits(levels: np.ndarray) -> np.ndarray:
        return _by_side({position: _fits(targets, position, levels) for side in pair for position in side}, pair)

    count = pooled.shape[1]
    rng = np.random.default_rng(seed)
    tried = [fits(pooled)]
    for wanted in ([0, 1], [1]) if len(pair[1]) > 1 else ([0, 1],):  # the pool has the best fits of single ones
        log_density = partial(_summed, wanted)
        tried.append(importance_sample(fits, log_density, count, _BATCH * count, rng).features)
    return _lost(np.vstack(tried))


def _summed(columns: list[int], fits: np.ndarray) -> np.ndarray:
    return fits[:, columns].sum(axis=1)


def _warning(names: Sequence[str], conflicts: Mapping[Sides, float]) -> str:
    """It names first the observation that is most at odds with the others."""
    sentences = []
    while conflicts:
        blame = [sum(ratio for pair, ratio in conflicts.items() if (k,) in pair) for k in range(len(names))]
        worst = int(np.argmax(blame))
        singly = [names[k] for k in range(len(names)) if {((k,), (worst,)), ((worst,), (k,))} & set(conflicts)]
        others = listing(singly) if singly else "the others together"
        sentences.append(f"'{names[worst]}' conflicts with {others}: no parameter values fit both.")
        conflicts = {pair: ratio for pair, ratio in conflicts.items() if worst not in (*pair[0], *pair[1])}
    if not sentences:
        return ""
    return " ".join([*sentences, "The posterior is a compromise between them."])
