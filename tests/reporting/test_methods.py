"""The methods name what was used and nothing else, and a verdict asks for no step that was taken."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, dome, dome_at, dome_table
from mixed import OPTIONS, mixed_runs, mixed_table, truth

import icecal_dist as ic
from icecal_dist.diagnostics.advice import MEANINGS
from icecal_dist.reporting.grades import Grades
from icecal_dist.reporting.words import number

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")]
OBSERVED = dome_at(0.8, 2200)
FEW = {"presence_components": 2, "thickness_components": 3}


def methods_of(emulator, posterior):
    """With the references, which must be those that the text cites."""
    summary = ic.summary(emulator.study, posterior)
    cited = set(re.findall(r"([A-Z][\w-]+)(?: et al\.| and [A-Z][\w']+) \(?\d{4}", " ".join(summary.paragraphs)))
    assert cited == {reference.split(",")[0] for reference in summary.references}
    return summary.methods


def calibrate(emulator, *observations, **options):
    return ic.calibrate(emulator, list(observations), **QUICK | options)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    table = mixed_table(18).drop(columns=["rise_2050", "rise_2100"])
    options = OPTIONS | {"outputs": ["mass", "front"]}
    study = ic.ingest(mixed_runs(table), table, tmp_path_factory.mktemp("mixed") / "study.zarr", **options)
    emulator = ic.fit(study, **FEW)
    return emulator, ic.validate(emulator, fraction=0.2)


def test_a_posterior_of_numbers_names_no_emulator_of_maps(mixed):
    emulator, validation = mixed
    posterior = calibrate(emulator, ic.Observation(1.4, of="mass", error=0.05), known={"scenario": "control"})
    ic.project(emulator, posterior, "front")
    methods = methods_of(emulator, posterior)
    for unused in ("principal component", "Chang", "thickness", "dhdt", "presence", "Student", "conflict", "kriging"):
        assert unused not in methods
    assert "we emulated front directly" in methods
    own, nearest = map(number, validation["output_mae"].sel(output="mass").values)
    assert f"error on those runs was {own}, against {nearest} for copying" in methods
    details = " ".join(finding.detail for finding in ic.summary(emulator.study, posterior).verdict.findings)
    assert f"was {own}, against" in details
    assert "thickness" not in details


def test_the_validation_and_the_forecast_are_those_of_the_map_that_was_used(mixed):
    emulator, _ = mixed
    posterior = calibrate(emulator, ic.Observation(truth()[0]["dhdt"], of="dhdt"), known={"scenario": "control"})
    methods = methods_of(emulator, posterior)
    assert "We did not validate the emulator of dhdt" in methods
    assert "thickness" not in methods
    assert "presence" not in methods
    ic.validate(emulator, of="dhdt")
    assert "We refitted the emulator of dhdt" in methods_of(emulator, posterior)
    assert "validate" not in " ".join(one.advice for one in ic.summary(emulator.study, posterior).verdict.findings)
    ic.project_map(emulator, posterior, of="thickness")
    assert "We forecast thickness in every cell" in methods_of(emulator, posterior)
    assert "We refitted the emulator of thickness" in methods_of(emulator, posterior)


def test_the_papers_method_has_only_the_terms_of_its_data(paper):
    binary = methods_of(paper, calibrate(paper, OBSERVED, data="binary"))
    positive = methods_of(paper, calibrate(paper, OBSERVED, data="positive"))
    assert "Bernoulli" in binary
    assert "Bernoulli" not in positive
    assert "smooth discrepancy" in positive
    assert "smooth discrepancy" not in binary
    assert f"only its {int((OBSERVED > 0).sum())} positive values" in positive
    assert f"Presence in each of {OBSERVED.size} cells" in binary
    stray = OBSERVED.copy()
    stray[0, 0] = 900  # where no run reaches
    said = f"compared in the {int((OBSERVED > 0).sum())} cells"
    assert said in methods_of(paper, calibrate(paper, stray, data="positive"))
    for unused in ("Student", "generalised", "cross-validation", "independent error"):
        assert unused not in binary + positive


def test_the_steps_that_are_stated_give_the_draws_that_were_kept(paper):
    posterior = calibrate(paper, OBSERVED, data="binary")
    stated = re.search(
        r"warm-up of 80 steps, each walker took (\d+) steps. We discarded the first (\d+) of these and kept all",
        methods_of(paper, posterior),
    )
    assert (int(stated[1]) - int(stated[2])) * posterior.attrs["walkers"] == posterior["posterior"].sizes["draw"]


def test_a_synthetic_observation_is_said_to_be_contaminated_and_a_plain_run_is_not(paper):
    made = ic.synthetic_observation(paper.study, run=3)
    assert "we contaminated the run" in methods_of(paper, calibrate(paper, made, data="binary"))
    plain = paper.study.variables["thickness"].isel(run=3).compute().assign_attrs(source_run="3")
    methods = methods_of(paper, calibrate(paper, plain, data="binary"))
    assert "It was made from run 3" in methods
    assert "contaminated" not in methods


@pytest.mark.parametrize(("volume", "outcome"), [(1.41, "The test found no conflict"), (2.8, "conflicts with")])
def test_several_observations_have_their_fits_and_the_test_for_conflict(robust, volume, outcome):
    total = ic.Observation(volume, of="volume", error=0.02, model_error=0)
    posterior = calibrate(robust, OBSERVED, total)
    methods = methods_of(robust, posterior)
    assert "(Maltoni and Schwetz 2003)" in methods
    assert outcome in methods
    misfit = posterior["predictive_check"]["misfit"].sel(source="posterior").mean().item()
    assert f"a root mean square misfit of {number(misfit)} m" in methods
    assert f"For 'volume', observed as {volume}, the emulator's 90% interval was" in methods
    assert not any(meaning.advice in methods for meaning in MEANINGS.values() if meaning.advice)


@pytest.mark.parametrize(("row", "column"), [(3, 11), (8, 6)])
def test_the_worst_misfit_is_placed_where_the_figure_has_it(robust, row, column):
    bump = 1500 * np.exp(-((OBSERVED.y / 2e4 - row) ** 2 + (OBSERVED.x / 2e4 - column) ** 2) / 2)
    with pytest.warns(ic.PosteriorWarning, match="outside what the runs can produce.*same units"):
        posterior = calibrate(robust, OBSERVED + bump * (OBSERVED > 0))
    assert f"worst around y = {2e4 * row:g}, x = {2e4 * column:g}." in posterior["warnings"].attrs["outside"]


def test_the_verdict_says_when_the_posterior_piles_up_on_a_factorials_levels(store, paper):
    levels = itertools.product(np.linspace(0.5, 1.1, 4), np.linspace(1000, 3000, 4))
    table = pd.DataFrame(levels, columns=["radius", "height"]).rename_axis("run").reset_index()
    emulator = ic.fit(ic.ingest(dome(table), table, store), "paper", **FEW)
    posterior = calibrate(emulator, dome_at(0.88, 2250))
    assert (abs(posterior["posterior"]["radius"] - 0.9) < 0.01).mean() > 0.5  # though the truth is not there
    piled = [one for one in ic.summary(emulator.study, posterior).verdict.findings if "piles up" in one.gist]
    assert "of the draws of radius" in piled[0].detail
    assert "piles up" not in str(ic.summary(paper.study, calibrate(paper, OBSERVED, data="binary")).verdict)


def advice_on(emulator, posterior, checks=(), warnings=None):
    posterior = posterior.copy(deep=True)
    posterior["warnings"].attrs = warnings or {}
    summary = replace(ic.summary(emulator.study, posterior), grades=Grades([], checks))
    return " ".join(finding.advice for finding in summary.verdict.findings)


def check_of(posterior, coverage=0.9, graded=60, **about):
    coords = {"case": ["clean", "model error", "prior"], "level": [0.9], "quantity": ["radius", "height", "volume"]}
    ones = xr.DataArray(np.ones((3, 1, 3)), coords)
    figures = {"coverage": coverage * ones, "coverage_error": 0.03 * ones, "width": ones, "crps": ones}
    about = {"made_from": posterior.attrs["made_from"], "runs": 60, "data": posterior.attrs["data"]} | about
    return xr.Dataset(figures, {"run": np.arange(graded)}, about)


def test_a_study_that_has_a_check_is_not_told_to_add_one(paper):
    binary, positive = (calibrate(paper, OBSERVED, data=data) for data in ("binary", "positive"))
    assert "Add [check]" in advice_on(paper, binary)
    assert "Add [check]" not in advice_on(paper, binary, [check_of(positive)])
    assert 'data = "binary"' in advice_on(paper, binary, [check_of(positive)])


def test_no_advice_asks_for_what_was_done_or_would_be_refused(paper):
    binary, _ = (calibrate(paper, OBSERVED, data=data) for data in ("binary", "positive"))
    assert "Also calibrate" not in advice_on(paper, binary, warnings={"presence_and_thickness": "They differ."})
    assert "20 runs or more" in advice_on(paper, binary, [check_of(binary, graded=5, runs=5)])
    assert "20 runs or more" not in advice_on(paper, binary, [check_of(binary, graded=5)])
    assert "model_error" not in advice_on(paper, binary, [check_of(binary, coverage=0.5)])


def test_the_forecasts_grades_come_first_and_its_own_error_is_not_asked_for_twice(paper):
    posterior = calibrate(paper, OBSERVED, data="binary", seed=11)
    narrow = [check_of(posterior, coverage=0.5)]
    verdict = replace(ic.summary(paper.study, posterior), grades=Grades([], narrow)).verdict
    assert verdict.findings[0].gist.startswith("The forecast's intervals")
    assert "Give the forecast a larger error" in verdict.advice
    ic.project(paper, posterior, "volume", error=0.5)
    assert "Give the forecast" not in advice_on(paper, posterior, narrow)


def test_runs_that_were_added_since_are_not_asked_for(store):
    table = dome_table(16)
    study = ic.ingest(dome(table[:12]), table[:12], store, bounds={"radius": (0.5, 1.1), "height": (1000, 3000)})
    emulator = ic.fit(study, "paper", **FEW)
    posterior = calibrate(emulator, OBSERVED, data="binary")
    assert "add runs there" in advice_on(emulator, posterior, warnings={"bound": "It does."})
    ic.add_runs(study, dome(table[12:]), table[12:])
    assert "add runs there" not in advice_on(emulator, posterior, warnings={"bound": "It does."})
