"""Checking that a map lies on the study's cells, and that its values can be used."""

import numpy as np
import xarray as xr

from ..cells import Cells, is_time, km_per_unit
from ..errors import InputError


def without_single_time(field: xr.DataArray) -> xr.DataArray:
    """A map saved at one time is just a map."""
    single = [dim for dim in field.dims if field.sizes[dim] == 1 and is_time(dim, field.coords)]
    return field.squeeze(single, drop=True)


def on_cells(field: xr.DataArray, cells: Cells, where: str) -> np.ndarray:
    """A map's values (p,) in the study's order. Axes may be transposed or reversed, but not moved."""
    if dict(field.sizes) != dict(zip(cells.dims, cells.shape, strict=True)):
        raise InputError(
            f"{where} has the dimensions {dict(field.sizes)}, but the runs have "
            f"{dict(zip(cells.dims, cells.shape, strict=True))}. Put all maps on one grid."
        )
    for dim in cells.dims:
        if dim in field.coords and dim in cells.coords:
            field = _along(field, cells.coords[dim], where)
    return field.transpose(*cells.dims).values.ravel()


def _along(field: xr.DataArray, axis: xr.DataArray, where: str) -> xr.DataArray:
    given, wanted = field[axis.name].values, axis.values
    if given.dtype.kind in "fiu" and wanted.dtype.kind in "fiu":
        lengths = km_per_unit(field[axis.name]), km_per_unit(axis)
        given = given * (lengths[0] / lengths[1] if lengths[0] and lengths[1] else 1.0)
        spacing = np.abs(np.diff(wanted.astype(float))).min() if len(wanted) > 1 else 0.0
        slack = max(1e-3 * spacing, 2e-7 * np.abs(wanted).max())  # float32 round-off
        matches = [np.abs(given[::step] - wanted).max() <= slack for step in (1, -1)]
    else:
        matches = [given[::step].tolist() == wanted.tolist() for step in (1, -1)]
    if not any(matches):
        raise InputError(
            f"{where}: its '{axis.name}' runs from {given[0]} to {given[-1]}, but that of the runs from "
            f"{wanted[0]} to {wanted[-1]}. Put all maps on one grid."
        )
    return field if matches[0] else field.isel({axis.name: slice(None, None, -1)})


def usable(values: np.ndarray, where: str) -> np.ndarray:
    """A float32 copy of values that are zero, positive or NaN."""
    if values.dtype.kind not in "fiub":
        raise InputError(f"{where} holds {values.dtype} values, not numbers. Check `variable`.")
    with np.errstate(over="ignore"):
        values = values.astype(np.float32) + np.float32(0)  # adding 0 clears the sign of -0
    if (infinite := np.isinf(values) | (values > 1e30)).any():
        raise InputError(
            f"{where} has {infinite.sum()} infinite or fill values, such as {values[infinite][0]:g}. "
            "Set them to 0 (absent) or NaN."
        )
    if (negative := values < 0).any():
        raise InputError(
            f"{where} has {negative.sum()} negative values, down to {values[negative].min():g}. "
            "Values must be 0 (absent) or positive: set them to 0 or NaN."
        )
    return values
