import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from conftest import QUICK, SMALL, dome, dome_at, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.analysis.synthetic_observation import exponential_field

OBSERVED = dome_at(0.8, 2200)


def draws(posterior):
    return posterior["posterior"].to_dataset().to_array().values


def test_predictions_beat_the_mean_map_and_keep_the_inputs_layout(paper, runs):
    new = dome_table(20, seed=5).assign(run=np.arange(100, 120))
    maps, truth = paper.predict(new), dome(new)
    assert set(maps) == {"value", "mean", "sd", "probability"}
    xr.align(maps, truth, join="exact")
    assert maps["value"].dims == truth.dims
    assert abs(maps["value"] - truth).mean() < 0.15 * abs(runs.mean("run") - truth).mean()
    assert ((maps["value"] > 0) == (maps["probability"] > 0.5)).all()
    assert (maps.to_array() >= 0).all()


def test_calibration_finds_the_truth_and_narrows_the_projection(paper):
    posterior = ic.calibrate(paper, OBSERVED)
    assert posterior.attrs["stopped"] == "converged"
    assert posterior["posterior"]["radius"].dims == ("chain", "draw")
    assert float(posterior["posterior"]["radius"].median()) == pytest.approx(0.8, abs=0.04)
    assert float(posterior["posterior"]["height"].median()) == pytest.approx(2200, abs=150)
    after, before = (ic.project(paper, group, "volume") for group in (posterior, posterior["prior"]))
    assert float(after.median()) == pytest.approx(0.64 * 2.2, rel=0.1)
    assert after.std() < 0.3 * before.std()


def test_each_kind_of_data_teaches_what_it_can(paper):
    binary, positive = (ic.calibrate(paper, OBSERVED, data, **QUICK)["posterior"] for data in ("binary", "positive"))
    assert binary["radius"].std() < 0.08
    assert binary["height"].std() > 450  # the outline does not depend on it; the prior's is 577
    assert positive["height"].std() < 200


def test_one_seed_repeats_its_draws_in_a_new_study(paper, runs, table, store):
    again = ic.fit(ic.ingest(runs, table, store, outputs=["volume"]), "paper", **SMALL)
    first = ic.calibrate(paper, OBSERVED, seed=3, **QUICK)
    np.testing.assert_array_equal(draws(first), draws(ic.calibrate(again, OBSERVED, seed=3, **QUICK)))
    assert not np.array_equal(draws(first), draws(ic.calibrate(again, OBSERVED, seed=4, **QUICK)))


def test_units_change_nothing(paper, runs, table, store):
    table = table.assign(height=table["height"] * 2.0**-90).rename(columns={"height": "A (1/Pa³ s)"})
    with pytest.warns(ic.InputWarning, match="_per_"):
        emulator = ic.fit(ic.ingest(runs / 4096, table, store, outputs=["volume"]), "paper", **SMALL)
    scaled, usual = ic.calibrate(emulator, OBSERVED / 4096), ic.calibrate(paper, OBSERVED)
    back, expected = draws(scaled) * np.array([1, 2.0**90])[:, None, None], draws(usual)
    assert (abs(back.mean(axis=(1, 2)) - expected.mean(axis=(1, 2))) < 0.2 * expected.std(axis=(1, 2))).all()
    np.testing.assert_allclose(back.std(axis=(1, 2)), expected.std(axis=(1, 2)), rtol=0.2)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("log-uniform", stats.loguniform(*dome_table()["height"].agg(["min", "max"]))),
        (stats.norm(1500, 100), stats.norm(1500, 100)),
        (stats.Normal(mu=1500, sigma=100), stats.norm(1500, 100)),
        ({"distribution": "beta", "a": 2, "b": 5, "loc": 1100, "scale": 1800}, stats.beta(2, 5, 1100, 1800)),
    ],
)
def test_a_parameter_that_learns_nothing_keeps_its_prior(paper, prior, expected):
    posterior = ic.calibrate(paper, OBSERVED, "binary", priors={"height": prior}, **QUICK | {"min_ess": 100})
    assert stats.kstest(posterior["prior"]["height"].values.ravel(), expected.cdf).statistic < 0.02
    assert stats.kstest(posterior["posterior"]["height"].values.ravel(), expected.cdf).statistic < 0.12


def test_a_gap_is_not_absence_and_flipped_axes_are_matched(paper):
    gappy = OBSERVED.where(OBSERVED.x < 1.6e5)
    unobserved = ic.calibrate(paper, ic.Observation(gappy, nan="unobserved"), "binary", **QUICK)
    assert float(unobserved["posterior"]["radius"].median()) == pytest.approx(0.8, abs=0.08)
    flipped = gappy.isel(y=slice(None, None, -1)).transpose()
    with pytest.warns(ic.InputWarning, match="count as not observed"):
        np.testing.assert_array_equal(draws(ic.calibrate(paper, flipped, "binary", **QUICK)), draws(unobserved))
    absent = ic.calibrate(paper, ic.Observation(gappy, nan="absent"), "binary", **QUICK)
    assert not absent["observed_data"]["observed"].isnull().any()
    halves = [ic.Observation(OBSERVED.where(side), nan="unobserved") for side in (OBSERVED.x < 1e5, OBSERVED.x >= 1e5)]
    whole = ic.calibrate(paper, OBSERVED, "binary", **QUICK)
    np.testing.assert_array_equal(draws(ic.calibrate(paper, halves, "binary", **QUICK)), draws(whole))


@pytest.mark.parametrize("transform", ["q", "log", "identity"])
def test_presence_that_never_varies(transform, runs, table, store):
    emulator = ic.fit(ic.ingest(runs + 50, table, store, outputs="volume"), "paper", transform=transform, **SMALL)
    assert emulator.diagnostics["presence"]["components"] == 0
    posterior = ic.calibrate(emulator, OBSERVED + 50, **QUICK)
    assert float(posterior["posterior"]["radius"].median()) == pytest.approx(0.8, abs=0.08)


def test_thickness_that_never_varies_and_an_empty_observation(runs, table, store):
    emulator = ic.fit(ic.ingest(1.0 * (runs > 0), table, store, outputs="volume"), "paper", **SMALL)
    assert emulator.diagnostics["thickness"]["components"] == 0
    found = ic.calibrate(emulator, 1.0 * (OBSERVED > 0), **QUICK)["posterior"]["radius"]
    assert float(found.median()) == pytest.approx(0.8, abs=0.08)
    assert ic.calibrate(emulator, 0 * OBSERVED, **QUICK)["posterior"]["radius"].median() < 0.8


def test_too_few_runs_for_the_components_is_stated(runs, table, store):
    with pytest.warns(ic.InputWarning, match="12 runs are too few"):
        emulator = ic.fit(ic.ingest(runs[:12], table[:12], store, outputs="volume"), "paper")
    assert emulator.diagnostics["thickness"]["components"] <= 4


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("has the dimensions", lambda e: ic.calibrate(e, OBSERVED[1:].drop_vars(["x", "y"]))),
        ("lies outside the runs", lambda e: ic.calibrate(e, OBSERVED.assign_coords(x=OBSERVED.x + 9e6))),
        ("negative", lambda e: ic.calibrate(e, OBSERVED - 1)),
        ("nothing is observed", lambda e: ic.calibrate(e, OBSERVED * np.nan)),
        ("no positive value", lambda e: ic.calibrate(e, OBSERVED * 0, "positive")),
        ("'data' is 'all'", lambda e: ic.calibrate(e, OBSERVED, "all")),
        ("no mass", lambda e: ic.calibrate(e, OBSERVED, priors={"height": stats.norm(0, 1)})),
        ("which is not a parameter", lambda e: ic.calibrate(e, OBSERVED, priors={"heigth": "uniform"})),
        ("constants: unknown key 'knot'", lambda e: ic.calibrate(e, OBSERVED, constants={"knot": 3})),
        ("not an output", lambda e: ic.project(e, None, "rise")),
        ("no column 'height'", lambda e: e.predict(pd.DataFrame({"radius": [1.0]}))),
        ("no run '99'", lambda e: ic.fit(e.study, "paper", exclude=[99])),
        ("Expected the Emulator", lambda e: ic.calibrate(e.study, OBSERVED)),
    ],
)
def test_mistakes_raise_input_errors(paper, message, call):
    with pytest.raises(ic.InputError, match=message):
        call(paper)


def test_a_budget_that_ends_is_reported(paper):
    with pytest.warns(ic.PosteriorWarning, match="had not converged"):
        posterior = ic.calibrate(paper, OBSERVED, chains=2, max_steps=8, min_ess=1e6)
    assert posterior.attrs["stopped"] == "budget ended"


def test_results_come_back_and_are_replaced_only_on_request(runs, table, store):
    emulator = ic.fit(ic.ingest(runs, table, store, outputs="volume"), "paper", name="first", **SMALL)
    posterior = ic.calibrate(emulator, OBSERVED, name="a/b", **QUICK)
    rise, figures = ic.project(emulator, posterior, "volume"), ic.validate(emulator)
    with pytest.raises(ic.InputError, match="overwrite=True"):
        ic.calibrate(emulator, OBSERVED, seed=1, name="a/b", **QUICK)
    with pytest.raises(ic.InputError, match="overwrite=True"):
        ic.ingest(runs * 2, table, store, outputs="volume")
    ic.ingest(runs, table, store, outputs="volume")

    opened = ic.open(store)
    xr.testing.assert_identical(opened.posteriors["a/b"], posterior)
    xr.testing.assert_identical(*opened.projections.values(), rise)
    xr.testing.assert_identical(*opened.validations.values(), figures)
    xr.testing.assert_identical(opened.emulators["first"].predict(table), emulator.predict(table))

    replaced = ic.calibrate(emulator, OBSERVED, seed=1, name="a/b", overwrite=True, **QUICK)
    assert ic.open(store).posteriors["a/b"].attrs["seed"] == replaced.attrs["seed"] == 1
    assert not ic.ingest(runs * 2, table, store, outputs="volume", overwrite=True).emulators
    with pytest.raises(ic.InputError, match="has been replaced"):
        emulator.predict(table)


def test_a_later_format_is_refused(runs, table, store):
    ic.ingest(runs, table, store)
    zarr.open_group(store).attrs["format_version"] = 99
    with pytest.raises(ic.InputError, match="Upgrade"):
        ic.open(store)


def test_validation_matches_a_fit_without_those_runs(paper, study, runs, table):
    figures = ic.validate(paper)
    left_out = figures["run"].values.astype(int)
    guess = ic.fit(study, "paper", exclude=left_out, **SMALL).predict(table.iloc[left_out])["value"].values
    truth, ours = runs.values[left_out], figures.sel(predictor="emulator")
    assert len(left_out) == 5
    assert float(ours["mae"]) == pytest.approx(abs(guess - truth).mean())
    assert float(ours["mae_positive"]) == pytest.approx(abs(guess - truth)[truth > 0].mean())
    assert float(ours["sensitivity"]) == pytest.approx((guess[truth > 0] > 0).mean())
    assert float(ours["specificity"]) == pytest.approx((guess[truth == 0] == 0).mean())
    assert ours["mae"] < figures["mae"].sel(predictor="nearest run")


def test_the_synthetic_observation_follows_the_recipe(paper, study, runs):
    made, values = ic.synthetic_observation(study, 3, sill=4, nugget=0.01), runs.values.astype(float)
    nearest = ((values - values[3]) ** 2).sum(axis=(1, 2)).argsort()[1:15]
    np.testing.assert_array_equal(made > 0, values[nearest].mean(axis=0) > 0)
    assert 0.1 < abs(made.values - values[3])[(made > 0) & (values[3] > 0)].mean() < 6
    with pytest.warns(ic.InputWarning, match="the emulator was fitted to that run too"):
        posterior = ic.calibrate(paper, made, **QUICK)
    assert float(posterior["truth"]["radius"]) == study.table["radius"]["3"]


def test_random_waves_have_an_exponential_covariance():
    rng, points = np.random.default_rng(0), np.array([[0, 0], [0.3, 0.4], [2, 0.0]])
    fields = np.array([exponential_field(points, rng) for _ in range(4000)])
    np.testing.assert_allclose(np.cov(fields.T)[0], np.exp([0, -0.5, -2]), atol=0.06)


def test_latitude_and_longitude_are_measured_in_kilometres(runs, table, store):
    degrees = runs.rename(y="lat", x="lon").assign_coords(lat=60 + np.arange(12) / 100, lon=np.arange(16) / 100)
    positions = ic.ingest(degrees, table, store).ensemble.map().cells.positions
    np.testing.assert_allclose(np.linalg.norm(positions[[1, 16]] - positions[0], axis=1), [0.556, 1.112], rtol=1e-3)
