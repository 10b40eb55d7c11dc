"""Maps as a CF file, in which GDAL and others find the projection."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import km_per_unit, plane_axes, sphere_axes
from .projections import GIVEN, stated_crs

_LINKS = ("bounds", "climatology", "formula_terms", "ancillary_variables")  # to variables that a study does not keep
_ANGLES = (("longitude", "degrees_east"), ("latitude", "degrees_north"))


def as_cf(maps: xr.Dataset) -> xr.Dataset:
    """A copy, ready for `to_netcdf`, of variables that share one map's coordinates."""
    maps = maps.copy(deep=True).assign_attrs(Conventions="CF-1.11")
    for name in maps.coords:
        coord = maps.variables[name]
        coord.attrs = {key: value for key, value in coord.attrs.items() if key not in _LINKS}
        if name in maps.dims:
            coord.encoding["_FillValue"] = None
    _name_axes(maps)
    for field in map(maps.variables.__getitem__, maps.data_vars):
        # In the encoding, these keep their variables out of the attribute `coordinates`.
        if mapping := field.attrs.pop("grid_mapping", None):
            field.encoding["grid_mapping"] = mapping
            maps.variables[mapping].attrs = _grid_mapping(maps, maps.variables[mapping].attrs)
        if "cell_area" in maps.coords:
            field.encoding["cell_measures"] = "area: cell_area"
    return maps


def _name_axes(maps: xr.Dataset) -> None:
    for axis, (name, units) in zip(sphere_axes(maps.coords) or (), _ANGLES, strict=False):
        if str(axis.attrs.get("units", "degrees")).startswith("degree"):
            maps.variables[axis.name].attrs |= {"standard_name": name, "units": units}
    if not any("grid_mapping" in field.attrs for field in maps.values()):
        return
    for axis, letter in zip(plane_axes(maps.coords) or (), "xy", strict=False):
        attrs = maps.variables[axis.name].attrs
        attrs["standard_name"] = f"projection_{letter}_coordinate"
        attrs.setdefault("units", "m")  # as a study takes them
        if axis.name in maps.dims:
            attrs["axis"] = letter.upper()


def _grid_mapping(maps: xr.Dataset, stated: dict[Any, Any]) -> dict[Any, Any]:
    """A projection that is only text gains CF's own attributes."""
    crs = None if "grid_mapping_name" in stated else stated_crs(stated)
    if crs is None:
        return stated
    axes = plane_axes(maps.coords) if crs.is_projected else None
    metres = 1e3 * (km_per_unit(axes[0]) or 1e-3) if axes else 1.0  # in a unit of the axes
    with warnings.catch_warnings(action="ignore"):  # of parameters that only `crs_wkt` can hold
        attrs = crs.to_cf()
    if axes and not np.isclose(metres, own := crs.axis_info[0].unit_conversion_factor):
        # CF gives the false origin in the axes' units, and GDAL takes the axes to be in the projection's.
        attrs |= {key: attrs[key] * own / metres for key in ("false_easting", "false_northing") if key in attrs}
        attrs["crs_wkt"] = _in_units(crs, metres, axes[0].attrs["units"]).to_wkt()
    return {key: value for key, value in stated.items() if key != GIVEN} | attrs


def _in_units(crs: Any, metres: float, name: str) -> Any:
    """The same projection, with axes whose unit is so many metres."""
    described = (crs.source_crs if crs.is_bound else crs.to_2d()).to_json_dict()
    described.pop("id", None)
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return type(crs).from_json_dict(described)
