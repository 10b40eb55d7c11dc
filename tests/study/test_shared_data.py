"""Accuracy on the reference ensembles, where ../shared/data is present."""

import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, ROOT, shared
from scipy import stats

import icecal_dist as ic
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.steps import run_steps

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
    assert posterior["posterior"]["ela_offset"].std() < 0.87 * posterior["prior"]["ela_offset"].std()
    volume = posterior["predictive_check"]["volume"]
    low, high = volume.sel(source="posterior").quantile([0.05, 0.95]) / volume.attrs["observed"]
    assert low < 1 < high
    before = volume.sel(source="prior").quantile([0.05, 0.95]) / volume.attrs["observed"]
    assert high - low < 0.6 * (before[1] - before[0])


def calibrated(example, store):
    shared(example)
    outcome = run_steps(load_config(ROOT / "examples" / f"{example}.toml", str(store)), "calibrate", False, print)
    return outcome.emulator, outcome.posteriors[0]


def test_the_real_forest_is_fitted_better_than_by_the_prior(store):
    emulator, posterior = calibrated("famous-forest", store)
    draws = posterior["posterior"].to_dataset().to_dataframe().sample(1000, random_state=0).reset_index(drop=True)
    squares = (emulator.predict(draws)["value"] - posterior["observed_data"]["observed"]) ** 2
    assert (squares.mean(["lat", "lon"]) ** 0.5).mean() <= 0.198  # the prior's is 0.208


def test_the_real_flood_is_fitted_better_than_by_the_prior(store):
    before, after = calibrated("buscot-flood", store)[1]["predictive_check"]["overlap"].mean("draw")
    assert after > before + 0.035  # 0.047, with a sampling error of 0.006


def test_the_extent_of_a_small_flood_tells_its_surge_when_the_other_inputs_are_known(store):
    folder = shared("boucholeurs-flood")
    runs, table = xr.load_dataset(folder / "ensemble.nc")["depth"], pd.read_csv(folder / "design.csv")
    study = ic.ingest(runs[:400], table[:400], store, bounds=dict.fromkeys(table.columns[1:], (0, 1)))
    emulator = ic.fit(study, presence_components=2, thickness_components=2)
    truth = table.iloc[410]  # 229 wet cells, where the largest flood has 22,155
    known = {name: stats.norm(truth[name], 0.002) for name in table.columns[1:].drop("Surge")}
    posterior = ic.calibrate(emulator, runs[410].drop_vars("run"), "binary", priors=known, **QUICK)
    low, high = posterior["posterior"]["Surge"].quantile([0.05, 0.95])
    assert low < truth["Surge"] < high < low + 0.45
