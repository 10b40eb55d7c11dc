"""Ensembles with known truths. The truths are only ever used as observations."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from common import MARINE_PARAMETERS, data, marine

from icecal_dist.demo import simulator

RISE = "sea_level_rise"


@dataclass
class Problem:
    runs: xr.DataArray
    table: pd.DataFrame
    truths: dict[str, tuple[xr.DataArray, pd.DataFrame]]
    options: dict = field(default_factory=dict)  # of ingest


def marine_design(name, seen=None):
    truths = {kind: marine(f"truths-{kind}") for kind in ("perfect", "wrong", "worse")}
    if seen:
        truths = {kind: (maps.where(seen(maps)), table) for kind, (maps, table) in truths.items()}
    return Problem(*marine(name), truths, {"outputs": [RISE], "bounds": dict.fromkeys(MARINE_PARAMETERS, (0, 1))})


def middle_third(maps):
    return (maps.x >= maps.x.quantile(1 / 3).item()) & (maps.x < maps.x.quantile(2 / 3).item())


def flood():
    runs = xr.load_dataset(data("boucholeurs-flood") / "ensemble.nc")["depth"]
    table = pd.read_csv(data("boucholeurs-flood") / "design.csv")
    wet = 400 + np.flatnonzero((runs[400:] > 0).any(["lat", "lon"]))
    bounds = dict.fromkeys(table.columns[1:], (0, 1))
    return Problem(runs[:400], table[:400], {"wet": (runs[wet], table.iloc[wet])}, {"bounds": bounds})


OGGM_OPTIONS = {
    "outputs": [RISE],
    "bounds": {
        "glen_a": (1e-24, 2e-23),
        "ela_offset": (-200, 600),
        "mb_gradient": (1.5, 5),
        "snowfall_factor": (0.6, 1.4),
    },
    "scale": {"glen_a": "log"},
}


def oggm_runs():
    folder = data("oggm-greenland")
    table = pd.read_csv(folder / "parameters.csv")
    maps = [xr.load_dataset(folder / f"runs/run_{run}.nc", decode_times=False)["ice_thickness"] for run in table.run]
    runs = xr.concat([one.squeeze("time", drop=True) for one in maps], pd.Index(table.run, name="run"))
    return runs, table


def greenland():
    """Worlds as far from the runs as the real one is."""
    folder = data("greenland-realities")
    truths = {
        kind: (xr.load_dataset(folder / f"{kind}.nc")["ice_thickness"], pd.read_csv(folder / f"{kind}.csv"))
        for kind in ("finer", "patchy", "streams")
    }
    return Problem(*oggm_runs(), truths, OGGM_OPTIONS)


def oggm():
    folder = data("oggm-greenland")
    runs, table = oggm_runs()
    observed, nearest = (
        xr.load_dataset(folder / "observed.nc")["ice_thickness"].squeeze().values,
        runs.sel(run=87).values,
    )
    bias, clean = np.where((observed > 0) & (nearest > 0), observed - nearest, 0), runs[150:]
    biased = clean.copy(data=np.where(clean > 0, (clean.values + bias).clip(0), 0))
    truths = {"clean": (clean, table[150:]), "biased": (biased, table[150:])}
    return Problem(runs[:150], table[:150], truths, OGGM_OPTIONS)


def simulated(parameters, runs, errors, times=None, seen_times=None):
    """The demo's simulator. Truths have a wrong bed and snowfall, by each of the factors in `errors`."""
    names = list(simulator.PARAMETERS)[:parameters]

    def made(count, seed, error=0.0):
        table = simulator.design(count, names, seed)
        maps, table[RISE] = simulator.simulate(table, times=times, error=error)
        return maps, table.reset_index()

    truths = {f"error {error:g}": made(100, 11, error) for error in errors}
    if seen_times:
        truths = {kind: (maps.where(maps.time.isin(seen_times)), table) for kind, (maps, table) in truths.items()}
    bounds = {name: simulator.PARAMETERS[name][:2] for name in names}
    return Problem(*made(runs, 0), truths, {"outputs": [RISE], "bounds": bounds, "scale": {"flow_rate": "log"}})


TIMES = [400, 1000, 2000, 4000, 6000]
PROBLEMS = {
    "greenland": greenland,
    "hypercube": lambda: marine_design("hypercube"),
    "oggm": oggm,
    "flood": flood,
    "factorial": lambda: marine_design("factorial"),
    "hypercube-third": lambda: marine_design("hypercube", middle_third),
    "eight-parameters": lambda: simulated(8, 400, (0, 1, 3)),
    "five-times": lambda: simulated(4, 150, (0, 1), TIMES),
    "last-time": lambda: simulated(4, 150, (0, 1), TIMES, TIMES[-1:]),
}
