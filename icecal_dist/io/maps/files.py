"""Opening a map file, whatever its format."""

import os
import threading
from contextlib import ExitStack
from typing import Any

import xarray as xr
import zarr

from ...errors import InputError, listing
from ...storage.folder import without_secrets
from ..addresses import is_address, local_copy, located, reaching, suffix_of
from ..limits import LIMITS
from .classic import promised_bytes
from .formats import BINARY_GRID, BINARY_SUFFIXES, NETCDF_3, NETCDF_4, driver_of, first_bytes, why_unread
from .rasters import open_raster

MapSource = str | os.PathLike[str] | xr.DataArray | xr.Dataset

# HDF5 is not thread-safe, and xarray's own lock does not cover opening and closing.
_hdf5_lock = threading.RLock()
_FAILURES = (OSError, ValueError, LookupError, RuntimeError, AttributeError, ImportError, OverflowError)
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
COPIED_BYTES = 64 * 2**20  # of a larger NetCDF-4 file at an address, only the parts that are needed are fetched


def describe(source: Any) -> str:
    """What to call a source in a message."""
    return (
        without_secrets(os.fspath(source))
        if isinstance(source, str | os.PathLike)
        else f"the given {type(source).__name__}"
    )


def is_zarr(path: str) -> bool:
    if is_address(path) and "?" in path:  # a signed link is to one file
        return False
    with reaching(path):
        filesystem, folder = located(path)
        return any(filesystem.exists(f"{folder}/{name}") for name in ("zarr.json", ".zgroup", ".zarray", ".zmetadata"))


def open_maps(source: MapSource, stack: ExitStack) -> xr.Dataset | xr.DataArray:
    """The lazy content of a file or xarray object. It can be read until the `stack` is closed."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Maps must be a path or an xarray object, not a {type(source).__name__}.")
    path = os.path.expanduser(source)
    start = b""
    try:
        with ExitStack() as opened:  # what fails to open is closed at once
            if is_zarr(path):
                dataset = opened.enter_context(_open_zarr(path))
            else:
                start = _start(path)
                dataset = _open_file(
                    path, BINARY_GRID if suffix_of(path) in BINARY_SUFFIXES else driver_of(start), opened
                )
            stack.enter_context(opened.pop_all())
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(f"{describe(path)} {why_unread(start, error)}") from None
    return dataset


def _start(path: str) -> bytes:
    with reaching(path):
        filesystem, name = located(path)
        if not filesystem.exists(name):
            raise InputError(f"{describe(path)}: no such file. Check the path.")
        if not filesystem.isfile(name):
            raise InputError(
                f"{path} is a folder, but not a zarr store. For one file per run, give a pattern such as "
                "'runs/run_{run}.nc', or let `icecal init` find it."
            )
    return first_bytes(path)


def _fetched(address: str, driver: str | None, stack: ExitStack) -> Any:
    """A file at an address as the path of a passing copy, or if it is large and can be read in parts, opened."""
    filesystem, name = located(address)
    with reaching(address):
        if driver == NETCDF_4 and (filesystem.size(name) or 0) > COPIED_BYTES:
            return stack.enter_context(filesystem.open(name, "rb", cache_type="blockcache", block_size=2**21))
    return stack.enter_context(local_copy(address))


def _open_file(path: str, driver: str | None, stack: ExitStack) -> xr.Dataset:
    file = _fetched(path, driver, stack) if is_address(path) else path
    stack.enter_context(_hdf5_lock)
    if driver and driver not in (NETCDF_3, NETCDF_4):  # NetCDF-4 may start with a block of the user's
        return stack.enter_context(open_raster(file, driver, path))
    if driver == NETCDF_3:
        _check_length(file, path)
    store = xr.backends.NetCDF4DataStore.open(file) if isinstance(file, str) else _parts_store(file, path)
    root = stack.enter_context(store).ds
    if root.groups and not any(item.shape for item in root.variables.values()):
        raise InputError(
            f"{path} keeps its variables in the groups {listing(root.groups)}, which are not read. Save the "
            "field outside any group, or pass it as an xarray object."
        )
    unread = [name for name in root.dimensions if name in root.variables and _is_no_axis(root[name].shape)]
    return xr.open_dataset(store, drop_variables=unread, cache=False, **_UNDECODED)


def _parts_store(file: Any, where: str) -> Any:
    try:
        return xr.backends.H5NetCDFStore.open(file, phony_dims="sort")
    except ImportError:
        raise InputError(f"{where} is too large to copy. To read it in parts: pip install 'icecal-dist[s3]'") from None


def _check_length(path: str, where: str) -> None:
    with open(path, "rb") as file:
        whole = promised_bytes(file)
    size = os.path.getsize(path)
    if size < whole:
        raise InputError(f"{where} is truncated: it has {size:,} of its {whole:,} bytes. Copy or write it again.")


def _is_no_axis(shape: tuple[int, ...]) -> bool:
    """Of a variable named as a dimension: xarray refuses a scalar, and would load one that is too long at once."""
    return not shape or shape[0] > LIMITS["cells along a dimension"]


def _open_zarr(path: str) -> xr.Dataset:
    on_web = path.startswith(("http://", "https://"))  # such a record may be stale, but the web has no listings
    group = zarr.open_group(path, mode="r", use_consolidated=None if on_web else False)
    consolidated = group.metadata.consolidated_metadata is not None
    raw = xr.open_zarr(path, chunks=None, consolidated=consolidated, decode_cf=False, create_default_indexes=False)
    raw = raw.drop_vars([dim for dim in raw.dims if dim in raw.variables and _is_no_axis(raw[dim].shape)])
    for name, variable in raw.variables.items():
        # Format 2 has one fill value for "unwritten" and "missing", and its default, 0, is real data.
        declared = "_FillValue" in group[str(name)].attrs
        reserved = variable.dtype.kind == "u" and variable.attrs.get("add_offset")  # a packed 0 that is no zero
        if variable.attrs.get("_FillValue") == 0 and not (declared or reserved):
            del variable.attrs["_FillValue"]
    return xr.decode_cf(raw, **_UNDECODED)
