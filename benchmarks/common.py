"""What the benchmarks share: the reference data, and a stopwatch."""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
MARINE_PARAMETERS = ["ocean_melt", "calving", "sliding", "rebound_time"]


def data(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"This benchmark needs ../shared/data/{name}.")
    return DATA / name


def marine(name: str) -> tuple[xr.DataArray, pd.DataFrame]:
    return xr.load_dataarray(data("marine") / f"{name}.nc"), pd.read_csv(data("marine") / f"{name}.csv")


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def one_core():
    with dask.config.set(scheduler="synchronous", num_workers=1), threadpool_limits(1):
        yield


def timed(function, *args, **kwargs):
    """A call's result, and its wall time in seconds."""
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def show(rows: list[dict], digits: int = 4) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format=f"{{:.{digits}g}}".format, na_rep=""), flush=True)
