"""Picking times. Axes keep their own numbers, and are decoded only to match dates: many cannot be."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from ...data.cells import is_time
from ...data.units import unit_factor
from ...errors import InputError

CALENDAR_YEAR = "year"  # the name of times that are years of the calendar, and not years since the start
_ENDS = {"first": 0, "last": -1, "own-last": -1}
_DATE = re.compile(
    r"(-?\d+)[-/](\d\d?)(?:[-/](\d\d?))?(?:[T _]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d*)?)?)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<hours>[-+]\d\d?)(?::?(?P<minutes>\d\d))?)?"
)
_DAY_OF_YEAR = 0.005  # a year that is written with two decimals is off by this much at most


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
    known = dates(axis) or []
    for time in wanted if isinstance(wanted, list | tuple) else np.atleast_1d(wanted):
        if isinstance(time, str) and time in _ENDS:
            positions.append(_ENDS[time] % axis.size)
            continue
        same = np.flatnonzero(_is_at(axis, known, time))
        if not len(same):
            raise InputError(
                f"{where} has no time {time}: {span(axis)}. Did it end early? "
                "A time is a number in those units, a date in the order 2020-01-31, 'first' or 'last'."
            )
        if len(same) > 1 and date_parts(time) is not None:
            raise InputError(f"{where} has {len(same)} times within {time}. Give `time` more exactly.")
        positions.append(int(same[-1]))  # a restarted model writes a time again
    if not positions:
        raise InputError(f"The `time` of {where} is an empty list. Give a time, or leave it out.")
    return positions


def match_times(axis: xr.DataArray, stamps: xr.DataArray, where: str) -> list[int]:
    """The positions along the runs' `axis` of an observation's times, which have units and a calendar of their own."""
    own, theirs = (str(item.attrs.get("units", item.attrs.get("unit", ""))) for item in (stamps, axis))
    other = f"The ensemble, unlike {where},"
    if own and dates(stamps) and dates(axis):
        return find_times(axis, labels(stamps), other)
    if stamps.dtype.kind not in "fiu" or not own or own == theirs or not (theirs or dates(axis)):
        return find_times(axis, list(stamps.values), other)
    (step, _, start), (their_step, _, their_start) = own.partition(" since "), theirs.partition(" since ")
    years = _years(axis)
    if years is not None and (start or unit_factor(step, "year", unknown=0) == 1):
        wanted = _years(stamps) if start else stamps.values
        origin = _years(axis[:1].copy(data=[0])) if their_start else None
        if wanted is not None:
            # Years that do not say what they count from are the calendar's if they can be, or else since the start.
            is_dated = start or stamps.name == CALENDAR_YEAR or wanted.min() >= max(1000, years.min() - 1)
            if is_dated or origin is None:
                return [_at_year(years, year, not start, other) for year in wanted]
            return [_at_year(years, origin[0] + year, False, other) for year in wanted]
    factor = unit_factor(step, their_step, unknown=0)
    if not factor or start not in ("", their_start):
        raise InputError(
            f"{where} counts time in '{own}', and the runs in '{theirs or 'dates'}'. Convert its times to those of the "
            "runs."
        )
    return find_times(axis, list(factor * stamps.values), other)


def _at_year(years: np.ndarray, year: float, whole: bool, where: str) -> int:
    """The step at a year with its fraction, or if the `whole` year is meant, the only step within it."""
    within = np.flatnonzero(np.floor(years + 1e-6) == year)
    if whole and len(within) == 1:
        return int(within[0])
    if np.abs(years - year).min() > _DAY_OF_YEAR:
        raise InputError(
            f"{where} has no single time in the year {year:g}: its {len(years)} times run from the year {years[0]:.2f} "
            f"to {years[-1]:.2f}. Give `time` as a date."
        )
    return int(np.abs(years - year).argmin())


def _years(axis: xr.DataArray) -> np.ndarray | None:
    """Each time as a year and its fraction, in the axis's own calendar."""
    step, _, start = str(axis.attrs.get("units", "")).partition(" since ")
    if start and unit_factor(step, "year", unknown=0) == 1:  # cftime leaves these alone
        origin = _years(xr.DataArray([0], attrs=axis.attrs | {"units": f"days since {start}"}))
        return None if origin is None else origin[0] + axis.values
    calendar: Any = str(getattr(axis.values[0], "calendar", axis.attrs.get("calendar", "standard")))
    found = []
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        for date in dates(axis) or ():
            moments: Any = (date, (date[0], 1, 1), (date[0] + 1, 1, 1))
            now, first, following = starmap(partial(cftime.datetime, calendar=calendar), moments)
            found.append(date[0] + (now - first) / (following - first))
    return np.array(found) if found else None


def _is_at(axis: xr.DataArray, known: list[tuple[int, ...]], time: Any) -> np.ndarray:
    parts = date_parts(time)
    if parts is not None:
        return np.array([date[: len(parts)] == parts for date in known], bool)
    try:
        apart = np.abs(axis.values - float(time))
    except (TypeError, ValueError):
        return np.array([str(value) == str(time) for value in axis.values])
    return (apart == np.nanmin(apart, initial=np.inf)) & (apart <= 2e-7 * abs(float(time)))


def date_parts(time: Any) -> tuple[int, ...] | None:
    """The year, month and so on of a written date in UTC, as far as it gives them. None for anything else."""
    match = _DATE.fullmatch(str(time).strip("\0 "))
    if not match:
        return None
    parts = tuple(int(part) for part in match.groups()[:6] if part is not None)
    if not match["hours"]:
        return parts
    try:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["hours"][0] + (match["minutes"] or "0")))
        return (datetime(*parts) - offset).timetuple()[: len(parts)] if len(parts) > 3 else None  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        return None


def dates(axis: xr.DataArray) -> list[tuple[int, ...]] | None:
    """Each time as (year, month, day, hour, minute, second), or None where the axis cannot be decoded."""
    values = axis.values
    try:
        if values.dtype.kind in "fiu":
            units = axis.attrs.get("units", axis.attrs.get("unit", ""))
            with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
                values = cftime.num2date(values, str(units), str(axis.attrs.get("calendar", "standard")))
                values = values + timedelta(seconds=0.5)  # 05:59:59.9 is round-off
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
