"""How much of an answer rests on the size of the discrepancy."""

import numpy as np
import xarray as xr

from ..emulators.outputs import Output, draw_output
from ..likelihoods.base import Likelihood
from ..parallel import cluster
from ..sampling.importance import rough_draws
from ..sampling.priors import Prior
from ..sampling.sampler import Target

FACTORS = (0.5, 2.0)
LEVELS = (0.05, 0.5, 0.95)


def at_other_sizes(likelihood: Likelihood, target: Target, prior: Prior, seed: int) -> xr.Dataset | None:
    """Quantiles (factor, quantile) of each parameter and output, if the discrepancy were so many times as large."""
    targets = [likelihood.with_discrepancy_times(factor, target) for factor in FACTORS]
    if any(other is None for other in targets):
        return None
    outputs = likelihood.fitted.outputs
    tasks = [(other, prior, list(outputs.values()), seed) for other in targets]
    quantiles = np.array(cluster.run_tasks(_quantiles, tasks, "other sizes of discrepancy"))
    names = [*(name for name in prior.space.names if name not in prior.space.labels), *outputs]
    coords = {"factor": list(FACTORS), "quantile": list(LEVELS), "quantity": names}
    return xr.Dataset({"value": (tuple(coords), quantiles)}, coords)


def _quantiles(target: Target, prior: Prior, outputs: list[Output], seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    levels = rough_draws(target, rng)
    projected = [draw_output(output, prior.unit(levels), rng) for output in outputs]
    return np.quantile(np.column_stack([prior.values(levels)[:, prior.space.continuous], *projected]), LEVELS, axis=0)
