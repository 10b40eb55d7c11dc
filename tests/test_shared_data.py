"""Accuracy on the reference ensembles, where ../shared/data is present."""

import pytest
import xarray as xr
from conftest import ROOT, shared

import icecal_dist as ic
from icecal_dist.config import load_config
from icecal_dist.workflow import run_steps

pytestmark = pytest.mark.slow


def marine_error(design, store, method):
    folder = shared("marine")
    study = ic.ingest(folder / f"{design}.nc", folder / f"{design}.csv", store, outputs=["sea_level_rise"])
    maps = ic.fit(study, method).predict(folder / "truths-perfect.csv")
    return float(abs(maps["value"] - xr.load_dataarray(folder / "truths-perfect.nc")).mean())


def test_the_papers_emulator_on_the_factorial(store):
    assert marine_error("factorial", store, "paper") <= 42


def test_the_default_emulator_on_the_hypercube(store):
    assert marine_error("hypercube", store, "robust") <= 20


def test_real_greenland_lies_outside_the_runs_and_still_gets_a_posterior(store):
    shared("oggm-greenland")
    config = load_config(ROOT / "examples" / "oggm-greenland.toml", str(store))
    posterior = run_steps(config, "calibrate", False, print).posteriors[0]
    assert posterior.attrs["converged"]
    assert "outside" in posterior["warnings"].attrs
    assert posterior.attrs["model_error"] > 100
