"""Adaptive importance sampling in the unit cube. One sample serves many similar densities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..gp.folds import SEARCH_POINTS, search_points
from .initialisation import highest_peak
from .moves import inside_cube
from .sampler import PlainTarget, Target, short_chain, typical_density

_TAIL = 5.0
_BATCH = 256  # for each parameter
_DRAWS = 2048
_MOST_PARAMETERS = 12  # with more, a few points take all the weight, and a short chain is both truer and quicker
_GRADED_POINTS = 400  # effective ones, as many as a converged posterior has by default
_FEWEST_GRADED_POINTS = 200  # about what a short chain is worth
_PATIENCE = 3  # times the usual number of batches, for a density that is narrow or bent


@dataclass(frozen=True)
class ImportanceSample:
    points: np.ndarray  # (k, d)
    features: np.ndarray  # (k, f)
    log_proposal: np.ndarray  # (k,)

    def weights(self, log_density: np.ndarray) -> np.ndarray:
        """Weights (..., k) that add up to 1, for densities (..., k) at the points."""
        logs = log_density - self.log_proposal
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)


def importance_sample(
    features: Callable[[np.ndarray], np.ndarray],
    log_density: Callable[[np.ndarray], np.ndarray],
    dimensions: int,
    batch: int,
    rng: np.random.Generator,
    first: np.ndarray | None = None,
    enough_points: float = np.inf,
) -> ImportanceSample:
    """Batches from the flat density, then from Student t's that close in on `log_density` of the features.

    `first` (batch, d) may give the flat one. It ends early once the sample is worth `enough_points` independent ones.
    """
    points = rng.uniform(size=(batch, dimensions)) if first is None else first
    sample = ImportanceSample(points, features(points), np.zeros(batch))
    mixture = np.ones(batch)  # the sum of the densities proposed from, at each point
    proposals: list[Any] = []
    fewest_batches = 4 + dimensions // 3
    needed = 8 + 4 * dimensions  # effective points
    for done in range(_PATIENCE * fewest_batches):
        log_probs = log_density(sample.features)
        options = sample.weights(0.7 ** np.arange(40)[:, None] * (log_probs - log_probs.max()))
        sizes = 1 / (options**2).sum(axis=1)
        if done >= fewest_batches and sizes[0] >= 2 * needed:
            break
        if proposals and sizes[0] >= enough_points:
            break
        enough = sizes >= needed
        weights = options[enough.argmax() if enough.any() else -1]
        if done >= 2 and not enough[0]:  # a tempered heavy tail has no scale, so close in on the best points
            best = log_probs >= np.partition(log_probs, -needed)[-needed]
            weights = best / best.sum()
        centre = weights @ sample.points
        scatter = (sample.points - centre).T * weights @ (sample.points - centre)
        root = np.linalg.cholesky(scatter + 1e-10 * np.eye(dimensions))
        proposals.append(stats.multivariate_t(centre, root @ root.T, df=_TAIL))
        white = rng.standard_normal((batch, dimensions)) / np.sqrt(rng.chisquare(_TAIL, (batch, 1)) / _TAIL)
        fresh = centre + white @ root.T
        fresh = fresh[inside_cube(fresh)]
        mixture += proposals[-1].pdf(sample.points)
        mixture = np.append(mixture, 1 + sum(proposal.pdf(fresh) for proposal in proposals))
        points = np.vstack([sample.points, fresh])
        sample = ImportanceSample(points, np.vstack([sample.features, features(fresh)]), np.log(mixture))
    return sample


def rough_draws(target: Target, rng: np.random.Generator) -> np.ndarray:
    """Draws (k, d) that are much quicker than converged chains': resampled ones of `typical_density`, if d is small."""
    if target.parameters > _MOST_PARAMETERS:
        return rng.choice(short_chain(target, np.random.SeedSequence(rng.integers(2**32))), _DRAWS, replace=False)
    density = typical_density(target)
    batch = _BATCH * target.parameters
    sample = importance_sample(lambda levels: density(levels)[:, None], _only_feature, target.parameters, batch, rng)
    return rng.choice(sample.points, _DRAWS, p=sample.weights(sample.features[:, 0]))


def graded_draws(target: Target, seed: np.random.SeedSequence) -> np.ndarray:
    """Draws (k, d) that are enough to grade a posterior: by importance sampling, or where that fails a short chain."""
    count = target.parameters
    if not isinstance(target, PlainTarget) or count > _MOST_PARAMETERS:
        return short_chain(target, seed)
    rng = np.random.default_rng(seed)
    first = search_points(count)
    sample = importance_sample(target.features, _only_feature, count, SEARCH_POINTS, rng, first, _GRADED_POINTS)
    log_probs = _only_feature(sample.features)
    weights = sample.weights(log_probs)
    if not 1 / (weights @ weights) >= _FEWEST_GRADED_POINTS:
        return short_chain(target, seed)
    scouts = np.random.RandomState(np.random.MT19937(seed))
    peak = highest_peak(typical_density(target), first, log_probs[: len(first)], scouts)
    if peak - log_probs.max() > count / 2:  # as far below it as a usual draw is, so a narrow mode was missed
        return short_chain(target, seed)
    levels = (rng.permutation(SEARCH_POINTS) + rng.uniform()) / SEARCH_POINTS  # systematic resampling
    return sample.points[weights.cumsum()[:-1].searchsorted(levels)]


def _only_feature(features: np.ndarray) -> np.ndarray:
    return features[:, 0]
