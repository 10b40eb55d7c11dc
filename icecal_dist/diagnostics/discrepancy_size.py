"""How much of an answer rests on the size of the discrepancy.

The posterior's own draws are reweighted, and their forecasts use the same random numbers. So most of the sampling
noise cancels between an interval at another size and the `reference`, which is that of the same draws as they are.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..forecasts.outputs import OutputForecaster
from ..forecasts.summaries import Summaries
from ..likelihoods.base import Likelihood
from ..parallel import cluster
from ..sampling.chains import Sample
from ..sampling.importance import rough_draws
from ..sampling.posterior import some_draws
from ..sampling.priors import Prior
from ..sampling.sampler import Target, typical_density

FACTORS = (0.5, 2.0)
LEVELS = (0.05, 0.5, 0.95)
_DRAWS = 1280
_LEAST_EFFECTIVE = 0.5  # of the draws: with fewer, reweighting misses the tails of a wider density
_BATCHES = 8  # of independent draws, whose scatter measures the sampling noise
_BEYOND_NOISE = 4.0  # standard errors; with so few batches, noise passes it once in 400 times


class Draws(NamedTuple):
    values: np.ndarray  # (k, quantities)
    weights: np.ndarray  # (k,)
    batch: np.ndarray  # (k,)

    def quantiles(self, batch: int | None = None) -> np.ndarray:
        """(LEVELS, quantities), of all the draws or of one batch. NaN if that is empty."""
        rows = slice(None) if batch is None else self.batch == batch
        if not self.weights[rows].any():
            return np.full((len(LEVELS), self.values.shape[1]), np.nan)
        return np.quantile(self.values[rows], LEVELS, axis=0, weights=self.weights[rows], method="inverted_cdf")


class _Kept(NamedTuple):
    """Some of the posterior's draws."""

    levels: np.ndarray  # (k, d)
    log_density: np.ndarray  # (k,)
    batch: np.ndarray  # (k,) the same for all the draws of a walker


def at_other_sizes(
    likelihood: Likelihood, target: Target, sample: Sample, prior: Prior, summaries: Summaries | None, seed: int
) -> xr.Dataset | None:
    """Quantiles of each parameter and output, if the discrepancy were so many times as large."""
    targets = [likelihood.with_discrepancy_times(factor, target) for factor in FACTORS]
    if any(other is None for other in targets):
        return None
    kept = _some_of(sample)
    forecaster = cluster.share(OutputForecaster.of(likelihood.fitted, summaries))
    tasks = []
    for factor, other in zip((1.0, *FACTORS), (None, *targets), strict=True):
        tasks.append((other, kept, prior, forecaster, summaries and summaries.times(factor), seed))
    own, *others = cluster.run_tasks(_draws_under, tasks, "other sizes of discrepancy")
    quantiles = [consistent_quantiles(other, own, factor) for factor, other in zip(FACTORS, others, strict=True)]
    names = [*(name for name in prior.space.names if name not in prior.space.labels), *likelihood.fitted.outputs]
    coords = {"factor": list(FACTORS), "quantile": list(LEVELS), "quantity": names}
    variables = {"value": (tuple(coords), quantiles), "reference": (("quantile", "quantity"), own.quantiles())}
    return xr.Dataset(variables, coords)


def consistent_quantiles(other: Draws, own: Draws, factor: float) -> np.ndarray:
    """Those of `other`, but those of `own` where only noise has the width going against the discrepancy's size."""

    def widening(batch: int | None = None) -> np.ndarray:
        return np.ptp(other.quantiles(batch), axis=0) - np.ptp(own.quantiles(batch), axis=0)

    noise = np.std([widening(batch) for batch in range(_BATCHES)], axis=0, ddof=1) / np.sqrt(_BATCHES)
    contrary = -np.sign(factor - 1) * widening()
    is_noise = (contrary > 0) & ~(contrary > _BEYOND_NOISE * noise)
    return np.where(is_noise, own.quantiles(), other.quantiles())


def _some_of(sample: Sample) -> _Kept:
    log_density = sample.stats["lp"].ravel()
    rows = some_draws(np.arange(len(log_density)), _DRAWS)
    walker = rows % sample.levels.shape[2]
    return _Kept(sample.levels.reshape(len(log_density), -1)[rows], log_density[rows], walker % _BATCHES)


def _draws_under(
    target: Target | None,
    kept: _Kept,
    prior: Prior,
    forecaster: OutputForecaster,
    summaries: Summaries | None,
    seed: int,
) -> Draws:
    """Those of another target, or with None those that were kept."""
    levels, log_density, batch = kept
    weights = np.ones(len(levels))
    if target is not None:
        log_weights = typical_density(target)(levels) - log_density
        weights = np.exp(log_weights - log_weights.max())
        if weights.sum() ** 2 / (weights**2).sum() < _LEAST_EFFECTIVE * len(weights):
            levels = rough_draws(target, np.random.default_rng(seed))[:_DRAWS]
            weights = np.ones(len(levels))
            batch = np.unique(levels, axis=0, return_inverse=True)[1].ravel() % _BATCHES  # they have repeats
    projected = forecaster.draws(summaries, prior.unit(levels), np.random.default_rng(seed))
    return Draws(np.column_stack([prior.values(levels)[:, prior.space.continuous], projected]), weights, batch)
