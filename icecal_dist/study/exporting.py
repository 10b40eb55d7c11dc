"""`export`."""

import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..analysis.totals import posterior_maps
from ..analysis.weights import misfit_weights, posterior_weights
from ..errors import InputError, listing
from ..io.tables.layout import write_table
from ..parallel import blas
from ..sampling.posterior import some_draws
from ..storage.files import replacing
from .calibrated import Calibrated, PosteriorLike
from .results import Study

_FILES = ("draws.csv", "posterior.nc", "weights.csv", "maps.nc")
_MAP_VALUES = 2**26  # emulated for the maps, within these numbers of draws
_MAP_DRAWS = 64, 256


def export(
    study: Study, posterior: PosteriorLike, out: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Write a posterior, or the one of that name, as four files in the folder `out`.

    draws.csv
        A row for each draw: the parameters in the table's units, and each projected output.
    posterior.nc
        The posterior in ArviZ's layout, with the outputs in the group `predictions`.
    weights.csv
        For each run, its `weight` under the posterior, its `misfit`, and the usual `misfit_weight`.
    maps.nc
        The posterior `mean`, `sd` and `probability` of presence, on the input's coordinates.

    Returns
    -------
    list of Path

    Examples
    --------
    >>> paths = ic.export(study, posterior, "exports")
    """
    found = Calibrated.of(study, posterior)
    paths = export_paths(out, overwrite)
    outputs = xr.Dataset({name: found.projection(name) for name in found.model.outputs})
    with blas.one_blas_thread():
        draws = found.tree["posterior"].to_dataset().assign(outputs).to_dataframe(["chain", "draw"])
        writers: list[Callable[[Path], object]] = [
            partial(write_table, draws.reset_index(), overwrite=True),
            _portable(found.tree, outputs).to_netcdf,
            partial(write_table, _weights(found), overwrite=True),
            _maps(found).to_netcdf,
        ]
    for path, write in zip(paths, writers, strict=True):
        with replacing(path) as draft:
            write(draft)
    return paths


def export_paths(out: str | os.PathLike[str], overwrite: bool) -> list[Path]:
    paths = [Path(out).expanduser() / name for name in _FILES]
    taken = [path.name for path in paths if path.exists()]
    if taken and not overwrite:
        raise InputError(
            f"{out} already holds {listing(taken)}. Choose another folder, or pass overwrite=True (--replace)."
        )
    return paths


def _weights(found: Calibrated) -> pd.DataFrame:
    ensemble = found.model.ensemble
    columns = {
        "weight": posterior_weights(ensemble.unit, found.unit),
        "misfit": found.misfits,
        "misfit_weight": misfit_weights(found.misfits),
    }
    table = pd.concat([ensemble.design, ensemble.outputs], axis=1).reset_index()
    return table.assign(**{_unused(name, table): values for name, values in columns.items()})


def _maps(found: Calibrated) -> xr.Dataset:
    cells = found.model.ensemble.cells
    draws = some_draws(found.unit, int(np.clip(_MAP_VALUES // cells.size, *_MAP_DRAWS)))
    flat = posterior_maps(found.model, draws).astype(np.float32)
    about = {
        "mean": {"long_name": "posterior mean"},
        "sd": {"long_name": "posterior standard deviation"},
        "probability": {"long_name": "posterior probability of presence", "units": "1"},
    }
    maps = {name: cells.to_maps(values).assign_attrs(about[name]) for name, values in zip(about, flat, strict=True)}
    return xr.Dataset(maps, attrs={"posterior": found.name, "draws": len(draws)})


def _portable(tree: xr.DataTree, outputs: xr.Dataset) -> xr.DataTree:
    """With names that NetCDF allows. A name that had to change is kept as the variable's `long_name`."""
    groups = {name: node.to_dataset().copy() for name, node in tree.children.items()}
    if outputs:
        groups["predictions"] = outputs.copy()
    for group, dataset in groups.items():
        for name in list(map(str, dataset.data_vars)):
            allowed = re.sub(r"[/\x00-\x1f\x7f]|^(?=\W)|\s$", "_", name)
            if allowed != name:
                dataset[name].attrs["long_name"] = name
                dataset = groups[group] = dataset.rename_vars({name: _unused(allowed, dataset.variables)})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})


def _unused(name: str, taken: Iterable[object]) -> str:
    return _unused(f"{name}_", taken) if name in set(taken) else name
