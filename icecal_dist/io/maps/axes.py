"""A field's x and y: which variables hold them, in what units and from what origin."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import Pair, axis_role, is_time, km_per_unit, plane_axes, sphere_axes
from ...data.units import is_stated, unit_factor
from ...errors import InputError, choices, listing
from ..geometry.projections import axis_units_of, unrotating
from ..limits import within_limit
from ..refusals import Fixable
from .mappings import projection_of

_PARTNERS = {
    "x": "y",
    "xc": "yc",
    "xcc": "ycc",
    "xz": "yz",
    "lon": "lat",
    "longitude": "latitude",
    "easting": "northing",
}
_OF_PLACES = re.compile(r"cell|node|coord|cent|point|vert|elem|face|mesh|grid|pos|lon|east")
_OF_OTHERS = re.compile(r"size|width|length|delta|step|disp|shift|vel|flux|slope|grad|norm|index")
_ORIGINS = (("xllcorner", "yllcorner"), ("x_origin", "y_origin"), ("xorigin", "yorigin"), ("origin_x", "origin_y"))
_NUMBER = int | float | np.number
_WIDEST_STEP = 3  # a step in longitude of so many times any other is the rest of the globe


def is_placed(field: xr.DataArray) -> bool:
    return bool(plane_axes(field.coords) or sphere_axes(field.coords))


def with_own_axes(field: xr.DataArray, holder: xr.Dataset) -> xr.DataArray:
    """Make coordinates of the variables that are known, by their attributes or names, to place the field's cells."""
    coords = {}
    for name, item in holder.variables.items():
        if name != field.name and name not in field.indexes and axis_role(name, item):
            steady = at_start(item, field, holder)
            if steady.ndim and set(steady.dims) <= set(field.dims):
                coords[name] = steady
    return field.assign_coords(coords)


def at_start(item: xr.Variable, field: xr.DataArray, holder: xr.Dataset) -> xr.Variable:
    return item.isel({dim: 0 for dim in item.dims if is_time(dim, field.coords) or is_time(dim, holder.coords)})


def named_pair(holder: xr.Dataset, names: Collection[str | None], where: str) -> Pair:
    """Two variables as x and y, or as longitude and latitude if that is what they say or are called."""
    for key, name in zip(("x_variable", "y_variable"), names, strict=True):
        if name is None:
            raise InputError(f"{where}: give both `x_variable` and `y_variable`, or neither.")
        if name not in holder.variables:
            raise InputError(f"{where} has no `{key}` '{name}'. {choices(name, holder.variables)}")
        if holder[name].dtype.kind not in "fiu" or not holder[name].ndim:
            raise InputError(f"{where}: '{name}' holds no coordinates. Check `{key}`.")
    x, y = (xr.DataArray(holder.variables[name].to_base_variable(), name=name) for name in names)
    in_degrees = str(x.attrs.get("units", "")).lower().startswith("deg")
    angles = in_degrees or axis_role(x.name, x) == "lon" or bool({"lon", "longitude"} & set(_words(x.name)))
    if angles:
        return _in_role(x, "lon", "longitude"), _in_role(y, "lat", "latitude")
    return _in_role(x, "x", "projection_x_coordinate"), _in_role(y, "y", "projection_y_coordinate")


def _in_role(axis: xr.DataArray, role: str, standard_name: str) -> xr.DataArray:
    return axis if axis_role(axis.name, axis) == role else axis.assign_attrs(standard_name=standard_name)


def with_pair(field: xr.DataArray, pair: Pair, holder: xr.Dataset, where: str) -> xr.DataArray:
    """The field placed by this pair, and by no other."""
    axes = {axis.name: at_start(axis.variable, field, holder) for axis in pair}
    if not all(set(axis.dims) <= set(field.dims) for axis in axes.values()):
        raise InputError(
            f"{where}: {listing(axes)} lie along {pair[0].dims}, but '{field.name}' along {field.dims}. Check "
            "`x_variable` and `y_variable`. If they are a mesh's nodes, name its `elements_variable` too."
        )
    x, y = axes.values()
    field = field.drop_vars([name for name, coord in field.coords.items() if name in axes or axis_role(name, coord)])
    if x.ndim == y.ndim == 1 and x.dims != y.dims:
        return field.assign_coords({axis.dims[0]: axis for axis in (x, y)})
    return field.assign_coords(axes)


def likely_pairs(holder: xr.Dataset) -> list[tuple[str, str]]:
    """The variables whose names and units suggest an x and a y, such as cell_X and cell_Y."""
    by_words = {_words(name): str(name) for name, item in holder.variables.items() if item.dtype.kind in "fiu"}
    pairs = []
    for words, name in by_words.items():
        partner = by_words.get(tuple(_PARTNERS.get(word, word) for word in words), name)
        if partner == name or not 0 < holder[name].ndim < 3 or _OF_OTHERS.search(name.lower()):
            continue
        units = str(holder[name].attrs.get("units", "")).lower()
        if units:
            fitting = units.startswith("deg") or km_per_unit(holder[name]) is not None
        else:
            fitting = _OF_PLACES.search(name.lower()) is not None
        if fitting:
            pairs.append((name, partner))
    return pairs


def guessed_pair(field: xr.DataArray, holder: xr.Dataset, others: Collection[Hashable], where: str) -> list[str]:
    """The one likely pair that lies on the field's cells, if any. `others` are the dimensions of runs."""
    cells = {dim for dim in field.dims if dim not in others and not is_time(dim, field.coords)}
    pairs = [
        pair
        for pair in likely_pairs(holder)
        if field.name not in pair and {*holder[pair[0]].dims, *holder[pair[1]].dims} <= cells
    ]
    if len(pairs) > 1:
        raise Fixable(
            f"{where} does not declare where its cells are. Name `x_variable` and `y_variable`, from among "
            f"{listing(' and '.join(pair) for pair in pairs)}.",
            {"x_variable": pairs[0][0], "y_variable": pairs[0][1]},
        )
    return list(pairs[0]) if pairs else []


def _words(name: object) -> tuple[str, ...]:
    return tuple(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[\W_]+", " ", str(name)).lower().split())


def implied_units(field: xr.DataArray) -> str | None:
    """The units that the projection gives to x and y which state none, unless they are the usual metres."""
    pair = plane_axes(field.coords)
    stated = projection_of(field)
    if not pair or not stated or any(axis.attrs.get("units") for axis in pair):
        return None
    units = axis_units_of(stated)
    if units == "degrees" and (sphere_axes(field.coords) or np.nanmax(np.abs(pair[1].values)) > 90):
        return None
    return units


def in_units(pair: Pair, units: str) -> Pair:
    names = ("degrees_east", "degrees_north") if units == "degrees" else (units, units)
    return pair[0].assign_attrs(units=names[0]), pair[1].assign_attrs(units=names[1])


def with_units(field: xr.DataArray, units: str | None) -> xr.DataArray:
    pair = plane_axes(field.coords)
    if not units or not pair:
        return field
    return field.assign_coords({axis.name: axis.variable for axis in in_units(pair, units)})


def in_same_foot(field: xr.DataArray, other: Any) -> xr.DataArray:
    """Axes in plain "ft" take the kind of foot of their projection, or else of another map's projection or axes."""
    pair, theirs = plane_axes(field.coords), plane_axes(other.coords)
    if not pair or str(pair[0].attrs.get("units")).lower() not in ("ft", "foot", "feet"):
        return field
    stated = projection_of(field) or projection_of(other)
    units = axis_units_of(stated) if stated else theirs and theirs[0].attrs.get("units")
    return with_units(field, units) if np.isclose(unit_factor(units, "ft", unknown=0), 1, rtol=1e-4) else field


def refuse_unknown_units(field: xr.DataArray, where: str) -> None:
    for axis in plane_axes(field.coords) or ():
        units = axis.attrs.get("units")
        if is_stated(units) and str(units) != "1" and not km_per_unit(axis):
            raise InputError(
                f"{where}: '{axis.name}' is in '{units}', which is not a known unit of length. Set `axis_units`, such "
                'as "m" or "km".'
            )


def stated_origin(field: xr.DataArray, attrs: dict[Any, Any], where: str) -> tuple[float, float] | None:
    """An origin in the file's attributes that its x and y count from. Some files only repeat their corner there."""
    lower = {str(key).lower(): value for key, value in attrs.items()}
    keys = next((keys for keys in _ORIGINS if all(isinstance(lower.get(key), _NUMBER) for key in keys)), None)
    pair = plane_axes(field.coords)
    if keys is None or pair is None:
        return None
    origin = float(lower[keys[0]]), float(lower[keys[1]])
    low = np.array([np.nanmin(axis.values) for axis in pair], float)
    high = np.array([np.nanmax(axis.values) for axis in pair], float)
    from_zero = np.linalg.norm(low)
    from_origin = np.linalg.norm(low - origin)
    if not np.isfinite(origin).all() or from_origin <= from_zero:
        return None
    if from_origin <= np.linalg.norm(high - low):
        raise Fixable(
            f"{where} has the attributes {listing(keys)}, and its x and y may or may not be measured from that origin. "
            f"Set origin=[{origin[0]!r}, {origin[1]!r}] if they are, or else origin=[0, 0].",
            {"origin": list(origin)},
        )
    return origin


def with_origin(field: xr.DataArray, origin: tuple[float, float], where: str) -> xr.DataArray:
    pair = plane_axes(field.coords) or sphere_axes(field.coords)
    if pair is None:
        raise InputError(f"{where} has no x and y to add its `origin` to. Name `x_variable` and `y_variable`.")
    moved = zip(pair, origin, strict=True)
    return field.assign_coords({a.name: (a.dims, a.values.astype(float) + by, a.attrs) for a, by in moved if by})


def unrotated(field: xr.DataArray, where: str) -> xr.DataArray:
    """A grid about a rotated pole, with its true longitudes and latitudes."""
    move = unrotating(projection_of(field), where)
    if move is None:
        return field
    axes = {_rotated_role(dim, field[dim]): field[dim] for dim in field.dims if dim in field.coords}
    if "x" not in axes or "y" not in axes:
        return field
    x = axes["x"].assign_attrs(standard_name="grid_longitude").variable
    y = axes["y"].assign_attrs(standard_name="grid_latitude").variable
    field = field.assign_coords({x.dims[0]: x, y.dims[0]: y})
    if sphere_axes(field.coords):
        return field
    within_limit("cells off a regular grid", x.size * y.size, where, "Crop it, or use a coarser version.")
    longitude, latitude = move(*np.meshgrid(x.values.astype(float), y.values.astype(float)))
    dims = (*y.dims, *x.dims)
    prefix = "true_" if {"lon", "lat"} & set(field.coords) else ""
    east = (dims, longitude, {"units": "degrees_east"})
    north = (dims, latitude, {"units": "degrees_north"})
    return field.assign_coords({f"{prefix}lon": east, f"{prefix}lat": north})


def _rotated_role(dim: Hashable, axis: xr.DataArray) -> str | None:
    text = f"{axis.attrs.get('standard_name', '')} {dim} {axis.attrs.get('axis', '')}".lower()
    if "lon" in text or "x" in text.split():
        return "x"
    return "y" if "lat" in text or "y" in text.split() else None


def joined_at_seam(field: xr.DataArray) -> xr.DataArray:
    """A region that was cut from a global grid in two pieces, as 0 to 10 and 350 to 359, put together again."""
    pair = sphere_axes(field.coords)
    if pair is None or pair[0].ndim != 1 or pair[0].dims == pair[1].dims or pair[0].size < 3:
        return field
    axis = pair[0]
    degrees = axis.values.astype(float)
    steps = np.diff(degrees)
    widest = int(np.abs(steps).argmax())
    others = np.abs(np.append(np.delete(steps, widest), 360 - np.ptp(degrees)))
    if not ((steps > 0).all() or (steps < 0).all()) or abs(steps[widest]) < _WIDEST_STEP * others.max():
        return field
    upper = degrees >= degrees[widest : widest + 2].max()
    degrees += np.where(upper, -360, 0) if degrees.max() > 180 else np.where(upper, 0, 360)
    field = field.assign_coords({axis.name: (axis.dims, degrees, axis.attrs)})
    return field.isel({axis.dims[0]: np.roll(np.arange(axis.size), -widest - 1)})
