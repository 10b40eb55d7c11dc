"""Writing a map on a regular grid as a GeoTIFF."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from ...data.cells import Pair, is_time, plane_axes, sphere_axes
from ..geometry.projections import stated_crs


def is_raster(field: xr.DataArray) -> bool:
    """Whether it lies on two evenly spaced axes, with at most time beside them."""
    axes = _axes(field)
    if axes is None or any(axis.ndim != 1 or axis.size < 2 for axis in axes):
        return False
    others = set(field.dims) - {axis.dims[0] for axis in axes}
    if len(others) != field.ndim - 2 or not all(is_time(dim, field.coords) for dim in others):
        return False
    return all(np.allclose(np.diff(axis), np.diff(axis).mean(), rtol=1e-3, atol=0) for axis in axes)


def write_geotiff(field: xr.DataArray, path: Path, description: str, tags: Mapping[str, str]) -> None:
    """North up, with a band for each time. `field` is a raster from `as_cf`."""
    import rasterio

    x, y = cast(Pair, _axes(field))
    field = field.sortby(x).sortby(y, ascending=False).transpose(..., y.dims[0], x.dims[0])
    width = float(np.ptp(x.values)) / (x.size - 1)
    height = float(np.ptp(y.values)) / (y.size - 1)
    transform = rasterio.Affine(width, 0, float(x.min()) - width / 2, 0, -height, float(y.max()) + height / 2)
    mappings = [coord.attrs for coord in field.coords.values() if {"crs_wkt", "grid_mapping_name"} & set(coord.attrs)]
    crs = stated_crs(mappings[0]) if mappings else None
    if crs is None and plane_axes(field.coords) is None:
        crs = "EPSG:4326"
    bands = field.values.reshape(-1, y.size, x.size).astype(np.float32)
    layout = {"width": x.size, "height": y.size, "count": len(bands), "transform": transform, "crs": crs}
    with rasterio.open(path, "w", "GTiff", dtype="float32", nodata=np.nan, compress="deflate", **layout) as raster:
        raster.write(bands)
        raster.update_tags(**tags)
        raster.units = [field.attrs.get("units", "")] * len(bands)
        times = [f" at {time}" for time in field[field.dims[0]].values] if field.ndim > 2 else [""]
        raster.descriptions = [description + time for time in times]


def _axes(field: xr.DataArray) -> Pair | None:
    return plane_axes(field.coords) or sphere_axes(field.coords)
