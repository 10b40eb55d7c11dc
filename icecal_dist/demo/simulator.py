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
SLIDING_LAWS = ("linear", "cubic", "frozen")  # for a column `sliding_law`; the first is the default
SCENARIOS = {"control": 0.0, "low": 200.0, "high": 400.0}  # for a column `scenario`: the snowline's rise in m
SPACING = 40e3  # m
SHAPE = (30, 44)
YEARS = 6000
_STEP = 20.0  # years
_FLOW = 0.4 * (910 * 9.81) ** 3 * 3.156e7  # from the flow rate to a diffusivity in m^2 a year
_USUAL_STRESS = 6.0  # thickness times slope, in m, at which the linear and the cubic law slide alike
_RECENT = (100.0, 100)  # the rise of the snowline in m, and the years over which thinning is seen
_THINNEST = 10.0  # m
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
    fields = simulate_fields(table, times=times, error=error, seed=seed)
    return fields["thickness"], fields["rise"].values


def simulate_fields(
    table: pd.DataFrame, *, times: Sequence[int] | None = None, error: float = 0.0, seed: int = 0
) -> xr.Dataset:
    """As `simulate`, with more of what can be observed. The table may also have a `sliding_law` and a `scenario`.

    Returns
    -------
    xarray.Dataset
        `thickness` and `rise`, the latter under each run's scenario, by default "high". Also (run, y, x) at the
        end, in m a year: `speed`, and `dhdt` over a further, slightly warmer century.

    Examples
    --------
    >>> from icecal_dist.demo.simulator import design, simulate_fields
    >>> fields = simulate_fields(design(2, ["snowfall"], seed=0).assign(scenario=["control", "high"]))
    """
    values = {}
    for name in PARAMETERS:
        column = table.get(name, _from_unit(name, np.full(len(table), 0.5)))
        values[name] = np.asarray(column, np.float32)[:, None, None]
    values["sliding_law"] = np.asarray(table.get("sliding_law", [SLIDING_LAWS[0]] * len(table)), str)[:, None, None]
    warming = np.array([SCENARIOS[name] for name in table.get("scenario", ["high"] * len(table))], np.float32)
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
    later = _evolve(thickness, bed, snow, snowline + warming[:, None, None], values, 500)
    rise = 0.91 * (thickness - later).sum(axis=(1, 2), dtype=float) * SPACING**2 / _OCEAN_AREA
    recent = _evolve(thickness, bed, snow, snowline + _RECENT[0], values, _RECENT[1])
    _, squared_slope, mobility = _flow(thickness, bed, values)
    speed = mobility * SPACING**2 / _STEP * np.sqrt(squared_slope) / thickness.clip(_THINNEST)

    coords: dict[str, Any] = {"run": table.index.to_numpy()}
    if times is not None:
        coords["time"] = ("time", list(times), {"units": "years"})
    for axis, size in zip("yx", SHAPE, strict=True):
        coords[axis] = (axis, np.arange(size) * SPACING, {"units": "m"})
    maps = thickness if times is None else np.stack(saved[:-1], axis=1)
    plane = ("run", "y", "x")
    fields = {
        "thickness": (tuple(coords), np.where(maps > _THINNEST, maps, 0), _about("m", "ice thickness")),
        "speed": (plane, np.where(thickness > _THINNEST, speed, 0), _about("m/yr", "ice speed")),
        "dhdt": (plane, (recent - thickness) / _RECENT[1], _about("m/yr", "rate of thickening")),
        "rise": ("run", rise, _about("m", "rise of sea level")),
    }
    return xr.Dataset(fields, coords)


def _about(units: str, name: str) -> dict[str, str]:
    return {"units": units, "long_name": f"simulated {name}"}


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


def _flow(
    thickness: np.ndarray, bed: np.ndarray, values: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The surface, its squared slope, and the share of a difference in surface that flows in one step."""
    softness = (values["flow_rate"].astype(float) * _FLOW).astype(np.float32)
    law = values["sliding_law"]
    surface = np.maximum(bed + thickness, 0.1 * thickness)
    slope_y, slope_x = np.gradient(surface, SPACING, axis=(1, 2))
    squared_slope = slope_y**2 + slope_x**2
    squared = thickness * thickness
    sliding = values["sliding"] * (law != "frozen") * (1 - bed / 400).clip(0.1, 2) * squared
    if (law == "cubic").any():
        sliding = np.where(law == "cubic", sliding * squared * squared_slope / _USUAL_STRESS**2, sliding)
    diffusivity = softness * squared * squared * thickness * squared_slope + sliding
    # Capped smoothly, so that the explicit step stays stable.
    return surface, squared_slope, diffusivity / (SPACING**2 / _STEP + 5 * diffusivity)


def _evolve(
    thickness: np.ndarray,
    bed: np.ndarray,
    snow: np.ndarray,
    snowline: np.ndarray,
    values: Mapping[str, np.ndarray],
    years: int,
) -> np.ndarray:
    ocean = values["ocean_melt"] * (-bed / 500).clip(0, 3)
    for _ in range(round(years / _STEP)):
        surface, _, mobility = _flow(thickness, bed, values)
        squared = thickness * thickness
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
