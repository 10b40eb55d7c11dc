"""`project` is of the real world."""

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, dome_at
from scipy import stats
from scipy.stats import qmc

import icecal_dist as ic
from icecal_dist.data.inputs import ParameterSpace
from icecal_dist.sampling.known import recorded_known

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")

PRIORS = {"a": stats.norm(0.5, 0.1), "b": stats.norm(0.5, 0.1)}
PAST = {"known": {"warming": 1.0}}
CHAINS = {"chains": 2, "min_ess": 1500, "max_rhat": 1.05}


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    table = pd.DataFrame(qmc.LatinHypercube(3, rng=0).random(36), columns=["a", "b", "warming"])
    table["warming"] *= 4
    table["mass"] = table["a"] + 0.3 * table["b"]
    table["rise_2050"] = 2 * table["a"] + table["b"] + table["warming"]
    table["rise_2100"] = 2 * table["rise_2050"]
    table["rough"] = table["a"] + np.random.default_rng(0).standard_normal(36)
    options = {"outputs": ["mass", "rise", "rough"], "known": ["warming"], "bounds": dict.fromkeys(PRIORS, (0, 1))}
    return ic.fit(ic.ingest(None, table.assign(run=range(36)), tmp_path_factory.mktemp("linear") / "s.zarr", **options))


def given_mass(emulator, model_error):
    observed = ic.Observation(0.75, of="mass", error=0.05, model_error=model_error)
    return ic.calibrate(emulator, observed, priors=PRIORS, **PAST, **CHAINS)


def assert_gaussian(draws, mean, sd):
    assert float(draws.mean()) == pytest.approx(mean, abs=0.1 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.07)


def test_a_linear_gaussian_forecast_matches_its_closed_form(linear):
    of_mass = 0.01 * 1.09 + 0.05**2
    between = 0.01 * 2.3
    rise = ic.project(linear, given_mass(linear, 0), "rise_2050")
    assert_gaussian(rise, 2.5 + between / of_mass * 0.1, np.sqrt(0.05 - between**2 / of_mass))


def test_so_does_that_of_an_observed_output_which_the_simulator_gets_wrong(linear):
    prior = 0.01 * 1.09 + 0.1**2
    gain = prior / (prior + 0.05**2)
    assert_gaussian(ic.project(linear, given_mass(linear, 0.1), "mass"), 0.65 + gain * 0.1, np.sqrt(gain) * 0.05)


def test_an_output_is_projected_within_its_observations_error_however_poor_its_emulator(linear):
    posterior = ic.calibrate(linear, ic.Observation(1.0, of="rough", error=0.05, model_error=0), **PAST, **QUICK)
    assert_gaussian(ic.project(linear, posterior, "rough"), 1.0, 0.05)
    assert ic.project(linear, posterior, "rough", error=0).std() > 0.5


def test_error_0_is_the_simulators_own_output_and_a_stated_error_is_added(linear):
    posterior = given_mass(linear, 0.1)
    draws = posterior["posterior"]
    own = ic.project(linear, posterior, "rise_2050", error=0)
    np.testing.assert_allclose(own, 2 * draws["a"] + draws["b"] + 1, atol=0.01)
    assert ic.project(linear, posterior, "rise_2050", error=3).std() == pytest.approx(3, rel=0.05)


def test_an_uncertain_known_input_widens_the_forecast_by_its_own_variance(linear):
    posterior = given_mass(linear, 0)
    fixed = ic.project(linear, posterior, "rise_2050", known={"warming": 2})
    law = stats.norm(2, 0.4)
    for warming in (law, law.rvs(3000, 0), {"distribution": "norm", "loc": 2, "scale": 0.4}):
        rise = ic.project(linear, posterior, "rise_2050", known={"warming": warming})
        assert_gaussian(rise, float(fixed.mean()), np.sqrt(float(fixed.var()) + 0.4**2))
    assert "rise_2050 under warming = norm(2, 0.4)" in ic.summary(linear.study, posterior).table.index


def test_a_far_tail_beyond_the_runs_is_noted_and_a_truncated_distribution_is_taken():
    space = ParameterSpace(
        ("n", "inflow"), np.array([0, 60.0]), np.array([1, 400.0]), np.zeros(2, bool), {}, ("inflow",)
    )
    with pytest.warns(ic.InputWarning, match="0.2% of the known input 'inflow' .* understated"):
        assert max(recorded_known(space, {"inflow": stats.gumbel_r(220, 30)})["inflow"]["draws"]) == 400
    for law in (stats.norm(300, 25), stats.truncnorm(-4, 1, loc=350, scale=50)):
        draws = recorded_known(space, {"inflow": law})["inflow"]["draws"]
        assert np.std(draws) == pytest.approx(law.std(), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {"warming": stats.norm(4, 1)}}, "outside the runs' range.* Add runs"),
        ({"known": {"warming": stats.norm(3, 0.5)}}, r"3\.\d% of .* wider range .* truncated distribution"),
        ({"known": {"warming": [2] * 49 + [5]}}, r"2\.0% of .* At most 1%"),
        ({"known": {"warming": [1, np.nan]}}, "must be finite"),
        ({"known": {"warming": object()}}, "Give a number, draws, or"),
        ({"known": {"warmth": 1}}, "not a known input"),
        ({"since": 2050}, "is one number"),
        ({"name": "a"}, "already has a parameter"),
        ({"thresholds": ["high"]}, "thresholds"),
    ],
)
def test_mistakes_are_named(linear, options, message):
    with pytest.raises(ic.InputError, match=message):
        ic.project(linear, given_mass(linear, 0), "mass", **options)


def test_a_derived_output_and_its_chance_of_passing_a_threshold_are_in_the_summary(linear):
    posterior = given_mass(linear, 0)
    rise = ic.project(linear, posterior, "rise")
    derived = {"factor": 100, "since": 2050, "name": "change", "units": "cm", "thresholds": [270]}
    change = ic.project(linear, posterior, "rise", **derived)
    np.testing.assert_allclose(change, 100 * (rise - rise.sel(time=2050)))
    summary = ic.summary(linear.study, posterior)
    row = summary.table.loc["change at 2100 > 270 cm"]
    assert row["probability"] == (change.sel(time=2100) > 270).mean()
    assert row["prior probability"] == pytest.approx(stats.norm(250, 100 * np.sqrt(0.05)).sf(270), abs=0.02)
    assert "The chance that change at 2100 exceeds 270 cm" in " ".join(summary.answer)


def test_a_maps_misfit_widens_the_forecast_and_its_own_volume_is_the_observed_one(robust):
    truth = dome_at(0.8, 2000)
    wrong = truth * (1 + 0.25 * np.sin(truth.x / 2e4) * np.cos(truth.y / 3e4))
    added = {}
    for name, observed in {"right": truth, "wrong": wrong}.items():
        posterior = ic.calibrate(robust, observed, **QUICK)
        real = ic.project(robust, posterior, "volume")
        added[name] = real.var() - ic.project(robust, posterior, "volume", error=1e-9).var()
    assert added["wrong"] > 10 * abs(added["right"])
    volume = ic.project(robust, posterior, "volume", of="thickness")
    np.testing.assert_allclose(volume, 0.4 * float(wrong.sum()), rtol=1e-3)


def test_a_posterior_serves_an_emulator_of_fewer_runs(linear):
    posterior = given_mass(linear, 0.1)
    fewer = ic.project(ic.fit(linear.study, exclude=range(6)), posterior, "mass")
    assert fewer.std() == pytest.approx(ic.project(linear, posterior, "mass").std().item(), rel=0.05)
