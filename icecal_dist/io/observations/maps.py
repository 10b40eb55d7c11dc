"""Putting an observed map on the study's cells, directly if it lies on them and else by area."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import Cells
from ...data.responses import SignedMap
from ...data.units import is_stated
from ...errors import InputError, note
from ..geometry.layout import Geometry
from ..geometry.projections import Route, find_route
from ..geometry.regrid import area_means
from ..ingest.members import RUN_DIMS, Stacks
from ..limits import within_limit
from ..maps.axes import in_same_foot
from ..maps.fields import Sources, loaded, refuse_codes, squeezed, stored_chunks
from ..maps.files import describe
from ..maps.grids import OtherCells, aligned, without_time
from ..maps.masks import mask_field, picked
from ..maps.presence import Cleaner, ValueScale
from ..options import ObservationOptions, is_number, refuse_unused
from ..refusals import Fixable
from ..tables.ids import ID_NAMES, find_ids
from .bounds import depths_of_map
from .sources import own_field
from .times import maps_by_time
from .values import CleanValues, clean_values, error_factor

_LEAST_SEEN = 0.5  # the share of a cell that must be observed for the cell to count as observed
_ROUND_OFF = 1e-6


def read_map(options: ObservationOptions, of: str, cells: Cells, where: str) -> tuple[CleanValues, dict[Any, Any]]:
    """On the cells (p,), with the attributes of its field."""
    scale = ValueScale.of(cells)
    terrain = read_terrain(options, cells)
    if terrain is None:
        return _read(options, of, cells, scale, where)
    base = float(np.nanmin(terrain))
    heights, about = _read(options, of, cells, scale._replace(threshold=0, base=base), where)
    return depths_of_map(heights, terrain - base, cells), about


def read_terrain(options: ObservationOptions, cells: Cells) -> np.ndarray | None:
    """Its mean height (p,) in each cell, since that is the bed above which a simulator has its depth."""
    if options.terrain is None or not cells.response.has_absence:
        return None
    own = ObservationOptions(**dict(options.use("terrain"))).afresh()
    where = f"The terrain in {describe(own.source)}"
    one_map = replace(Cells.of(without_time(cells.blank())), response=SignedMap())
    heights = _read(own, "", one_map, ValueScale.of(one_map), where)[0].values
    refuse_unused([own], where)
    return cells.spread(one_map.to_maps(heights))


def _read(
    options: ObservationOptions, of: str, cells: Cells, scale: ValueScale, where: str
) -> tuple[CleanValues, dict[Any, Any]]:
    with Stacks() as sources:
        field = own_field(options, sources, of)
        if not (options.mask and options.data == "binary"):
            refuse_codes(field, options, where)
        items = {"values": _one_run(field, options, where)}
        items |= _companions(items["values"], options, sources, where)
        units = field.attrs.get("units", "")
        own = items["error"].attrs.get("units") if "error" in items else None
        if options.units and own and own == own_field(options.changed(units=None), sources, of).attrs.get("units"):
            own = units  # `units` corrects both

        def read(clean: Cleaner) -> tuple[np.ndarray, np.ndarray | None, None]:
            values, errors = _on_cells(items, cells, options, where, clean)
            if errors is not None and is_stated(own) and own != units:
                errors *= error_factor(str(own), scale.units or units, values, where) / clean.factor
            return values, errors, None

        return clean_values(read, units, scale, options, where, "source_run" in field.attrs), field.attrs


def _companions(
    field: xr.DataArray, options: ObservationOptions, sources: Sources, where: str
) -> dict[str, xr.DataArray]:
    found = {}
    for name in ("mask", "coverage"):
        mask = options.use(name)
        if mask and mask.given:
            found[name] = mask_field(mask, field, options.source, options, sources)
    error = options.use("error")
    if isinstance(error, str):
        found["error"] = sources.companion(None, error, options.source, options)
    elif isinstance(error, xr.DataArray):
        found["error"] = sources.companion(error, None, options.source, options)
    return {name: _one_run(item, options.afresh(), where) for name, item in found.items()}


def _one_run(field: xr.DataArray, options: ObservationOptions, where: str) -> xr.DataArray:
    stacks = [dim for dim in field.dims if str(dim).lower() in RUN_DIMS]
    if stacks and options.run is not None:
        field = field.isel({stacks[0]: find_ids([options.use("run")], list(field[stacks[0]].values), where)[0]})
    field = squeezed(field)
    if dim := next((dim for dim in field.dims if str(dim).lower() in ID_NAMES), None):
        raise InputError(f"{where} stacks {field.sizes[dim]} maps along '{dim}'. Pick one with `run`.")
    return field


def _on_cells(
    items: dict[str, xr.DataArray], cells: Cells, options: ObservationOptions, where: str, clean: Cleaner
) -> tuple[np.ndarray, np.ndarray | None]:
    """Values (p,), which are NaN at the times that the observation does not cover, and their errors."""
    wanted = without_time(cells.blank())
    both = np.full((2, *cells.shape), np.nan, np.float32)
    for position, maps in maps_by_time(items, cells, options, where):
        at = tuple(position if dim == cells.time_dim else slice(None) for dim in cells.dims)
        if options.use("grid") == "runs":
            maps = {name: _as_runs(item, wanted, where) for name, item in maps.items()}
        used = cells.used.reshape(cells.shape)[at].ravel()
        field = maps.pop("values")
        both[:, *at] = _placed(field, maps, wanted, used, clean, options, where).reshape(2, *wanted.shape)
    values, errors = both.reshape(2, -1)
    if is_number(options.error):
        errors[:] = options.error * clean.factor
    errors[np.isnan(values)] = 0
    return values, None if options.error is None else errors


def _as_runs(field: xr.DataArray, wanted: xr.DataArray, where: str) -> xr.DataArray:
    if field.shape != wanted.shape:
        raise InputError(f'{where} has the shape {field.shape}, but grid="runs" needs {wanted.shape}. Check `grid`.')
    bare = field.variable.copy(deep=False)
    bare.dims, bare.attrs = wanted.dims, wanted.attrs
    return xr.DataArray(bare).assign_coords(wanted.coords)


def _placed(
    field: xr.DataArray,
    companions: Mapping[str, xr.DataArray],
    wanted: xr.DataArray,
    used: np.ndarray,
    clean: Cleaner,
    options: ObservationOptions,
    where: str,
) -> np.ndarray:
    """Values and errors (2, p) on the cells of `wanted` that are `used` (p,), and NaN on the others.

    `companions` may hold a "mask", a "coverage" and an "error", each on the field's own cells.
    """
    within_limit("cells in an observation", field.size, where, "Crop it, or use a coarser version.")
    field, wanted = in_same_foot(field, wanted), in_same_foot(wanted, field)
    source = Geometry.of(field, where)
    target = Geometry.of(wanted, "The ensemble")
    route = None
    if source and target:
        route = Route(source, target) if options.crs == "runs" and options.use("crs") else find_route(source, target)
    items = {"values": field} | {
        name: aligned(in_same_foot(item, field), field, f"The {name} of {where}", where).assign_coords(field.coords)
        for name, item in companions.items()
    }
    if route is None and options.grid != "runs":
        _check_unplaced(field, wanted, bool(source), bool(target), where)
    # Maps that had to be related by their latitudes do not mean the same by x and y.
    if route is None or (route.move is None and route.source is source and route.target is target):
        try:
            items = {name: aligned(item, wanted, where) for name, item in items.items()}
        except OtherCells as error:
            if route is None:
                raise InputError(f"{error} To be regridded, both need x and y, or latitude and longitude.") from None
        else:
            both = np.full((2, wanted.size), np.nan, np.float32)
            raw = {name: loaded(item, wanted.sizes, {}, where).ravel()[used] for name, item in items.items()}
            both[0, used], both[1, used] = _cleaned(raw, clean, options, where)
            return both
    assert route is not None
    _check_axis_units(route)
    return _regridded(items, route, used, clean, options, where)


def _check_unplaced(field: xr.DataArray, wanted: xr.DataArray, own: bool, theirs: bool, where: str) -> None:
    """Without coordinates on both sides, nothing shows that two maps are the same way up."""
    if all(dim in field.coords and dim in wanted.coords for dim in field.dims) or "source_run" in field.attrs:
        return
    if own and not theirs and wanted.ndim == 2:
        raise InputError(
            f"The runs have no coordinates, so {where} could be flipped or transposed against them. Give the ensemble "
            'a `grid`, a file that has them, or set the observation\'s grid="runs" if it is stored exactly as they are.'
        )
    if not (theirs and field.ndim == 2 and len(set(field.shape)) == 1):
        note(f"{where} cannot be placed by coordinates, so its cells are taken to be in the order of the runs'.")


def _check_axis_units(route: Route) -> None:
    """Refuse axes without units that only make sense in km: they would be taken as metres."""
    source, target = route.source, route.target
    for side, other, key in ((source, target, "axis_units"), (target, source, "ensemble.axis_units")):
        if not side.has_units and 100 * side.extent < other.extent:
            raise Fixable(
                f"{side.where} has axes with no units, and as metres they span only {side.extent:.3g} km, against "
                f'the other map\'s {other.extent:,.0f} km. Set its axis_units to "km", "m" or "degrees".',
                {key: "km"},
            )


def _cleaned(
    raw: Mapping[str, np.ndarray], clean: Cleaner, options: ObservationOptions, where: str
) -> tuple[np.ndarray, np.ndarray | float]:
    keep, seen = (
        picked(raw[name], rule, f"The {name} of {where}") if rule and name in raw else None
        for name, rule in (("mask", options.mask), ("coverage", options.coverage))
    )
    values = clean(raw["values"], keep, seen)
    if "error" not in raw:
        return values, 0.0
    absent = (values == 0) & (not clean.signed)
    blank = np.isnan(values) | (absent & (raw["error"] < 0))
    return values, clean.errors(np.where(blank, np.nan, raw["error"]), where)


def _regridded(
    items: Mapping[str, xr.DataArray],
    route: Route,
    used: np.ndarray,
    clean: Cleaner,
    options: ObservationOptions,
    where: str,
) -> np.ndarray:
    def read(window: dict[str, slice], some: np.ndarray | None) -> list[np.ndarray]:
        raw = {name: loaded(item, route.source.sizes, window, where) for name, item in items.items()}
        if some is not None:
            raw = {name: part.ravel()[some] for name, part in raw.items()}
        values, errors = _cleaned(raw, clean, options, where)
        present = ~np.isnan(values) if clean.signed else values > 0
        layers = [~np.isnan(values), present, np.nan_to_num(values, copy=False)]
        if "error" not in items:
            return layers
        weights = ~np.isnan(errors) * (present + _ROUND_OFF)  # those of absent parts count where nothing is present
        return [*layers, weights * np.nan_to_num(errors), weights]

    count = 5 if "error" in items else 3
    seen, present, total, *errors = area_means(route, read, count, used, stored_chunks(items["values"]))
    if not clean.cells:
        raise InputError(
            f"{where} lies outside the runs: it spans {route.source.box()}, and they span {route.target.box()}. "
            "Check its `axis_units` and `crs`."
        )
    observed = used & (seen >= _LEAST_SEEN - _ROUND_OFF)
    share = 0 if clean.signed else options.use("min_fraction")
    is_present = present > (share + _ROUND_OFF) * seen
    # The mean is over the covered part alone, so a cliff leaves no thin fringe.
    means = np.full((2, len(used)), np.nan, np.float32)
    means[0] = np.where(observed, is_present * total / np.maximum(present, 1e-30), np.nan)
    if errors:
        np.divide(errors[0], errors[1], out=means[1], where=errors[1] > 0)
    if 2 * observed.sum() < used.sum() and clean.gaps == 0 and "coverage" not in items:
        note(
            f"{where} covers only {observed.sum():,} of the runs' {used.sum():,} cells. The rest count as not observed."
        )
    return means
