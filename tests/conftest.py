from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import icecal_dist as ic

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"


@pytest.hookimpl(wrapper=True)
def pytest_xdist_auto_num_workers(config):
    """The whole suite has a process on each core. Tests that are named run in this one, unless -n says otherwise."""
    cores = yield
    return 0 if config.getoption("file_or_dir") else cores


def set_blas_threads(count):
    threadpool_limits(count)
    with threadpool_limits(count):
        pass  # until a context ends, threadpoolctl ignores the limits that other threads set


@pytest.fixture(scope="session", autouse=True)
def _leave_the_other_cores_to_the_other_processes():
    set_blas_threads(1)


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/data/{name} is absent")
    return SHARED / name


def dome(table, shape=(12, 16)):
    """A cheap simulator: a dome whose radius and height are the parameters."""
    y, x = (np.linspace(-1, 1, size) for size in shape)
    radius, height = (np.asarray(table[name], float)[:, None, None] for name in ("radius", "height"))
    inside = 1 - ((x - 0.1) ** 2 + 1.3 * (y[:, None] + 0.2 * x) ** 2) / radius**2
    coords = {
        "run": np.asarray(table["run"]),
        "y": ("y", np.arange(shape[0]) * 2e4, {"units": "m"}),
        "x": ("x", np.arange(shape[1]) * 2e4, {"units": "m"}),
    }
    values = (height * np.sqrt(inside.clip(0))).astype("float32")
    return xr.DataArray(values, coords, ("run", "y", "x"), "thickness", {"units": "m"})


def dome_table(runs=48, seed=0):
    unit = qmc.LatinHypercube(2, rng=seed).random(runs)
    table = pd.DataFrame({"run": np.arange(runs), "radius": 0.5 + 0.6 * unit[:, 0]})
    table["height"] = 1000 + 2000 * unit[:, 1]
    return table.assign(volume=table["radius"] ** 2 * table["height"] / 1000)


def dome_at(radius, height):
    return dome({"run": [0], "radius": [radius], "height": [height]}).squeeze("run", drop=True)


SMALL = {"presence_components": 3, "thickness_components": 4}
QUICK = {"chains": 2, "max_steps": 30, "min_ess": 10, "max_rhat": 2}


@pytest.fixture
def table():
    return dome_table()


@pytest.fixture
def runs(table):
    return dome(table)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    table = dome_table()
    return ic.ingest(dome(table), table, tmp_path_factory.mktemp("dome") / "study.zarr", outputs=["volume"])


@pytest.fixture(scope="session")
def paper(study):
    return ic.fit(study, method="paper", **SMALL)


@pytest.fixture(scope="session")
def robust(study):
    return ic.fit(study)
