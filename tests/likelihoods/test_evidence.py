"""Evidence adds up, and every stated error counts. Posteriors are weighed on a grid, so they have no sampling error."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, SMALL, dome
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import icecal_dist as ic
from icecal_dist.study.calibration import Calibration
from icecal_dist.study.targets import cached_target

BOUNDS = {"radius": (0.5, 1.1), "height": (1000, 3000)}
PAST = {"swell": 1.0}
CELL_KM2 = 400
LEVELS = (np.arange(60) + 0.5) / 60
GRID = np.stack(np.meshgrid(LEVELS, LEVELS, indexing="ij"), axis=-1).reshape(-1, 2)
FLAT = 1 / len(GRID)
ENORMOUS = 1e9


def simulate(table):
    """A dome, which a known `swell` widens, with a signed map, a series and two outputs."""
    thickness = dome(table.assign(radius=table["radius"] * table["swell"]))
    front = np.outer(table["radius"], np.ones(6)) + np.outer(table["height"] / 1e4, np.arange(6))
    fields = {
        "thickness": thickness,
        "dhdt": (thickness / 1000 - 1).assign_attrs(units="m/yr"),
        "front": xr.DataArray(front, {"run": table["run"], "year": np.arange(2000, 2006)}),
    }
    return xr.Dataset(fields), table.assign(mass=thickness.mean(["y", "x"]).values, top=table["height"] / 1000)


def world(radius=0.8, height=2200.0, swell=1.0):
    fields, row = simulate(pd.DataFrame([{"run": 0, "radius": radius, "height": height, "swell": swell}]))
    return fields.squeeze("run", drop=True), row.iloc[0]


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    values = qmc.scale(qmc.LatinHypercube(3, rng=0).random(36), [0.5, 1000, 0.8], [1.1, 3000, 1.2])
    runs, table = simulate(pd.DataFrame(values, columns=[*BOUNDS, "swell"]).assign(run=range(36)))
    options = {"variable": ["thickness", "dhdt"], "signed": "dhdt", "outputs": ["mass", "top", "front"]}
    store = tmp_path_factory.mktemp("evidence") / "study.zarr"
    return ic.fit(ic.ingest(runs, table, store, known="swell", bounds=BOUNDS, **options), **SMALL)


def chances(emulator, observations):
    """The posterior (60, 60) under the default prior."""
    calibration = Calibration.of(emulator, observations, "full", PAST, None)
    logs = cached_target(emulator, calibration.likelihood, calibration.prior).features(GRID)[:, 0]
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).reshape(60, 60)


def distance(first, second=FLAT):
    """The total variation, by default from the prior."""
    return np.abs(first - second).sum() / 2


def interval(weights, name):
    axis = list(BOUNDS).index(name)
    ends = np.interp([0.05, 0.95], np.append(0, weights.sum(axis=1 - axis).cumsum()), np.linspace(0, 1, 61))
    return BOUNDS[name][0] + np.ptp(BOUNDS[name]) * ends


def holds(weights, name, truth):
    low, high = interval(weights, name)
    return low <= truth <= high


def places(thickness, step):
    return thickness.to_dataframe().reset_index()[["x", "y", "thickness"]].iloc[60:140:step]


def of_kind(kind, fields, row, times=1.0):
    """An observation of that world, whose error is so many times a usual one."""
    thickness = fields["thickness"]
    points = places(thickness, 7)
    classes = points[["x", "y"]].assign(low=points["thickness"] // 500 * 500).assign(high=lambda at: at["low"] + 500)
    in_m = {"of": "thickness", "error": 50 * times}
    area = float((thickness > 0).sum()) * CELL_KM2
    volume = float(thickness.sum()) * CELL_KM2 / 1000
    return {
        "map": ic.Observation(thickness, **in_m),
        "outline": ic.Observation(thickness, data="binary", **in_m),
        "positive": ic.Observation(thickness, data="positive", **in_m),
        "signed": ic.Observation(fields["dhdt"], error=0.05 * times),
        "points": ic.Observation(points, **in_m),
        "bounded points": ic.Observation(classes[points["thickness"] > 0], lower="low", upper="high", **in_m),
        "series": ic.Observation(fields["front"].to_series(), of="front", error=0.05 * times),
        "area": ic.Observation(area, of="thickness", total="area", error=1000 * times),
        "volume": ic.Observation(volume, of="thickness", total="volume", error=2000 * times),
        "number": ic.Observation(row["top"], of="top", error=0.05 * times),
        "bounded number": ic.Observation(
            None, of="mass", lower=0.9 * row["mass"], upper=1.1 * row["mass"], error=times
        ),
    }[kind]


OTHER_KINDS = ["outline", "positive", "signed", "points", "bounded points", "series", "area", "volume"]
KINDS = ["map", "number", "bounded number", *(pytest.param(kind, marks=pytest.mark.slow) for kind in OTHER_KINDS)]
WORLDS = st.builds(world, st.floats(0.6, 1.0), st.floats(1300, 2700))


@pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(truth=WORLDS, other=st.sampled_from(["map", "points", "number", "volume"]))
def test_an_enormous_error_changes_nothing_and_twice_is_once(emulator, kind, truth, other):
    once = of_kind(kind, *truth)
    alone = chances(emulator, [once])
    assert distance(alone) > 0.2
    assert distance(chances(emulator, [once, of_kind(kind, *truth)]), alone) < 1e-6

    useless = of_kind(kind, *world(0.65, 1500), ENORMOUS)
    assert distance(chances(emulator, [useless])) < 0.01
    good = of_kind(other, *truth)
    assert distance(chances(emulator, [useless, good]), chances(emulator, [good])) < 0.02


@pytest.mark.parametrize("derived", ["outline", "volume", "bounded number"])
def test_what_was_worked_out_from_a_map_is_not_counted_again(emulator, derived):
    whole = ic.Observation(world()[0]["thickness"], error=400)
    both = chances(emulator, [whole, of_kind(derived, *world(), times=8 if derived == "outline" else 4)])
    alone = chances(emulator, [whole])
    assert np.ptp(interval(both, "radius")) == pytest.approx(np.ptp(interval(alone, "radius")), rel=0.15)


def test_a_number_with_the_precision_of_a_map_of_it_leaves_that_precision(emulator):
    fields, row = world()
    whole = ic.Observation(fields["thickness"], error=400)
    masses = emulator.model.outputs["mass"].median(np.column_stack([GRID, np.full(len(GRID), 0.5)]))

    def deviation(observations):
        return np.sqrt(np.cov(masses, aweights=chances(emulator, observations).ravel()))

    alone = deviation([whole])
    assert deviation([whole, ic.Observation(row["mass"], of="mass", error=alone, model_error=0)]) > 0.85 * alone


def test_independent_observations_sharpen_the_posterior(emulator):
    first, second = (ic.Observation(value, of="top", error=0.2, model_error=0) for value in (2.1, 2.2))
    one, two = (np.ptp(interval(chances(emulator, given), "height")) for given in ([first], [first, second]))
    assert one == pytest.approx(2 * 1.645 * 200, rel=0.03)
    assert two == pytest.approx(one / np.sqrt(2), rel=0.03)

    outline = of_kind("outline", *world())
    both = chances(emulator, [outline, first])
    assert np.ptp(interval(both, "height")) < 1.05 * one
    assert np.ptp(interval(both, "radius")) < 1.05 * np.ptp(interval(chances(emulator, [outline]), "radius"))


@pytest.mark.filterwarnings("ignore:.*where no run is")
@pytest.mark.parametrize("error", [30, pytest.param(300, marks=pytest.mark.slow)])
def test_a_noisy_map_that_was_cut_off_at_zero_is_covered(emulator, error):
    rng = np.random.default_rng(0)
    inside = []
    for radius, height in rng.uniform([0.6, 1300], [1.0, 2700], (8, 2)):
        clean = world(radius, height)[0]["thickness"]
        noisy = clean.copy(data=(clean.values + error * rng.standard_normal(clean.shape)).clip(0))
        weights = chances(emulator, [ic.Observation(noisy, error=error)])
        inside += [holds(weights, "radius", radius), holds(weights, "height", height)]
        assert np.ptp(interval(weights, "radius")) < 0.25
    assert np.mean(inside) >= 0.85


def test_a_total_of_zero_counts_as_far_as_its_error_allows(emulator):
    vague, sharp = (ic.Observation(0.0, of="thickness", total="area", error=error) for error in (ENORMOUS, 100))
    assert distance(chances(emulator, [vague])) < 0.01
    assert interval(chances(emulator, [sharp]), "radius")[1] < 0.8


def test_a_rough_map_does_not_spoil_a_good_one_that_states_no_error(emulator):
    good = ic.Observation(world()[0]["thickness"])
    rough = ic.Observation(world(0.6, 1200)[0]["thickness"], error=1e6)
    assert distance(chances(emulator, [good, rough]), chances(emulator, [good])) < 0.02


def test_a_blank_error_is_the_largest_that_is_stated(emulator):
    points = places(world()[0]["thickness"], 7).assign(error=50.0)
    blank = points.assign(error=points["error"].mask(np.arange(len(points)) < 8))
    with pytest.warns(ic.InputWarning, match="8 of its errors are blank"):
        found = chances(emulator, [ic.Observation(blank, of="thickness")])
    assert distance(found, chances(emulator, [ic.Observation(points, of="thickness")])) < 1e-6


@pytest.mark.parametrize("kind", ["number", "volume", "two points"])
def test_few_values_allow_for_a_discrepancy_that_they_cannot_show(emulator, kind):
    fields, row = world()
    source, options = {
        "number": (row["top"], {"of": "top"}),
        "volume": (float(fields["thickness"].sum()) * CELL_KM2 / 1000, {"of": "thickness", "total": "volume"}),
        "two points": (places(fields["thickness"], 1).iloc[[28, 42]], {"of": "thickness"}),
    }[kind]
    default, exact = (
        chances(emulator, [ic.Observation(source, error=0.01, model_error=size, **options)]) for size in (None, 0)
    )
    assert stats.entropy(default.ravel()) > stats.entropy(exact.ravel()) + 0.3
    assert distance(default) > 0.3


def test_a_bound_on_a_number_gives_the_textbook_posterior_and_the_usual_implausibility(emulator):
    bounded = ic.Observation(None, of="top", lower=2.0, error=0.1, model_error=0)
    exact = stats.norm.cdf(1 + 2 * LEVELS, 2.0, 0.1)
    assert distance(chances(emulator, [bounded]).sum(axis=0), exact / exact.sum()) < 0.01

    at = pd.DataFrame({"radius": 0.8, "height": [1600, 1800, 2500]})
    match = ic.history_match(emulator, bounded, known=PAST, cutoff=3, at=at)
    np.testing.assert_allclose(match["implausibility"], [4, 2, 0], atol=0.05)
    assert match["space_left"].item() == pytest.approx((3 - 1.7) / 2, abs=0.02)


def test_a_cutoff_is_of_the_emulators_own_mean_and_deviation(emulator):
    at = pd.DataFrame({"radius": [0.6, 0.8, 1.0], "height": 2000})
    said = emulator.predict(at.assign(**PAST), of="mass")
    usual = abs(said["mean"] - 500) / np.sqrt(said["sd"] ** 2 + 20**2 + 10**2)
    observed = ic.Observation(500, of="mass", error=20, model_error=10, cutoff=3)
    match = ic.history_match(emulator, observed, known=PAST, at=at)
    np.testing.assert_allclose(match["implausibility"], usual, rtol=1e-4)
    assert match.attrs["cutoff"] == 3


def test_places_known_only_as_covered_teach_and_hold_the_truth(emulator):
    points = places(world(0.95)[0]["thickness"], 1).query("thickness > 0")[["x", "y"]]
    weights = chances(emulator, [ic.Observation(points, of="thickness", lower=0)])
    assert holds(weights, "radius", 0.95)
    assert interval(weights, "radius")[0] > 0.63  # the prior's is 0.53


def test_each_event_is_compared_under_its_own_known_inputs(emulator):
    events = [ic.Observation(world(swell=swell)[0]["thickness"], known={"swell": swell}) for swell in (0.85, 1.15)]
    for given_events in (events[:1], events[1:], events):
        low, high = interval(chances(emulator, given_events), "radius")
        assert 0.72 < low < 0.81
        assert 0.79 < high < 0.88
    with pytest.raises(ic.InputError, match="'swell' needs a value"):
        ic.calibrate(emulator, [events[0], of_kind("number", *world())])


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (ic.Observation(places(world()[0]["thickness"] + 4e4, 7), of="thickness"), "`terrain`"),
        (ic.Observation(2200, of="top", error=50), "Check its `units`"),
        (ic.Observation(None, of="top", upper=-500), "where the runs give"),
    ],
)
def test_values_far_outside_all_runs_are_refused_with_the_likely_cause(emulator, observation, message):
    for call in (ic.calibrate, ic.history_match):
        with pytest.raises(ic.InputError, match=message):
            call(emulator, observation, known=PAST)


def test_an_output_over_many_decades_is_emulated_and_observed_by_its_logarithm(tmp_path):
    table = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(20), columns=["a", "b"])
    table = table.assign(flux=10 ** (6 * table["a"]), plain=table["a"] + 1e-4)
    study = ic.ingest(None, table, tmp_path / "s.zarr", outputs=["flux", "plain"], bounds={"a": (0, 1), "b": (0, 1)})
    emulator = ic.fit(study)
    assert [output.is_log for output in emulator.model.outputs.values()] == [True, False]
    np.testing.assert_allclose(emulator.predict({"a": 0.1, "b": 0.5}, of="flux")["value"], 10**0.6, rtol=0.05)
    assert not ic.fit(study, transform="identity").model.outputs["flux"].is_log

    calibration = Calibration.of(emulator, ic.Observation(100, of="flux", error=20, model_error=0), "full", None, None)
    levels = np.column_stack([np.linspace(0.25, 0.37, 20), np.full(20, 0.5)])
    logs = cached_target(emulator, calibration.likelihood, calibration.prior).features(levels)[:, 0]
    exact = stats.norm.logpdf(10 ** (6 * levels[:, 0]), 100, 20)
    np.testing.assert_allclose(logs - logs.max(), exact - exact.max(), atol=0.15)


@pytest.mark.slow
def test_events_bounds_and_levels_go_through_a_whole_study(emulator, tmp_path):
    early, late = (world(swell=swell)[0]["thickness"] for swell in (0.9, 1.1))
    terrain = (100 + early.x / 1e3 + 0 * early).rename("terrain").assign_attrs(units="m")
    marks = places((early + terrain).where(early > 0).rename("thickness"), 3).dropna()
    marks.iloc[0, -1] = 0  # below the terrain
    houses = places(late, 2).query("thickness > 0")[["x", "y"]]
    observations = [
        ic.Observation(marks, of="thickness", terrain=terrain, error=20, known={"swell": 0.9}, name="marks"),
        ic.Observation(houses, of="thickness", lower=0, known={"swell": 1.1}, name="houses"),
        ic.Observation(None, of="top", lower=2, upper=2.5, known={"swell": 1.1}),
    ]
    posterior = ic.calibrate(emulator, observations, **QUICK)
    assert json.loads(posterior.attrs["known"]) == {"swell": 0.9}
    assert posterior["posterior"]["radius"].median() == pytest.approx(0.8, abs=0.06)
    assert not {"conflict", "outside"} & set(posterior["warnings"].attrs)
    assert "bounds met" in str(ic.summary(emulator.study, posterior))
    assert ic.project(emulator, posterior, "top").median() == pytest.approx(2.2, abs=0.2)
    assert np.isfinite(ic.project_map(emulator, posterior)["mean"]).all()
    grades = ic.check(emulator, runs=4, like=observations)["crps"].sel(quantity="radius")
    assert grades.sel(case="clean") < grades.sel(case="prior")
    shown = ic.plot.fit(emulator.study, posterior, observation="houses").table
    assert len(shown) == len(houses)
    assert (shown["best fit"] > 0).mean() > 0.9
    assert ic.plot.numbers(emulator.study, posterior).table[["lower", "upper"]].values.tolist() == [[2, 2.5]]
    ic.report(emulator.study, tmp_path / "report.html", posteriors=posterior)
    assert "known only by its bounds" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_an_uncertain_known_input_is_sampled_and_widens_what_it_trades_with(emulator, tmp_path):
    observed = ic.Observation(world()[0]["thickness"])
    posterior = ic.calibrate(emulator, observed, known={"swell": stats.norm(1, 0.05)}, **QUICK)
    draws = posterior["posterior"]
    assert "known" not in posterior.attrs
    assert draws["swell"].std() == pytest.approx(0.05, rel=0.25)
    assert draws["radius"].std() == pytest.approx(0.8 * 0.05, rel=0.3)
    assert (draws["radius"] * draws["swell"]).std() < 0.6 * draws["radius"].std()
    assert ic.project(emulator, posterior, "mass").median() == pytest.approx(world()[1]["mass"], rel=0.03)
    ic.report(emulator.study, tmp_path / "report.html", posteriors=posterior)

    later = ic.Observation(world(swell=1.1)[0]["thickness"], known={"swell": np.linspace(0.9, 1.19, 50)})
    both = ic.calibrate(emulator, [observed, later], known=PAST, **QUICK)
    assert both["posterior"]["swell_2"].median() == pytest.approx(1.1, abs=0.03)
    assert json.loads(both.attrs["known"]) == PAST
    ic.report(emulator.study, tmp_path / "both.html", posteriors=both)
    assert ic.history_match(emulator, [observed, later], known=PAST)["space_left"] > 0
