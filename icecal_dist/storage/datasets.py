"""An xarray dataset as a zarr group, whatever its names and attributes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from .folder import without_secrets


def plain(value: Any) -> Any:
    """A value as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def write(dataset: xr.Dataset, target: Any, group: str | None) -> None:
    _storable(dataset).to_zarr(target, group=group, mode="w", zarr_format=3, consolidated=False)


def files_of(groups: Mapping[str, xr.Dataset]) -> dict[str, bytes]:
    """The files of datasets that are in memory, by their paths."""
    files: dict[str, bytes] = {}
    for group, dataset in groups.items():
        buffers: dict[str, Buffer] = {}
        write(dataset, MemoryStore(buffers), None)
        files |= {f"{group}/{path}": buffer.to_bytes() for path, buffer in buffers.items()}
    return files


def read(source: Any, group: str, lazy: bool) -> xr.Dataset:
    dataset = xr.open_zarr(
        source,
        group=group,
        chunks={} if lazy else None,
        zarr_format=3,
        consolidated=False,
        decode_times=False,
        decode_timedelta=False,
    )
    if names := dict(dataset.attrs.pop("variables")):
        dataset = dataset[list(names)].rename_vars(names)
    # Other time axes stay numbers, as they came: many cannot be decoded.
    for name in dataset.attrs.pop("dates", []):
        dataset = dataset.assign_coords(xr.decode_cf(dataset[[name]], decode_timedelta=True).coords)
    return (dataset if lazy else dataset.load()).drop_encoding()


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.drop_encoding()
    # Users' names need not be valid file names, and their order matters.
    names = {_file_name(str(name), index): str(name) for index, name in enumerate(dataset.data_vars)}
    dataset = dataset.rename_vars({name: stored for stored, name in names.items()})
    dates = []
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "US":
            dataset[name] = variable.astype(str).astype(object)  # fixed-width text is not in the zarr spec
        elif variable.dtype.kind in "mM" or (variable.size and hasattr(_first(variable), "calendar")):
            dates.append(name)
        dataset[name].attrs = without_secrets(plain(variable.attrs))
    dataset.attrs = without_secrets(plain({**dataset.attrs, "dates": dates, "variables": list(names.items())}))
    return dataset


def _file_name(name: str, index: int) -> str:
    return name if re.fullmatch(r"[a-z][a-z0-9_]*", name) else f"variable-{index}"


def _first(variable: xr.Variable) -> object:
    return variable.values.flat[0] if variable.dtype.kind == "O" else None
