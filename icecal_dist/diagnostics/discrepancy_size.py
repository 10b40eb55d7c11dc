"""How much of an answer rests on the size of the discrepancy."""

import numpy as np
import xarray as xr

from ..forecasts.outputs import OutputForecaster
from ..forecasts.summaries import Summaries
from ..likelihoods.base import Likelihood
from ..parallel import cluster
from ..sampling.importance import rough_draws
from ..sampling.priors import Prior
from ..sampling.sampler import Target

FACTORS = (0.5, 2.0)
LEVELS = (0.05, 0.5, 0.95)


def at_other_sizes(
    likelihood: Likelihood, target: Target, prior: Prior, summaries: Summaries | None, seed: int
) -> xr.Dataset | None:
    """Quantiles (factor, quantile) of each parameter and output, if the discrepancy were so many times as large."""
    targets = [likelihood.with_discrepancy_times(factor, target) for factor in FACTORS]
    if any(other is None for other in targets):
        return None
    outputs = likelihood.fitted.outputs
    forecaster = cluster.share(OutputForecaster.of(likelihood.fitted, summaries))
    tasks = []
    for factor, other in zip(FACTORS, targets, strict=True):
        tasks.append((other, prior, forecaster, summaries and summaries.times(factor), seed))
    quantiles = np.array(cluster.run_tasks(_quantiles, tasks, "other sizes of discrepancy"))
    names = [*(name for name in prior.space.names if name not in prior.space.labels), *outputs]
    coords = {"factor": list(FACTORS), "quantile": list(LEVELS), "quantity": names}
    return xr.Dataset({"value": (tuple(coords), quantiles)}, coords)


def _quantiles(
    target: Target, prior: Prior, forecaster: OutputForecaster, summaries: Summaries | None, seed: int
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    levels = rough_draws(target, rng)
    projected = forecaster.draws(summaries, prior.unit(levels), rng)
    return np.quantile(np.column_stack([prior.values(levels)[:, prior.space.continuous], projected]), LEVELS, axis=0)
