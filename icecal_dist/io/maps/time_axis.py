"""Finding the variable that holds a field's times, where that is not its dimension's own coordinate."""

import re
from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ...data.cells import axis_role, is_time
from ...errors import InputError, choices
from .axes import likely_pairs
from .times import date_parts

_EPOCH = "seconds since 1970-01-01"
_NAME = re.compile(r"t|(x|res|sim|model)?_?time(s|_?values?)?|years?", re.IGNORECASE)
_DECLARED = 5  # the rank of a time that the field lists as its coordinate, which comes before the dimension's own


def with_named_times(field: xr.DataArray, holder: xr.Dataset, name: str, where: str) -> xr.DataArray:
    """The field with the times that the user names: a variable, or a dimension whose steps are just counted."""
    if name not in holder.variables and name not in field.dims:
        raise InputError(f"{where} has no `time_variable` '{name}'. {choices(name, [*holder.variables, *field.dims])}")
    times = _as_times(holder[name].variable)
    if times is None or times.ndim != 1 or times.dims[0] not in field.dims or axis_role(name, times):
        raise InputError(f"{where}: '{name}' holds no times along one of {field.dims}. Check `time_variable`.")
    return _timed(field, times)


def with_own_times(field: xr.DataArray, holder: xr.Dataset, stacks: Collection[Hashable]) -> xr.DataArray:
    """The field with the times that its file gives it. The dimensions in `stacks` are those of runs."""
    dims = [dim for dim in field.dims if is_time(dim, field.coords)]
    others = [dim for dim in field.dims if dim not in stacks]
    if not dims and len(others) > 1:
        placing = [name for name, item in holder.variables.items() if axis_role(name, item)]
        placing += [name for pair in likely_pairs(holder) for name in pair]
        dims = [dim for dim in others if not any(holder[name].dims == (dim,) for name in placing)]
    for dim in dims:
        along = {str(name): item for name, item in holder.variables.items() if item.dims == (dim,)}
        ranks = {name: _rank(name, item, field) for name, item in along.items() if name != dim}
        known = is_time(dim, field.coords)
        for name in sorted(filter(ranks.__getitem__, ranks), key=ranks.__getitem__, reverse=True):
            if known and dim in field.coords and ranks[name] < _DECLARED and not _only_counts(field[dim]):
                break
            times = _as_times(along[name])
            if times is None or not (known or (ranks[name] > 1 and _goes_on(times.values))):
                continue
            same = dim in field.coords and field[dim].variable.equals(times)
            return field if known and same else _timed(field, times)
    return field


def _rank(name: str, item: xr.Variable, field: xr.DataArray) -> int:
    """How surely a variable holds the field's times, from 0 for not at all."""
    standard = item.attrs.get("standard_name", "time")
    if standard != "time":  # such as forecast_reference_time
        return 0
    listed = field.encoding.get("coordinates", field.attrs.get("coordinates"))
    own = name in (field.coords if listed is None else str(listed).split())
    if "standard_name" in item.attrs or item.attrs.get("axis") == "T":
        return _DECLARED if own else 4
    if item.dtype.kind == "M" or " since " in str(item.attrs.get("units", "")):
        return 3
    if item.dtype.kind in "SUO" or name.lower() == "time":
        return 2
    return 1 if _NAME.fullmatch(name) else 0


def _goes_on(times: np.ndarray) -> bool:
    return len(times) == 1 or bool((times[1:] >= times[:-1]).all() and times[-1] > times[0])


def _only_counts(axis: xr.DataArray) -> bool:
    return axis.dtype.kind in "iu" and not axis.attrs and bool((np.diff(axis.values) == 1).all())


def _as_times(item: xr.Variable) -> xr.Variable | None:
    """Numbers and dates as they are, and written dates as numbers. None for any other text."""
    if item.dtype.kind not in "SUO" or not item.ndim or hasattr(item.values.flat[0], "calendar"):
        return item.to_base_variable()
    texts = [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in item.values.flat]
    parts: list[Any] = [date_parts(text) or () for text in texts]
    if item.ndim != 1 or min(map(len, parts)) < 3:
        return None
    for calendar in ("proleptic_gregorian", "360_day"):  # between them, they have every model's dates
        with suppress(ValueError, OverflowError):
            dates = [cftime.datetime(*date, calendar=calendar) for date in parts]  # type: ignore[misc]
            seconds = np.asarray(cftime.date2num(dates, _EPOCH, calendar), float)
            return xr.Variable(item.dims, seconds, {"units": _EPOCH, "calendar": calendar})
    return None


def _timed(field: xr.DataArray, times: xr.Variable) -> xr.DataArray:
    return field.assign_coords({times.dims[0]: (times.dims, times.values, times.attrs | {"axis": "T"})})
