"""Finding the projection that a file states for a field."""

import re
from typing import Any

import xarray as xr

from ...data.cells import plane_axes
from ..geometry.projections import TEXT_KEYS

_EPSG_CODES = range(1024, 32768)


def is_projection(item: xr.Variable) -> bool:
    return item.size <= 1 and bool("grid_mapping_name" in item.attrs or _texts(item.attrs))


def with_projection(field: xr.DataArray, holder: xr.Dataset) -> xr.DataArray:
    """The field with the mapping that it or its axes name, or else the file's only one, or else a global one."""
    stated = [str(name) for name, item in holder.variables.items() if is_projection(item)]
    named = [_named(item, field) for item in (field, *(plane_axes(field.coords) or ()))]
    found = [name for name in named if name in holder.variables] or (stated if len(stated) == 1 else [])
    if found:
        return projected(field, found[0], _attributes(holder.variables[found[0]]))
    overall = _texts(holder.attrs)
    return projected(field, "crs", overall) if overall else field


def projected(field: xr.DataArray, name: str, attrs: dict[Any, Any]) -> xr.DataArray:
    return field.assign_coords({name: xr.Variable((), 0, attrs)}).assign_attrs(grid_mapping=name)


def projection_of(field: xr.DataArray) -> dict[str, Any]:
    name = field.attrs.get("grid_mapping")
    return dict(field.coords[name].attrs) if name in field.coords else {}


def _named(item: xr.DataArray, field: xr.DataArray) -> str:
    """The name in a `grid_mapping`. Of the extended form, "osgb: x y wgs84: lat lon", that of the field's axes."""
    text = str(item.attrs.get("grid_mapping", item.encoding.get("grid_mapping", "")))
    _, *parts = re.split(r"(\S+?) *:", text)
    mappings = {name: set(axes.split()) for name, axes in zip(parts[::2], parts[1::2], strict=True)}
    plane = {axis.name for axis in plane_axes(field.coords) or ()}
    for axes in (plane, set(field.dims), set(field.coords)):
        for name, listed in mappings.items():
            if listed & axes:
                return name
    return text.strip()


def _attributes(item: xr.Variable) -> dict[Any, Any]:
    """A mapping's attributes. One that has none to speak of may hold an EPSG code as its value."""
    if is_projection(item) or item.size != 1 or item.dtype.kind not in "iu" or item.values.item() not in _EPSG_CODES:
        return item.attrs
    return item.attrs | {"epsg": item.values.item()}


def _texts(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if str(key).lower() in TEXT_KEYS}
