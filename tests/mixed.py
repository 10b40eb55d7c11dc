"""A dome with all kinds of variable, input and output, for the tests of studies that have several."""

import numpy as np
import pandas as pd
import xarray as xr
from conftest import dome, dome_table

LAWS = {"plastic": 0.0, "power": 1.0, "viscous": -1.0}
WARMING = {"control": 0.0, "warm": 1.0}
YEARS = np.arange(2000, 2020)
OPTIONS = {
    "variable": ["thickness", "dhdt"],
    "signed": ["dhdt"],
    "outputs": ["mass", "rise", "front"],
    "categorical": ["law"],
    "known": ["scenario"],
    "bounds": {"radius": (0.5, 1.1), "height": (1000, 3000)},
}


def mixed_table(runs=36, seed=0):
    table = dome_table(runs, seed).drop(columns="volume")
    return with_outputs(table.assign(scenario=np.resize(list(WARMING), runs), law=np.resize(list(LAWS), runs)))


def with_outputs(table):
    mass = table["radius"] ** 2 * table["height"] / 1000
    warming = table["scenario"].map(WARMING)
    return table.assign(mass=mass, rise_2050=mass * (0.1 + 0.2 * warming), rise_2100=mass * (0.2 + warming))


def mixed_runs(table):
    """`dhdt` has its own, coarser grid, and tilts by the law. `front` is a series."""
    coarse = dome(table, (6, 8)).rename(y="y1", x="x1")
    coarse = coarse.assign_coords({axis: (2 * coarse[axis] + 1e4).assign_attrs(units="m") for axis in ("x1", "y1")})
    tilt = xr.DataArray(table["law"].map(LAWS).to_numpy(), dims="run") * (coarse.x1 / 1.5e5 - 1)
    dhdt = (coarse / 1000 - 1 + tilt).assign_attrs(units="m/yr")
    front = -100 * np.outer(table["radius"], np.ones(len(YEARS))) + np.outer(table["height"] / 1000, YEARS - 2000)
    front = xr.DataArray(front, {"run": table["run"], "year": YEARS}, attrs={"units": "km"})
    return xr.Dataset({"thickness": dome(table), "dhdt": dhdt, "front": front})


def truth(radius=0.8, height=2200.0, law="power", scenario="control"):
    """One run's fields, and its row."""
    row = with_outputs(pd.DataFrame([{"run": 0, "radius": radius, "height": height, "law": law, "scenario": scenario}]))
    return mixed_runs(row).squeeze("run", drop=True), row.iloc[0]
