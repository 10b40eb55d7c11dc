"""Several variables, labels and known inputs, through every public call."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, SMALL
from mixed import LAWS, OPTIONS, YEARS, mixed_runs, mixed_table, truth

import icecal_dist as ic

CONTROL = {"scenario": "control"}
FIELDS, ROW = truth()
AT = {"radius": 0.8, "height": 2200, "law": "power", "scenario": "control"}
OBSERVED = [
    ic.Observation(FIELDS["thickness"], name="thickness"),
    ic.Observation(FIELDS["dhdt"], name="thinning"),
    ic.Observation(ROW["mass"], of="mass", error=0.05, model_error=0),
]


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    table = mixed_table()
    study = ic.ingest(mixed_runs(table), table, tmp_path_factory.mktemp("mixed") / "study.zarr", **OPTIONS)
    return ic.fit(study, transform={"thickness": "identity"}, **SMALL)


@pytest.fixture(scope="module")
def posterior(emulator):
    return ic.calibrate(emulator, OBSERVED, known=CONTROL, **QUICK)


def test_the_study_gives_back_each_variable_and_the_users_labels(emulator):
    study = ic.open(emulator.study.path)
    table = mixed_table()
    assert list(study.variables) == ["thickness", "dhdt", "front"]
    for name, runs in study.variables.items():
        np.testing.assert_allclose(runs, mixed_runs(table)[name], rtol=1e-6, atol=1e-6)
    assert study.table["law"].tolist() == table["law"].tolist()
    assert study.parameters.loc["law", "labels"] == tuple(LAWS)
    assert study.parameters["known"].to_dict() == {"radius": False, "height": False, "law": False, "scenario": True}


def test_a_signed_map_is_emulated_with_its_sign(emulator):
    predicted = emulator.predict(AT, of="dhdt").squeeze("run")
    actual = FIELDS["dhdt"]
    assert actual.min() < -1
    assert (
        abs(predicted["value"] - actual).mean()
        < 0.3 * abs(emulator.study.variables["dhdt"].mean("run") - actual).mean()
    )
    assert (predicted["probability"] > 0.999).all()
    draws = emulator.sample(AT, 400, of="dhdt").squeeze("run")
    np.testing.assert_allclose(draws.mean("draw"), predicted["mean"], atol=float(predicted["sd"].max()) / 4)
    assert emulator.predict(AT, of="mass")["value"].item() == pytest.approx(ROW["mass"], rel=0.03)


def test_a_mix_of_observations_finds_the_parameters_and_the_label(posterior):
    draws = posterior["posterior"]
    assert list(draws) == ["radius", "height", "law"]
    assert (draws["law"] == "power").mean() > 0.9
    assert draws["radius"].median() == pytest.approx(0.8, abs=0.03)
    assert draws["height"].median() == pytest.approx(2200, abs=150)
    assert [one["of"] for one in json.loads(posterior.attrs["observations"])] == ["thickness", "dhdt", "mass"]
    assert "conflict" not in posterior["warnings"].attrs


def test_each_observation_alone_teaches_its_own_part(posterior):
    alone = posterior["alone"].to_dataset()
    chance = (alone["law"] == "power").mean("draw")
    assert chance.sel(observation="thinning") > 0.9
    assert chance.sel(observation="mass") == pytest.approx(1 / 3, abs=0.12)
    assert alone["radius"].sel(observation="mass").std() > 3 * alone["radius"].sel(observation="thickness").std()


def test_a_number_that_a_map_contradicts_is_heard_and_named(emulator):
    wrong = ic.Observation(1.5 * ROW["mass"], of="mass", error=0.02, model_error=0)
    posterior = ic.calibrate(emulator, [OBSERVED[0], wrong], known=CONTROL, **QUICK)
    assert "conflicts with" in posterior["warnings"].attrs["conflict"]
    assert ic.project(emulator, posterior, "mass").median() == pytest.approx(1.5 * ROW["mass"], abs=0.1)


def test_a_scenario_less_its_control_is_the_simulators_own_difference(emulator, posterior):
    rise = ic.project(emulator, posterior.attrs["name"], "rise", known={"scenario": "warm"}, less=CONTROL)
    assert rise["time"].values.tolist() == [2050, 2100]
    np.testing.assert_allclose(rise.median(("chain", "draw")), ROW["mass"] * np.array([0.2, 1.0]), rtol=0.1)
    assert not ic.project(emulator, posterior, "rise", less=CONTROL).any()


def test_the_emulators_errors_cancel_in_a_difference_where_they_are_the_same(emulator):
    """Mass does not depend on the scenario."""
    at = xr.Dataset({name: ("draw", [AT[name]] * 500) for name in ("radius", "height", "law")})
    alone = ic.project(emulator, at, "mass", known=CONTROL)
    difference = ic.project(emulator, at, "mass", known={"scenario": "warm"}, less=CONTROL)
    assert difference.std() < alone.std()


def test_areas_volumes_and_series_are_projected(emulator, posterior):
    volume = ic.project(emulator, posterior, "volume")
    assert volume.attrs["units"] == "km³"
    assert volume.median() == pytest.approx(FIELDS["thickness"].sum().item() * 400 / 1000, rel=0.08)
    front = ic.project(emulator, posterior, "front")
    assert front["time"].values.tolist() == YEARS.tolist()
    np.testing.assert_allclose(front.median(("chain", "draw")), FIELDS["front"], atol=3)
    with pytest.raises(ic.InputError, match="has no area"):
        ic.project(emulator, posterior, "area", of="dhdt")


def test_posteriors_are_compared_by_label_and_by_interval(posterior):
    table = ic.compare({"all": posterior, "prior": posterior["prior"]})
    assert table.loc[("law = power", "prior"), "probability"] == pytest.approx(1 / 3, abs=0.01)
    assert table.loc[("radius", "prior"), ["5%", "95%"]].tolist() == pytest.approx([0.53, 1.07], abs=0.005)
    assert table.loc[("radius", "all"), "median"] == posterior["posterior"]["radius"].median()


def test_history_matching_sensitivity_and_next_runs_know_the_kinds_of_input(emulator, posterior):
    match = ic.history_match(emulator, OBSERVED, known=CONTROL, at=pd.DataFrame([AT, AT | {"law": "viscous"}]))
    assert match["ruled_out"].values.tolist() == [False, True]
    assert ic.project(emulator, match, "mass").median() == pytest.approx(ROW["mass"], rel=0.1)
    total = ic.sensitivity(emulator, samples=128, of="dhdt")["total"]
    assert (
        total.sel(quantity="rise_2100", parameter="scenario") > 0.3 > 30 * total.sel(quantity="mass", parameter="law")
    )
    batch = ic.suggest(emulator, posterior, 3, known=CONTROL)
    assert set(batch["scenario"]) == {"control"}
    assert set(batch["law"]) <= set(LAWS)
    assert emulator.predict(posterior, of="dhdt")["mean"].mean() == pytest.approx(FIELDS["dhdt"].mean().item(), abs=0.1)


@pytest.mark.slow
def test_check_grades_labels_and_every_kind_of_observation(emulator):
    totals = ic.Observation(500.0, of="thickness", total="volume", error=50)
    figures = ic.check(emulator, runs=6, like=[*OBSERVED[1:], totals], known=CONTROL)
    crps = figures["crps"].sel(quantity=["radius", "law"])
    assert (crps.sel(case="clean") < 0.6 * crps.sel(case="prior")).all()
    assert "scenario" not in figures["quantity"]


@pytest.mark.parametrize(
    ("observation", "options", "message"),
    [
        (ic.Observation(1.0, of="mas", error=1), {}, "Did you mean 'mass'"),
        (ic.Observation(1.0, of="mass"), {}, "needs an `error`"),
        (ic.Observation(1.0, error=1), {}, "with `of`"),
        (ic.Observation(1.0, of="thickness", error=1), {}, 'total="volume"'),
        (ic.Observation(1.0, of="rise", error=1, time=2075), {}, "'2050', '2100'"),
        (ic.Observation(FIELDS["dhdt"], data="binary"), {}, "is signed"),
        (OBSERVED, {"known": None}, "'scenario' needs a value"),
        (OBSERVED, {"known": {"scenario": "wram"}}, "no label 'wram'"),
        (OBSERVED, {"known": CONTROL | {"radius": 1}}, "'radius' is not a known input"),
        (OBSERVED, {"priors": {"law": {"power": 1}}}, "a probability for each"),
        (OBSERVED, {"model_error": 5}, "Give each Observation its own"),
    ],
)
def test_bad_input_is_refused_before_the_long_work(observation, options, message, emulator, monkeypatch):
    monkeypatch.setattr("icecal_dist.study.calibrate.cached_result", lambda *_, **__: pytest.fail("work began"))
    with pytest.raises(ic.InputError, match=message):
        ic.calibrate(emulator, observation, **{"known": CONTROL} | options)


def test_the_papers_method_keeps_its_one_map(emulator):
    with pytest.raises(ic.InputError, match="takes one map"):
        ic.fit(emulator.study, "paper")
