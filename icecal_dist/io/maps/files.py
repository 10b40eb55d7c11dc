"""Opening a map file, whatever its format."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import xarray as xr
import zarr

from ...errors import InputError
from .classic import promised_bytes
from .rasters import open_raster, raster_driver

MapSource = str | os.PathLike[str] | xr.DataArray | xr.Dataset

# HDF5 is not thread-safe, and xarray's own lock does not cover opening and closing.
_hdf5_lock = threading.RLock()


def describe(source: Any) -> str:
    """What to call a source in a message."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"the given {type(source).__name__}"


def is_zarr(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, name)) for name in ("zarr.json", ".zgroup", ".zarray"))


@contextmanager
def open_maps(source: MapSource) -> Iterator[xr.Dataset | xr.DataArray]:
    """The lazy content of a file or xarray object. Read what is needed before leaving the block."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        yield source
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Maps must be a path or an xarray object, not a {type(source).__name__}.")
    path = os.path.expanduser(source)
    with _hdf5_lock, ExitStack() as stack:
        try:
            dataset = stack.enter_context(_open(path))
        except InputError:
            raise
        except (OSError, ValueError, LookupError, RuntimeError, AttributeError, ImportError, OverflowError) as error:
            raise InputError(
                f"{path}: cannot be read as NetCDF, zarr, GeoTIFF or an ASCII grid ({error}). "
                "Is it truncated, or still being written?"
            ) from None
        yield dataset


def _open(path: str) -> Any:
    if "://" in path or is_zarr(path):
        return _open_zarr(path)
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file. Check the path.")
    if os.path.isdir(path):
        raise InputError(
            f"{path} is a folder, and no zarr store. For one file per run, give a pattern such as "
            "'runs/run_{run}.nc', or let `icecal init` find it."
        )
    with open(path, "rb") as file:
        start = file.read(64)
        file.seek(0)
        whole = promised_bytes(file) if start.startswith(b"CDF") else 0
    size = os.path.getsize(path)
    if size < whole:
        raise InputError(f"{path} is truncated: it has {size:,} of its {whole:,} bytes. Copy or write it again.")
    if driver := raster_driver(start):
        return open_raster(path, driver)
    return xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False)


def _open_zarr(path: str) -> xr.Dataset:
    raw = xr.open_zarr(path, chunks=None, consolidated=False, decode_cf=False)
    group = zarr.open_group(path, mode="r", use_consolidated=False)
    for name, variable in raw.variables.items():
        # Format 2 has one fill value for "unwritten" and "missing", and its default, 0, is real data.
        declared = "_FillValue" in group[str(name)].attrs
        reserved = variable.dtype.kind == "u" and variable.attrs.get("add_offset")  # a packed 0 that is no zero
        if variable.attrs.get("_FillValue") == 0 and not (declared or reserved):
            del variable.attrs["_FillValue"]
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
