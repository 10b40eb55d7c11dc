"""Matching two maps that lie on the same cells. Axes may be renamed, transposed or reversed, but not moved."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import Cells, axis_role, km_per_unit
from ...errors import InputError
from ..geometry.layout import Geometry, round_off
from .fields import loaded, squeezed
from .times import labels, span, time_dim


class OtherCells(InputError):
    """A map does not lie on the cells that it was to match."""


def aligned(
    field: xr.DataArray, wanted: xr.DataArray, where: str, other: str = "the runs", *, stack: str | None = None
) -> xr.DataArray:
    """The field, still lazy, with the dimension names and directions of `wanted`. Its order is its own.

    `stack` is a dimension of the field that `wanted` lacks, and that is left as it is.
    """
    whole = field
    if stack:
        field = field.isel({stack: 0}, drop=True)
    names = _dimension_names(field, wanted)
    own_time, time = time_dim(field), time_dim(wanted)
    if time and field.sizes.get(own_time, 1) < wanted.sizes[time]:
        has = span(field[own_time]) if own_time else "it has one time"
        raise OtherCells(f"{where} ends early: {has}, but there are {wanted.sizes[time]} in {other}.")
    if {names[dim]: size for dim, size in field.sizes.items()} != dict(wanted.sizes):
        raise OtherCells(
            f"{where} has the dimensions {dict(field.sizes)}, but those of {other} are {dict(wanted.sizes)}."
        )
    flips = {}
    for own, dim in names.items():
        if own in field.coords and dim in wanted.coords:
            flips[own] = _order(field[own], wanted[dim], where, other)
    _check_points(field.isel(flips), wanted, names, where, other)
    bare = whole.variable.isel(flips)
    bare.dims = tuple(names.get(dim, dim) for dim in whole.dims)
    return xr.DataArray(bare)


def without_time(field: xr.DataArray) -> xr.DataArray:
    """The first map of a series."""
    dim = time_dim(field)
    return field.isel({dim: 0}, drop=True) if dim else field


def at_all_times(field: xr.DataArray, cells: Cells, where: str) -> np.ndarray:
    """The values (p,) of one map on the runs' cells, repeated along their time."""
    field = aligned(squeezed(without_time(field)), without_time(cells.blank()), where)
    return loaded(field, cells.sizes, {}, where).ravel()


def _dimension_names(field: xr.DataArray, wanted: xr.DataArray) -> dict[Hashable, Hashable]:
    """What `wanted` calls each of the field's dimensions."""

    def roles(item: xr.DataArray) -> dict[Hashable, str | None]:
        found = {dim: axis_role(dim, item[dim]) if dim in item.coords else None for dim in item.dims}
        geometry = Geometry.of(item, "")
        time = time_dim(item)
        if geometry and len(geometry.sizes) == 1:
            found |= dict.fromkeys(geometry.sizes, "mesh")
        return found | ({time: "time"} if time else {})

    by_role = {role: dim for dim, role in roles(wanted).items() if role}
    names = {dim: by_role.get(role or "", dim) for dim, role in roles(field).items()}
    return names if len(set(names.values())) == len(names) else {dim: dim for dim in field.dims}


def _order(own: xr.DataArray, axis: xr.DataArray, where: str, other: str) -> slice | np.ndarray:
    """The positions along a field's own axis that put it in the order of another."""
    try:
        return slice(None, None, -1 if _is_reversed(own, axis, where, other) else 1)
    except OtherCells:
        if axis_role(own.name, own) != "lon" or axis_role(axis.name, axis) != "lon":
            raise
        # The same longitudes may be counted from another meridian.
        slack = round_off(np.sort(axis.values % 360)) + 1e-7 * 360
        given, wanted = ((item.values.astype(float) - float(axis[0]) + 2 * slack) % 360 for item in (own, axis))
        order = given.argsort()[wanted.argsort().argsort()]
        if np.abs(given[order] - wanted).max() > slack:
            raise
        return order


def _is_reversed(own: xr.DataArray, axis: xr.DataArray, where: str, other: str) -> bool:
    given, wanted = own.values, axis.values
    if time_dim(axis) and (own.dtype.kind, own.attrs.get("units")) != (axis.dtype.kind, axis.attrs.get("units")):
        given, wanted = np.array(labels(own)), np.array(labels(axis))
    if given.dtype.kind in "fiu" and wanted.dtype.kind in "fiu":
        lengths = km_per_unit(own), km_per_unit(axis)
        # An axis without units is in the other's, or in metres.
        scales = {(lengths[0] or 1e-3) / (lengths[1] or 1e-3)} | (set() if all(lengths) else {1.0})
        slack = round_off(wanted)
        matches = [
            any(np.abs(given[::step].astype(float) * scale - wanted).max() <= slack for scale in scales)
            for step in (1, -1)
        ]
    else:
        matches = [given[::step].tolist() == wanted.tolist() for step in (1, -1)]
    if not any(matches):
        raise OtherCells(
            f"{where}: its '{own.name}' runs from {given[0]} to {given[-1]}, but that of {other} from "
            f"{wanted[0]} to {wanted[-1]}. Put them on one grid."
        )
    return not matches[0]


def _check_points(field: xr.DataArray, wanted: xr.DataArray, names: dict[Any, Any], where: str, other: str) -> None:
    """Compare 2-D coordinates and mesh points, and refuse a square map that has nothing to compare."""
    own, theirs = Geometry.of(field, where), Geometry.of(wanted, other)
    if theirs is None:
        return
    if own is None:
        sides = list(theirs.sizes.values())
        if len(sides) == 2 and sides[0] == sides[1] and not all(dim in field.coords for dim in field.dims):
            raise InputError(
                f"{where} is square and has no coordinates, so it could be flipped or transposed. Give it "
                'coordinates, or a `grid`: a file that has them, or "runs" if it is stored exactly as they are.'
            )
        return
    if own.rectilinear and theirs.rectilinear and all(dim in field.coords for dim in own.sizes):
        return
    if own.spherical != theirs.spherical:
        if not (own.angles and theirs.angles):
            raise OtherCells(f"{where} and {other} have different kinds of coordinates. Put them on one grid.")
        own, theirs = own.by_angles(), theirs.by_angles()
    some = theirs.thinned(500)
    points = own.embed(*own.centres({dim: some[names[dim]] for dim in own.sizes}))
    order = [[names[dim] for dim in own.sizes].index(dim) for dim in theirs.sizes]
    expected = theirs.embed(*theirs.centres(some))
    apart = np.nanmax(np.linalg.norm(points.transpose(*order, -1) - expected, axis=-1), initial=0)
    if apart > max(1e-3 * theirs.spacing, 4e-7 * np.nanmax(np.abs(expected))):
        raise OtherCells(f"{where}: its cells lie up to {apart:.3g} km from those of {other}. Put them on one grid.")
