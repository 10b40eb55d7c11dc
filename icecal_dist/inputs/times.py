"""Picking times. Axes stay in their own numbers, since many model calendars cannot be decoded."""

import re
import warnings
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ..cells import is_time
from ..errors import InputError

_ENDS = {"first": 0, "last": -1, "own-last": -1}
_DATE = re.compile(r"(-?\d+)-(\d\d?)(?:-(\d\d?))?(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:\.0*)?)?)?")


def time_dim(field: xr.DataArray) -> str | None:
    return next((str(dim) for dim in field.dims if is_time(dim, field.coords)), None)


def at_time(field: xr.DataArray, time: Any, where: str) -> xr.DataArray:
    """The field at the chosen time or times, or at all of them. A map at one time is just a map."""
    dim = time_dim(field)
    if dim and time is not None:
        field = field.isel({dim: find_times(field[dim], time, where)})
    return field.isel({dim: 0}, drop=True) if dim and field.sizes[dim] == 1 else field


def find_times(axis: xr.DataArray, wanted: Any, where: str) -> list[int]:
    """The positions of times: numbers in the axis's own units, dates, "first" or "last"."""
    positions = []
    for time in wanted if isinstance(wanted, list | tuple) else np.atleast_1d(wanted):
        if isinstance(time, str) and time in _ENDS:
            positions.append(_ENDS[time] % axis.size)
            continue
        same = np.flatnonzero(_is_at(axis, time))
        if not len(same):
            raise InputError(
                f"{where} has no time {time}: {span(axis)}. Did it end early? "
                "`time` is a number in those units, a date, 'first' or 'last'."
            )
        if len(same) > 1 and _parts(time) is not None:
            raise InputError(f"{where} has {len(same)} times within {time}. Give `time` more exactly.")
        positions.append(int(same[-1]))  # a restarted model writes a time again
    if not positions:
        raise InputError(f"The `time` of {where} is an empty list. Give a time, or leave it out.")
    return positions


def _is_at(axis: xr.DataArray, time: Any) -> np.ndarray:
    if (parts := _parts(time)) is not None:
        return np.array([date[: len(parts)] == parts for date in dates(axis) or []], bool)
    try:
        apart = np.abs(axis.values - float(time))
    except (TypeError, ValueError):
        return np.array([str(value) == str(time) for value in axis.values])
    return (apart == np.nanmin(apart, initial=np.inf)) & (apart <= 2e-7 * abs(float(time)))


def _parts(time: Any) -> tuple[int, ...] | None:
    match = _DATE.fullmatch(str(time).strip())
    return tuple(int(part) for part in match.groups() if part is not None) if match else None


def dates(axis: xr.DataArray) -> list[tuple[int, ...]] | None:
    """Each time as (year, month, day, hour, minute, second), or None where the axis cannot be decoded."""
    values = axis.values
    try:
        if values.dtype.kind in "fiu":
            units = axis.attrs.get("units", axis.attrs.get("unit", ""))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cftime.CFWarning)
                values = cftime.num2date(values, str(units), str(axis.attrs.get("calendar", "standard")))
        elif values.dtype.kind == "M":
            values = values.astype("datetime64[s]").tolist()
        return [(at.year, at.month, at.day, at.hour, at.minute, at.second) for at in values]
    except (ValueError, OverflowError, TypeError, AttributeError, KeyError):
        return None


def labels(axis: xr.DataArray) -> list[str]:
    """Each time as text that is the same for the same time: a date if there is one, or else its number."""
    if (known := dates(axis)) is not None:
        return ["{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*date) for date in known]
    return [f"{value:.7g}" if axis.dtype.kind == "f" else str(value) for value in axis.values]


def span(axis: xr.DataArray) -> str:
    first, last = axis.values[[0, -1]]
    units = f" ({axis.attrs['units']})" if "units" in axis.attrs else ""
    return (f"its {axis.size} times run from {first} to {last}" if axis.size > 1 else f"its time is {first}") + units


def last_time(field: xr.DataArray) -> str | None:
    """Where the field's time axis ends, if it has one."""
    dim = time_dim(field)
    if dim is None:
        return None
    return labels(field[dim][-1:])[0] if dim in field.coords else f"step {field.sizes[dim]}"
