"""Points in any projection, and the cells that they lie in."""

from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ..geometry.layout import Geometry
from ..geometry.projections import find_route, is_geographic
from ..options import MapOptions
from .axes import in_same_foot
from .fields import Sources


def geometry_of(wanted: xr.DataArray, where: str) -> Geometry:
    geometry = Geometry.of(wanted, "The ensemble")
    if geometry is None:
        raise InputError(
            f"The runs have no coordinates, so {where} cannot be placed. Set the ensemble's `grid` to a file that has "
            "their coordinates."
        )
    return geometry


def points_at(
    first: np.ndarray,
    second: np.ndarray,
    runs: Geometry,
    options: MapOptions,
    where: str,
    angles: bool = False,
    units: str | None = None,
) -> Geometry:
    """From x and y (m,) in any `units`, or with `angles` from degrees. With no `crs` they are as the runs' own."""
    crs = None if options.crs == "runs" else options.crs
    stated = bool(crs or options.axis_units)
    if angles or (runs.spherical and not stated and not units):
        coords: dict[str, Any] = {"lon": ("point", first), "lat": ("point", second)}
        if options.axis_units == "degrees":
            options.use("axis_units")
        options = MapOptions(crs=options.use("crs") if crs and is_geographic(crs, where) else None)
    else:
        about = {"units": units or runs.pair[0].attrs.get("units", "m")} if units or not stated else {}
        coords = {"x": ("point", first, about), "y": ("point", second, about)}
        options = MapOptions(crs=options.use("crs"), axis_units=options.use("axis_units"), origin=options.use("origin"))
    with Sources(quiet=True) as sources:
        field = sources.field(xr.DataArray(np.zeros(len(first)), coords, "point"), None, options)
    geometry = Geometry.of(in_same_foot(field, xr.Dataset(coords={a.name: a.variable for a in runs.pair})), where)
    assert geometry is not None
    return geometry


def cells_holding(points: Geometry, runs: Geometry) -> np.ndarray:
    """For each point (m,), the runs' cell, or -1."""
    if not (points.projection or points.spherical or runs.spherical):
        return runs.nearest(points.points)
    runs, points, move = find_route(runs, points)
    centres = points.centres()
    return runs.nearest(runs.embed(*(move(*centres) if move else centres)))


def centres_beside(points: Geometry, runs: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The runs' cell centres (p,), in the coordinates in which the points give theirs."""
    move = None
    if points.projection or points.spherical or runs.spherical:
        _, runs, move = find_route(points, runs)
    centres = runs.centres()
    first, second = move(*centres) if move else centres
    if points.spherical:  # in the points' own turn of the globe
        west = points.centres()[0].min()
        first = west + (first - west) % 360
    return np.ravel(first), np.ravel(second)
