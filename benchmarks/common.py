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

from icecal_dist.data.datum import Datum, Extent
from icecal_dist.likelihoods.base import Likelihood
from icecal_dist.sampling.priors import Prior
from icecal_dist.study.targets import cached_preparation, cached_subsample

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
MARINE_PARAMETERS = ["ocean_melt", "calving", "sliding", "rebound_time"]


def data(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"This benchmark needs ../shared/data/{name}.")
    return DATA / name


def example_text(checkout: Path, name: str) -> str:
    """One of a checkout's examples, to be written anywhere."""
    return (checkout / "examples" / f"{name}.toml").read_text().replace("../../shared/data", str(DATA))


def marine(name: str) -> tuple[xr.DataArray, pd.DataFrame]:
    return xr.load_dataarray(data("marine") / f"{name}.nc"), pd.read_csv(data("marine") / f"{name}.csv")


@contextmanager
def scratch(kept=None):
    """A folder to work in: a temporary one, unless one is to be kept."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(kept or folder)


@contextmanager
def one_core():
    with dask.config.set(scheduler="synchronous", num_workers=1), threadpool_limits(1):
        yield


def timed(function, *args, **kwargs):
    """A call's result, and its wall time in seconds."""
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def observed(one: xr.DataArray, data="full") -> Datum:
    kind = {"full": Datum, "binary": Extent}[data]
    return kind(one.values.ravel(), None, "truth", "truth")


def targets_of(emulator, maps, data="full"):
    """What the chains sample, for each of some maps with the same gaps."""
    model, kind = emulator.model, Likelihood.named(emulator.method)
    likelihoods = [kind(model, [observed(one, data)]) for one in maps]
    subsamples = [cached_subsample(emulator, likelihoods[0].data[0])]
    prepared = cached_preparation(emulator, likelihoods[0], subsamples)
    return (likelihood.target(subsamples, prepared, Prior.of(model.ensemble.space)) for likelihood in likelihoods)


def density_of(emulator, one: xr.DataArray):
    """The log density that the chains evaluate, at (k, d) points."""
    return next(targets_of(emulator, [one])).features


def show(rows: list[dict], digits: int = 4) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format=f"{{:.{digits}g}}".format, na_rep=""), flush=True)
