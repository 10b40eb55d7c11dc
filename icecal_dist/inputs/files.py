"""Opening a map file and picking its field."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from ..errors import InputError, choices, listing

MapSource = str | os.PathLike[str] | xr.DataArray | xr.Dataset

# HDF5 is not thread-safe, and xarray's own lock does not cover opening and closing.
_hdf5_lock = threading.RLock()


def describe(source: Any) -> str:
    """What to call a source in a message."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"the given {type(source).__name__}"


@contextmanager
def open_field(source: MapSource, variable: str | None) -> Iterator[xr.DataArray]:
    """The lazy field of a file or xarray object. Read what is needed before leaving the block."""
    if isinstance(source, xr.DataArray):
        yield source
    elif isinstance(source, xr.Dataset):
        yield _pick(source, variable, describe(source))
    elif isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        with _hdf5_lock, _open(path) as dataset:
            try:
                yield _pick(dataset, variable, path)
            except (OSError, RuntimeError) as error:
                raise InputError(f"{path}: cannot read its values ({error}). Is the file damaged?") from None
    else:
        raise InputError(f"Maps must be a path or an xarray object, not a {type(source).__name__}.")


def _open(path: str) -> xr.Dataset:
    remote = "://" in path
    if not remote and not os.path.exists(path):
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        if remote or os.path.isdir(path):
            return _open_zarr(path)
        return xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path}: cannot be read as NetCDF or zarr ({error}). "
            "For a folder with one file per run, give a pattern such as 'runs/run_{run}.nc'."
        ) from None


def _open_zarr(path: str) -> xr.Dataset:
    raw = xr.open_zarr(path, chunks=None, consolidated=False, decode_cf=False)
    for variable in raw.variables.values():
        # Format 2 has one fill value for "unwritten" and "missing", and its default, 0, is real data.
        if variable.attrs.get("_FillValue") == 0:
            del variable.attrs["_FillValue"]
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _pick(dataset: xr.Dataset, variable: str | None, where: str) -> xr.DataArray:
    edges = {item.attrs.get("bounds") for item in dataset.variables.values()}
    fields = [
        str(name)
        for name, item in dataset.data_vars.items()
        if item.ndim and name not in edges and not str(name).endswith(("_bnds", "_bounds"))
    ]
    if variable is None:
        if len(fields) != 1:
            raise InputError(f"{where} holds the fields {listing(fields, 20)}. Name one with `variable`.")
        variable = fields[0]
    if variable not in dataset.data_vars:
        raise InputError(f"{where} has no variable '{variable}'. {choices(variable, fields)}")
    field = dataset[variable]
    mapping = field.attrs.get("grid_mapping")
    return field.assign_coords({mapping: dataset[mapping]}) if mapping in dataset.data_vars else field
