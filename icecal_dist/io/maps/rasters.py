"""GeoTIFF and ASCII grids as lazy datasets."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError

_CACHE_BYTES = 64 * 2**20  # GDAL would keep up to 5% of the machine's memory


def raster_driver(start: bytes) -> str | None:
    """GDAL's name for the format of a file that starts with these bytes."""
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "GTiff"
    return "AAIGrid" if start.lstrip().lower().startswith((b"ncols", b"nrows")) else None


@contextmanager
def open_raster(path: str, driver: str) -> Iterator[xr.Dataset]:
    """A variable for each band, named by its description or else `band_1`, `band_2` and so on."""
    try:
        import rasterio
        import rioxarray
    except ImportError:
        raise InputError(f"{path} is a GeoTIFF or ASCII grid. To read it: pip install 'icecal-dist[geo]'") from None
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(path, driver=driver)
            bands: Any = rioxarray.open_rasterio(raster, mask_and_scale=True, cache=False, parse_coordinates=False)
        with raster, bands:
            dataset = xr.Dataset(coords=_coordinates(raster))
            names = raster.descriptions if len(set(raster.descriptions)) == raster.count else [None] * raster.count
            for index, (name, units) in enumerate(zip(names, raster.units, strict=True)):
                band = bands.variable[index]
                band.attrs = {"units": units} if units else {}
                band.encoding = {"preferred_chunks": dict(zip("yx", raster.block_shapes[index], strict=True))}
                dataset[name or f"band_{index + 1}"] = band
            yield dataset


def _coordinates(raster: Any) -> dict[str, Any]:
    at, crs = raster.transform, raster.crs
    if at.is_identity:  # what GDAL answers for a picture that is not on the map
        return {}
    columns, rows = np.arange(raster.width) + 0.5, np.arange(raster.height) + 0.5
    degrees = crs and crs.is_geographic
    units = ("degrees_east", "degrees_north") if degrees else ("m", "m") if crs else ("", "")
    metres = crs.linear_units_factor[1] if crs and crs.is_projected else 1.0
    dims: list[tuple[str, ...]]
    if at.b or at.d:
        names, dims, values = ("xc", "yc"), [("y", "x")] * 2, at * (columns[None, :], rows[:, None])
    else:
        names, dims, values = ("x", "y"), [("x",), ("y",)], (at.c + at.a * columns, at.f + at.e * rows)
    coords: dict[str, Any] = {
        name: (dim, axis * metres, {"units": unit} if unit else {})
        for name, dim, axis, unit in zip(names, dims, values, units, strict=True)
    }
    return coords | ({"crs": ((), 0, {"crs_wkt": crs.to_wkt()})} if crs else {})
