"""The areas of cells on the ground. A map's plane stretches them: web Mercator threefold at 55 degrees."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import QhullError

from ...data.cells import EARTH_RADIUS_KM, Cells, only_counts
from ...data.units import unit_factor
from ...errors import InputError, listing, note
from .layout import Geometry
from .projections import has_angles, mover, trusted_crs

AS_DRAWN = {"units": "km2", "measured_on": "the map"}  # the attributes of areas that come from cells' corners
_STEP_KM = 0.1  # short enough for a projection to be linear, and long enough for its round-off
_WIDE_KM = 50  # across a wider cell the stretch changes, and is averaged over Gauss's four points
_POINTS_AT_ONCE = 2**18
_SMOOTH = 0.02  # if the stretch differs more between neighbours, the file's latitudes are too coarse to tell it


def with_areas(cells: Cells, where: str) -> Cells:
    """Cells with the coordinate `cell_area`, unless all have the area that their spacing says."""
    given = cells.coords.coords.get("cell_area")
    if given is not None and not (given.values > 0).all():
        note(f"{where}: its cell areas are not all positive, so they are worked out from its coordinates.")
        cells, given = replace(cells, coords=cells.coords.drop_vars("cell_area")), None
    is_drawn = given is not None and given.attrs == AS_DRAWN
    if given is not None and not is_drawn and unit_factor(given.attrs.get("units"), "km2", unknown=0):
        return cells
    geometry = Geometry.of(cells.blank(), where)
    bare = [dim for dim in cells.dims if dim not in cells.coords and dim != cells.time_dim]
    if geometry is None and bare and given is None:
        note(
            f"{where}: there are no coordinates along {listing(bare)}, so the cells are taken to be evenly spaced and "
            "of one size. Name `x_variable` and `y_variable`, or a `time_variable`, or give a file that has the "
            "coordinates as `grid`."
        )
    if geometry is None or (not geometry.spherical and all(map(only_counts, geometry.pair))):
        return cells
    stated = None if given is None else given.variable.set_dims(geometry.sizes).values.ravel()
    try:
        drawn = stated if is_drawn and stated is not None else geometry.areas()
    except (InputError, QhullError, ValueError):  # points on a line have no areas
        return cells
    if not (drawn > 0).any():
        return cells
    shrinkage = _shrinkage(geometry)
    areas = np.where(drawn > 0, drawn, drawn[drawn > 0].min()) * shrinkage
    if stated is not None and not is_drawn:  # with no unit: m², km², or else shares
        factor = areas.sum() / stated.sum()
        areas = stated * next((usual for usual in (1e-6, 1) if 0.7 < factor / usual < 1.4), factor)
    elif given is None and geometry.is_mesh:
        note(f"{where} states no cell areas, so they are worked out from the mesh's points.")
    elif given is None and not geometry.spherical and np.allclose(areas, drawn[0], rtol=1e-4, atol=0):
        return cells
    about = {"units": "km2", "long_name": "cell area on the ground"}
    coordinate = xr.Variable(tuple(geometry.sizes), areas.reshape(*geometry.sizes.values()), about)
    return replace(cells, coords=cells.coords.assign_coords(cell_area=coordinate))


def _shrinkage(geometry: Geometry) -> np.ndarray:
    """Each cell's area on the ellipsoid (p,) over that in the map's plane, or on a sphere."""
    ratio = np.ones(geometry.size)
    if geometry.spherical:
        earth = pyproj.Geod(ellps="WGS84")
        sine = np.sin(np.radians(geometry.centres()[1].ravel()))
        ratio = (earth.b / 1e3 / EARTH_RADIUS_KM / (1 - earth.es * sine**2)) ** 2
    elif crs := trusted_crs(geometry):
        spots = [geometry.points]
        if geometry.spacing > _WIDE_KM and not geometry.is_mesh:
            across, along = geometry.sides / np.sqrt(12)
            spots = [geometry.points + one + other for one in (across, -across) for other in (along, -along)]
        batches = np.array_split(np.concatenate(spots), geometry.size // _POINTS_AT_ONCE + 1)
        ratio = np.concatenate([_shrinkage_at(batch, crs) for batch in batches]).reshape(len(spots), -1).mean(axis=0)
    elif has_angles(geometry) and not geometry.is_mesh:
        by_angles = geometry.by_angles()
        found = (by_angles.areas() * _shrinkage(by_angles) / geometry.areas()).reshape(*geometry.sizes.values())
        if all(np.abs(np.diff(found, axis=axis)).max() < _SMOOTH * found.mean() for axis in (0, 1)):
            ratio = found.ravel()
    return np.where(ratio > 0, ratio, 1)  # a cell with no coordinates, or off the globe


def _shrinkage_at(points: np.ndarray, crs: Any) -> np.ndarray:
    """At points (n, 2) in km. PROJ's own scale factors take web Mercator's Earth for a sphere."""
    move = mover(crs, crs.geodetic_crs)
    degrees = np.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)
    start, *ends = (np.multiply(move(*(points + step).T), degrees) for step in (0, *(_STEP_KM * np.eye(2))))
    (east, _, width), (north, _, height) = (crs.get_geod().inv(*start, *end) for end in ends)
    return width * height * np.abs(np.sin(np.radians(east - north))) / (1e3 * _STEP_KM) ** 2
