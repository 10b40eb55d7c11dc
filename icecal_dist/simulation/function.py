"""Run as a script in a run's folder: calls a simulator that is a Python function, and saves what it returns.

In a process of its own it can be timed out, and can crash, without harm to a worker.
"""

import json
import pickle
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

PARAMETERS = "parameters.json"
MAPS = "output.nc"
NUMBERS = "output.json"


def call(pickled: str, maps_path: str, numbers_path: str) -> None:
    with open(pickled, "rb") as file:
        sys.path[:0] = pickle.load(file)  # the function's module is where the caller found it
        function = pickle.load(file)
    result = function(**json.loads(Path(PARAMETERS).read_text()))
    if result is None:
        return
    if not isinstance(result, Mapping):
        result = {getattr(result, "name", None) or "output": result}
    numbers = {name: float(value) for name, value in result.items() if not getattr(value, "ndim", 0)}
    maps = {name: value for name, value in result.items() if name not in numbers}
    if numbers:
        Path(numbers_path).write_text(json.dumps(numbers))
    if maps:
        _save(maps, result, maps_path)


def _save(maps: dict[str, Any], result: Mapping[str, Any], path: str) -> None:
    import xarray as xr  # slow, and numbers do without it

    if isinstance(result, xr.Dataset):  # whole, with its projection
        result.to_netcdf(path)
        return
    for name, values in maps.items():
        if not isinstance(values, xr.DataArray):
            maps[name] = xr.DataArray(values, dims={1: ["cell"], 2: ["y", "x"], 3: ["time", "y", "x"]}[values.ndim])
    xr.Dataset(maps).to_netcdf(path)


if __name__ == "__main__":
    call(*sys.argv[1:])
