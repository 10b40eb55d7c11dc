"""The chance of failure, and where `suggest` spends its runs."""

import numpy as np
import pytest
from conftest import QUICK, dome, dome_at, dome_table
from scipy import stats
from sklearn.linear_model import LogisticRegression

import icecal_dist as ic
from icecal_dist.analysis.failures import FailureModel, logistic_mode
from icecal_dist.analysis.next_runs import most_informative
from icecal_dist.study.failures import failing_share
from icecal_dist.study.posterior import Calibrated

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


def test_the_mode_is_scikit_learns_and_the_evidence_that_of_quadrature():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((60, 3))
    outcomes = (features[:, 0] + rng.logistic(size=60) > 0).astype(float)
    expected = LogisticRegression(fit_intercept=False, tol=1e-10).fit(features, outcomes).coef_[0]
    assert logistic_mode(features, outcomes)[0] == pytest.approx(expected, abs=1e-4)
    grid = np.linspace(-6, 6, 2001)
    odds = np.outer(grid, features[:, 0])
    density = np.exp(odds @ outcomes - np.logaddexp(0, odds).sum(axis=1)) * stats.norm.pdf(grid)
    assert logistic_mode(features[:, :1], outcomes)[1] == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.03)


@pytest.mark.parametrize(
    "fails",
    [lambda unit: unit[:, 0] + unit[:, 1] > 1.37, lambda unit: np.hypot(*(unit[:, :2] - 0.5).T) < 0.25],
    ids=["corner", "pocket"],
)
def test_it_finds_where_runs_fail(fails):
    unit, others = np.split(np.random.default_rng(0).uniform(size=(1100, 3)), [100])
    chances = FailureModel.fit(unit[~fails(unit)], unit[fails(unit)]).chance(others)
    assert np.mean((chances - fails(others)) ** 2) < 0.5 * np.var(fails(others))  # Brier's score, against a constant


def test_failures_that_strike_anywhere_mark_no_place():
    unit = np.random.default_rng(0).uniform(size=(100, 3))
    assert FailureModel.fit(unit[20:], unit[:20]).chance(unit) == pytest.approx(0.2, abs=0.1)


def test_weights_and_chances_of_success_steer_the_choice():
    pairs = [np.eye(4), np.eye(4)]
    pairs[0][0, 1] = pairs[0][1, 0] = pairs[1][2, 3] = pairs[1][3, 2] = 0.9
    assert most_informative(np.array(pairs), 1, np.array([[1.0], [2.0]])) == [2]
    assert most_informative(np.array(pairs), 2, success=np.array([0, 0.5, 0, 0.9])) == [3, 1]


def test_a_crash_rules_nothing_out_but_keeps_suggestions_away(tmp_path):
    table = dome_table(40)
    crashed = table["radius"] > 0.98
    maps = dome(table[~crashed])
    table = table.assign(status=np.where(crashed, "exit status 1", "done"))
    emulator = ic.fit(ic.ingest(maps, table, tmp_path / "study.zarr", outputs=["volume"]))
    safe, risky = (ic.calibrate(emulator, dome_at(radius, 2000), **QUICK) for radius in (0.7, 1.04))
    assert risky["posterior"]["radius"].median() > 0.98
    assert failing_share(Calibrated(emulator, safe)) < 0.05
    assert failing_share(Calibrated(emulator, risky)) > 0.6
    suggested = ic.suggest(emulator, risky, 8)
    assert len(suggested) == 8
    assert suggested["radius"].between(0.8, 0.98).all()
    for posterior in (safe, risky):
        summary = " ".join(str(ic.summary(emulator.study, posterior)).split())
        assert f"{failing_share(Calibrated(emulator, posterior)):.0%} of the posterior lies where runs fail" in summary


def test_suggested_runs_include_the_known_inputs_of_the_forecasts(tmp_path):
    table = ic.design({"radius": (0.5, 1.1), "snow": (1000, 3000), "warming": (0, 4)}, 24, known=["warming"])
    maps = dome(table.assign(height=table["snow"] * (1 - table["warming"] / 8)))
    table["loss"] = table["radius"] * table["snow"] * np.sin(table["warming"])
    emulator = ic.fit(ic.ingest(maps, table, tmp_path / "study.zarr", outputs=["loss"], known=["warming"]))
    posterior = ic.calibrate(emulator, dome_at(0.8, 1750), known={"warming": 1}, **QUICK)

    def suggested(**options):
        return set(ic.suggest(emulator, posterior, 12, **options)["warming"])

    assert suggested() == {1}
    ic.project(emulator, posterior, "loss", known={"warming": 3}, less={"warming": 0})
    assert suggested() == {0, 1, 3}
    ic.project_map(emulator, posterior, known={"warming": 4})
    assert suggested() == {0, 1, 3, 4}
    assert suggested(known={"warming": 2}) == {1, 2}
    uncertain = suggested(known={"warming": stats.uniform(2, 1)}) - {1}
    assert len(uncertain) > 3
    assert all(1.7 < value < 3.3 for value in uncertain)

    events = [ic.Observation(dome_at(0.8, 2000 - 250 * warming), known={"warming": warming}) for warming in (0.5, 2.5)]
    assert set(ic.suggest(emulator, ic.calibrate(emulator, events, **QUICK), 12)["warming"]) == {0.5, 2.5}
    unsure = ic.calibrate(emulator, dome_at(0.8, 1750), known={"warming": stats.uniform(0.5, 1)}, **QUICK)
    assert ic.suggest(emulator, unsure, 12)["warming"].between(0.2, 1.8).all()
