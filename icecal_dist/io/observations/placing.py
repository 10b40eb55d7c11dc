"""Putting one observed map on the study's cells, directly if it lies on them and else by area."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...errors import InputError, note
from ..geometry.layout import Geometry
from ..geometry.projections import Route, find_route
from ..geometry.regrid import area_means
from ..limits import within_limit
from ..maps.fields import loaded, stored_chunks
from ..maps.grids import OtherCells, aligned
from ..maps.presence import Cleaner, picked
from ..options import ObservationOptions
from ..refusals import Fixable

_LEAST_SEEN = 0.5  # the share of a cell that must be observed for the cell to count as observed
_ROUND_OFF = 1e-6


def placed(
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
    source = Geometry.of(field, where)
    target = Geometry.of(wanted, "The ensemble")
    route = None
    if source and target:
        route = Route(source, target) if options.crs == "runs" else find_route(source, target)
    items = {"values": field} | {
        name: aligned(item, field, f"The {name} of {where}", where).assign_coords(field.coords)
        for name, item in companions.items()
    }
    if route is None and options.grid != "runs":
        _check_unplaced(field, wanted, bool(source), bool(target), where)
    if route is None or route.move is None:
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
    unused = clean.is_gap(raw["error"]) | np.isnan(values) | ((values == 0) & (not clean.signed))
    errors = np.where(unused, 0, raw["error"]) * clean.factor
    bad = (errors < 0) | (errors > 1e30)
    if bad.any():
        raise InputError(f"The error of {where} holds {errors[bad][0]:g}. If that is a fill value, name it in `fill`.")
    return values, errors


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
        return layers + [np.asarray(errors)] * ("error" in items)

    count = 3 + ("error" in items)
    seen, present, *sums = area_means(route, read, count, used, stored_chunks(items["values"]))
    if not clean.cells:
        raise InputError(
            f"{where} lies outside the runs: it spans {route.source.box()}, and they span {route.target.box()}. "
            "Check its `axis_units` and `crs`."
        )
    observed = used & (seen >= _LEAST_SEEN - _ROUND_OFF)
    is_present = present > (options.min_fraction + _ROUND_OFF) * seen
    # The mean is over the covered part alone, so a cliff leaves no thin fringe.
    means = np.full((2, len(used)), np.nan, np.float32)
    means[: len(sums)] = np.where(observed, is_present * np.array(sums) / np.maximum(present, 1e-30), np.nan)
    if 2 * observed.sum() < used.sum() and clean.gaps == 0 and "coverage" not in items:
        note(f"{where} covers only {observed.sum():,} of the runs' {used.sum():,} cells. The rest are not observed.")
    return means
