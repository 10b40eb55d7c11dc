"""Chains as a posterior in ArviZ's layout."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import qmc

from .chains import Sample
from .priors import Prior

PRIOR_DRAWS = 4096
MAX_DRAWS = 8000  # kept for each chain


def prior_draws(prior: Prior, seed: int) -> xr.Dataset:
    levels = qmc.Sobol(len(prior.space.names), rng=seed).random(PRIOR_DRAWS)
    return _named(prior, prior.values(levels)[None])


def posterior_tree(sample: Sample, prior: Prior, seed: int, attrs: dict[str, Any]) -> xr.DataTree:
    """A chain is one whole ensemble, walker after walker, so that ArviZ sees its autocorrelation."""
    chains, steps, walkers, _ = sample.levels.shape
    # Thin long chains, but never so far that it costs effective draws.
    gap = chains * steps * walkers / np.nan_to_num(sample.diagnostics.ess_bulk.max(), nan=np.inf).clip(1)
    thin = int(np.clip(min(np.ceil(steps * walkers / MAX_DRAWS), gap / 4), 1, steps))

    def flatten(values: np.ndarray) -> np.ndarray:
        return values[:, ::thin].swapaxes(1, 2).reshape(chains, -1, *values.shape[3:])

    posterior = _named(prior, prior.values(flatten(sample.levels)))
    stats = {name: (("chain", "draw"), flatten(values)) for name, values in sample.stats.items()}
    diagnostics = xr.Dataset(
        {name: ("parameter", values) for name, values in vars(sample.diagnostics).items()},
        coords={"parameter": list(prior.space.names)},
    )
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(stats, coords=posterior.coords),
        "prior": prior_draws(prior, seed),
        "diagnostics": diagnostics,
    }
    stopped = "converged" if sample.converged else "budget ended"
    about = {
        "converged": int(sample.converged),
        "stopped": stopped,
        "steps": sample.steps,
        "walkers": walkers,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={**attrs, **about}), **groups})


def _named(prior: Prior, values: np.ndarray) -> xr.Dataset:
    variables = {name: (("chain", "draw"), values[..., k]) for k, name in enumerate(prior.space.names)}
    return xr.Dataset(variables, coords={"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])})


def some_draws(draws: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of (k, d) draws, the same ones every time."""
    return draws[np.random.default_rng(0).permutation(len(draws))[:count]]
