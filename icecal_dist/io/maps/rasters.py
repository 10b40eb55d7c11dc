"""GeoTIFF and ESRI's grids as lazy datasets."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ..addresses import sidecars, suffix_of
from .ascii_grids import values_among_words
from .formats import BINARY_GRID

_CACHE_BYTES = 64 * 2**20  # GDAL would keep up to 5% of the machine's memory


@contextmanager
def open_raster(path: str, driver: str, where: str) -> Iterator[xr.Dataset]:
    """A variable for each band, named by its description or else `band_1`, `band_2` and so on."""
    try:
        import rasterio
        import rioxarray
    except ImportError:
        raise InputError(f"{where} is a GeoTIFF or ASCII grid. To read it: pip install 'icecal-dist[geo]'") from None
    if suffix_of(path) == ".hdr":  # GDAL opens the values, and finds their header itself
        path = next(filter(os.path.exists, sidecars(path)[:2]), path)
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            raster = rasterio.open(path, driver=driver)
            bands: Any = rioxarray.open_rasterio(raster, mask_and_scale=True, cache=False, parse_coordinates=False)
        with raster, bands:
            whole = raster.count * raster.width * raster.height * np.dtype(raster.dtypes[0]).itemsize
            if driver == BINARY_GRID and os.path.getsize(path) < whole:
                raise InputError(f"{where} is truncated: its header promises {whole:,} bytes. Write it again.")
            dataset = xr.Dataset(coords=_coordinates(raster))
            names = raster.descriptions if len(set(raster.descriptions)) == raster.count else [None] * raster.count
            for index, name in enumerate(names):
                units = _units(raster, index)
                worded = values_among_words(path, raster.shape, where) if driver == "AAIGrid" else None
                band = bands.variable[index] if worded is None else xr.Variable(("y", "x"), worded)
                band.attrs = {"units": units} if units else {}
                band.encoding = {"preferred_chunks": dict(zip("yx", raster.block_shapes[index], strict=True))}
                dataset[name or f"band_{index + 1}"] = band
            yield dataset


def _units(raster: Any, index: int) -> str | None:
    """A band's units. Rasters made from NetCDF or by rioxarray have them in a tag of the band or of the file."""
    tags = {key.lower(): text for key, text in (raster.tags() | raster.tags(index + 1)).items()}
    return raster.units[index] or tags.get("units") or tags.get("unit")


def _coordinates(raster: Any) -> dict[str, Any]:
    at, crs = raster.transform, raster.crs
    if at.is_identity:  # what GDAL answers for a picture that is not on the map
        return {}
    columns, rows = np.arange(raster.width) + 0.5, np.arange(raster.height) + 0.5
    if crs and crs.is_geographic:
        attrs = [{"units": "degrees_east"}, {"units": "degrees_north"}]
    else:
        attrs = [{"units": "m"} if crs else {}] * 2
    metres = crs.linear_units_factor[1] if crs and crs.is_projected else 1.0
    coords: dict[str, Any] = {}
    if at.b or at.d:  # a rotated grid
        x, y = at * (columns[None, :], rows[:, None])
        coords["xc"] = (("y", "x"), x * metres, attrs[0])
        coords["yc"] = (("y", "x"), y * metres, attrs[1])
    else:
        coords["x"] = ("x", (at.c + at.a * columns) * metres, attrs[0])
        coords["y"] = ("y", (at.f + at.e * rows) * metres, attrs[1])
    if crs:
        coords["crs"] = ((), 0, {"crs_wkt": crs.to_wkt()})
    return coords
