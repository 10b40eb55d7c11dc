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

from icecal_dist.calibration.priors import Prior
from icecal_dist.calibration.targets import robust_target
from icecal_dist.observed import Observed
from icecal_dist.study.learning import kept_lessons, kept_view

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


def observed(one: xr.DataArray) -> Observed:
    return Observed(one.values.ravel(), None, "truth", "truth")


def density_of(emulator, one: xr.DataArray):
    """The robust log density that the chains evaluate, at (k, d) points."""
    view, prior = kept_view(emulator, observed(one), "full"), Prior.of(emulator._model.ensemble.space)
    lessons = kept_lessons(emulator, view, observed(one), "full")
    return robust_target(lessons, view, observed(one), prior, None)[0].features


def show(rows: list[dict], digits: int = 4) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format=f"{{:.{digits}g}}".format, na_rep=""), flush=True)
