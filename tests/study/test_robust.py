"""The default method through the public calls."""

import numpy as np
import pytest
import xarray as xr
from conftest import QUICK, SMALL, dome, dome_at, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.diagnostics.fold import Fold
from icecal_dist.likelihoods import RobustLikelihood
from icecal_dist.study import results

OBSERVED = dome_at(0.8, 2200)
NEW = dome_table(40, seed=5)


def warned(posterior):
    return dict(posterior["warnings"].attrs)


def spread(posterior, name):
    return float(posterior["posterior"][name].std())


def median(posterior, name):
    return float(posterior["posterior"][name].median())


def test_the_default_emulator_beats_the_mean_map_and_knows_its_error(robust, runs):
    maps, truth = robust.predict(NEW), dome(NEW)
    assert robust.method == "robust"
    assert abs(maps["value"] - truth).mean() < 0.065 * abs(runs.mean("run") - truth).mean()
    inside = (abs(maps["mean"] - truth) <= 1.645 * maps["sd"]).where(truth > 0)
    assert 0.8 < inside.mean() < 0.995
    unsure = (maps["probability"] > 0.02) & (maps["probability"] < 0.98)
    assert abs((maps["probability"] - (truth > 0)).where(unsure).mean()) < 0.1


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_drawn_maps_have_the_moments_that_predict_states(method, request):
    emulator, point = request.getfixturevalue(method), {"radius": [0.77], "height": [1800]}
    drawn, stated = emulator.sample(point, 3000), emulator.predict(point)
    assert drawn.dims == ("run", "draw", "y", "x")
    assert drawn.min() == 0
    assert abs((drawn > 0).mean("draw") - stated["probability"]).max() < 0.04
    assert (abs(drawn.mean("draw") - stated["mean"]) <= 0.1 * stated["sd"] + 0.5).all()
    assert float((drawn.std("draw") / stated["sd"]).where(stated["probability"] > 0.1).median()) == pytest.approx(
        1, 0.1
    )


def test_a_perfect_observation_is_found_and_draws_no_warning(robust):
    posterior = ic.calibrate(robust, OBSERVED)
    assert posterior.attrs["converged"]
    assert not warned(posterior)
    for name, truth, prior_sd in (("radius", 0.8, 0.173), ("height", 2200, 577)):
        assert abs(median(posterior, name) - truth) < 3 * spread(posterior, name) < 0.5 * prior_sd
    assert float(ic.project(robust, posterior, "volume").median()) == pytest.approx(0.64 * 2.2, rel=0.05)


def test_model_error_is_estimated_or_set_and_widens_the_posterior(robust):
    wrong = (OBSERVED + 250 * np.sin(OBSERVED.x / 4e4)).where(OBSERVED > 0, 0).clip(0)
    clean, estimated = (ic.calibrate(robust, one, **QUICK) for one in (OBSERVED, wrong))
    assert estimated.attrs["model_error"] > 5 * clean.attrs["model_error"]
    assert 60 < estimated.attrs["model_error"] < 350  # the error's root mean square is 177 m
    assert spread(estimated, "height") > 3 * spread(clean, "height")
    assert abs(median(estimated, "height") - 2200) < 2 * spread(estimated, "height")
    given = ic.calibrate(robust, OBSERVED, model_error=200, **QUICK)
    assert given.attrs["model_error"] == pytest.approx(200)
    assert spread(given, "height") > 3 * spread(clean, "height")


def test_a_further_observation_with_the_same_gaps_learns_nothing_again(robust, monkeypatch):
    ic.calibrate(robust, OBSERVED, **QUICK)
    monkeypatch.setattr(RobustLikelihood, "prepare", lambda *_: pytest.fail("learnt again"))
    opened = ic.open(robust.study.path).emulators[robust.name]
    assert median(ic.calibrate(opened, dome_at(0.65, 1500), **QUICK), "radius") == pytest.approx(0.65, abs=0.03)
    with pytest.raises(pytest.fail.Exception, match="learnt again"):
        ic.calibrate(opened, ic.Observation(OBSERVED.where(OBSERVED.x > 1e5), nan="unobserved"), **QUICK)


def test_an_error_map_discounts_the_cells_that_it_doubts(robust):
    doubtful = (OBSERVED.x > 1.5e5) & (OBSERVED > 0)
    noisy = OBSERVED.where(~doubtful, (OBSERVED + np.random.default_rng(0).normal(0, 400, OBSERVED.shape)).clip(1))
    told = ic.calibrate(robust, ic.Observation(noisy, error=xr.where(doubtful, 400.0, 1.0)), **QUICK)
    untold = ic.calibrate(robust, noisy, **QUICK)
    assert "outside" in warned(untold)
    assert "outside" not in warned(told)
    assert abs(median(told, "height") - 2200) < 2.5 * spread(told, "height") < 2.5 * spread(untold, "height")


def test_presence_alone_leaves_height_to_the_prior_and_says_so(robust):
    binary = ic.calibrate(robust, OBSERVED, "binary")
    assert median(binary, "radius") == pytest.approx(0.8, abs=0.04)
    assert "height" in warned(binary)["uninformed"]
    assert "radius" not in warned(binary)["uninformed"]
    assert median(ic.calibrate(robust, OBSERVED, "positive", **QUICK), "height") == pytest.approx(2200, abs=150)


def test_an_observation_beyond_the_runs_presses_against_a_bound(robust):
    with pytest.warns(ic.PosteriorWarning, match="upper bound of 'height'"):
        assert "bound" in warned(ic.calibrate(robust, dome_at(0.8, 3100), **QUICK))


def test_a_feature_that_no_run_has_is_located(robust):
    bump = 900 * np.exp(-((OBSERVED.y - 1e5) ** 2 + (OBSERVED.x - 2e5) ** 2) / 2e4**2)
    posterior = ic.calibrate(robust, (OBSERVED + bump).where(OBSERVED > 0, 0), **QUICK)
    assert "outside what the runs can produce" in warned(posterior)["outside"]
    unexplained = posterior["warnings"]["unexplained"]
    worst = unexplained[unexplained.argmax(...)]
    assert (float(worst.x), float(worst.y)) == (2e5, 1e5)


def test_halves_of_different_runs_disagree(robust):
    halves = dome_at(0.9, 1200).where(OBSERVED.x < 1.6e5, dome_at(0.9, 2800))
    assert "'height'" in warned(ic.calibrate(robust, halves, **QUICK))["regions"]


def test_an_outline_and_a_thickness_of_different_runs_disagree(runs, table, store):
    table = table.assign(height=3000 * table["radius"], idle=table["height"])
    emulator = ic.fit(ic.ingest(dome(table), table, store, parameters=["radius", "idle"]), **SMALL)
    thin_and_wide = dome_at(1.05, 1100)
    assert "'radius'" in warned(ic.calibrate(emulator, thin_and_wide, **QUICK))["presence_and_thickness"]


def test_a_shuffled_table_gives_an_emulator_too_poor_to_use(runs, table, store):
    shuffled = table.assign(run=np.random.default_rng(0).permutation(table["run"]))
    posterior = ic.calibrate(ic.fit(ic.ingest(runs, shuffled, store, outputs="volume"), **SMALL), OBSERVED, **QUICK)
    assert "too poor" in warned(posterior)["emulator"]
    assert spread(posterior, "radius") > 0.1  # the prior's is 0.173


def test_a_dry_observation_gives_the_region_of_dry_runs(runs, table, store):
    emulator = ic.fit(ic.ingest((runs - 1800).clip(0), table, store, outputs="volume"), **SMALL)
    posterior = ic.calibrate(emulator, 0 * OBSERVED)["posterior"]
    low = table["height"].min()
    assert stats.kstest(posterior["height"].values.ravel(), stats.uniform(low, 1820 - low).cdf).statistic < 0.1
    assert posterior["radius"].std() > 0.15
    assert emulator.predict({"radius": [0.8], "height": [1400]})["probability"].max() < 0.05


@pytest.mark.parametrize(
    "change",
    [lambda maps: maps + 50, lambda maps: 1.0 * (maps > 0), lambda maps: maps * 1e-7],
    ids=["always present", "one thickness", "tiny units"],
)
def test_odd_ensembles_calibrate(change, runs, table, store):
    emulator = ic.fit(ic.ingest(change(runs[:30]), table[:30], store, parameters=["radius", "height"]), **SMALL)
    assert median(ic.calibrate(emulator, change(OBSERVED), **QUICK), "radius") == pytest.approx(0.8, abs=0.06)


def test_the_fewest_runs_allowed_give_a_posterior_that_holds_the_truth(store):
    table = dome_table(7)
    emulator = ic.fit(ic.ingest(dome(table), table, store, outputs="volume"))
    posterior = ic.calibrate(emulator, OBSERVED, **QUICK)
    assert abs(median(posterior, "radius") - 0.8) < 3 * spread(posterior, "radius")
    assert ic.validate(emulator)["mae"].notnull().all()


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_a_series_observed_at_two_times_projects_a_series(method, table, store):
    def growing(table):
        """Only the early maps depend on the radius, and only the last on the height."""
        stages = [{"height": 500}, {"height": 900}, {"radius": 1.0}]
        return xr.concat([dome(table.assign(**fixed)) for fixed in stages], "time").assign_coords(time=[1, 2, 3.0])

    table = table.assign(rise_2050=table["radius"], rise_2100=table["volume"]).drop(columns="volume")
    study = ic.ingest(growing(table).transpose("run", ...), table, store, outputs=["rise_2050", "rise_2100"])
    emulator, truth = ic.fit(study, method, **SMALL), growing(NEW[:1].assign(radius=0.8, height=2200)).isel(run=0)
    assert emulator.predict(NEW)["value"].dims == ("run", "time", "y", "x")
    last, first = (ic.Observation(truth.sel(time=time, drop=True).drop_vars("run"), time=time) for time in (3, 1))
    both = ic.calibrate(emulator, [first, last], **QUICK)
    assert median(both, "radius") == pytest.approx(0.8, abs=0.05)
    assert median(both, "height") == pytest.approx(2200, abs=200)
    assert spread(ic.calibrate(emulator, last, **QUICK), "radius") > 2 * spread(both, "radius")
    rise = ic.project(emulator, both, "rise")
    assert rise["time"].values.tolist() == [2050, 2100]
    np.testing.assert_allclose(rise.median(["chain", "draw"]), [0.8, 0.64 * 2.2], rtol=0.15)


@pytest.mark.parametrize("chunk_cells", [5, 40])
def test_large_predictions_are_lazy_and_can_be_written(chunk_cells, runs, table, store, tmp_path, monkeypatch):
    study = ic.ingest(runs[:12], table[:12], store, outputs="volume", chunk_cells=chunk_cells)
    emulator = ic.fit(study, "paper", presence_components=1, thickness_components=1)
    eager = emulator.predict(NEW)
    monkeypatch.setattr(results, "_EAGER_BYTES", 0)
    lazy = emulator.predict(NEW)
    assert lazy["value"].chunks
    lazy.to_zarr(tmp_path / "maps.zarr", consolidated=False)
    lazy.to_netcdf(tmp_path / "maps.nc")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "maps.zarr", consolidated=False), eager)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "maps.nc"), eager)


@pytest.mark.parametrize(("method", "most"), [("robust", 0.4), pytest.param("paper", 0.6, marks=pytest.mark.slow)])
def test_check_grades_runs_that_its_emulators_never_saw(method, most, request, monkeypatch):
    emulator = request.getfixturevalue(method)
    seen, grade = [], Fold.grade
    monkeypatch.setattr(Fold, "grade", lambda fold, *rest: seen.append(fold) or grade(fold, *rest))
    figures = ic.check(emulator, runs=6)
    assert len(seen) == 6
    fitted = seen[0].likelihood.fitted
    assert not set(fitted.ensemble.ids) & set(figures["run"].values)
    learnt_from = [seen[0].subsamples[0].runs, fitted.outputs["volume"].main_gp.inputs]
    learnt_from += [values for name, values in seen[0].prepared.items() if name.endswith("_amounts")]
    if fitted.map().scores is not None:
        learnt_from.append(fitted.map().scores.presence)
    assert [len(values) for values in learnt_from] == [len(fitted.ensemble.ids)] * 3
    assert figures["quantity"].values.tolist() == ["radius", "height", "volume"]
    assert (figures["crps"].sel(case="clean") < most * figures["crps"].sel(case="prior")).all()
    assert (figures["width"].diff("level") >= 0).all()
    assert (figures["coverage_error"] > 0).all()
    assert any(figures.identical(kept) for kept in ic.open(emulator.study.path).checks.values())


def test_settings_of_the_other_method_are_refused(robust, paper):
    with pytest.raises(ic.InputError, match="belong to the paper"):
        ic.calibrate(robust, OBSERVED, constants={"knots": 3})
    with pytest.raises(ic.InputError, match="belongs to the robust"):
        ic.calibrate(paper, OBSERVED, model_error=3)


def test_the_log_transform_does_not_blow_up_where_few_runs_reach(runs, table, store):
    ragged = runs * np.exp(np.random.default_rng(0).normal(0, 1.5, runs.shape)) * (runs / 1000) ** 4
    emulator = ic.fit(ic.ingest(ragged, table, store, outputs="volume"), "paper", transform="log")
    maps, most = emulator.predict(NEW), ragged.max("run")
    assert (maps["value"] <= 3.001 * most).all()
    assert (maps["mean"] + maps["sd"] <= 6 * most).all()
    assert (emulator.sample(NEW) <= 3.001 * most).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["robust", "paper"])
def test_an_ensemble_beyond_every_limit_on_runs_still_finds_the_truth(method, runs, table, store, monkeypatch):
    monkeypatch.setattr("icecal_dist.gp.search.SPARSE_RANK", 30)
    monkeypatch.setattr("icecal_dist.gp.folds._ENOUGH_HELD_OUT", 30)
    monkeypatch.setattr("icecal_dist.likelihoods.robust.constants.BASIS_RUNS", 30)
    monkeypatch.setattr("icecal_dist.diagnostics.observation_warnings._MOST_RUNS", 30)
    study = ic.ingest(runs, table[["run", "radius", "height"]], store)
    emulator = ic.fit(study, method, presence_components=2, thickness_components=2)
    assert {kernel.rank for kernel, _, _ in emulator.model.map().scores.main_kernels(np.zeros((1, 2)))} == {30}
    posterior = ic.calibrate(emulator, dome_at(0.7, 1500), **QUICK)["posterior"]
    assert float(posterior["radius"].median()) == pytest.approx(0.7, abs=0.06)
