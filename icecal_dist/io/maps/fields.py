"""Picking a file's field, with the coordinates, areas and projection that belong to it."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import axis_role, is_time, plane_axes, sphere_axes
from ...errors import InputError, choices, listing
from ..geometry.projections import GIVEN, is_geographic
from ..options import MapOptions
from .files import MapSource, describe, open_maps
from .validity import valid_only

_AREA_NAMES = ("cell_area", "areacell", "area")
_PROJECTION_KEYS = ("proj", "proj4", "proj4text", "crs_wkt", "spatial_ref")


class Sources(ExitStack):
    """Files and xarray objects, each opened once. Read what is needed before leaving the block."""

    def __init__(self) -> None:
        super().__init__()
        self._open: dict[object, xr.Dataset | xr.DataArray] = {}

    def content(self, source: MapSource) -> xr.Dataset | xr.DataArray:
        key = os.fspath(source) if isinstance(source, str | os.PathLike) else id(source)
        if key not in self._open:
            self._open[key] = self.enter_context(open_maps(source))
        return self._open[key]

    def field(self, source: MapSource, variable: str | None, options: MapOptions | None = None) -> xr.DataArray:
        """A lazy field, with all that places its cells as coordinates."""
        where = describe(source)
        content = self.content(source)
        field = content if isinstance(content, xr.DataArray) else _pick(content, variable, where, options)
        if not field.size or not field.ndim:
            raise InputError(f"{where}: '{field.name}' has the sizes {dict(field.sizes)}, so holds no maps.")
        if field.dtype.kind not in "fiub":
            raise InputError(f"{where} holds {field.dtype} values, not numbers. Check `variable`.")
        field = valid_only(field, (options and options.fill) or (), where)
        field = _with_layout(field, content)
        return field if options is None else _as_told(field, options, where, self)

    def companion(self, source: Any, variable: str | None, own: MapSource, options: MapOptions) -> xr.DataArray:
        """A mask or an error map. It is in `own`, the source of the map itself, unless it has a `source`."""
        if source is None and isinstance(own, xr.DataArray):
            if variable not in own.coords:
                raise InputError(f"'{variable}' names a variable, but {describe(own)} has only one. Pass a Dataset.")
            source = own.coords[variable].reset_coords(variable, drop=True)
            return self.field(source, None, options)
        field = self.field(own if source is None else source, variable)
        placed = source is not None and (plane_axes(field.coords) or sphere_axes(field.coords))
        return field if placed else _as_told(field, options, describe(own if source is None else source), self)


def loaded(field: xr.DataArray, sizes: Mapping[Any, int], window: Mapping[Any, Any], where: str) -> np.ndarray:
    """A window of a field, in the order of `sizes` and repeated along the dimensions that it lacks."""
    part = field.variable.isel(window, missing_dims="ignore")
    try:
        values = part.values
    except (OSError, RuntimeError, ValueError, EOFError) as error:
        raise InputError(f"{where}: cannot read its values ({error}). Is it truncated or damaged?") from None
    shape = {dim: len(range(size)[window.get(dim, slice(None))]) for dim, size in sizes.items()}
    return xr.Variable(part.dims, values).set_dims(shape).values


def stored_chunks(field: xr.DataArray) -> dict[str, int]:
    """The size of the pieces that a field is read in, along each dimension; empty if it is in one piece."""
    if field.chunks:
        return {str(dim): sizes[0] for dim, sizes in field.chunksizes.items()}
    return {dim: int(np.max(size)) for dim, size in field.encoding.get("preferred_chunks", {}).items()}


def squeezed(field: xr.DataArray) -> xr.DataArray:
    """A field without dimensions of one, such as a band, that are neither time nor place."""
    single = [dim for dim, size in field.sizes.items() if size == 1 and not is_time(dim, field.coords)]
    return field.squeeze([dim for dim in single if not axis_role(dim, field[dim])], drop=True)


def field_names(dataset: xr.Dataset) -> list[str]:
    """The variables that could be maps: no bounds, projections, coordinates or mesh tables."""
    edges = {str(item.attrs.get("bounds")) for item in dataset.variables.values()}
    return [
        str(name)
        for name, item in dataset.data_vars.items()
        if any(not is_time(dim, dataset.coords) for dim in item.dims)
        and item.dtype.kind in "fiub"
        and not (name in edges or str(name).endswith(("_bnds", "_bounds")))
        and not (axis_role(name, item) or _is_area(name, item.variable) or _is_projection(item.variable))
        and "cf_role" not in item.attrs
    ]


def _pick(dataset: xr.Dataset, variable: str | None, where: str, options: MapOptions | None) -> xr.DataArray:
    masks = [getattr(options, name, None) for name in ("mask", "coverage", "region")]
    fields = [name for name in field_names(dataset) if name not in [mask.variable for mask in masks if mask]]
    if variable is None:
        if len(fields) != 1:
            raise InputError(f"{where} holds the fields {listing(fields, 40)}. Name one with `variable`.")
        variable = fields[0]
    if variable not in dataset.variables:
        raise InputError(f"{where} has no variable '{variable}'. {choices(variable, fields)}")
    return dataset[variable]


def _is_area(name: object, item: xr.Variable) -> bool:
    return str(name).lower() in _AREA_NAMES or item.attrs.get("standard_name") == "cell_area"


def _is_projection(item: xr.Variable) -> bool:
    return item.size <= 1 and any(key in item.attrs for key in ("grid_mapping_name", *_PROJECTION_KEYS))


def _with_layout(field: xr.DataArray, content: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """Make coordinates of the variables that say where the field's cells are and how large."""
    holder = content if isinstance(content, xr.Dataset) else content.coords.to_dataset()
    areas = _area_names(field, holder)
    times = {dim: 0 for dim in holder.dims if is_time(dim, holder.coords)}
    coords: dict[Any, xr.Variable] = {}
    for name, item in holder.variables.items():
        is_area = name in areas
        if name != field.name and name not in field.indexes and (is_area or axis_role(name, item)):
            steady = item.isel(times, missing_dims="ignore")
            if steady.ndim and set(steady.dims) <= set(field.dims):
                coords["cell_area" if is_area else name] = steady
    named = str(field.attrs.get("grid_mapping", field.encoding.get("grid_mapping")))
    stated = [name for name, item in holder.variables.items() if _is_projection(item)]
    field = field.assign_coords(coords)
    if named in holder.variables or len(stated) == 1:
        name = named if named in holder.variables else str(stated[0])
        return _projected(field, name, holder.variables[name].attrs)
    overall = {key: content.attrs[key] for key in _PROJECTION_KEYS if key in content.attrs}
    return _projected(field, "crs", overall) if overall else field


def _area_names(field: xr.DataArray, holder: xr.Dataset) -> list[Any]:
    """The variable that `cell_measures` names. Only without it do usual names count."""
    measures = field.attrs.get("cell_measures", field.encoding.get("cell_measures", ""))
    declared = str(measures).partition("area:")[2].split()[:1]
    if declared and (declared[0] in holder.variables or "cell_area" in field.coords):
        return declared
    return [name for name, item in holder.variables.items() if _is_area(name, item)]


def _projected(field: xr.DataArray, name: str, attrs: dict[Any, Any]) -> xr.DataArray:
    return field.assign_coords({name: xr.Variable((), 0, attrs)}).assign_attrs(grid_mapping=name)


def _as_told(field: xr.DataArray, options: MapOptions, where: str, sources: Sources) -> xr.DataArray:
    """Apply what the user knows better than the file: its grid, its axes' units and its projection."""
    if options.grid not in (None, "runs"):
        grid = sources.content(str(options.grid))
        shared = {dim: grid.sizes[dim] for dim in field.dims if dim in grid.sizes and not is_time(dim, grid.coords)}
        if not shared or any(field.sizes[dim] != size for dim, size in shared.items()):
            raise InputError(
                f"{where} has the dimensions {dict(field.sizes)}, but its `grid`, {options.grid}, has "
                f"{dict(grid.sizes)}. Give a file with the same dimensions."
            )
        field = field.assign_coords({dim: grid[dim].variable for dim in shared if dim in grid.coords})
        field = _with_layout(field, grid)
    units = options.axis_units
    if options.crs not in (None, "runs"):
        field = _projected(field, "crs", {GIVEN: options.crs})
        if is_geographic(str(options.crs), where) and not sphere_axes(field.coords):
            units = "degrees"
    if units and (axes := plane_axes(field.coords)):
        names = ("degrees_east", "degrees_north") if units == "degrees" else (units, units)
        for axis, name in zip(axes, names, strict=True):
            field = field.assign_coords({axis.name: axis.assign_attrs(units=name).variable})
    return field
