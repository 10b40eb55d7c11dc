"""Matching an observation's times with the runs'."""

import re
from collections.abc import Iterator
from functools import reduce
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import Cells, is_time
from ...errors import InputError, listing
from ..maps.grids import without_time
from ..maps.times import CALENDAR_YEAR, at_time, date_parts, dates, find_times, match_times, span, time_dim
from ..options import MapOptions
from ..refusals import Fixable
from ..tables.designs import name_words
from ..tables.ids import id_text
from ..tables.numerals import as_number

if TYPE_CHECKING:
    from .rows import Rows

_DURATION = re.compile(r"s|sec|seconds|min|minutes|h|hr|hours?|d|days?|months|a|yr|years?|ka|kyr")
_TIME_NAME = re.compile(r"(date|time)(?![_ ]?zone).*|(t|years?|yr|hours|days)( *[\[(].*)?|.*[_ ]date(time)?")
_ZONE_NAMES = ("tz_cd", "tz", "timezone", "time_zone", "utc_offset")
_US_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10}
_US_ZONES |= {"AKST": -9, "AKDT": -8}


def maps_by_time(
    items: dict[str, xr.DataArray], cells: Cells, options: MapOptions, where: str
) -> Iterator[tuple[int, dict[str, xr.DataArray]]]:
    """Each observed map with its companions, and its position along the runs' time."""
    field = items["values"]
    own = time_dim(field)
    series = own is not None and field.sizes[own] > 1
    timed = cells.time_dim or any(map(time_dim, items.values()))
    time = options.use("time") if timed else None
    if cells.time_dim is None:
        maps = {name: at_time(item, time, where) for name, item in items.items()}
        if dim := time_dim(maps["values"]):
            raise Fixable(f"{where}: {span(field[dim])}, and the runs have one. Pick it with `time`.", {"time": "last"})
        yield 0, maps
        return
    axis = cells.blank()[cells.time_dim]
    steps = find_times(field[own], time, where) if series and time is not None else range(field.sizes.get(own, 1))
    stamps = next((field[name] for name in field.coords if is_time(name, field.coords) and field[name].ndim < 2), None)
    if time is not None and not series:
        positions = find_times(axis, time, "The ensemble")
        steps = [0] * len(positions)
    elif stamps is not None:
        stamps = xr.DataArray(np.atleast_1d(stamps.values)[list(steps)], name=stamps.name, attrs=stamps.attrs)
        if stamps.name == CALENDAR_YEAR:
            stamps.attrs.setdefault("units", "year")
        positions = match_times(axis, stamps, where)
    elif field.sizes.get(own) == axis.size:
        positions = list(steps)
    else:
        raise Fixable(f"The runs have the times {listing(axis.values)}. Give {where} a `time`.", {"time": "last"})
    for step, position in zip(steps, positions, strict=True):
        yield position, {name: _at_step(item, step, field, where) for name, item in items.items()}


def row_times(rows: "Rows") -> xr.DataArray | None:
    """The time of each row (m,), with the units that its column declares. Written times are given their zone."""
    name = rows.options.use("time_variable")
    usual = [
        name
        for name in rows.frame
        if _TIME_NAME.fullmatch(name.lower()) or (name in rows.labels and is_time(name, rows.labels))
    ]
    column = rows.named(name) if name else rows.take(sorted(usual, key=lambda name: "date" not in name.lower()))
    if column is None:
        return None
    header = str(column.name)
    stated = dict(rows.labels[header].attrs) if header in rows.labels else {}
    declared = stated.get("units") or rows.units_of(column) or ""
    words = name_words(header)
    if words == ["year"] and (month := rows.take(["month"])) is not None:
        parts = [column, month, rows.take(["day"])]
        column = reduce(lambda date, part: date + "-" + part, [part.map(id_text) for part in parts if part is not None])
    elif words == ["date"] and (clock := rows.take(["time"])) is not None:
        column, declared = column.astype(str) + " " + clock.astype(str), rows.units_of(clock) or declared
    numbers = np.array([as_number(cell) for cell in column])
    if np.isfinite(numbers).all() and column.dtype.kind not in "mM":
        declared = declared or next((word for word in words[::-1] if _DURATION.fullmatch(word)), "")
        name = CALENDAR_YEAR if {"year", "yr"} >= set(words) else "time"
        return xr.DataArray(numbers, name=name, attrs=stated | {"units": declared})
    if column.dtype.kind == "m":
        return xr.DataArray(column.dt.total_seconds().to_numpy(), attrs={"units": "seconds"})
    zones = rows.take(_ZONE_NAMES)
    declared = "local" if "local" in words else declared
    if zones is None and not re.search(r"(?i)^(?!.*(yy|dd|hh|iso))\S", declared):  # brackets may hold a format
        return xr.DataArray(column.astype(str).to_numpy(object))
    pairs = zip(column.astype(str), repeat(declared) if zones is None else zones.astype(str), strict=False)
    is_usgs = zones is not None and zones.name == "tz_cd"
    return xr.DataArray(np.array([_in_zone(time, zone, is_usgs, header, rows.where) for time, zone in pairs], object))


def _in_zone(time: str, zone: str, is_usgs: bool, header: str, where: str) -> str:
    """A written time with its offset from UTC. Most abbreviations name several zones, so only the USGS's are taken."""
    if re.search(r":\d\d(\.\d*)? ?(Z|UTC|[-+]\d[\d:]*)$", time) or ":" not in time:
        return time
    if zone in _US_ZONES and is_usgs:
        return f"{time}{_US_ZONES[zone]:+03}"
    if re.fullmatch(r"Z|UTC|GMT|(UTC|GMT)?[-+]\d\d?(:?\d\d)?", zone.upper()):
        return time + zone.upper()
    try:
        return pd.Timestamp(time).tz_localize(zone if "/" in zone else "no such zone").isoformat()
    except (ValueError, LookupError):
        raise InputError(
            f"{where}: '{time}' in the column '{header}' has the zone '{zone}', which does not tell when it was. Give "
            "an offset such as -06:00, or a name such as America/Chicago, in a column `timezone`."
        ) from None


def rows_at(stamps: xr.DataArray, time: Any, where: str) -> np.ndarray:
    """Which rows (m,) are of the chosen times. A year, a month or a day takes all that lie within it."""
    if isinstance(time, str) and time == "all":
        return np.ones(stamps.size, bool)
    parts = dates(stamps) or [date_parts(stamp) for stamp in stamps.values]
    chosen = np.zeros(stamps.size, bool)
    for one in time if isinstance(time, list | tuple) else np.atleast_1d(time):
        span = date_parts(one) or (as_number(one),)
        found = np.array([own is not None and own[: len(span)] == span for own in parts])
        if not found.any():
            axis = xr.DataArray(np.unique(stamps.values))
            found = stamps.values == axis.values[find_times(axis, one, where)[0]]
        chosen |= found
    return chosen


def _at_step(item: xr.DataArray, step: int, field: xr.DataArray, where: str) -> xr.DataArray:
    dim = time_dim(item)
    if dim is None or item.sizes[dim] == 1:
        return without_time(item)
    if item.sizes[dim] != field.sizes.get(time_dim(field)):
        raise InputError(f"{where} and its '{item.name}' have different times. Give that one time, or the same.")
    return item.isel({dim: step}, drop=True)
