"""A toy river flood, for examples that need no data: steady backwater flow down a winding valley."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.stats import qmc

RANGES = {"n_channel": (0.02, 0.06), "n_floodplain": (0.03, 0.15), "silting": (0.0, 1.0), "inflow": (60.0, 400.0)}
CRS = "EPSG:32631"
CELL = 25.0  # m
_ROWS = 36
_COLUMNS = 64
_SLOPE = 1e-3
_THINNEST = 0.02  # m; a thinner sheet of water counts as dry
_BISECTIONS = 30


def design(runs: int, seed: int = 0) -> pd.DataFrame:
    """A Latin hypercube over RANGES, with a column `run`."""
    lower, upper = np.array(list(RANGES.values())).T
    values = qmc.scale(qmc.LatinHypercube(len(RANGES), rng=seed).random(runs), lower, upper)
    return pd.DataFrame(values, pd.RangeIndex(1, runs + 1, name="run"), list(RANGES)).reset_index()


def terrain(error: float = 0.0) -> xr.DataArray:
    """The ground's height (y, x) in m. `error` is the root mean square by which the real ground is off, in m."""
    heights = _SLOPE * CELL * np.arange(_COLUMNS)[::-1] + 10
    heights = heights + 3.2 * (_from_channel() / 14) ** 1.5 - 2.0 * (_from_channel() < 1)
    heights += 0.2 * _bumps(0) + error * _bumps(1)
    coords = {
        "y": ("y", 5_500_000 + CELL * np.arange(_ROWS), {"units": "m"}),
        "x": ("x", 500_000 + CELL * np.arange(_COLUMNS), {"units": "m"}),
    }
    return xr.DataArray(heights, coords, ("y", "x"), "terrain", {"units": "m"})


def simulate(table: pd.DataFrame, error: float = 0.0) -> xr.DataArray:
    """Run the toy river for each row of a table of `n_channel`, `n_floodplain`, `silting` (m) and `inflow` (m³/s).

    `error` is the root mean square by which the ground differs from the usual terrain, in m.

    Returns
    -------
    xarray.DataArray
        The depth of water (run, y, x) in m.

    Examples
    --------
    >>> from icecal_dist.demo import river
    >>> river.simulate(ic.design(river.RANGES, 10)).shape
    (10, 36, 64)
    """
    ground = terrain(error)
    in_channel = _from_channel() < 1
    n_channel, n_floodplain, silting = (table[name].to_numpy(float)[:, None, None] for name in list(RANGES)[:3])
    inflow = table["inflow"].to_numpy(float)
    bed = ground.values + silting * in_channel
    roughness = np.where(in_channel, n_channel, n_floodplain)
    levels = np.zeros((len(table), _COLUMNS))
    for column in range(_COLUMNS - 1, -1, -1):
        low = bed[..., column].min(axis=1)
        high = low + 10
        for _ in range(_BISECTIONS):
            level = (low + high) / 2
            depths = (level[:, None] - bed[..., column]).clip(0)
            conveyance = CELL * (depths ** (5 / 3) / roughness[..., column]).sum(axis=1)
            slope = _SLOPE if column == _COLUMNS - 1 else (level - levels[:, column + 1]).clip(0) / CELL
            is_too_high = conveyance * np.sqrt(slope) > inflow
            high = np.where(is_too_high, level, high)
            low = np.where(is_too_high, low, level)
        levels[:, column] = level
    depths = levels[:, None, :] - bed
    coords = {"run": table["run"].to_numpy() if "run" in table else np.arange(len(table)), **ground.coords}
    depths = np.where(depths > _THINNEST, depths, 0).astype(np.float32)
    return xr.DataArray(depths, coords, ("run", "y", "x"), "depth", {"units": "m"})


def _from_channel() -> np.ndarray:
    """Each cell's distance (y, x) from the middle of the channel, in cells."""
    middle = _ROWS / 2 + 4 * np.sin(np.arange(_COLUMNS) / 7)
    return np.abs(np.arange(_ROWS)[:, None] - middle)


def _bumps(seed: int) -> np.ndarray:
    smooth = gaussian_filter(np.random.default_rng(seed).standard_normal((_ROWS, _COLUMNS)), 3)
    return smooth / smooth.std()
