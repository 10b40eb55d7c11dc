"""`calibrate`."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.weights import best_draw
from ..data.datum import Datum
from ..diagnostics.advice import with_advice
from ..diagnostics.conflicts import each_alone
from ..diagnostics.discrepancy_size import at_other_sizes
from ..diagnostics.observation_warnings import warnings_of
from ..diagnostics.posterior_warnings import posterior_warnings
from ..diagnostics.predictive import predictive_check
from ..emulators.study_model import StudyModel
from ..errors import PosteriorWarning, note
from ..forecasts.summaries import Summaries
from ..io.observations.gather import as_observations
from ..io.observations.model_error import ModelErrorLike
from ..likelihoods.subsample import Subsample
from ..parallel import cluster
from ..sampling.chains import STOPPING_RULE, run_chains
from ..sampling.importance import rough_draws
from ..sampling.posterior import posterior_tree
from ..sampling.priors import Prior
from ..settings import CalibrationSettings, Data, checked
from ..storage import keys
from .cache import cached_result, provenance, tree_record
from .calibration import Calibration
from .observations import Observations, descriptions, group_name, label_of, observed_group
from .recipe import Recipe
from .results import Emulator
from .targets import cached_target, checked_subsamples

_DEFAULTS = CalibrationSettings()


def calibrate(
    emulator: Emulator,
    observation: Observations,
    data: Data = _DEFAULTS.data,
    seed: int = _DEFAULTS.seed,
    *,
    known: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    model_error: ModelErrorLike | None = None,
    chains: int = _DEFAULTS.chains,
    max_steps: int = _DEFAULTS.max_steps,
    max_rhat: float = _DEFAULTS.max_rhat,
    min_ess: float = _DEFAULTS.min_ess,
    constants: Mapping[str, Any] | None = None,
    likelihood: str | None = None,
    name: str | None = None,
    overwrite: bool = False,
) -> xr.DataTree:
    """The posterior of the parameters given what was observed, kept in the study.

    Parameters
    ----------
    observation
        A path, an xarray object or an `Observation`, or a list of any mix of them to use together.
    data
        "full", "binary" (presence alone) or "positive" (positive values alone), for the maps
        and points that have no `data` of their own.
    known
        Each known input as it was when the observations were made, for those that have no `known` of their own.
        An uncertain one is a scipy.stats distribution or draws. It is sampled too, and kept under its own name.
    priors
        By parameter: "uniform", "log-uniform" or a scipy.stats distribution, cut off at the bounds.
        For a categorical one, a dict of each label's probability. By default uniform on each parameter's own scale.
    model_error
        For the robust method: how wrong the simulator may be, as a root mean square in the data's
        units (a relative error under the log transform). One number, or a map on the runs' cells:
        a path, an xarray object, or a dict of `source` and `variable`. By default it is estimated
        from the misfit. Either way the attribute `model_error` gives it.
    chains, max_steps, max_rhat, min_ess
        Independent ensembles run until every parameter has R-hat <= `max_rhat` and `min_ess`
        effective draws, or for `max_steps` steps. The attribute `stopped` says which.
    constants
        The paper's own constants, which otherwise scale with the data: see docs/settings.md.
    likelihood
        By default that of the emulator's method. See docs/architecture.md to add one.
    name, overwrite
        The name to keep it under, and whether a different posterior of that name may be replaced.

    Returns
    -------
    xarray.DataTree
        In ArviZ's layout. Its warnings are raised as `PosteriorWarning`, and kept by kind in `["warnings"].attrs`.
        With several observations, the group `alone` has draws given each by itself.

    Examples
    --------
    >>> ic.calibrate(emulator, observed)["posterior"]["radius"].dims
    ('chain', 'draw')
    """
    calibration = Calibration.of(emulator, observation, data, known, model_error, priors, constants, likelihood)
    first = calibration.data[0]
    sampling = {"chains": chains, "max_steps": max_steps, "max_rhat": max_rhat, "min_ess": min_ess}
    given = {"data": first.data, "seed": seed, "constants": constants or {}, "model_error": first.stated_model_error}
    settings = checked(CalibrationSettings, given | sampling, "calibrate")
    if first.source_run in emulator.model.ensemble.ids:
        note(
            f"The observation was made from run {first.source_run}, and the emulator was fitted to that run too, so "
            f"the posterior will look better than it should. Fit with exclude=['{first.source_run}'] for a fair test."
        )

    inputs: dict[str, Any] = {"settings": settings.model_dump(), "truth": first.source_run}
    inputs["apart"] = [datum.key for datum in calibration.apart]
    labels = [datum.label for datum in (*calibration.data, *calibration.apart)]
    subject = keys.key("sampling", 1, **inputs)
    recipe = Recipe(
        "posteriors", calibration.made_from, inputs | {"labels": labels}, subject, likelihood=calibration.likelihood
    )
    chains_recipe = replace(recipe, inputs=settings.model_dump(exclude=STOPPING_RULE), subject=None)
    name = cached_result(
        emulator.study.store,
        recipe,
        f"{label_of(calibration.data)}-{first.data}",
        lambda: tree_record(_sample(calibration, settings, _contamination(observation))),
        name,
        overwrite,
        resumes=chains_recipe.key,
    )
    posterior = emulator.study.posteriors[name]
    for kind, message in posterior["warnings"].attrs.items():
        warnings.warn(f"Posterior '{name}': {with_advice(str(kind), message)}", PosteriorWarning, stacklevel=2)
    return posterior


def _contamination(observations: Observations) -> dict[str, str]:
    """The settings with which `synthetic_observation` made one of them, as an attribute of the group `truth`."""
    for one in as_observations(observations):
        if isinstance(one.source, xr.DataArray) and "contamination" in one.source.attrs:
            return {"contamination": one.source.attrs["contamination"]}
    return {}


def _sample(calibration: Calibration, settings: CalibrationSettings, contamination: Mapping[str, str]) -> xr.DataTree:
    emulator = calibration.emulator
    likelihood = calibration.likelihood
    prior = calibration.prior
    fitted = likelihood.fitted
    data = likelihood.data
    subsamples, subsamples_apart = checked_subsamples(calibration)
    target = cached_target(emulator, likelihood, prior, subsamples)
    sizes = [error.used for error in likelihood.model_errors(target)]
    steps: list[Callable[[], Any]] = [
        partial(run_chains, target, settings, f"{label_of(data)}, {settings.data}"),
        partial(cluster.on_worker, Summaries.of, fitted, data, subsamples, sizes, whole=fitted.ensemble.is_small),
        partial(_without_priors, calibration, subsamples, settings.seed),
        partial(_each_alone, calibration, subsamples_apart, settings.seed),
    ]
    sample, summaries, data_alone, (alone, conflicts) = cluster.side_by_side(steps)
    about = {
        "method": fitted.settings.method,
        "likelihood": likelihood.name,
        "likelihood_version": likelihood.version,
        "emulator": emulator.name,
        "observation": label_of(data),
        "observations": descriptions(data, likelihood.model_errors(target)),
        "data": settings.data,
        "seed": settings.seed,
        "settings": settings.model_dump_json(),
        "priors": json.dumps(prior.describe()),
        **likelihood.attributes(target),
        **provenance(),
    }
    about["likelihood_description"] = likelihood.describe(about)
    tree = posterior_tree(sample, prior, settings.seed, about)
    columns = [prior.space.encode(name, np.ravel(tree["posterior"][name]), "") for name in prior.space.names]
    best_fit = partial(_best_fit, fitted, prior, np.column_stack(columns))
    levels = sample.levels.reshape(-1, target.parameters)
    steps = [
        partial(cluster.on_worker, warnings_of, fitted, data, subsamples, best_fit),
        partial(cluster.on_worker, at_other_sizes, likelihood, target, sample, prior, summaries, settings.seed),
    ]
    for datum in data:
        arguments = predictive_check, fitted, datum, prior, levels
        steps.append(partial(cluster.on_worker, *arguments, whole=fitted.ensemble.is_small))
    (messages, unexplained), other_sizes, *predictive = cluster.side_by_side(steps)
    messages |= posterior_warnings(sample, prior, data_alone, settings) | likelihood.warnings(target) | conflicts

    groups = {"discrepancy_size": other_sizes}
    if summaries is not None:
        groups["summaries"] = summaries.to_dataset(fitted.ensemble.ids)
    groups |= {"alone": alone, "warnings": unexplained.assign_attrs(messages)}
    for position, datum in enumerate(data):
        groups[group_name("observed_data", position)] = observed_group(fitted, datum)
        groups[group_name("predictive_check", position)] = predictive[position]
    table = emulator.study.table
    if (run := data[0].source_run) in table.index:
        groups["truth"] = xr.Dataset(table.loc[run].to_dict(), attrs={"run": run, **contamination})
    return tree.assign({name: xr.DataTree(group) for name, group in groups.items() if group is not None})


def _without_priors(calibration: Calibration, subsamples: Sequence[Subsample], seed: int) -> np.ndarray | None:
    """Draws (k, d) in the cube under flat priors. None if the user gave no others."""
    prior = calibration.prior
    if len(prior.marginals) <= len(prior.space.drawn):
        return None
    flat = prior.flattened()
    target = cached_target(calibration.emulator, calibration.likelihood, flat, subsamples)
    return flat.cube(cluster.on_worker(rough_draws, target, np.random.default_rng(seed)))


def _each_alone(
    calibration: Calibration, subsamples: Sequence[Subsample], seed: int
) -> tuple[xr.Dataset | None, dict[str, str]]:
    """What each of several observations teaches by itself, and the warning if they conflict."""
    apart = calibration.apart
    prior = calibration.prior
    if len(apart) < 2 or not calibration.likelihood.weighs_several:
        return None, {}
    steps = []
    for datum, subsample in zip(apart, subsamples, strict=True):
        own = replace(calibration.likelihood, data=[datum])
        steps.append(partial(cached_target, calibration.emulator, own, prior, [subsample]))
    targets = dict(zip((datum.label for datum in apart), cluster.side_by_side(steps), strict=True))
    return each_alone(targets, [datum.covered.sum() for datum in apart], prior, seed)


def _best_fit(fitted: StudyModel, prior: Prior, values: np.ndarray, datum: Datum) -> np.ndarray:
    """Of draws (k, d) in the user's units, the one (columns,) whose map is nearest the datum."""
    draws = prior.space.at_event(datum.known).to_unit(values)
    return best_draw(fitted.map(datum.of), draws, datum.values, datum.data)
