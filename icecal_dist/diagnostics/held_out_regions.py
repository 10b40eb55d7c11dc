"""A test that needs no known truth: calibrate on part of an observation, and predict the rest."""

from dataclasses import replace
from functools import partial
from operator import call

import numpy as np
import xarray as xr

from ..data.cells import compact_regions
from ..data.datum import Datum
from ..emulators.study_model import StudyModel
from ..gp.folds import new_points
from ..likelihoods.base import Likelihood
from ..likelihoods.subsample import Subsample
from ..parallel import cluster
from ..sampling.importance import graded_draws
from ..sampling.posterior import some_draws
from ..sampling.priors import Prior

_REGIONS = 16
_FOLDS = 4
_DRAWS = 256


def held_out_skill(likelihood: Likelihood, subsample: Subsample, prior: Prior, seed: int) -> xr.Dataset:
    """The errors of the prior's and the posterior's maps in regions that the posterior has not seen.

    Only the first datum's values are used, whose `subsample` this is. The mean map's error cannot be lowered by false
    confidence. Empty if there are too few cells to split.
    """
    observed = replace(likelihood.data[0], bounds=None)
    if not observed.on_cells or observed.kind == "series" or observed.covered.sum() < _FOLDS:
        return xr.Dataset()
    prior = replace(prior, space=prior.space.at_event(observed.known))
    model = likelihood.model
    subsample = subsample.on(observed.covered[subsample.cells])
    if not len(subsample.cells):
        return xr.Dataset()
    regions = cluster.on_worker(_regions, likelihood.fitted, observed.of, subsample.cells)
    graded = regions[subsample.cells]
    count = graded.max() + 1
    if count < _FOLDS:
        return xr.Dataset()

    fold_of_region = np.random.default_rng(seed).permutation(count) % _FOLDS

    def draws_without(fold: int, seed: np.random.SeedSequence) -> np.ndarray:
        rest = replace(observed, values=np.where(fold_of_region[regions] == fold, np.nan, observed.values))
        own = replace(likelihood, data=[rest])
        seen = subsample.seen_by(rest)
        return cluster.on_worker(_rest_draws, own, seen, own.prepare([seen]), prior, seed)

    seeds = np.random.SeedSequence(seed).spawn(_FOLDS)
    draws = [prior.unit(new_points(len(prior.space.names), _DRAWS))]
    draws += cluster.side_by_side([partial(draws_without, *pair) for pair in enumerate(seeds)])
    errors_at = cluster.share(partial(_squared_errors, likelihood.fitted, subsample, observed))
    before, *by_fold = cluster.run_tasks(call, [(errors_at, unit) for unit in draws], "held-out regions")
    after = np.choose(fold_of_region[graded], by_fold)
    shares = np.eye(count)[graded] * subsample.weights[:, None] / subsample.weights.sum()
    by_region = np.array([before, after]) @ shares  # (source, prediction, region)
    skill, skill_error = np.transpose([jackknife_skill(*pair) for pair in by_region.swapaxes(0, 1)])
    about = {"units": model.additive_units if observed.has_values else "1", "regions": int(count)}
    variables = {
        "held_out_error": (("source", "prediction"), np.sqrt(by_region.sum(axis=2)), about),
        "held_out_skill": ("prediction", skill),
        "held_out_skill_error": ("prediction", skill_error),
    }
    return xr.Dataset(variables, {"source": ["prior", "posterior"], "prediction": ["mean map", "single maps"]})


def held_out_sentence(check: xr.Dataset) -> str:
    errors = check["held_out_error"]
    units = "" if errors.attrs["units"] in ("", "1") else f" {errors.attrs['units']}"
    before, after = errors.sel(prediction="mean map").values
    skill = check["held_out_skill"].sel(prediction="mean map").item()
    error = check["held_out_skill_error"].sel(prediction="mean map").item()
    return (
        f"We predicted each of {errors.attrs['regions']} regions of the observation from a calibration that had "
        f"not seen it. The root mean square error of the mean prediction was {after:.3g}{units}, "
        f"against {before:.3g}{units} under the prior. The skill, which is the share of the prior's squared error that "
        f"calibration removed, was {skill:.2f} ± {error:.2f} (one standard error)."
    )


def jackknife_skill(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """The share of the summed errors (regions,) that went away, and its standard error over the regions."""
    with np.errstate(divide="ignore", invalid="ignore"):  # where the prior has no error, there is no skill
        without_each = 1 - (after.sum() - after) / (before.sum() - before)
        return float(1 - after.sum() / before.sum()), float(np.sqrt((len(before) - 1) * without_each.var()))


def _regions(fitted: StudyModel, variable: str, cells: np.ndarray) -> np.ndarray:
    return compact_regions(fitted.map(variable).ensemble.cells.positions, cells, _REGIONS).astype(np.int8)


def _rest_draws(
    likelihood: Likelihood, subsample: Subsample, prepared: xr.Dataset, prior: Prior, seed: np.random.SeedSequence
) -> np.ndarray:
    return prior.unit(some_draws(graded_draws(likelihood.target([subsample], prepared, prior), seed), _DRAWS))


def _squared_errors(fitted: StudyModel, subsample: Subsample, observed: Datum, unit: np.ndarray) -> np.ndarray:
    """Of the mean map, and on average of the single maps, (2, c), at (k, d) points."""
    model = fitted.map(observed.of)
    maps = observed.operator(model.decoder(subsample.table).best(model.scores.forecast(unit)), subsample.cells)
    values = observed.operator(observed.values[subsample.cells], subsample.cells)
    if observed.has_values:
        maps = model.transform.additive(maps)
        values = model.transform.additive(values)
    return np.array([(maps.mean(axis=0) - values) ** 2, ((maps - values) ** 2).mean(axis=0)])
