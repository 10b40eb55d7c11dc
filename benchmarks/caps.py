"""Ice caps that are quick to simulate, on any grid and with any number of parameters from four."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc


def ice_caps(unit, side):
    """Maps (k, side, side) with a lobed margin that grows, shifts and turns with the parameters (k, d)."""
    axis = np.linspace(-1, 1, side, dtype=np.float32)
    angle, radius = np.arctan2(axis[:, None], axis), np.hypot(axis[:, None], axis)
    rough = 1 + 0.05 * np.sin(40 * axis[:, None] + 9 * axis**2) * np.cos(31 * axis)
    lobes, maps = np.linspace(-np.pi, np.pi, 2048), []
    bins = ((angle + np.pi) / (2 * np.pi) * 2047).astype(np.int16)
    for size, height, turn, shift, *rest in unit:
        margin = 0.4 + 0.35 * size + 0.08 * np.sin(5 * lobes + 4 * turn) + 0.15 * (shift - 0.5) * np.cos(lobes)
        margin += sum(0.04 * (value - 0.5) * np.sin((k + 2) * lobes + k) / (1 + k / 4) for k, value in enumerate(rest))
        inside = 1 - (radius / margin.astype(np.float32)[bins]) ** 2
        maps.append(np.float32(1500 + 1500 * height) * rough * np.sqrt(inside.clip(0)))
    return np.array(maps, np.float32)


def labelled(maps, *dims):
    coords = {axis: (axis, np.linspace(0, 2e6, maps.shape[-1]), {"units": "m"}) for axis in "yx"}
    return xr.DataArray(maps, coords, (*dims, "y", "x"), "thickness", {"units": "m"})


def write_runs(path, runs, side, dimensions):
    unit = qmc.LatinHypercube(dimensions, rng=0).random(runs)
    rows = da.from_array(unit, chunks=(max(1, 2**22 // side**2), -1))
    maps = rows.map_blocks(
        ice_caps, side, drop_axis=1, new_axis=(1, 2), chunks=(rows.chunks[0], side, side), dtype="f4"
    )
    labelled(maps, "run").assign_coords(run=np.arange(runs)).to_zarr(path, consolidated=False)
    return table_of(unit).rename_axis("run").reset_index()


def table_of(unit):
    return pd.DataFrame(unit, columns=[f"p{k}" for k in range(unit.shape[1])])


def truth_of(dimensions):
    return np.resize([0.6, 0.3, 0.5, 0.7], dimensions)
