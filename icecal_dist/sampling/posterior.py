"""Chains as a posterior in ArviZ's layout."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import qmc

from ..data.inputs import Label, ParameterSpace
from ..errors import InputError
from .chains import Sample
from .priors import Prior
from .sampler import WARM_UP

Draws = xr.DataTree | xr.Dataset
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
        "warm_up": sum(WARM_UP),
        "burn_in": sample.steps - steps,
        "thinning": thin,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={**attrs, **about, **kinds_of(prior.space)}), **groups})


def _named(prior: Prior, values: np.ndarray) -> xr.Dataset:
    space = prior.space
    variables = {name: (("chain", "draw"), space.decode(name, values[..., k])) for k, name in enumerate(space.names)}
    return xr.Dataset(variables, coords={"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])})


def some_draws(draws: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of (k, d) draws, the same ones every time."""
    return draws[np.random.default_rng(0).permutation(len(draws))[:count]]


def kinds_of(space: ParameterSpace) -> dict[str, str]:
    """The attributes `known`, `drawn` and `labels`, as JSON, where there are any."""
    kinds = {"known": space.held, "drawn": space.drawn, "labels": space.labels}
    return {name: json.dumps(kind) for name, kind in kinds.items() if kind}


def known_of(posterior: Draws | None) -> dict[str, Label]:
    """The values that its known inputs were given."""
    return json.loads(_attributes(posterior).get("known", "{}"))


def space_of(posterior: Draws, whole: ParameterSpace, known: Mapping[str, Any] | None = None) -> ParameterSpace:
    """That of its draws, under its own known inputs unless others are given."""
    if known:
        return whole.given(known)
    return whole.given(known_of(posterior), json.loads(_attributes(posterior).get("drawn", "{}")))


def labels_of(posterior: Draws) -> dict[str, list[Label]]:
    return json.loads(_attributes(posterior).get("labels", "{}"))


def _attributes(posterior: Draws | None) -> Mapping[Any, Any]:
    return posterior.root.attrs if isinstance(posterior, xr.DataTree) else getattr(posterior, "attrs", {})


def draws_of(posterior: Draws) -> tuple[xr.Dataset, str]:
    """The draws of a posterior, of one of its groups or of a history match, and what to call them."""
    if isinstance(posterior, xr.Dataset):
        return (_space_left(posterior), "history-match") if "space_left" in posterior else (posterior, "draws")
    if not isinstance(posterior, xr.DataTree):
        raise InputError(f"Expected the DataTree that `calibrate` returns, but got a {type(posterior).__name__}.")
    node = posterior.children.get("posterior", posterior)
    return node.to_dataset(), "prior" if node.name == "prior" else posterior.root.attrs.get("name", "draws")


def _space_left(match: xr.Dataset) -> xr.Dataset:
    shares = match["share"].values
    if not len(shares):
        raise InputError(
            "The history match left no parameters: it ruled out every value. Check the bounds, or allow more "
            "`model_error`."
        )
    points = np.random.default_rng(0).choice(match["points"].values, (1, PRIOR_DRAWS), p=shares / shares.sum())
    labels = labels_of(match)
    draws = {}
    for name, values in zip(match["parameter"].values.tolist(), np.moveaxis(points, -1, 0), strict=True):
        draws[name] = ("chain", "draw"), np.array(labels[name])[values.astype(int)] if name in labels else values
    return xr.Dataset(draws)


def unit_draws(
    posterior: Draws, whole: ParameterSpace, known: Mapping[str, Any] | None = None
) -> tuple[np.ndarray, tuple[xr.DataArray, ...]]:
    """A posterior's draws (k, columns) as the GPs take them, and each parameter's as they were.

    Known inputs have the posterior's own values, unless they are given.
    """
    space = space_of(posterior, whole, known) if whole.known else whole
    group = draws_of(posterior)[0]
    if missing := [name for name in space.names if name not in group]:
        raise InputError(f"The posterior has no draws of '{missing[0]}'. Pass one that this study's emulator made.")
    columns = xr.broadcast(*(group[name] for name in space.names))
    pairs = zip(space.names, columns, strict=True)
    values = [space.encode(name, column.values.ravel(), "The posterior") for name, column in pairs]
    return space.to_unit(np.stack(values, axis=1)), columns
