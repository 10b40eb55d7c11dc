"""The summary, the page and the exports of a study with several kinds of observation, and of one with no maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, SMALL
from mixed import LAWS, OPTIONS, YEARS, mixed_runs, mixed_table, truth
from pages import assert_text_inside, assert_whole_everywhere, chromium, figure_texts, opened

import icecal_dist as ic
from icecal_dist.reporting import gallery
from icecal_dist.reporting.contents import Contents

CONTROL, WARM = {"scenario": "control"}, {"scenario": "warm"}
FIELDS, ROW = truth()
MASS = ic.Observation(ROW["mass"], of="mass", error=0.05, model_error=0.02)
DIFFERENCE = "rise at 2100 under scenario = warm less control"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def finished(emulator, observations):
    posterior = ic.calibrate(emulator, observations, known=CONTROL, **QUICK)
    rise = ic.project(emulator, posterior, "rise", known=WARM, less=CONTROL)
    return emulator, posterior, rise.sel(time=2100)


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    options = {"outputs": ["mass", "rise"], "categorical": ["law"], "known": ["scenario"]}
    emulator = ic.fit(ic.ingest(None, mixed_table(), tmp_path_factory.mktemp("numbers") / "study.zarr", **options))
    ic.validate(emulator)
    return finished(emulator, [MASS, ic.Observation(ROW["rise_2050"], of="rise_2050", error=0.02)])


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    table = mixed_table()
    study = ic.ingest(mixed_runs(table), table, tmp_path_factory.mktemp("mixed") / "study.zarr", **OPTIONS)
    emulator = ic.fit(study, **SMALL)
    ic.validate(emulator, of="dhdt")
    points = FIELDS["thickness"].to_dataframe().reset_index().sample(30, random_state=0)
    observations = [
        ic.Observation(FIELDS["thickness"], name="outline", data="binary"),
        ic.Observation(points, of="thickness", name="radar", error=50),
        ic.Observation(FIELDS["dhdt"], name="thinning"),
        ic.Observation(FIELDS["front"], name="front", error=2),
        MASS,
    ]
    return finished(emulator, observations)


def test_the_summary_gives_labels_and_a_scenario_less_its_control(numbers):
    emulator, posterior, rise = numbers
    summary = ic.summary(emulator.study, posterior)
    for label in LAWS:
        assert summary.table.loc[f"law = {label}", "probability"] == (posterior["posterior"]["law"] == label).mean()
    assert summary.table.loc[DIFFERENCE, "median"] == np.median(rise)
    assert "scenario" not in summary.table.index
    assert "to hold under scenario = control" in summary.methods
    assert "We set the root mean square discrepancy of 'mass' to 0.02" in summary.methods
    assert "Each observed number was Gaussian" in summary.methods
    assert "principal component" not in summary.methods
    assert summary.verdict.headline == "Not fully tested"
    assert "have not been tested" in summary.verdict.findings[0].gist


def test_a_study_with_no_maps_is_exported(numbers, tmp_path):
    emulator, posterior, rise = numbers
    draws, netcdf, weights = ic.export(emulator.study, posterior, tmp_path, figures=False)
    np.testing.assert_allclose(pd.read_csv(draws)[DIFFERENCE], rise.values.ravel())
    assert set(xr.load_dataset(netcdf, group="posterior")["law"].attrs["labels"]) == set(LAWS)
    assert pd.read_csv(weights).groupby("scenario")["weight"].sum()["control"] == pytest.approx(1)


def test_the_figure_of_a_comparison_has_the_numbers_of_its_table(numbers):
    posteriors = {"after": numbers[1], "before": numbers[1]["prior"]}
    table = ic.compare(posteriors)
    drawn = ic.plot.compare(posteriors).table.set_index(["quantity", "given"])
    np.testing.assert_allclose(drawn.loc[table.index, table.columns], table)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numbers", "mixed"])
def test_nothing_is_cut(browser, kind, request):
    study = request.getfixturevalue(kind)[0].study
    assert_whole_everywhere(browser, ic.report(study))
    for plate in gallery.export_plates(Contents.stored(study, None)):
        if plate.name != "densities":
            assert_text_inside(plate.draw())


@pytest.mark.slow
def test_the_explorer_gives_a_signed_map_at_any_label_and_scenario(browser, mixed):
    emulator = mixed[0]
    with opened(browser, ic.report(emulator.study)) as page:
        page.locator("#view").select_option("dhdt, against 'thinning'")
        for slider in page.locator("input.parameter").all():
            slider.fill("0.5")
        for law in LAWS:
            page.locator("select.parameter").first.select_option(law)
            page.locator("select.parameter").last.select_option("warm")
            wanted = emulator.predict({"radius": 0.8, "height": 2000, "law": law, **WARM}, of="dhdt")["value"]
            np.testing.assert_allclose(page.evaluate("[...explorer.values]"), wanted.values.ravel(), atol=1e-3)


@pytest.mark.slow
def test_each_variable_and_observation_is_exported(mixed, tmp_path):
    emulator, posterior, _ = mixed
    paths = ic.export(emulator.study, posterior, tmp_path)
    assert [path.name for path in paths[3:]] == ["maps.nc", "maps-dhdt.nc", "maps-front.nc"]
    thinning = xr.load_dataset(paths[4])
    assert list(thinning) == ["mean", "sd"]
    assert abs(thinning["mean"] - FIELDS["dhdt"]).mean() < 0.2 * abs(FIELDS["dhdt"]).mean()
    names = {path.stem for path in (tmp_path / "figures").glob("*.pdf")}
    assert names >= {"fit-outline", "fit-radar", "fit-thinning", "fit-front", "numbers", "alone", "validation-dhdt"}
    assert len(pd.read_csv(tmp_path / "figures" / "fit-radar.csv")) == 30


def test_a_series_is_drawn_as_a_line_through_time(tmp_path):
    table = mixed_table(16)
    study = ic.ingest(
        mixed_runs(table)["front"], table[["run", "radius", "height"]], tmp_path / "s.zarr", signed=["front"]
    )
    emulator = ic.fit(study)
    posterior = ic.calibrate(emulator, ic.Observation(FIELDS["front"], error=2), **QUICK)
    fit = ic.plot.fit(study, posterior)
    np.testing.assert_allclose(fit.axes[0].lines[0].get_xydata(), np.column_stack([YEARS, FIELDS["front"]]), rtol=1e-6)
    np.testing.assert_allclose(fit.axes[0].lines[1].get_ydata(), FIELDS["front"], atol=4)
    for ax in ic.plot.validation(study, ic.validate(emulator)).axes:
        assert not ax.images
        np.testing.assert_array_equal(ax.lines[0].get_xdata(), YEARS)
    with pytest.raises(ic.InputError, match="has no area or volume"):
        ic.plot.series(study, posterior)
    page = ic.report(study)
    assert 'id="explorer"' not in page.read_text(encoding="utf-8")
    assert not [text for text in figure_texts(page) if "area" in text or "volume" in text]
