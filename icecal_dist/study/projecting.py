"""`project`."""

import numpy as np
import xarray as xr

from ..data.inputs import ParameterSpace
from ..emulators.outputs import draw_output, time_series
from ..errors import InputError, choices
from ..io.tables.table import column_name
from ..sampling.posterior import prior_draws
from ..sampling.priors import Prior
from ..settings import ProjectionSettings, checked
from ..storage.store import Record, fingerprint
from .cache import cached_result
from .results import Emulator, expect

_DEFAULTS = ProjectionSettings()


def project(
    emulator: Emulator,
    posterior: xr.DataTree | xr.Dataset | None,
    output: str,
    *,
    seed: int = _DEFAULTS.seed,
    error: float = _DEFAULTS.error,
) -> xr.DataArray:
    """Draws of a scalar output, emulator error included, kept in the study.

    Parameters
    ----------
    posterior
        A posterior, or its group `posterior["prior"]`. None stands for the default prior.
    output
        Outputs that share a stem, such as `rise_2050` and `rise_2100`, are a time series: ask for "rise".
    error
        The standard deviation of what the simulator may get wrong about this output, in its units.
        It is added as a Gaussian, the same at every time of a series.

    Returns
    -------
    xarray.DataArray
        (chain, draw), or for a series (chain, draw, time), in which each draw is one path.

    Examples
    --------
    >>> ic.project(emulator, posterior, "volume").dims
    ('chain', 'draw')
    """
    model = expect(emulator, Emulator, "fit")._model
    space = model.ensemble.space
    output = column_name(output)
    settings = checked(ProjectionSettings, {"seed": seed, "error": error}, "project")
    series = {} if output in model.outputs else time_series(output, model.outputs)
    if output not in model.outputs and not series:
        raise InputError(
            f"'{output}' is not an output of this study, or too few runs have it. {choices(output, model.outputs)} "
            "Outputs are named at ingest."
        )
    if posterior is None:
        posterior = xr.DataTree(prior_draws(Prior.of(space), settings.seed), name="prior")
    group, source = _draws(posterior)
    unit, columns = unit_draws(group, space)

    def compute() -> Record:
        own_error = settings.error * np.random.default_rng([settings.seed, 1]).standard_normal(len(unit))
        at_times = []
        for name in series or [output]:
            # One seed gives a path the same quantile of the emulator's error at every time.
            values = draw_output(model.outputs[name], unit, np.random.default_rng(settings.seed)) + own_error
            at_times.append(columns[0].copy(data=values.reshape(columns[0].shape)))
        draws = at_times[0]
        if series:
            draws = xr.concat(at_times, "time").assign_coords(time=list(series.values())).transpose(..., "time")
        about = {"under": source, "emulator": emulator.name, **settings.model_dump()}
        return {"draws": xr.Dataset({output: draws.assign_attrs(about)})}

    inputs = [emulator._key, output, unit, columns[0].shape, settings.seed]
    if settings.error:
        inputs.append(settings.error)
    name = cached_result(emulator.study._store, "projections", fingerprint(*inputs), f"{output}-{source}", compute)
    return emulator.study.projections[name]


def unit_draws(
    posterior: xr.DataTree | xr.Dataset, space: ParameterSpace
) -> tuple[np.ndarray, tuple[xr.DataArray, ...]]:
    """A posterior's draws (k, d) in the unit cube, and each parameter's as they were."""
    group = _draws(posterior)[0]
    if missing := [name for name in space.names if name not in group]:
        raise InputError(f"The posterior has no draws of '{missing[0]}'. Pass one that this study's emulator made.")
    columns = xr.broadcast(*(group[name] for name in space.names))
    return space.to_unit(np.stack([column.values.ravel() for column in columns], axis=1)), columns


def _draws(posterior: xr.DataTree | xr.Dataset) -> tuple[xr.Dataset, str]:
    if isinstance(posterior, xr.Dataset):
        return posterior, "draws"
    tree = expect(posterior, xr.DataTree, "calibrate")
    node = tree.children.get("posterior", tree)
    return node.to_dataset(), "prior" if node.name == "prior" else tree.root.attrs.get("name", "draws")
