"""A toy ice sheet on an island: shallow-ice flow, sliding, snowfall, surface melt and ocean melt.

It exists to try the tool on. It is no model of any real place.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.stats import qmc

# Lower bound, upper bound and scale. Parameters that a table lacks take the middle of their range.
PARAMETERS = {
    "flow_rate": (1e-24, 1e-23, "log"),  # Pa^-3 s^-1
    "snowfall": (0.15, 0.5, "linear"),  # m of ice a year
    "snowline": (500.0, 1100.0, "linear"),  # m
    "ocean_melt": (0.2, 3.0, "linear"),  # m a year in deep water
    "sliding": (0.0, 1.0, "linear"),
    "melt_gradient": (1e-3, 4e-3, "linear"),  # a year
    "rain_shadow": (0.0, 0.8, "linear"),
    "northern_cooling": (0.0, 600.0, "linear"),  # m of snowline across the island
}
SPACING = 40e3  # m
SHAPE = (30, 44)
YEARS = 6000
_STEP = 20.0  # years
_FLOW = 0.4 * (910 * 9.81) ** 3 * 3.156e7  # from the flow rate to a diffusivity in m^2 a year
_OCEAN_AREA = 3.62e14  # m^2


def design(runs: int, names: Sequence[str], seed: int) -> pd.DataFrame:
    """A Latin hypercube over some of the PARAMETERS.

    Returns
    -------
    DataFrame
        A row for each run, indexed by its id from 1.

    Examples
    --------
    >>> from icecal_dist.demo.simulator import design
    >>> table = design(8, ["snowfall", "snowline"], seed=0)
    """
    unit = qmc.LatinHypercube(len(names), rng=seed).random(runs)
    columns = {name: _from_unit(name, unit[:, k]) for k, name in enumerate(names)}
    return pd.DataFrame(columns, pd.RangeIndex(1, runs + 1, name="run"))


def simulate(
    table: pd.DataFrame, *, times: Sequence[int] | None = None, error: float = 0.0, seed: int = 0
) -> tuple[xr.DataArray, np.ndarray]:
    """Run the toy ice sheet for each row of a table of parameters.

    With `error`, each run gets its own wrong bed (30 m) and snowfall (8%), times that factor.

    Returns
    -------
    thickness : DataArray
        (run, y, x) in m, or (run, time, y, x) at the `times` (years, up to YEARS).
    rise : ndarray
        (run,) in m of sea level, over 500 further, warmer years.

    Examples
    --------
    >>> from icecal_dist.demo.simulator import design, simulate
    >>> thickness, rise = simulate(design(2, ["snowfall"], seed=0))
    """
    values = {}
    for name in PARAMETERS:
        column = table.get(name, _from_unit(name, np.full(len(table), 0.5)))
        values[name] = np.asarray(column, np.float32)[:, None, None]
    north, east = np.meshgrid(*(np.linspace(-1, 1, size, dtype=np.float32) for size in SHAPE), indexing="ij")
    rng = np.random.default_rng(seed)
    bed = _bed(north, east) + 30 * error * _smooth_noise(len(table), rng)
    snow_error = np.exp(0.08 * error * _smooth_noise(len(table), rng))
    snow = values["snowfall"] * (1 - values["rain_shadow"] * east) * snow_error
    snowline = values["snowline"] - values["northern_cooling"] * north / 2

    thickness = (2200 * np.sqrt((1 - (north**2 + east**2) / 0.8).clip(0)) * np.ones_like(bed)).astype(np.float32)
    saved = []
    for year, until in pairwise([0, *(times or []), YEARS]):
        thickness = _evolve(thickness, bed, snow, snowline, values, until - year)
        saved.append(thickness)
    later = _evolve(thickness, bed, snow, snowline + 400, values, 500)
    rise = 0.91 * (thickness - later).sum(axis=(1, 2), dtype=float) * SPACING**2 / _OCEAN_AREA

    maps = thickness
    coords: dict[str, Any] = {"run": table.index.to_numpy()}
    if times is not None:
        maps = np.stack(saved[:-1], axis=1)
        coords["time"] = ("time", list(times), {"units": "years"})
    for axis, size in zip("yx", SHAPE, strict=True):
        coords[axis] = (axis, np.arange(size) * SPACING, {"units": "m"})
    attrs = {"units": "m", "long_name": "simulated ice thickness"}
    return xr.DataArray(np.where(maps > 10, maps, 0), coords, tuple(coords), "thickness", attrs), rise


def _from_unit(name: str, unit: np.ndarray) -> np.ndarray:
    low, high, scale = PARAMETERS[name]
    return low * (high / low) ** unit if scale == "log" else low + (high - low) * unit


def _bed(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    def hill(x: float, y: float, width: float) -> np.ndarray:
        return np.exp(-((east - x) ** 2 + (north - y) ** 2) / width**2)

    island = 500 - 1100 * (north**2 + east**2) + 120 * np.sin(7 * east) * np.cos(5 * north)
    return island + 700 * hill(0.4, 0.25, 0.3) + 500 * hill(-0.45, 0.3, 0.22) - 800 * hill(-0.2, -0.4, 0.3)


def _smooth_noise(runs: int, rng: np.random.Generator) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal((runs, *SHAPE)), (0, 3, 3), mode="wrap")
    return (noise / noise.std()).astype(np.float32)


def _evolve(
    thickness: np.ndarray,
    bed: np.ndarray,
    snow: np.ndarray,
    snowline: np.ndarray,
    values: Mapping[str, np.ndarray],
    years: int,
) -> np.ndarray:
    ocean = values["ocean_melt"] * (-bed / 500).clip(0, 3)
    softness = (values["flow_rate"].astype(float) * _FLOW).astype(np.float32)
    slipperiness = values["sliding"] * (1 - bed / 400).clip(0.1, 2)
    for _ in range(round(years / _STEP)):
        surface = np.maximum(bed + thickness, 0.1 * thickness)
        slope_y, slope_x = np.gradient(surface, SPACING, axis=(1, 2))
        squared = thickness * thickness
        diffusivity = softness * squared * squared * thickness * (slope_y**2 + slope_x**2) + slipperiness * squared
        # Capped smoothly, so that the explicit step stays stable.
        mobility = diffusivity / (SPACING**2 / _STEP + 5 * diffusivity)
        balance = np.minimum(snow, values["melt_gradient"] * (surface - snowline))
        change = _STEP * (balance - ocean / (1 + squared / 600**2))
        for back, ahead in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:, :, :-1], np.s_[:, :, 1:])):
            flux = 0.5 * (mobility[back] + mobility[ahead]) * (surface[back] - surface[ahead])
            flux = flux.clip(-0.25 * thickness[ahead], 0.25 * thickness[back])
            change[back] -= flux
            change[ahead] += flux
        thickness = np.maximum(thickness + change, 0)
        thickness[:, [0, -1]] = thickness[:, :, [0, -1]] = 0
    return thickness
