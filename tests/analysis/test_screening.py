"""Sensitivity and history matching."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import dome, dome_at, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.analysis import sensitivity
from icecal_dist.analysis.history_matching import implausibility, match
from icecal_dist.analysis.sobol import first_order, sobol_points, total_order
from icecal_dist.data.inputs import ParameterSpace
from icecal_dist.likelihoods.robust.best_fit import LeastSquares
from icecal_dist.likelihoods.robust.constants import DEGREES_OF_FREEDOM
from icecal_dist.likelihoods.robust.density import StudentDensity
from icecal_dist.settings import MatchSettings

# Sobol and Levitan's closed form for a = 7 and b = 0.1.
_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
ISHIGAMI_FIRST = np.array([_PARTS[0], _PARTS[1], 0]) / _PARTS.sum()
ISHIGAMI_TOTAL = np.array([_PARTS[0] + _PARTS[2], _PARTS[1], _PARTS[2]]) / _PARTS.sum()


def ishigami(unit):
    a, b, c = np.moveaxis(np.pi * (2 * unit - 1), -1, 0)
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


@pytest.fixture(params=["paper", "robust"])
def emulator(request):
    return request.getfixturevalue(request.param)


def test_the_estimators_find_ishigamis_indices():
    values = ishigami(sobol_points(3, 2**14, 0)) + 1000
    np.testing.assert_allclose(first_order(values), ISHIGAMI_FIRST, atol=0.005)
    np.testing.assert_allclose(total_order(values[:-1]), ISHIGAMI_TOTAL, atol=0.005)
    assert np.isnan(total_order(np.full((4, 64), 0.1, np.float32))).all()


@pytest.mark.slow
def test_an_emulator_of_ishigamis_function_has_its_indices(store):
    unit = stats.qmc.Sobol(3, rng=1).random(256)
    table = pd.DataFrame(unit, columns=["=1+1", "<script>", "融解"]).assign(ishigami=ishigami(unit))
    cells = np.column_stack([ishigami(unit) + 20, 1 + unit[:, 2], np.full(256, 5), np.zeros(256)])
    runs = xr.DataArray(cells.reshape(-1, 2, 2), {"run": table.index}, ("run", "y", "x"), "thickness")
    study = ic.ingest(runs, table, store, outputs=["ishigami"], bounds=dict.fromkeys(table.columns[:3], (0, 1)))
    found = ic.sensitivity(ic.fit(study, presence_components=1, thickness_components=2), samples=4096)
    assert list(found["parameter"].values) == list(table.columns[:3])
    for quantity in ("ishigami", "volume"):
        np.testing.assert_allclose(found["first_order"].sel(quantity=quantity), ISHIGAMI_FIRST, atol=0.04)
        np.testing.assert_allclose(found["total"].sel(quantity=quantity), ISHIGAMI_TOTAL, atol=0.04)
    assert found["total"].sel(quantity="area").isnull().all()
    np.testing.assert_array_equal(found["leading"], [[0, 2], [np.nan, np.nan]])


def test_indices_match_scipys_for_the_simulator_itself(emulator):
    def simulated(points):
        maps = dome({"run": np.arange(points.shape[1]), "radius": points[0], "height": points[1]}).values
        maps = maps.reshape(len(maps), -1).astype(float)
        return np.column_stack([(maps > 0).sum(axis=1), maps.sum(axis=1), points[0] ** 2 * points[1], maps]).T

    ranges = [stats.uniform(low, high - low) for low, high in emulator.study.parameters[["lower", "upper"]].to_numpy()]
    exact, found = stats.sobol_indices(func=simulated, n=2048, dists=ranges, rng=0), ic.sensitivity(emulator)
    assert list(found["quantity"].values) == ["area", "volume of the map", "volume"]
    np.testing.assert_allclose(found["first_order"], exact.first_order[:3], atol=0.03)
    np.testing.assert_allclose(found["total"], exact.total_order[:3], atol=0.03)
    totals = exact.total_order[3:]
    clear = (np.ptp(totals, axis=1) > 0.2) & ((emulator.study.runs > 0).sum("run").values.ravel() >= 5)
    assert set(totals[clear].argmax(axis=1)) == {0, 1}
    np.testing.assert_array_equal(found["leading"].values.ravel()[clear], totals[clear].argmax(axis=1))
    assert np.abs(found["leading_total"].values.ravel() - totals.max(axis=1))[clear].mean() < 0.03
    assert any(found.identical(kept) for kept in ic.open(emulator.study.path).sensitivities.values())


def test_a_large_map_is_sampled_to_nearly_the_same_answer(paper, monkeypatch):
    whole = ic.sensitivity(paper)
    for name, value in {"_SUM_CELLS": 60, "_MAP_VALUES": 1, "_VALUES_AT_ONCE": 2000}.items():
        monkeypatch.setattr(sensitivity, name, value)
    sampled = ic.sensitivity(paper, seed=1)
    assert (whole.attrs["map_samples"], sampled.attrs["map_samples"]) == (1024, 64)
    np.testing.assert_allclose(sampled["total"], whole["total"], atol=0.05)
    assert (sampled["leading"] == whole["leading"]).sum() > 0.9 * whole["leading"].count()


@pytest.mark.parametrize("radius", [0.4, 0.003])
def test_the_space_left_is_the_volume_of_a_known_ball(radius):
    reach = np.sqrt(4 * stats.f.ppf(0.99, 4, DEGREES_OF_FREEDOM))
    whitener = np.eye(4) * reach / radius
    density = StudentDensity(lambda unit: np.tile(unit - 0.5, 2), whitener, LeastSquares(0, 0), whitener**2, 0.0)
    likelihood = partial(density.tail_probability, cutoff=3)
    space = ParameterSpace(tuple("abcd"), np.zeros(4), np.full(4, 10.0), np.zeros(4, bool))
    at = 0.5 + radius * np.array([[0.99, 0, 0, 0], [0, 1.01, 0, 0]])
    found = match(likelihood, space, at, MatchSettings())
    assert found["space_left"] == pytest.approx(np.pi**2 / 2 * radius**4, rel=0.1)
    assert found["ruled_out"].values.tolist() == [False, True]
    np.testing.assert_allclose([found["lower"], found["upper"]], 5 + np.outer([-10, 10], [radius] * 4), atol=0.3)
    assert implausibility(likelihood, np.full((1, 4), 0.5)) == 0


def test_history_matching_keeps_truths_and_rules_out_most_else(emulator):
    truths = dome_table(8, seed=5)
    for row, truth in truths[:3].iterrows():
        found = ic.history_match(emulator, dome_at(truth["radius"], truth["height"]), at=truths)
        assert not found["ruled_out"][row]
        assert found["ruled_out"].sum() >= 5
        assert 0 < found["space_left"] < 0.25
        assert found["share"].sum() == pytest.approx(found["space_left"].item())
        assert ((found["lower"] <= found["points"]) & (found["points"] <= found["upper"])).all()
    assert any(found.identical(kept) for kept in ic.open(emulator.study.path).history_matches.values())


def test_presence_alone_rules_out_no_height(robust):
    found = ic.history_match(robust, dome_at(0.8, 2000), data="binary")
    assert list(found["run"].values) == list(robust.study.table.index)
    assert (found["left"].sel(parameter="height") > 0).all()
    assert (found["left"].sel(parameter="radius") == 0).mean() > 0.5


def test_an_impossible_map_rules_out_everything_unless_the_model_may_be_wrong(robust):
    tilted = dome_at(0.8, 2000) * xr.DataArray(np.geomspace(0.05, 20, 16), dims="x")
    with pytest.warns(ic.InputWarning, match="rules out all"):
        assert ic.history_match(robust, tilted, model_error=0)["space_left"] == 0
    assert ic.history_match(robust, tilted)["space_left"] > 0


def test_mistakes_are_explained(paper):
    with pytest.raises(ic.InputError, match="power of two, such as 1024"):
        ic.sensitivity(paper, samples=1000)
    with pytest.raises(ic.InputError, match="'level' is 99"):
        ic.history_match(paper, dome_at(0.8, 2000), level=99)
    with pytest.raises(ic.InputError, match="no column 'height'"):
        ic.history_match(paper, dome_at(0.8, 2000), at={"radius": 0.8})


@pytest.mark.filterwarnings("ignore:.*cannot be placed")
def test_a_series_of_floods_with_one_parameter_and_dry_runs(store):
    surge, ground = np.linspace(0, 1, 30), np.append(np.linspace(0.4, 1.1, 15), np.nan)
    depth = (surge[:, None, None] * np.array([0.8, 1])[:, None] - ground).clip(0)
    runs = xr.DataArray(depth, {"run": np.arange(30), "time": [1, 2]}, ("run", "time", "node"), "depth")
    study = ic.ingest(runs, pd.DataFrame({"run": np.arange(30), "surge": surge}), store, nan="unobserved")
    emulator = ic.fit(study, presence_components=2, thickness_components=2)
    found = ic.sensitivity(emulator)
    np.testing.assert_allclose(found["total"], 1, atol=0.02)
    assert found["leading"].dims == ("time", "node")
    assert (found["leading"][:, :5] == 0).all()
    assert found["leading"][:, -2:].isnull().all()
    dry = ic.history_match(emulator, ic.Observation(runs.isel(run=0, drop=True), nan="unobserved"))
    assert dry["lower"].item() == 0
    assert dry["upper"].item() == pytest.approx(0.4, abs=0.035)  # the runs' spacing
    assert dry["space_left"].item() == pytest.approx(dry["upper"].item(), abs=0.03)
