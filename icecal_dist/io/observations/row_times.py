"""The time of each row of an observed table, in the units, the calendar and the zone that the table declares."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import is_time
from ...errors import InputError, listing
from ..maps.times import CALENDAR_YEAR, date_parts, dates, find_times, labels, match_times
from ..tables.designs import name_words
from ..tables.ids import id_text
from ..tables.numerals import as_number
from .rows import Rows

_TIME_NAME = re.compile(r"(date|time)(?![_ ]?zone).*|(t|years?|yr|hours|days)( *[\[(].*)?|.*[_ ]date(time)?")
_DURATION = re.compile(r"s|sec|seconds|min|minutes|h|hr|hours?|d|days?|months|a|yr|years?|ka|kyr")
_ZONE_NAMES = ("tz_cd", "tz", "timezone", "time_zone", "utc_offset")
# Hours from UTC in the USGS's column `tz_cd`. Elsewhere such letters may stand for several zones.
_US_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9}
_US_ZONES |= {"AKDT": -8, "HST": -10}


def row_steps(rows: Rows, axis: xr.DataArray | None, may_differ: bool = False) -> np.ndarray:
    """Each row's position (m,) along the runs' times, if they have any. It is -1 where `time` leaves a row out."""
    stamps = _stamps(rows)
    time = rows.options.time
    if stamps is None:
        if axis is None:
            return np.zeros(len(rows.frame), int)
        if time is None:
            raise InputError(
                f"The runs have the times {listing(labels(axis))}. Give {rows.where} a `time`, or a column of times."
            )
        times = rows.for_each_row(np.array(rows.options.use("time"), object), "times")
        return np.array(find_times(axis, list(times), "The ensemble"))
    wanted = _at_times(stamps, rows.options.use("time"), rows.where)
    distinct, repeats = np.unique(stamps.values[wanted], return_inverse=True)
    steps = np.where(wanted, 0, -1)
    if axis is not None:
        stamps = xr.DataArray(distinct, name=stamps.name, attrs=stamps.attrs)
        steps[wanted] = np.array(match_times(axis, stamps, rows.where))[repeats]
    elif time is None and len(distinct) > 1 and not may_differ:
        raise InputError(
            f"{rows.where} has {len(distinct)} times, from {distinct[0]} to {distinct[-1]}, and the runs have one. "
            'Pick its rows with `time`, such as a year, or set time="all" if all belong to that of the runs.'
        )
    return steps


def _stamps(rows: Rows) -> xr.DataArray | None:
    """(m,) numbers with their units, or dates as text."""
    name = rows.options.use("time_variable")
    usual = [name for name in rows.frame if _TIME_NAME.fullmatch(name.lower()) or is_time(name, rows.labels)]
    column = rows.named(name) if name else rows.take(sorted(usual, key=lambda name: "date" not in name.lower()))
    if column is None:
        return None
    header = str(column.name)
    stated = rows.labels[header].attrs if header in rows.labels else {}
    declared = stated.get("units") or rows.units_of(column) or ""
    words = name_words(header)
    if column.dtype.kind == "m":
        return xr.DataArray(column.dt.total_seconds().to_numpy(), attrs={"units": "seconds"})
    texts = column.map(id_text)
    if words == ["year"]:
        for part in (rows.take(["month"]), rows.take(["day"])):
            texts = texts if part is None else texts + "-" + part.map(id_text)
    numbers = np.array([as_number(text) for text in texts])
    if np.isfinite(numbers).all() and not ("date" in words and numbers.min() > 9999 and not declared):
        name = CALENDAR_YEAR if {"year", "yr", "date"} >= set(words) else "time"
        declared = declared or next(filter(_DURATION.fullmatch, [*words[::-1], name]), "")
        return xr.DataArray(numbers, name=name, attrs=stated | {"units": declared})
    if words == ["date"] and (clock := rows.take(["time"])) is not None:
        texts, declared = texts + " " + clock.astype(str), rows.units_of(clock) or declared
    return xr.DataArray(_in_utc(_year_first(texts), rows, "local" if "local" in words else declared))


def _year_first(texts: pd.Series) -> pd.Series:
    """Dates such as 31/01/2020 or 5 Jan 2020 in ISO's order, if the column can be read in only one way."""
    if all(map(date_parts, texts)):
        return texts
    dated = texts.str.extract(r"^(.*?)([ T]\d\d?:\d\d.*)?$").fillna("")
    readings = []
    for form in (
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%Y",
        "%m-%d-%Y",
        "%Y%m%d",
        "%d %b %Y",
        "%d-%b-%Y",
        "%b %d, %Y",
    ):
        for months in {form, form.replace("%b", "%B")}:
            with suppress(ValueError):
                readings.append(pd.to_datetime(dated[0], format=months).dt.strftime("%Y-%m-%d") + dated[1])
    return readings[0] if readings and all(map(readings[0].equals, readings)) else texts


def _in_utc(texts: pd.Series, rows: Rows, declared: str) -> np.ndarray:
    """Written times with the offset of the zone that a column, or else their header, has `declared`."""
    zones = rows.take(_ZONE_NAMES)
    if zones is None and re.search("(?i)^$|yy|dd|hh|iso", declared):  # brackets may hold a format
        return texts.to_numpy(object)
    if zones is None:
        zones = pd.Series(declared, texts.index)
    elif zones.name == "tz_cd":
        zones = zones.replace({zone: f"{hours:+}" for zone, hours in _US_ZONES.items()})
    return np.array([_in_zone(*pair, rows.where) for pair in zip(texts, zones.map(id_text), strict=True)], object)


def _in_zone(time: str, zone: str, where: str) -> str:
    if not re.search(r"[ T]\d\d?:[\d:.]+$", time):  # it has no hour, or a zone of its own
        return time
    if re.fullmatch(r"Z|UTC|GMT|(UTC|GMT)?[-+]\d\d?(:?\d\d)?", zone.upper()):
        return time + zone.upper()
    with suppress(ValueError, LookupError):
        if "/" in zone:
            return pd.Timestamp(time).tz_localize(zone).isoformat()
    raise InputError(
        f"{where}: '{time}' has the zone '{zone}', which does not fix its offset from UTC. Give an offset such as "
        "-06:00, or a name such as America/Chicago, in a column `timezone`."
    )


def _at_times(stamps: xr.DataArray, time: Any, where: str) -> np.ndarray:
    """Which rows (m,) are of the chosen times. A year, a month or a day takes all that lie within it."""
    if time is None or str(time) == "all":
        return np.ones(stamps.size, bool)
    parts: list[Any] = dates(stamps) or [date_parts(stamp) or () for stamp in stamps.values]
    chosen = np.zeros(stamps.size, bool)
    for one in time if isinstance(time, list | tuple) else np.atleast_1d(time):
        span = date_parts(one) or (as_number(one),)
        found = np.array([own[: len(span)] == span for own in parts])
        if not found.any():
            axis = np.unique(stamps.values)
            found = stamps.values == axis[find_times(xr.DataArray(axis), one, where)[0]]
        chosen |= found
    return chosen
