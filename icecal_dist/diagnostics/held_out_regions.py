"""A test that needs no known truth: calibrate on part of an observation, and predict the rest."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..data.cells import compact_regions
from ..data.datum import Datum
from ..emulators.model import FittedModel
from ..gp.folds import new_points
from ..likelihoods.base import Likelihood
from ..likelihoods.subsample import Subsample
from ..parallel import cluster
from ..responses.semicontinuous import Loadings, best_maps, probability_of_presence
from ..sampling.posterior import some_draws
from ..sampling.priors import Prior
from ..sampling.sampler import short_chain

_REGIONS = 16
_FOLDS = 4
_DRAWS = 256


def held_out_skill(likelihood: Likelihood, prior: Prior, seed: int) -> xr.Dataset:
    """The error of the prior's and the posterior's mean map in regions that the posterior has not seen.

    The mean's squared error cannot be lowered by false confidence. Empty if there are too few cells to split.
    """
    model, (observed,) = likelihood.model, likelihood.data
    subsample = Subsample.of(model, observed)
    regions = compact_regions(model.ensemble.cells.positions, subsample.cells, _REGIONS)
    graded = regions[subsample.cells]
    count = graded.max() + 1
    if count < _FOLDS:
        return xr.Dataset()

    fold_of_region = np.random.default_rng(seed).permutation(count) % _FOLDS
    targets = []
    for fold in range(_FOLDS):
        rest = replace(observed, values=np.where(fold_of_region[regions] == fold, np.nan, observed.values))
        partial, subsamples = replace(likelihood, data=[rest]), [Subsample.of(model, rest)]
        targets.append(partial.target(subsamples, partial.prepare(subsamples), prior))
    seeds = np.random.SeedSequence(seed).spawn(_FOLDS)
    posteriors = cluster.run_tasks(short_chain, list(zip(targets, seeds, strict=True)), "held-out regions")

    before = _squared_errors(model, subsample, observed, prior.unit(new_points(len(prior.space.names), _DRAWS)))
    after = [_squared_errors(model, subsample, observed, prior.unit(some_draws(draws, _DRAWS))) for draws in posteriors]
    unseen = np.choose(fold_of_region[graded], after)
    shares = np.array(
        [np.bincount(graded, errors * subsample.weights / subsample.weights.sum()) for errors in (before, unseen)]
    )
    skill, skill_error = jackknife_skill(*shares)
    units = "1" if observed.data == "binary" else model.additive_units
    return xr.Dataset(
        {
            "held_out_error": ("source", np.sqrt(shares.sum(axis=1)), {"units": units, "regions": int(count)}),
            "held_out_skill": skill,
            "held_out_skill_error": skill_error,
        },
        {"source": ["prior", "posterior"]},
    )


def held_out_sentence(check: xr.Dataset) -> str:
    errors = check["held_out_error"]
    units = "" if errors.attrs["units"] in ("", "1") else f" {errors.attrs['units']}"
    before, after = errors.values
    return (
        f"In {errors.attrs['regions']} regions of the observation, each left out of a calibration, the posterior's "
        f"mean map was off by {after:.3g}{units} and the prior's by {before:.3g}{units}: a skill of "
        f"{check['held_out_skill'].item():.2f} ± {check['held_out_skill_error'].item():.2f} (the prior has 0)."
    )


def jackknife_skill(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """The share of the summed errors (regions,) that went away, and its standard error over the regions."""
    with np.errstate(divide="ignore", invalid="ignore"):  # where the prior has no error, there is no skill
        without_each = 1 - (after.sum() - after) / (before.sum() - before)
        return float(1 - after.sum() / before.sum()), float(np.sqrt((len(before) - 1) * without_each.var()))


def _squared_errors(model: FittedModel, subsample: Subsample, observed: Datum, unit: np.ndarray) -> np.ndarray:
    """Of the mean map (c,) over (k, d) points. For presence alone this is the Brier score."""
    loadings, forecast = Loadings(subsample.table, model.presence_components), model.scores.forecast(unit)
    values = observed.values[subsample.cells]
    if observed.data == "binary":
        return (probability_of_presence(loadings, forecast).mean(axis=0) - (values > 0)) ** 2
    maps = model.transform.additive(best_maps(loadings, forecast, model.transform))
    return (maps.mean(axis=0) - model.transform.additive(values)) ** 2
