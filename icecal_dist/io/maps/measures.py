"""The areas that a file gives its cells: in a variable, or by their bounds."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from ...data.cells import EARTH_RADIUS_KM, Pair, is_time
from ...data.units import in_si
from ...errors import InputError, choices
from ..geometry.ground import AS_DRAWN
from ..geometry.layout import Geometry, in_km_or_degrees
from .meshes import in_km

_NAMES = ("cell_area", "areacell", "area")
_SAME_WIDTH = 2e-3  # bounds this close to the midpoints between centres tell nothing new
_SAME_AREA = 0.03  # likewise on a curved grid, whose centres give its areas only roughly


def is_area(name: object, item: xr.Variable) -> bool:
    return str(name).lower() in _NAMES or item.attrs.get("standard_name") == "cell_area"


def area_names(field: xr.DataArray, holder: xr.Dataset) -> list[str]:
    """The variable that `cell_measures` names. Only without it do standard and usual names count."""
    measures = field.attrs.get("cell_measures", field.encoding.get("cell_measures", ""))
    declared = str(measures).partition("area:")[2].split()[:1]
    if declared and declared[0] in holder.variables:
        return declared
    names = [str(name) for name, item in holder.variables.items() if name != field.name and is_area(name, item)]
    names.reverse()  # of several, the last
    return sorted(names, key=lambda name: is_vague(name, field, holder))


def is_vague(name: str, field: xr.DataArray, holder: xr.Dataset) -> bool:
    """Whether nothing but the name "area" says that a variable holds the cells' areas."""
    measures = str(field.attrs.get("cell_measures", field.encoding.get("cell_measures", "")))
    return name.lower() == "area" and name not in measures.split() and "standard_name" not in holder[name].attrs


def names_in_area_units(field: xr.DataArray, holder: xr.Dataset, dim: Hashable) -> list[str]:
    """The variables along a mesh's dimension whose unit is an area."""
    along = {str(name): item for name, item in holder.variables.items() if item.dims == (dim,) and name != field.name}
    units = {name: str(item.attrs.get("units", "")) for name, item in along.items()}
    return [name for name, text in units.items() if text.endswith(("2", "²")) and (in_si(text) or "  ")[1] == "m²"]


def stated_areas(
    name: str, field: xr.DataArray, holder: xr.Dataset, stacks: Collection[Hashable], where: str
) -> xr.Variable | None:
    """A variable as the areas of the field's cells. None if it lies on others, or changes, as a wet area does."""
    if name not in holder.variables:
        raise InputError(f"{where} has no `area_variable` '{name}'. {choices(name, holder.variables)}")
    item = holder.variables[name].to_base_variable()
    changing = [dim for dim in item.dims if dim in stacks or is_time(dim, field.coords) or is_time(dim, holder.coords)]
    first = item.isel(dict.fromkeys(changing, 0))
    if not first.ndim or not set(first.dims) <= set(field.dims) or item.dtype.kind not in "fiu":
        return None
    for share in (0.5, 1) if changing else ():
        later = item.isel({dim: int(share * (item.sizes[dim] - 1)) for dim in changing})
        if not later.equals(first):
            return None
    return first


def areas_within_bounds(geometry: Geometry, holder: xr.Dataset) -> xr.Variable | None:
    """The areas that CF's `bounds` give. None without them, or where the centres give the same."""
    if geometry.rectilinear:
        return _rectangles(geometry, [_bounds(axis, holder) for axis in geometry.pair])
    if (pair := corners_in_bounds(geometry.pair, holder)) is None:
        return None
    x, y = pair
    real = np.isfinite(x.values + y.values)
    corners = np.where(real, np.arange(x.size).reshape(x.shape), -1).reshape(-1, x.shape[-1])
    areas = xr.Variable(x.dims[:-1], in_km((x, y), corners).areas().reshape(x.shape[:-1]), AS_DRAWN).transpose(
        *geometry.sizes
    )
    if not geometry.is_mesh and proportional(areas, areas.copy(data=geometry.areas().reshape(areas.shape))):
        return None
    return areas


def corners_in_bounds(pair: Pair, holder: xr.Dataset) -> Pair | None:
    """Those (..., k) of each cell, where 2-D coordinates or a mesh's have CF's `bounds`."""
    x, y = (_bounds(axis, holder) for axis in pair)
    if x is None or y is None or x.shape != y.shape or x.shape[-1] < 2:
        return None
    return (x[..., [0, 1, 1, 0]], y[..., [0, 0, 1, 1]]) if x.shape[-1] == 2 else (x, y)  # two make a box


def proportional(first: xr.Variable, second: xr.Variable) -> bool:
    ratio = (first / first.mean(skipna=False)) / (second / second.mean(skipna=False))
    return bool(np.allclose(ratio, 1, rtol=_SAME_AREA, atol=0))


def _bounds(axis: xr.DataArray, holder: xr.Dataset) -> xr.DataArray | None:
    """An axis's bounds, with its own name and attributes, which say what they measure."""
    item = holder.variables.get(str(axis.attrs.get("bounds", axis.encoding.get("bounds"))))
    if item is None or item.ndim != axis.ndim + 1 or not set(axis.dims) < set(item.dims):
        return None
    item = item.transpose(*axis.dims, ...)
    return xr.DataArray(item.values, dims=item.dims, name=axis.name, attrs=axis.attrs)


def _rectangles(geometry: Geometry, bounds: list[xr.DataArray | None]) -> xr.Variable | None:
    if all(item is None for item in bounds):
        return None
    widths = []
    news = False
    for index, item in enumerate(bounds):
        try:
            usual = np.abs(np.diff(geometry.measure(index)))
        except InputError:  # as for an axis of one cell
            usual = np.full(geometry.pair[index].size, np.nan)
        width = usual if item is None else _widths(in_km_or_degrees(item, geometry.spherical), geometry, index)
        news |= not np.allclose(width, usual, rtol=_SAME_WIDTH, atol=0)
        widths.append(xr.Variable(geometry.pair[index].dims, width))
    if not news:
        return None
    areas = (widths[0] * widths[1]).transpose(*geometry.sizes)
    if geometry.spherical:
        areas = areas * np.radians(1) * EARTH_RADIUS_KM**2
    return xr.Variable(areas.dims, areas.values, AS_DRAWN)


def _widths(ends: np.ndarray, geometry: Geometry, index: int) -> np.ndarray:
    """(n,) from bounds (n, 2), as `Geometry.measure` has them."""
    if geometry.spherical and index == 1:
        ends = np.sin(np.radians(ends.clip(-90, 90)))
    widths = np.ptp(ends, axis=1)
    if geometry.spherical and index == 0:
        return np.where((widths > 180) & (widths < 360), 360 - widths, widths)
    return widths
