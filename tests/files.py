"""Helpers that write maps as users have them."""

import subprocess
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pyogrio
import pyproj
import rasterio
import shapely
import xarray as xr
from conftest import dome, dome_table

import icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.io.observations.read import Subjects, read_observation

TABLE = dome_table(12).drop(columns="volume")
RUNS = dome(TABLE)


def write_runs(folder, runs=RUNS, name="run_{run}.nc", change=lambda run, _: run, **options):
    """One NetCDF file for each run. Returns their pattern."""
    for index, item in enumerate(runs["run"].values):
        path = folder / name.format(run=item)
        path.parent.mkdir(exist_ok=True, parents=True)
        change(runs.isel(run=index, drop=True), item).to_netcdf(path, **options)
    return folder / name


def write_raster(path, field, driver="GTiff", **options):
    """A map (y, x) with rising axes in metres, north up."""
    x, y = field["x"].values, field["y"].values
    dx, dy = x[1] - x[0], y[1] - y[0]
    transform = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2)
    with rasterio.open(path, "w", driver, len(x), len(y), 1, transform=transform, dtype=field.dtype, **options) as file:
        file.write(field.values[::-1], 1)
    return path


def write_features(path, shapes, crs, **fields):
    geometry = shapely.to_wkb(shapes)
    columns = [np.asarray(column) for column in fields.values()]
    pyogrio.raw.write(path, geometry, columns, list(fields), crs=crs, geometry_type=shapes[0].geom_type)
    return path


def grid(function, x, y, units="m"):
    """A map (y, x) of a function of x and y."""
    values = np.broadcast_to(function(x[None, :], y[:, None]), (len(y), len(x)))
    coords = {"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}
    return xr.DataArray(values.astype("float32"), coords, ("y", "x"), "thickness")


def band_areas(south, north):
    """The km² in one degree of longitude between latitudes, by an equal-area projection of the ellipsoid."""
    to_map = pyproj.Transformer.from_crs(4326, 6933, always_xy=True).transform
    (width, low), (_, high) = (to_map(np.ones(len(edge)), edge) for edge in (south, north))
    return width * np.abs(high - low) / 1e6


def datum_on(cells, source, **options):
    (datum,) = read_observation(ic.Observation(source, **options), Subjects({"map": cells}, []), "full")
    return datum


def on(target, source, **options):
    """An observation as it comes to lie on a study's cells, or on those of a map."""
    cells = target.ensemble.map().cells if isinstance(target, ic.Study) else Cells.of(target)
    return datum_on(cells, source, **options).values.reshape(cells.shape)


@contextmanager
def notes():
    """The text of the notes given in a block, once it has ended."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said += [str(item.message) for item in caught if item.category is ic.InputWarning]


def peak_bytes(script, *arguments):
    """The most memory that a Python script holds, in a process of its own."""
    report = "\nif __name__ == '__main__': print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = subprocess.run([sys.executable, "-c", script + report, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return 1024 * int(done.stdout.split()[-1])
