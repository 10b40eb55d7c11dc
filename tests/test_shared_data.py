"""Accuracy on the reference ensembles, where ../shared/data is present."""

import pytest
import xarray as xr
from conftest import shared

import icecal_dist as ic

pytestmark = pytest.mark.slow


def marine_error(design, store, method):
    folder = shared("marine")
    study = ic.ingest(folder / f"{design}.nc", folder / f"{design}.csv", store, outputs=["sea_level_rise"])
    maps = ic.fit(study, method).predict(folder / "truths-perfect.csv")
    return float(abs(maps["value"] - xr.load_dataarray(folder / "truths-perfect.nc")).mean())


def test_the_papers_emulator_on_the_factorial(store):
    assert marine_error("factorial", store, "paper") <= 42
