"""Whether two maps share a projection, and the way from one to the other when they do not."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyproj
from scipy.spatial import KDTree

from ...data.cells import km_per_unit, on_sphere
from ...data.units import unit_factor
from ...errors import InputError, note
from ...storage.datasets import plain
from .layout import Geometry

GIVEN = "given_crs"  # the attribute that holds a user's `crs`
# Attributes that state a whole projection, in any letter case. The first that can be read is taken.
TEXT_KEYS = (
    *(GIVEN, "crs_wkt", "spatial_ref", "proj4text", "proj4_params", "proj4", "proj", "epsg_code", "epsg"),
    *("srid", "wkt", "esri_pe_string", "proj_params", "proj4string", "crs"),
)
_ROTATED = re.compile("rotated_lat|ob_tran|pole rotation", re.IGNORECASE)
_EQUATOR_METRES = 4e7
Move = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Route(NamedTuple):
    """Two maps' geometries, and what turns the target's coordinates into the source's: None if nothing."""

    source: Geometry
    target: Geometry
    move: Move | None = None


def stated_crs(stated: dict[str, Any]) -> Any:
    """That of a grid mapping's attributes, or None if they cannot be read."""
    return _parse(json.dumps(plain(stated), sort_keys=True))


def is_geographic(crs: str, where: str) -> bool:
    """Whether a user's `crs` is in degrees. One that cannot be read is an error."""
    parsed = stated_crs({GIVEN: crs})
    if parsed is None:
        raise InputError(
            f"{where}: crs='{crs}' is not a projection that can be read. Give a code such as 'EPSG:3031', PROJ text or "
            "WKT."
        )
    return bool(parsed.is_geographic)


def axis_units_of(stated: dict[str, Any]) -> str | None:
    """The units of a projection's x and y. None for metres, and if it cannot be read."""
    crs = stated_crs(stated)
    if crs is None or not crs.axis_info:
        return None
    if crs.is_geographic:
        return "degrees"
    metres, name = crs.axis_info[0].unit_conversion_factor, str(crs.axis_info[0].unit_name)
    if metres == 1:
        return None
    return name if np.isclose(unit_factor(name, "m"), metres, rtol=1e-9) else f"{metres!r} m"


def unrotating(stated: dict[str, Any], where: str) -> Move | None:
    """From degrees about a rotated pole to true ones. None for any other projection."""
    text = json.dumps(plain(stated), sort_keys=True)
    if not _ROTATED.search(text):
        return None
    crs = _parse(text)
    if crs is None or crs.source_crs is None:
        raise InputError(f"{where}: its rotated pole cannot be read. Correct its grid mapping, or set `crs`.")
    return pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform


def check_same_projection(own: Geometry | None, others: Geometry | None) -> None:
    """Refuse a run whose x and y mean other places than the other runs' do."""
    if own is None or others is None or own.spherical or others.spherical:
        return
    stated = [plain(side.projection) for side in (own, others)]
    if all(stated) and stated[0] != stated[1] and find_route(own, others).move:
        raise InputError(
            f"{own.where} has a different projection from the other runs. Put them on one grid, or set `crs`."
        )
    if not all(stated) and has_angles(own) and has_angles(others) and not _angles_agree(own, others):
        raise InputError(
            f"{own.where} has different latitudes and longitudes from the other runs. Put them on one grid."
        )


def find_route(source: Geometry, target: Geometry) -> Route:
    """How an observation's cells (the source) relate to the runs' (the target)."""
    source_crs, target_crs = trusted_crs(source), trusted_crs(target)
    if source.spherical == target.spherical:
        if source_crs and target_crs:
            move = mover(target_crs, source_crs)
            centres = target.centres(target.thinned())
            moved = np.linalg.norm(target.embed(*move(*centres)) - target.embed(*centres), axis=-1)
            is_same = (moved[np.isfinite(np.add(*centres))] < 1e-3 * target.spacing).all()
            return Route(source, target, None if is_same else move)
        if _share_a_plane(source, target, source_crs, target_crs):
            return Route(source, target)
    # What is left goes by way of latitude and longitude.
    for side, crs in ((source, source_crs), (target, target_crs)):
        if not crs and not side.angles:
            raise InputError(
                f"{side.where} has x and y with no usable projection, and the other map is placed by latitude "
                "and longitude. Give it a `crs`, such as 'EPSG:3031'."
            )
    return Route(
        source if source_crs else source.by_angles(),
        target if target_crs else target.by_angles(),
        mover(target_crs, source_crs) if source_crs or target_crs else None,
    )


def _share_a_plane(source: Geometry, target: Geometry, source_crs: Any, target_crs: Any) -> bool:
    """Whether x and y mean the same in two maps, of which one at least has no usable projection."""
    unknown, crs = (target, source_crs) if source_crs else (source, target_crs)
    if crs and has_angles(unknown):
        return _misplaced(unknown, crs) is None
    if has_angles(source) and has_angles(target):
        return _angles_agree(source, target)
    same_axes = source.size == target.size and np.isclose(source.extent, target.extent)
    if crs and not same_axes:
        note(
            f"{unknown.where} has no usable projection, so it is taken to have that of the other map. If it does not, "
            "set its `crs`."
        )
    return True


def has_angles(geometry: Geometry) -> bool:
    """Planar meshes often carry latitudes that are all zero."""
    if geometry.angles is None:
        return False
    latitude = geometry.centres(geometry.thinned(), angles=True)[1]
    return len(np.unique(latitude[np.abs(latitude) <= 90])) > 1


def _slack(geometry: Geometry) -> float:
    """How far, in km, a map's latitudes may be from its x and y: datums differ, and some are whole degrees."""
    whole_degrees = geometry.angles is not None and geometry.angles[1].dtype.kind in "iu"
    return max(1.5 * geometry.spacing, 0.005 * geometry.extent, 170.0 if whole_degrees else 0.5)


def _angles_agree(source: Geometry, target: Geometry) -> bool:
    """Whether cells that are neighbours by x and y are as far apart by latitude and longitude."""
    planes, spheres = [], []
    for side in (source, target):
        some = side.thinned(40)
        plane = side.embed(*side.centres(some))
        sphere = on_sphere(*side.centres(some, angles=True))
        known = np.isfinite(plane.sum(-1) + sphere.sum(-1))
        planes.append(plane[known])
        spheres.append(sphere[known])
    in_plane, nearest = KDTree(planes[0]).query(planes[1])
    apart = np.abs(np.linalg.norm(spheres[0][nearest] - spheres[1], axis=1) - in_plane)
    return bool(np.median(apart - 0.1 * in_plane) <= max(_slack(source), _slack(target)))


def _misplaced(geometry: Geometry, crs: Any) -> float | None:
    """How far, in km, a projection puts a map from its own latitudes; None if they agree."""
    some = geometry.thinned()
    own = on_sphere(*geometry.centres(some, angles=True))
    with np.errstate(invalid="ignore"):
        apart = np.linalg.norm(on_sphere(*mover(crs, None)(*geometry.centres(some))) - own, axis=-1)
    typical = float(np.median(np.nan_to_num(apart[np.isfinite(own).all(axis=-1)], nan=1e4)))
    return typical if typical > _slack(geometry) else None


def trusted_crs(geometry: Geometry) -> Any:
    """The projection of a map's x and y, unless the map itself contradicts it. A user's own is obeyed.

    Longitudes and latitudes are on the datum that they state, or else on WGS 84.
    """
    stated = geometry.projection
    if geometry.spherical:
        crs = stated_crs(stated) if stated else None
        return crs if crs and crs.is_geographic and not _ROTATED.search(crs.to_wkt()) else stated_crs({GIVEN: 4326})
    if not stated:
        return None
    crs = stated_crs(stated | _false_origin(geometry))
    if crs is None or not crs.is_projected:
        fault = "cannot be read as one"
    elif GIVEN in stated:
        return crs
    elif has_angles(geometry):
        distance = _misplaced(geometry, crs)
        if distance is None:
            return crs
        fault = f"contradicts the file's own latitudes and longitudes, by about {distance:,.0f} km"
    elif _is_impossible(stated):
        fault = "is polar, but its origin is not the pole of its standard parallel"
    else:
        return crs
    note(f"{geometry.where}: its projection {fault}, so it is not used. To state the right one, set `crs`.")
    return None


def _false_origin(geometry: Geometry) -> dict[str, float]:
    """The false easting and northing in metres, as pyproj reads them. CF gives them in the axes' units."""
    origin = {}
    for key, axis in zip(("false_easting", "false_northing"), geometry.pair, strict=True):
        with suppress(LookupError, TypeError, ValueError):
            origin[key] = float(np.ravel(geometry.projection[key])[0]) * (1e3 * (km_per_unit(axis) or 1e-3))
    # Some files with axes in km leave them in metres.
    return origin if all(abs(metres) < _EQUATOR_METRES for metres in origin.values()) else {}


def _is_impossible(stated: dict[str, Any]) -> bool:
    if stated.get("grid_mapping_name") != "polar_stereographic" or "crs_wkt" in stated:
        return False
    parallel = float(np.ravel(stated.get("standard_parallel", 0))[0])
    origin = float(np.ravel(stated.get("latitude_of_projection_origin", 90 if parallel >= 0 else -90))[0])
    return abs(origin) != 90 or origin * parallel < 0


@lru_cache(maxsize=32)
def _parse(attributes: str) -> Any:
    stated = json.loads(attributes)
    texts = {key.lower(): value for key, value in stated.items()}
    readers: list[Any] = [(pyproj.CRS.from_user_input, _code(texts[key])) for key in TEXT_KEYS if key in texts]
    readers.append((pyproj.CRS.from_cf, stated))
    for read, given in readers:
        with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            return read(given)
    return None


def _code(value: Any) -> Any:
    """An EPSG number as pyproj takes it, though it was stored as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def mover(start: Any, end: Any) -> Move:
    """From one projection's x and y in km to another's. None stands for longitude and latitude on WGS 84."""
    transformer = pyproj.Transformer.from_crs(start or "EPSG:4326", end or "EPSG:4326", always_xy=True)
    before, after = (
        1e3 / crs.axis_info[0].unit_conversion_factor if crs and crs.is_projected else 1.0 for crs in (start, end)
    )

    def move(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = transformer.transform(first * before, second * before)
        return first / after, second / after

    return move
