"""History matching: the parameters whose emulated map is too far from the observed one.

The distance is the robust method's Q (see likelihoods/robust/density.py), whichever method fitted the emulator.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ..data.inputs import ParameterSpace
from ..sampling.importance import importance_sample
from ..settings import MatchSettings

TailProbability = Callable[[np.ndarray], np.ndarray]

_BATCH = 2048
_ENOUGH = 256  # points kept; with fewer, the search starts again in the box around the best
_ZOOMS = 2
_BINS = 20
_STEPS = 200  # of each range, to which the ends of what is left are rounded outward
_WALL = 50.0  # how steeply the search's density falls beyond the cut-off


def cutoff_of(settings: MatchSettings) -> float:
    return settings.cutoff or float(ndtri((1 + settings.level) / 2))


def implausibility(tail_probability: TailProbability, unit: np.ndarray) -> np.ndarray:
    """At (k, d) points, the Gaussian standard score that is as rare as their misfit."""
    return np.abs(ndtri(tail_probability(unit).clip(1e-300, 1) / 2))


def match(
    tail_probability: TailProbability, space: ParameterSpace, at: np.ndarray, settings: MatchSettings
) -> xr.Dataset:
    """What is left of the space, and the verdict on the (k, d) points `at`, which are in the sampler's cube."""
    cutoff = cutoff_of(settings)
    score = partial(implausibility, tail_probability)
    points, shares, kept = _survey(score, cutoff, len(space.names), settings.seed)
    bins = (points * _BINS).astype(int).clip(0, _BINS - 1).T
    left = [np.bincount(column, shares * kept, _BINS) / np.bincount(column, shares, _BINS) for column in bins]
    ends = np.full((2, len(space.names)), np.nan)
    if kept.any():
        ends = np.array([np.floor(points[kept].min(axis=0) * _STEPS), np.ceil(points[kept].max(axis=0) * _STEPS)])
    lower, upper = space.from_cube(ends / _STEPS).clip(space.lower, space.upper)
    middles = space.from_cube(np.outer((np.arange(_BINS) + 0.5) / _BINS, np.ones(len(space.names))))
    scores = np.concatenate([score(part) for part in np.array_split(at, len(at) // _BATCH + 1)])
    return xr.Dataset(
        {
            "space_left": min(shares[kept].sum(), 1.0) if not kept.all() else 1.0,
            "lower": ("parameter", lower),
            "upper": ("parameter", upper),
            "left": (("parameter", "bin"), np.array(left)),
            "middle": (("parameter", "bin"), middles.T),
            "points": (("point", "parameter"), space.from_cube(points[kept])),
            "share": ("point", shares[kept]),
            "implausibility": ("run", scores),
            "ruled_out": ("run", scores > cutoff),
        },
        {"parameter": list(space.names)},
        {"cutoff": cutoff},
    )


def _survey(
    score: Callable[[np.ndarray], np.ndarray], cutoff: float, dimensions: int, seed: int, zooms: int = _ZOOMS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (k, d), the share of the cube that each stands for, and which are kept.

    They crowd where the score is low, so that a billionth of the cube is still found and measured.
    """
    sample = importance_sample(
        lambda unit: score(unit)[:, None],
        lambda scores: -_WALL * (scores[:, 0] - cutoff).clip(0),
        dimensions,
        _BATCH,
        np.random.default_rng(seed),
    )
    points = sample.points
    shares = sample.weights(np.zeros(len(sample.points)))
    kept = sample.features[:, 0] <= cutoff
    if kept.sum() >= _ENOUGH or not zooms:
        return points, shares, kept
    best = points[sample.features[:, 0].argsort()[:_ENOUGH]]
    low = best.min(axis=0)
    size = np.ptp(best, axis=0)
    inner = _survey(lambda unit: score(low + size * unit), cutoff, dimensions, seed, zooms - 1)
    outer = ((points < low) | (points > low + size)).any(axis=1)
    return (
        np.vstack([points[outer], low + size * inner[0]]),
        np.append(shares[outer], size.prod() * inner[1]),
        np.append(kept[outer], inner[2]),
    )
