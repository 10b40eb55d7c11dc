"""Picking times. Axes keep their own numbers, and are decoded only to match dates: many cannot be."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from ...data.cells import is_time
from ...errors import InputError

_ENDS = {"first": 0, "last": -1, "own-last": -1}
_DATE = re.compile(r"(-?\d+)-(\d\d?)(?:-(\d\d?))?(?:[T _](\d\d?):(\d\d)(?::(\d\d)(?:\.\d*)?)?)?Z?")


def time_dim(field: xr.DataArray) -> str | None:
    return next((str(dim) for dim in field.dims if is_time(dim, field.coords)), None)


def at_time(field: xr.DataArray, time: Any, where: str) -> xr.DataArray:
    """The field at the chosen time or times, or at all of them. A map at one time is just a map."""
    dim = time_dim(field)
    if dim and time is not None:
        positions = find_times(field[dim], time, where)
        # A list of one would be read as scattered points, which is slow.
        field = field.isel({dim: slice(positions[0], positions[0] + 1) if len(positions) == 1 else positions})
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
        if len(same) > 1 and date_parts(time) is not None:
            raise InputError(f"{where} has {len(same)} times within {time}. Give `time` more exactly.")
        positions.append(int(same[-1]))  # a restarted model writes a time again
    if not positions:
        raise InputError(f"The `time` of {where} is an empty list. Give a time, or leave it out.")
    return positions


def _is_at(axis: xr.DataArray, time: Any) -> np.ndarray:
    parts = date_parts(time)
    if parts is not None:
        return np.array([date[: len(parts)] == parts for date in dates(axis) or []], bool)
    try:
        apart = np.abs(axis.values - float(time))
    except (TypeError, ValueError):
        return np.array([str(value) == str(time) for value in axis.values])
    return (apart == np.nanmin(apart, initial=np.inf)) & (apart <= 2e-7 * abs(float(time)))


def date_parts(time: Any) -> tuple[int, ...] | None:
    """The year, month and so on of a written date, as far as it gives them. None for anything else."""
    match = _DATE.fullmatch(str(time).strip("\0 "))
    return tuple(int(part) for part in match.groups() if part is not None) if match else None


def dates(axis: xr.DataArray) -> list[tuple[int, ...]] | None:
    """Each time as (year, month, day, hour, minute, second), or None where the axis cannot be decoded."""
    values = axis.values
    try:
        if values.dtype.kind in "fiu":
            units = axis.attrs.get("units", axis.attrs.get("unit", ""))
            with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
                values = cftime.num2date(values, str(units), str(axis.attrs.get("calendar", "standard")))
        elif values.dtype.kind == "M":
            values = values.astype("datetime64[s]").tolist()
        return [(at.year, at.month, at.day, at.hour, at.minute, at.second) for at in values]
    except (ValueError, OverflowError, TypeError, AttributeError, KeyError):
        return None


def labels(axis: xr.DataArray) -> list[str]:
    """Each time as text that is the same for the same time: a date if there is one, or else its number."""
    known = dates(axis)
    if known is not None:
        return ["{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*date) for date in known]
    return [f"{value:.7g}" if axis.dtype.kind == "f" else str(value) for value in axis.values]


def span(axis: xr.DataArray) -> str:
    first, last = axis.values[[0, -1]]
    units = f" ({axis.attrs['units']})" if "units" in axis.attrs else ""
    return (f"its {axis.size} times run from {first} to {last}" if axis.size > 1 else f"its time is {first}") + units


class End(NamedTuple):
    """Where a time axis ends."""

    number: float
    slack: float  # models with a step of their own stop a little past the end
    units: str
    label: str


def end_of(field: xr.DataArray) -> End | None:
    dim = time_dim(field)
    if dim is None and (dim := _moment(field)):
        field = field[dim].expand_dims(dim)
    if dim is None or field[dim].dtype.kind not in "fiu":
        return None
    axis = field[dim]
    times = axis.values.astype(float)
    units = str(axis.attrs.get("units", ""))
    slack = max(1e-6 * abs(times[-1]), 0.01 * np.ptp(times) / len(times))
    if len(times) == 1 and " since " not in units:
        slack *= 100
    return End(times[-1], slack, units, labels(axis[-1:])[0] if dim in field.coords else f"step {len(times)}")


def _moment(field: xr.DataArray) -> str | None:
    """The scalar coordinate that says when a single map is of."""
    scalars = {str(name): coord.attrs.get("standard_name") for name, coord in field.coords.items() if not coord.ndim}
    return next((name for name, standard in scalars.items() if (standard or name.lower()) == "time"), None)


def ending_early(ends: Mapping[int, End]) -> tuple[list[int], str]:
    """Which runs end before the others, and when those end."""
    if not ends:
        return [], ""
    if len({end.units for end in ends.values()}) > 1:
        usual = Counter(end.label for end in ends.values()).most_common(1)[0][0]
        return [run for run, end in ends.items() if end.label != usual], usual
    last = max(ends.values(), key=lambda end: np.nan_to_num(end.number, nan=-np.inf))
    return [run for run, end in ends.items() if not end.number >= last.number - last.slack], last.label
