"""The numbers that a variable declares to be no values, by CF's valid range and packing. They become NaN."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.coding.common import lazy_elemwise_func, unpack_for_decoding

from ...errors import InputError, note

_CODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_NOISE = 1e-9  # round-off about a limit of 0 is no gap


def valid_only(field: xr.DataArray, fill: Sequence[float], where: str) -> xr.DataArray:
    """The field, still lazy, with NaN for what is invalid. `fill` holds the user's fill values."""
    variable = _decoded(field.variable)
    packing = _Packing.of(variable)
    low, high = _valid_range(variable.attrs, packing, f"{where}: '{field.name}'")
    if _lost_its_packing(variable):
        note(
            f"{where}: its valid range is for packed integers (scale_factor, add_offset), but its values are already "
            "unpacked. The range is not used."
        )
        low, high = -np.inf, np.inf
    gaps = [packing.around(number) for number in _packed_fills(variable, packing, fill)]
    # xarray turns a signed `_FillValue` of unsigned numbers into one of them, but not a `missing_value`.
    for number in np.ravel(variable.encoding.get("missing_value", [])):
        if packing.dtype.kind == "u" and number.dtype.kind == "i" and number < 0:
            gaps.append(packing.around(int(number) + 256**packing.dtype.itemsize))
    if gaps or np.isfinite([low, high]).any():
        dtype = np.promote_types(variable.dtype, np.float32)
        screen = partial(_screened, dtype=dtype, low=low, high=high, gaps=gaps)
        dims, data, attrs, encoding = unpack_for_decoding(variable)
        attrs = {key: value for key, value in attrs.items() if key not in _LIMITS}
        variable = xr.Variable(dims, lazy_elemwise_func(data, screen, dtype), attrs, encoding)
    if variable is field.variable:
        return field
    return xr.Dataset({"values": variable}, field.coords)["values"].rename(field.name)


def _decoded(variable: xr.Variable) -> xr.Variable:
    """Files are decoded as they are opened, but a user's xarray object may not be."""
    if not any(key in variable.attrs for key in _CODING):
        return variable
    raw = variable.to_base_variable()
    raw.encoding = {key: value for key, value in raw.encoding.items() if key not in raw.attrs}
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
    return xr.decode_cf(xr.Dataset({"values": raw}), **options)["values"].variable


def _lost_its_packing(variable: xr.Variable) -> bool:
    """Arithmetic in xarray keeps a packed variable's limits, and drops the scale that they need."""
    limits = [np.asarray(variable.attrs[key]) for key in _LIMITS if key in variable.attrs]
    short = any(limit.dtype.kind in "iu" and limit.itemsize <= 2 for limit in limits)
    return short and variable.dtype.kind == "f" and "dtype" not in variable.encoding


@dataclass(frozen=True)
class _Packing:
    """How a decoded variable is stored."""

    dtype: np.dtype
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: xr.Variable) -> "_Packing":
        encoding = variable.encoding
        dtype = np.dtype(encoding.get("dtype", variable.dtype))
        if dtype.kind == "i" and encoding.get("_Unsigned") == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale = np.ravel(encoding.get("scale_factor", 1))[0]
        offset = np.ravel(encoding.get("add_offset", 0))[0]
        return cls(dtype, float(scale), float(offset))

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def around(self, number: float) -> tuple[float, float]:
        """The least and greatest value that a stored number may unpack to, with round-off."""
        value = number * self.scale + self.offset
        if self.dtype.kind == "f":
            slack = _NOISE + 2e-7 * (abs(number * self.scale) + abs(self.offset))
        else:
            slack = abs(self.scale) / 2
        return value - slack, value + slack


def _valid_range(attrs: dict[Any, Any], packing: _Packing, where: str) -> tuple[float, float]:
    """The least and greatest valid value, unpacked."""
    limits = [attrs.get("valid_min"), attrs.get("valid_max")]
    try:
        if "valid_range" in attrs:
            given = attrs["valid_range"]
            limits = list(given.replace(",", " ").split() if isinstance(given, str) else given)
        low, high = (_stored_limit(limit, packing) for limit in limits)
        readable = low is None or high is None or low <= high or packing.scale < 0
    except (TypeError, ValueError):
        readable = False
    if not readable:
        stated = ", ".join(f"{key} = {attrs[key]}" for key in _LIMITS if key in attrs)
        raise InputError(f"{where} has {stated}, which is not a range of numbers. Correct or remove it.")
    ends = [
        packing.around(limit) if limit is not None else (side * packing.scale,)
        for limit, side in ((low, -np.inf), (high, np.inf))
    ]
    return min(*ends[0], *ends[1]), max(*ends[0], *ends[1])


def _stored_limit(limit: Any, packing: _Packing) -> float | None:
    """A limit in terms of the stored numbers; None if there is none."""
    if limit is None or not np.isfinite(number := float(np.asarray(limit).item())):
        return None
    kind = np.asarray(limit).dtype.kind
    if packing.dtype.kind in "iu" and kind == "f" and packing.is_packed:
        # CF gives a limit the packed type, so a float beside packed integers is an unpacked value.
        return (number - packing.offset) / packing.scale
    same_size = np.asarray(limit).itemsize == packing.dtype.itemsize
    if packing.dtype.kind == "u" and kind == "i" and same_size and number < 0:
        return number + 256**packing.dtype.itemsize  # classic NetCDF has only signed attributes
    return number


def _packed_fills(variable: xr.Variable, packing: _Packing, fill: Sequence[float]) -> list[float]:
    """Stored numbers that are gaps, and that unpacking would disguise as values."""
    if not packing.is_packed:
        return []
    if packing.dtype.kind in "iu":
        # A user's fill value that the unpacked values can reach is one of those.
        reach = np.iinfo(packing.dtype)
        ends = (*packing.around(reach.min), *packing.around(reach.max))
        numbers = [number for number in fill if np.isfinite(number) and not min(ends) <= number <= max(ends)]
    else:
        numbers = [number for number in fill if np.isfinite(number) and number]
    in_netcdf = "source" in variable.encoding  # xarray notes it for no other format
    if in_netcdf and "_FillValue" not in variable.encoding and packing.dtype.itemsize > 1:
        unwritten = float(netCDF4.default_fillvals[packing.dtype.str[1:]])
        low, high = packing.around(unwritten)
        if not low <= 0 <= high:  # packing over the type's whole range puts bare cells there
            numbers.append(unwritten)
    return numbers


def _screened(raw: np.ndarray, dtype: np.dtype, low: float, high: float, gaps: list[tuple[float, float]]) -> np.ndarray:
    """A copy, with NaN outside a range and within some gaps."""
    values = np.array(raw, dtype)
    invalid = (values < np.float64(low)) | (values > np.float64(high))
    for start, stop in gaps:
        invalid |= (values >= np.float64(start)) & (values <= np.float64(stop))
    values[invalid] = np.nan
    return values
