"""Matching an observed map's times with the runs'."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...data.cells import Cells, is_time
from ...errors import InputError, listing
from ..maps.grids import without_time
from ..maps.times import CALENDAR_YEAR, at_time, find_times, match_times, span, time_dim
from ..options import MapOptions
from ..refusals import Fixable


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


def _at_step(item: xr.DataArray, step: int, field: xr.DataArray, where: str) -> xr.DataArray:
    dim = time_dim(item)
    if dim is None or item.sizes[dim] == 1:
        return without_time(item)
    if item.sizes[dim] != field.sizes.get(time_dim(field)):
        raise InputError(
            f"{where} and its '{item.name}' have different times. Give '{item.name}' the same times, or a single one."
        )
    own = time_dim(field)
    if dim in item.coords and own in field.coords:
        step = match_times(item[dim], field[own][step : step + 1], where)[0]
    return item.isel({dim: step}, drop=True)
