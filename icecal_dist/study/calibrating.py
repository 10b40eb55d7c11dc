"""`calibrate`."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data.datum import Datum
from ..diagnostics.discrepancy_size import at_other_sizes
from ..diagnostics.observation_warnings import observation_warnings
from ..diagnostics.posterior_warnings import posterior_warnings
from ..diagnostics.predictive import predictive_check
from ..emulators.model import FittedModel
from ..errors import PosteriorWarning, note
from ..io.observations.model_error import ModelErrorLike, read_model_error
from ..io.observations.observation import ObservationLike, read_observations
from ..likelihoods.base import Likelihood
from ..parallel import cluster
from ..sampling.chains import STOPPING_RULE, run_chains
from ..sampling.importance import importance_draws
from ..sampling.posterior import posterior_tree
from ..sampling.priors import Prior
from ..settings import CalibrationSettings, Data, checked
from ..storage.store import fingerprint
from .cache import cached_result, provenance, tree_record
from .preparing import cached_subsample, cached_target
from .results import Emulator, Study, expect

_DEFAULTS = CalibrationSettings()


def calibrate(
    emulator: Emulator,
    observation: ObservationLike | Sequence[ObservationLike],
    data: Data = _DEFAULTS.data,
    seed: int = _DEFAULTS.seed,
    *,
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
    """The posterior of the parameters given an observed map, kept in the study.

    Parameters
    ----------
    observation
        A path, an xarray object or an `Observation`, or a list of them to use together.
    data
        "full", "binary" (presence alone) or "positive" (positive values alone).
    priors
        By parameter: "uniform", "log-uniform" or a scipy.stats distribution, cut off at the bounds.
        By default uniform on each parameter's own scale.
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

    Examples
    --------
    >>> ic.calibrate(emulator, observed)["posterior"]["radius"].dims
    ('chain', 'draw')
    """
    model = expect(emulator, Emulator, "fit")._model
    ensemble = model.ensemble
    observed = read_datum(model, observation, data, model_error)
    sampling = {"chains": chains, "max_steps": max_steps, "max_rhat": max_rhat, "min_ess": min_ess}
    given = {"data": data, "seed": seed, "constants": constants or {}, "model_error": observed.stated_model_error}
    settings = checked(CalibrationSettings, given | sampling, "calibrate")
    prior = Prior.of(ensemble.space, priors)
    chosen = Likelihood.named(likelihood or model.settings.method)(model, [observed], settings.constants)
    if observed.source_run in ensemble.ids:
        note(
            f"The observation was made from run {observed.source_run}, which the emulator has seen, so the "
            f"posterior will look too good. Fit with exclude=['{observed.source_run}']."
        )

    inputs = [emulator._key, observed.key, observed.source_run, prior.outline()]
    if chosen.name != model.settings.method:
        inputs.append(chosen.name)
    name = cached_result(
        emulator.study._store,
        "posteriors",
        fingerprint(*inputs, settings.model_dump()),
        f"{observed.label}-{data}",
        lambda: tree_record(_sample(emulator, chosen, prior, settings)),
        name,
        overwrite,
        lineage=fingerprint(*inputs, settings.model_dump(exclude=STOPPING_RULE)),
        version=chosen.version,
    )
    posterior = emulator.study.posteriors[name]
    for message in posterior["warnings"].attrs.values():
        warnings.warn(f"Posterior '{name}': {message}", PosteriorWarning, stacklevel=2)
    return posterior


def _sample(emulator: Emulator, likelihood: Likelihood, prior: Prior, settings: CalibrationSettings) -> xr.DataTree:
    model = likelihood.model
    (observed,) = likelihood.data
    target = cached_target(emulator, likelihood, prior)
    sample = run_chains(target, settings, f"{observed.label}, {observed.data}")
    about = {
        "method": model.settings.method,
        "likelihood": likelihood.name,
        "likelihood_version": likelihood.version,
        "emulator": emulator.name,
        "observation": observed.label,
        "data": observed.data,
        "seed": settings.seed,
        "settings": settings.model_dump_json(),
        "priors": json.dumps(prior.describe()),
        **likelihood.attributes(target),
        **provenance(),
    }
    about["likelihood_description"] = likelihood.describe(about)
    draws = prior.unit(sample.levels.reshape(-1, target.parameters))
    data_alone = None
    if prior.marginals:
        flat_target = cached_target(emulator, likelihood, Prior.of(prior.space))
        (data_alone,) = cluster.run_tasks(
            importance_draws, [(flat_target, np.random.default_rng(settings.seed))], "the data alone"
        )
    messages, unexplained = observation_warnings(model, cached_subsample(emulator, observed), observed)
    messages |= posterior_warnings(sample, prior, data_alone, settings) | likelihood.warnings(target)
    groups = {
        "warnings": xr.Dataset({"unexplained": unexplained}, attrs=messages),
        "predictive_check": predictive_check(model, observed, prior, draws),
        "discrepancy_size": at_other_sizes(likelihood, target, prior, settings.seed),
        **_observed_groups(emulator.study, observed),
    }
    tree = posterior_tree(sample, prior, settings.seed, about)
    return tree.assign({name: xr.DataTree(group) for name, group in groups.items() if group is not None})


def read_datum(
    model: FittedModel,
    observation: ObservationLike | Sequence[ObservationLike],
    data: Data,
    model_error: ModelErrorLike | None,
) -> Datum:
    cells = model.ensemble.cells
    kind = checked(CalibrationSettings, {"data": data}, "calibrate").data
    observed = read_observations(observation, cells, model.ensemble.attrs["settings"]["variable"])
    return observed.as_kind(kind, read_model_error(model_error, cells))


def _observed_groups(study: Study, observed: Datum) -> dict[str, xr.Dataset]:
    """The observation itself and, where it was made from a run, that run's row."""
    cells, table = study._ensemble.cells, study.table
    maps = {"observed": observed.values} | ({} if observed.error is None else {"error": observed.error})
    if isinstance(observed.model_error, np.ndarray):
        maps["model_error"] = observed.model_error
    groups = {"observed_data": xr.Dataset({name: cells.to_maps(values) for name, values in maps.items()})}
    if observed.source_run in table.index:
        groups["truth"] = xr.Dataset(table.loc[observed.source_run].to_dict(), attrs={"run": observed.source_run})
    return groups
