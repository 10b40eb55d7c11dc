"""Whole studies, from study.toml to the report: with observations in conflict, and with numbers only."""

import numpy as np
import pandas as pd
import pytest
from conftest import dome, dome_at, dome_table
from scipy.stats import qmc

import icecal_dist as ic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::icecal_dist.PosteriorWarning")]
SAMPLING = "chains = 2\nmax_steps = 100\nmin_ess = 50\nmax_rhat = 1.2\n"


def run(folder, text):
    (folder / "study.toml").write_text(text)
    ic.run(folder / "study.toml")
    study = ic.open(folder / "study.zarr")
    (posterior,) = study.posteriors.values()
    (page,) = folder.glob("**/*.html")
    return study, posterior, page.read_text()


def test_observations_in_conflict_are_named_and_widen_the_posterior(tmp_path):
    table = dome_table(30)
    table.to_csv(tmp_path / "design.csv", index=False)
    dome(table).to_netcdf(tmp_path / "runs.nc")
    dome_at(0.8, 2600).to_netcdf(tmp_path / "survey.nc")
    dome_at(0.8, 1400).to_dataframe().query("thickness > 0")[::5].to_csv(tmp_path / "radar.csv")
    study, posterior, page = run(
        tmp_path,
        f"""
[ensemble]
runs = "runs.nc"
table = "design.csv"
outputs = ["volume"]
[fit]
presence_components = 2
thickness_components = 2
[[observations]]
source = "survey.nc"
error = 200
[[observations]]
source = "radar.csv"
error = 50
[calibration]
{SAMPLING}""",
    )
    assert "conflicts with" in posterior["warnings"].attrs["conflict"]
    assert "The observations point to different parameters" in page
    assert "The observations point to different parameters" in " ".join(str(ic.summary(study, posterior)).split())
    alone = posterior["alone"]["height"]
    assert alone.sel(observation="survey").median() == pytest.approx(2600, abs=150)
    assert alone.sel(observation="radar").median() == pytest.approx(1400, abs=150)

    def width(draws):
        return np.ptp(np.quantile(draws, [0.25, 0.75]))

    assert width(posterior["posterior"]["height"]) > 2 * min(width(draws) for draws in alone)


def test_a_study_of_numbers_and_published_bounds(tmp_path):
    table = pd.DataFrame(qmc.LatinHypercube(3, rng=0).random(24), columns=["a", "b", "forcing"])
    table = table.assign(npp=100 * table["a"], lake=table["b"] + table["forcing"], rise=table["a"] + table["b"])
    table.to_csv(tmp_path / "design.csv", index_label="run")
    study, posterior, page = run(
        tmp_path,
        f"""
[ensemble]
table = "design.csv"
outputs = ["npp", "lake", "rise"]
known = ["forcing"]
bounds = {{ a = [0, 1], b = [0, 1] }}
[[observations]]
of = "npp"
lower = 35
upper = 80
model_error = 0
known = {{ forcing = 0.2 }}
[[observations]]
of = "lake"
source = 1.0
error = 0.05
known = {{ forcing = 0.6 }}
[history_match]
cutoff = 3
[calibration]
{SAMPLING}""",
    )
    draws = posterior["posterior"]
    np.testing.assert_allclose(draws["a"].quantile([0.05, 0.95]), [0.3725, 0.7775], atol=0.02)
    assert draws["b"].median() == pytest.approx(0.4, abs=0.03)
    (match,) = study.history_matches.values()
    assert match["space_left"].item() == pytest.approx(0.45 * 0.3, abs=0.015)
    assert "at least 35 and at most 80" in page


def test_an_observed_output_stays_near_its_observation_among_many_parameters(tmp_path):
    table = pd.DataFrame(qmc.LatinHypercube(32, rng=0).random(48), columns=[f"p{k}" for k in range(32)])
    signal = (table - 0.5) @ np.geomspace(1, 0.1, 32)
    table["npp"] = 500 + 400 * signal + 150 * np.sin(9 * table["p0"] * table["p5"])
    emulator = ic.fit(ic.ingest(None, table, tmp_path / "study.zarr", outputs="npp"))
    observed = ic.Observation(550, of="npp", error=83)
    posterior = ic.calibrate(emulator, observed, chains=2, max_steps=50, min_ess=10, max_rhat=2)
    low, high = ic.project(emulator, posterior, "npp").quantile([0.05, 0.95]).values
    assert 550 - 2.5 * 83 < low < 550 - 83 < 550 + 83 < high < 550 + 2.5 * 83
