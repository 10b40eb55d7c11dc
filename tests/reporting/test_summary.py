"""The one summary: its numbers, its verdict and its methods."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, dome, dome_at, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.reporting.contents import Contents
from icecal_dist.reporting.grades import Grades
from icecal_dist.reporting.summary import _most_learnt

OBSERVED = dome_at(0.8, 2200)
FEW = {"presence_components": 2, "thickness_components": 3}
pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


def calibrated(folder, ingest=None, fit=None, observation=None, calibrate=None):
    table = dome_table(20)
    study = ic.ingest(dome(table), table, folder / "study.zarr", outputs=["volume"], **ingest or {})
    emulator = ic.fit(study, **FEW | (fit or {}))
    posterior = ic.calibrate(emulator, ic.Observation(OBSERVED, **observation or {}), **QUICK | (calibrate or {}))
    return study, emulator, posterior


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """A study with two posteriors, of different priors."""
    study, emulator, flat = calibrated(tmp_path_factory.mktemp("two"), ingest={"scale": {"radius": "log"}})
    return study, flat, ic.calibrate(emulator, OBSERVED, priors={"height": stats.norm(1500, 40)}, **QUICK)


def test_each_posterior_has_its_own_prior_and_a_label_that_says_so(two):
    study, flat, informed = two
    table = ic.summary(study, informed).table
    assert table.loc["height", ["prior 5%", "prior 95%"]].tolist() == pytest.approx(
        stats.norm(1500, 40).ppf([0.05, 0.95]), abs=1
    )
    emulator = study.emulators[flat.attrs["emulator"]]
    for posterior in (flat, informed):
        row = ic.summary(study, posterior).table.loc["volume"]
        for column, draws in (("95%", posterior), ("prior 95%", posterior["prior"])):
            assert row[column] == np.quantile(ic.project(emulator, draws, "volume"), 0.95)
    legend = ic.plot.densities(study, [flat, informed]).legends[0]
    labels = ["height ~ uniform", "height ~ norm(1500, 40)"]
    assert [" ".join(text.get_text().split()) for text in legend.texts] == labels + [
        f"prior of {one}" for one in labels
    ]


@pytest.mark.slow
def test_the_report_the_command_and_the_exports_give_the_summarys_numbers(two, tmp_path, capsys):
    study, *posteriors = two
    page = ic.report(study, tmp_path / "report.html", units={"height": "m"}).read_text(encoding="utf-8")
    assert main(["summary", study.path]) == 0
    printed = capsys.readouterr().out

    def numbers(text):
        return [float(word.replace(",", "")) for word in re.findall(r"\d[\d,.]*", text)]

    for posterior in posteriors:
        name = posterior.attrs["name"]
        table = ic.summary(study, name).table
        assert table.loc["height", "units"] == "m"
        table_parts = re.findall(rf'<table [^>]*data-posterior="{name}".*?</table>', page, re.DOTALL)
        rows = [row for part in table_parts for row in part.split('<th scope="row">')[1:]]
        lines = printed.split(f"Posterior {name}")[1].splitlines()[2:5]
        stated = table.loc[["volume", "radius", "height"], ["median", "5%", "95%", "prior 5%", "prior 95%"]]
        for wanted, row, line in zip(stated.values, rows, lines, strict=True):
            shown = numbers(re.sub("<[^>]*>", " ", html.unescape(row)))
            assert shown == pytest.approx(wanted, rel=0.005)
            assert numbers(line)[:5] == shown
        ic.export(study, name, tmp_path / name, figures=False)
        exported = pd.read_csv(tmp_path / name / "summary.csv", index_col=0)
        pd.testing.assert_frame_equal(exported.select_dtypes(float), table.select_dtypes(float))


def test_a_projection_of_the_prior_is_printed_where_there_is_no_posterior(two):
    study = two[0]
    draws = ic.project(study.emulators[two[1].attrs["emulator"]], None, "volume")
    printed = replace(Contents.stored(study, []), projections=[draws]).text()
    assert printed.splitlines()[-1].split()[:3] == ["volume", "prior", f"{float(draws.median()):.3g}"]


def test_a_summary_writes_nothing(two):
    study, flat, _ = two
    reseeded = flat.copy()
    reseeded.attrs |= {"seed": 99, "name": "never projected"}
    before = study.store.catalogue()
    assert "volume" in ic.summary(study, reseeded).table.index
    assert study.store.catalogue() == before


def test_the_narrowing_that_is_stated_follows_from_the_numbers(two):
    summary = ic.summary(*two[:2])
    ends = summary.table.loc["radius"]
    radius, height = summary.parameters
    assert (
        f"a factor {ends['95%'] / ends['5%']:.3g} against the prior's {ends['prior 95%'] / ends['prior 5%']:.3g}"
        in _most_learnt(radius)
    )
    assert height.narrowing == pytest.approx(np.ptp(height.posterior) / np.ptp(height.prior))


def graded(posterior, coverage, of_output=0.9, runs=60, mae=10.0):
    about = {"made_from": posterior.attrs["made_from"], "units": "m", "runs": runs}
    coords = {"case": ["clean", "model error", "prior"], "level": [0.9], "quantity": ["radius", "height", "volume"]}
    ones = xr.DataArray(np.ones((3, 1, 3)), coords)
    figures = {"coverage": ones * [coverage, coverage, of_output], "coverage_error": 0.03 * ones, "crps": 0.1 * ones}
    figures["width"] = ones
    errors = {"mae": ("predictor", [mae, 50.0])}
    validation = xr.Dataset(errors, {"predictor": ["emulator", "nearest run"], "run": [1, 2]}, about)
    return Grades([validation], [xr.Dataset(figures, {"run": np.arange(runs)}, about)])


@pytest.mark.parametrize(
    ("grades", "warning", "headline", "advice"),
    [
        ({"coverage": 0.9}, None, "Passed its tests", "Report the intervals"),
        ({"coverage": 0.9}, "uninformed", "Passed its tests", "Report the intervals"),
        ({"coverage": 0.9, "runs": 5}, None, "Not fully tested", "20 runs"),
        (None, None, "Not fully tested", "icecal validate"),
        ({"coverage": 0.7}, None, "Use with care", "larger model_error"),
        ({"coverage": 0.9, "of_output": 0.7}, None, "Use with care", "[projection]"),
        ({"coverage": 0.9, "mae": 45.0}, None, "Use with care", "Add runs"),
        ({"coverage": 0.9}, "outside", "Use with care", "same units"),
        ({"coverage": 0.9}, "of a user's own likelihood", "Use with care", "Read it"),
        ({"coverage": 0.7}, "chains", "Do not rely on this yet", "max_steps"),
    ],
)
def test_the_gravest_finding_sets_the_verdict(two, grades, warning, headline, advice):
    study, flat, _ = two
    posterior = flat.copy(deep=True)
    posterior["warnings"].attrs = {warning: "Its text."} if warning else {}
    summary = replace(ic.summary(study, posterior), grades=graded(flat, **grades) if grades else Grades([], []))
    assert summary.verdict.headline == headline
    assert advice in summary.verdict.advice


def test_a_model_error_that_the_misfit_contradicts_fails(two):
    study, flat, _ = two
    rough = OBSERVED * np.random.default_rng(0).uniform(0.5, 1.5, OBSERVED.shape)
    posterior = ic.calibrate(study.emulators[flat.attrs["emulator"]], rough, model_error=5, **QUICK)
    assert ic.summary(study, posterior).verdict.headline == "Do not rely on this yet"


def test_the_methods_give_a_warning_without_its_advice(two):
    methods = ic.summary(two[0], two[2]).methods
    assert "The data disagree with the prior of 'height'" in methods
    assert "Check " not in methods
    assert "the paper" not in methods


@pytest.mark.slow
def test_another_emulator_is_named_by_its_settings(tmp_path):
    study, _, first = calibrated(tmp_path)
    second = ic.calibrate(ic.fit(study, **FEW, transform="log"), OBSERVED, **QUICK)
    labels = [case.label for case in Contents.stored(study, [first, second]).cases]
    assert labels == ["emulator's transform: q", "emulator's transform: log"]
