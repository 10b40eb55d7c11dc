"""A projected map as files for a GIS: CF NetCDF, a GeoTIFF of each layer, or a table of places."""

import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import xarray as xr

from ..errors import note
from ..io.geometry.conventions import as_cf
from ..io.maps.geotiff import is_raster, write_geotiff
from ..io.tables.layout import write_table
from ..storage.files import replacing
from .words import file_names

CONTENTS = "forecast-maps.txt"  # says what each file shows


def write_forecast_maps(several: Sequence[xr.Dataset], folder: Path) -> list[Path]:
    """In the place of those that were last written there. Each file's name and metadata give its scenario."""
    _remove_earlier(folder)
    stems = file_names("-".join(filter(None, ["forecast", maps.attrs["of"], _slug(maps)])) for maps in several)
    lines = {}
    for maps, stem in zip(several, stems, strict=True):
        title = f"Forecast of {maps.attrs['of']} under the posterior {maps.attrs['under']}"
        if maps.attrs["scenario"]:
            title += f", for {maps.attrs['scenario']}"
        for name, shows in _write(maps.assign_attrs(title=title), folder, stem):
            lines[name] = f"{name}: {title}: {shows}."
    if lines:
        with replacing(folder / CONTENTS) as draft:
            draft.write_text("\n".join(lines.values()) + "\n", encoding="utf-8")
    return [folder / name for name in lines]


def _slug(maps: xr.Dataset) -> str:
    return re.sub(r"\W+", "-", maps.attrs["scenario"]).strip("-")


def _remove_earlier(folder: Path) -> None:
    if not (folder / CONTENTS).is_file():
        return
    listed = (folder / CONTENTS).read_text(encoding="utf-8", errors="replace")
    for name in re.findall(r"^(forecast-[\w+.-]+): ", listed, re.MULTILINE):
        (folder / name).unlink(missing_ok=True)
    (folder / CONTENTS).unlink()


def _write(maps: xr.Dataset, folder: Path, stem: str) -> Iterator[tuple[str, str]]:
    """Yields each file's name, and what it shows."""
    if "place" in maps.dims:
        columns = {name: layer.to_series() for name, _, layer in _layers(maps)}
        table = pd.DataFrame(columns).assign(scenario=maps.attrs["scenario"])
        write_table(table.reset_index(), folder / f"{stem}.csv", overwrite=True)
        yield f"{stem}.csv", "every statistic at each place"
        return
    portable = as_cf(maps[[name for name, field in maps.items() if field.size]])
    with replacing(folder / f"{stem}.nc") as draft:
        portable.to_netcdf(draft)
    yield f"{stem}.nc", "every statistic"
    if not is_raster(maps["mean"]):
        return
    if not find_spec("rasterio"):
        note("The forecast is written as NetCDF only. For GeoTIFFs too, install the package's `geo` extra.")
        return
    tags = {name: maps.attrs[name] for name in ("title", "scenario", "under")}
    for name, shows, layer in _layers(portable):
        with replacing(folder / f"{stem}-{name}.tif") as draft:
            write_geotiff(layer, draft, shows, tags)
        yield f"{stem}-{name}.tif", shows


def _layers(maps: xr.Dataset) -> Iterator[tuple[str, str, xr.DataArray]]:
    """Each map's short name, what it shows, and the map."""
    units = maps["mean"].attrs.get("units", "")
    yield "mean", "the mean", maps["mean"]
    yield "sd", "the standard deviation", maps["sd"]
    for layer in maps.get("quantiles", ()):
        level = f"{100 * layer['quantile'].item():g}"
        yield f"quantile-{level}", f"the {level}% quantile", layer
    for layer in maps.get("exceedance", ()):
        threshold = f"{layer['threshold'].item():.10g}"
        yield f"chance-over-{threshold}", f"the chance of more than {threshold} {units}".strip(), layer
