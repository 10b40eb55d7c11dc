"""What comes with a posterior: the predictive check, other sizes of discrepancy, warnings, and held-out regions."""

import json

import numpy as np
import pytest
import xarray as xr
from conftest import QUICK, SMALL, dome, dome_at, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.data.transforms import Transform
from icecal_dist.diagnostics import check
from icecal_dist.diagnostics.held_out_regions import jackknife_skill
from icecal_dist.diagnostics.synthetic_discrepancy import SyntheticDiscrepancy
from icecal_dist.sampling.priors import Prior

OBSERVED = dome_at(0.8, 2200)
WRONG = (OBSERVED + 250 * np.sin(OBSERVED.x / 4e4)).where(OBSERVED > 0, 0).clip(0)


def warned(posterior):
    return dict(posterior["warnings"].attrs)


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_the_predictive_check_matches_the_simulators_own_maps(method, request):
    posterior = ic.calibrate(request.getfixturevalue(method), OBSERVED, **QUICK)
    found = posterior["predictive_check"]
    assert found["area"].attrs == {"units": "km²", "observed": pytest.approx(400 * int((OBSERVED > 0).sum()))}
    assert found["volume"].attrs == {"units": "km³", "observed": pytest.approx(0.4 * float(OBSERVED.sum()))}
    for source in ("prior", "posterior"):
        draws = posterior[source].to_dataset().to_dataframe().sample(500, random_state=0)
        maps = dome(draws.assign(run=np.arange(500)))
        own = found.to_dataset().sel(source=source).mean()
        assert float(own["volume"]) == pytest.approx(0.4 * float(maps.sum(["y", "x"]).mean()), rel=0.06)
        misfit = np.sqrt(((maps - OBSERVED) ** 2).mean(["y", "x"])).mean()
        assert float(own["misfit"]) == pytest.approx(float(misfit), rel=0.1, abs=60)
    assert "Predictive check" in repr(ic.summary(request.getfixturevalue(method).study, posterior))


def test_presence_alone_is_checked_on_presence_alone(robust):
    assert list(ic.calibrate(robust, OBSERVED, "binary", **QUICK)["predictive_check"].data_vars) == ["area", "overlap"]


@pytest.mark.slow
def test_the_intervals_at_twice_the_discrepancy_are_those_of_setting_it_so(robust, tmp_path):
    posterior = ic.calibrate(robust, WRONG, "positive", min_ess=2000)
    stated = posterior["discrepancy_size"]["value"].sel(quantity="height", quantile=[0.05, 0.95])
    for factor in (0.5, 2):
        other = ic.calibrate(
            robust, WRONG, "positive", model_error=factor * posterior.attrs["model_error"], min_ess=2000
        )
        ends = other["posterior"]["height"].quantile([0.05, 0.95])
        np.testing.assert_allclose(stated.sel(factor=factor), ends, atol=0.12 * np.ptp(ends.values))
    assert np.ptp(stated.sel(factor=2).values) > 1.5 * np.ptp(stated.sel(factor=0.5).values)
    page = ic.report(robust.study, tmp_path / "report.html", posteriors=posterior).read_text(encoding="utf-8")
    assert "At twice its size" in page
    assert "Emulated, after calibration" in page


def test_a_map_of_model_error_discounts_the_cells_that_it_doubts(robust, tmp_path):
    east = OBSERVED.x > 1.7e5
    biased = OBSERVED.where(~east, 1.4 * OBSERVED)
    doubt = xr.where(east, 800.0, 10.0).broadcast_like(OBSERVED).rename("doubt")
    doubt.to_netcdf(tmp_path / "doubt.nc")
    told, untold = (ic.calibrate(robust, biased, model_error=error, **QUICK) for error in (doubt, None))
    errors = [float(abs(posterior["posterior"]["height"] - 2200).mean()) for posterior in (told, untold)]
    assert errors[0] < 0.5 * errors[1]
    np.testing.assert_array_equal(told["observed_data"]["model_error"].where(OBSERVED > 0), doubt.where(OBSERVED > 0))
    assert ic.calibrate(robust, biased, model_error=tmp_path / "doubt.nc", **QUICK).attrs["name"] == told.attrs["name"]
    with pytest.raises(ic.InputError, match="missing or negative"):
        ic.calibrate(robust, biased, model_error=doubt.where(east))
    with pytest.raises(ic.InputError, match="'model_error' is -1"):
        ic.calibrate(robust, biased, model_error=-1)


def test_a_projection_may_have_an_error_of_its_own(robust, tmp_path):
    posterior = ic.calibrate(robust, OBSERVED, seed=7, **QUICK)
    plain, wider = (ic.project(robust, posterior, "volume", seed=7, error=error) for error in (0, 0.5))
    assert stats.kstest((wider - plain).values.ravel(), stats.norm(0, 0.5).cdf).pvalue > 0.001
    exported = xr.load_dataset(ic.export(robust.study, posterior, tmp_path, figures=False)[1], group="predictions")
    np.testing.assert_array_equal(exported["volume"], wider)
    with pytest.raises(ic.InputError, match="'error' is -1"):
        ic.project(robust, posterior, "volume", error=-1)


@pytest.mark.slow
def test_a_study_file_gives_its_errors_and_priors_to_every_step(tmp_path):
    table = dome_table(30)
    dome(table).to_netcdf(tmp_path / "runs.nc")
    table.to_csv(tmp_path / "table.csv", index=False)
    WRONG.rename("thickness").to_dataset().assign(doubt=150 + 0 * WRONG).to_netcdf(tmp_path / "observed.nc")
    (tmp_path / "study.toml").write_text("""
        ensemble = { runs = "runs.nc", table = "table.csv", outputs = ["volume"] }
        fit = { presence_components = 2, thickness_components = 2 }
        validation = { enabled = false }
        observations = [{ source = "observed.nc" }]
        projection = { error = { volume = 0.75 } }
        check = { runs = 2 }
        report = { sensitivity = false }
        [calibration]
        data = "positive"
        model_error = { source = "observed.nc", variable = "doubt" }
        priors = { height = { distribution = "norm", loc = 2000, scale = 900 } }
    """)
    assert main(["run", str(tmp_path / "study.toml"), "--workers", "1"]) == 0
    assert "regions of the observation" in (tmp_path / "report.html").read_text(encoding="utf-8")
    study = ic.open(tmp_path / "study.zarr")
    (figures,), (posterior,) = study.checks.values(), study.posteriors.values()
    assert (figures.attrs["data"], figures.attrs["priors"]) == ("positive", posterior.attrs["priors"])
    assert posterior.attrs["model_error"] == pytest.approx(150)
    assert {draws.attrs["error"] for draws in study.projections.values()} == {0.75}
    assert "a standard deviation of 0.75" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_prior_that_the_data_contradict_is_named(robust):
    found = warned(ic.calibrate(robust, OBSERVED, priors={"height": stats.norm(1300, 20)}, **QUICK))
    assert "The data disagree with the prior of 'height'" in found["prior"]
    assert "'height'" not in found.get("bound", "") + found.get("uninformed", "")
    assert "prior" not in warned(ic.calibrate(robust, OBSERVED, priors={"height": stats.norm(2190, 20)}, **QUICK))
    # Presence says nothing of height, so it cannot disagree even with a prior at the bound.
    at_the_bound = {"height": stats.norm(1050, 5)}
    assert "prior" not in warned(ic.calibrate(robust, OBSERVED, "binary", priors=at_the_bound, **QUICK))


def test_a_truth_beyond_a_bound_presses_against_it_however_far(table, store):
    table = table.assign(height=500 + table["height"] / 3)
    emulator = ic.fit(ic.ingest(dome(table), table, store, outputs="volume"), **SMALL)
    for height in (1550, 1650, 1750):
        posterior = ic.calibrate(emulator, dome_at(0.8, height), **QUICK)
        assert "upper bound of 'height'" in warned(posterior)["bound"]
        assert posterior["posterior"]["height"].median() > 1470


@pytest.mark.parametrize(("factor", "cause"), [(0, "zero everywhere, which no run is"), (1e-3, "in other units")])
def test_a_misread_map_is_outside_with_its_likely_cause(factor, cause, robust):
    assert cause in warned(ic.calibrate(robust, factor * OBSERVED, **QUICK))["outside"]


def test_a_model_error_far_below_the_misfit_draws_a_warning(robust):
    assert "far too narrow" in warned(ic.calibrate(robust, WRONG, model_error=15, **QUICK))["model_error"]
    assert "model_error" not in warned(ic.calibrate(robust, WRONG, model_error=170, **QUICK))


@pytest.mark.slow
def test_held_out_regions_show_skill_only_where_there_is_some(store):
    table = dome_table(30)
    emulator = ic.fit(ic.ingest(dome(table), table, store, outputs="volume"), **SMALL)
    noise = OBSERVED.copy(data=np.random.default_rng(0).normal(0, 300, OBSERVED.shape))
    unrelated = (dome(table).mean("run") + noise).clip(0)
    good, useless = (
        ic.check(emulator, runs=2, like=one).sel(prediction="mean map") for one in (dome_at(1.0, 2700), unrelated)
    )
    assert good["held_out_skill"] - 2 * good["held_out_skill_error"] > 0.7
    assert good["held_out_error"].sel(source="posterior") < 0.3 * good["held_out_error"].sel(source="prior")
    assert useless["held_out_skill"] < 0.1


def test_the_skills_error_is_the_spread_over_repeated_samples():
    rng = np.random.default_rng(0)
    found = np.array([jackknife_skill(rng.gamma(4, 1, 40), rng.gamma(4, 0.5, 40)) for _ in range(2000)])
    assert found[:, 0].mean() == pytest.approx(0.5, abs=0.01)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.06)


def test_check_grades_runs_that_are_draws_from_the_prior(robust):
    space, rng = robust.model.map().ensemble.space, np.random.default_rng(0)
    prior, unit = Prior.of(space, {"height": stats.norm(2000, 200)}), rng.uniform(size=(20_000, 2))
    kept = space.from_cube(unit[check.drawn_from(prior, unit, rng)])
    assert stats.kstest(kept[:, 1], stats.norm(2000, 200).cdf).statistic < 0.03
    with pytest.warns(ic.InputWarning, match="uses flat priors"):
        figures = ic.check(robust, runs=2, priors={"height": stats.norm(2000, 1e-3), "radius": stats.norm(0.6, 1e-3)})
    assert json.loads(figures.attrs["priors"])["height"] == "uniform"


def test_a_synthetic_discrepancy_has_the_size_that_was_asked_for(study):
    run, other = (dome_at(*at).values.ravel() for at in ((0.9, 2000), (0.8, 2500)))
    discrepancy = SyntheticDiscrepancy(study.ensemble.map().cells.positions, Transform.named("q"), run > 0)
    for seed in range(5):
        wrong = discrepancy.apply(run, other, np.random.default_rng(seed), 120, exactly=True)
        assert np.sqrt(((wrong - run)[run > 0] ** 2).mean()) == pytest.approx(120, rel=0.25)
