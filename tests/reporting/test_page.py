"""What the page says of each kind of study, and that it is whole on a laptop, on a phone and on paper."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, SMALL, dome, dome_at, dome_table
from mixed import YEARS, mixed_runs, mixed_table, truth
from pages import LAPTOP, assert_text_inside, assert_whole_everywhere, chromium, figure_texts, opened

import icecal_dist as ic
from icecal_dist.reporting import gallery
from icecal_dist.reporting.contents import Contents
from icecal_dist.study.posterior import Calibrated

CONTROL = {"scenario": "control"}
LABELS = [f"law {letter}" for letter in "abcdefghijklmno"]


def number(value, of, **options):
    return ic.Observation(value, of=of, error=0.02, model_error=0, **options)


def forecasts(emulator, posterior):
    return [row.title for row in ic.summary(emulator.study, posterior).projections]


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    """Two observed columns whose names end in years, and a forecast under a scenario."""
    table = dome_table(20).drop(columns="volume").assign(scenario=["control", "high"] * 10)
    table["error_1930"] = table["radius"] - 0.8
    table["error_2015"] = table["height"] / 2000 - 1
    table["rise"] = table["radius"] + 10 * (table["scenario"] == "high")
    store = tmp_path_factory.mktemp("numbers") / "study.zarr"
    emulator = ic.fit(ic.ingest(None, table, store, outputs=["error_1930", "error_2015", "rise"], known=["scenario"]))
    posterior = ic.calibrate(emulator, [number(0, "error_1930"), number(0, "error_2015")], known=CONTROL, **QUICK)
    ic.project(emulator, posterior, "error_2015")  # as a study file does by default
    ic.project(emulator, posterior, "rise", known={"scenario": "high"})
    return emulator, posterior


@pytest.fixture(scope="module")
def conflict(tmp_path_factory):
    """Two numbers that ask for different radii, and nothing to forecast."""
    table = dome_table(16).drop(columns="volume")
    table = table.assign(east=table["radius"], west=table["radius"] + table["height"] / 1e5)
    store = tmp_path_factory.mktemp("conflict") / "study.zarr"
    emulator = ic.fit(ic.ingest(None, table, store, outputs=["east", "west"]))
    return emulator, ic.calibrate(emulator, [number(0.6, "east"), number(1.0, "west")], **QUICK)


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    table = dome_table(45).drop(columns=["volume", "height"]).assign(law=np.resize(LABELS, 45))
    table = table.assign(width=table["radius"], speed=table["law"].map(LABELS.index) / 15 + table["radius"] / 10)
    store = tmp_path_factory.mktemp("labels") / "study.zarr"
    emulator = ic.fit(ic.ingest(None, table, store, outputs=["width", "speed"], categorical=["law"]))
    return emulator, ic.calibrate(emulator, [number(0.8, "width"), number(0.5, "speed")], **QUICK)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    table = mixed_table(16)
    store = tmp_path_factory.mktemp("series") / "study.zarr"
    study = ic.ingest(mixed_runs(table)["front"], table[["run", "radius", "height"]], store, signed=["front"])
    emulator = ic.fit(study)
    posterior = ic.calibrate(emulator, ic.Observation(truth()[0]["front"], error=2), **QUICK)
    ic.project(emulator, posterior, "front")
    return emulator, posterior


@pytest.fixture(scope="module")
def presence(tmp_path_factory):
    """A posterior of presence only, beside one of the full data that has been checked and history matched."""
    table = dome_table(20)
    study = ic.ingest(dome(table), table, tmp_path_factory.mktemp("presence") / "study.zarr", outputs=["volume"])
    emulator = ic.fit(study, **SMALL)
    observed = dome_at(0.8, 2200)
    ic.check(emulator, runs=2)
    ic.history_match(emulator, observed)
    full = ic.calibrate(emulator, observed, **QUICK)
    ic.project_map(emulator, full, thresholds=[500])
    return emulator, ic.calibrate(emulator, observed, "binary", **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numbers", "conflict", "labels", "series", "presence"])
def test_the_page_is_whole_everywhere(browser, kind, request):
    assert_whole_everywhere(browser, ic.report(request.getfixturevalue(kind)[0].study))


@pytest.mark.slow
def test_the_page_of_maps_answers_in_the_users_order(browser, presence):
    with opened(browser, ic.report(presence[0].study), viewport=LAPTOP) as page:
        sections = page.locator("main > section").evaluate_all("(all) => all.map((one) => one.id)")
        assert sections == ["answer", "trust", "observations", "parameters", "others", "methods"]
        assert page.locator("#answer figcaption b").all_inner_texts() == [
            "Forecast of thickness.",
            "Forecast of volume.",
        ]
        assert page.locator("#answer img").first.bounding_box()["y"] < LAPTOP["height"]
        assert all(page.locator(link.get_attribute("href")).count() == 1 for link in page.locator("nav a").all())
        terms = page.locator("dfn").all_inner_texts()
        assert len(terms) == len(set(terms)) > 4


@pytest.mark.slow
def test_a_posterior_of_presence_has_its_own_figures_under_its_heading(browser, presence):
    with opened(browser, ic.report(presence[0].study)) as page:
        own = page.locator(".other")
        assert own.locator("h3").inner_text().endswith("presence only")
        texts = figure_texts(own.inner_html())
        assert {"present", "missed"} <= texts
        assert not {"difference (m)", "left-out runs", "Chance of more than 500 m", "full data"} & texts
        above = "".join(page.locator(f"#{name}").inner_html() for name in ("answer", "trust", "observations"))
        assert {"difference (m)", "left-out runs", "Chance of more than 500 m"} <= figure_texts(above)
        assert not {"missed", "presence only"} & figure_texts(above + page.locator("#parameters").inner_html())


@pytest.mark.slow
def test_the_export_of_a_posterior_of_presence_has_none_of_the_full_datas_figures(presence):
    emulator, binary = presence
    (full,) = set(emulator.study.posteriors) - {binary.attrs["name"]}
    own, others = (
        {plate.name: plate for plate in gallery.export_plates(Contents.stored(emulator.study, one))}
        for one in (binary, full)
    )
    assert others.keys() - own.keys() == {"coverage", "ruled-out", "forecast-thickness-1"}
    assert set(own["fit"].draw().table["Observed"]) == {0, 1}


@pytest.mark.slow
def test_a_figure_can_be_drawn_in_another_process(presence):
    contents = Contents.stored(presence[0].study, None)
    plates = [*gallery.export_plates(contents), *gallery.comparison_plates(contents)]
    copies = pickle.loads(pickle.dumps(plates))
    pd.testing.assert_frame_equal(copies[-1].draw().table, plates[-1].draw().table)


@pytest.mark.slow
def test_observed_columns_are_no_forecasts_and_a_scenario_has_one_interval(browser, numbers):
    assert Calibrated.of(numbers[0].study, numbers[1]).series == {}
    with opened(browser, ic.report(numbers[0].study)) as page:
        assert page.locator("#answer tbody th").all_inner_texts() == ["rise under scenario = high"]
        assert page.locator("#observations tbody th").all_inner_texts() == ["error_1930", "error_2015"]
        assert not {"rise", "error_2015"} & set(page.locator("#trust tbody th, #parameters tbody th").all_inner_texts())


@pytest.mark.slow
def test_a_forecast_under_the_calibrations_own_scenario_says_so(numbers):
    emulator = numbers[0]
    posterior = ic.calibrate(emulator, number(0, "error_1930"), known=CONTROL, **QUICK)
    assert forecasts(emulator, posterior) == ["error_2015 under scenario = control", "rise under scenario = control"]
    for known in ({"scenario": "high"}, CONTROL):
        ic.project(emulator, posterior, "rise", known=known)
    assert forecasts(emulator, posterior)[:2] == ["rise under scenario = high", "rise under scenario = control"]


@pytest.mark.slow
def test_a_study_with_no_forecast_opens_with_its_parameters_and_its_conflict(browser, conflict):
    assert "conflict" in conflict[1]["warnings"].attrs
    with opened(browser, ic.report(conflict[0].study)) as page:
        assert page.locator("#answer tbody th").all_inner_texts() == ["radius", "height"]
        assert page.locator(".estimates").count() == 1
        assert page.locator("#answer .verdict li.care").count()
        assert {"east alone", "west alone", "all together"} <= figure_texts(page.locator("#observations").inner_html())


@pytest.mark.slow
def test_each_of_many_labels_is_named_beside_its_own_bar(labels):
    emulator, posterior = labels
    figure = ic.plot.alone(emulator.study, posterior)
    together = figure.axes[-1]
    assert [tick.get_text() for tick in together.get_yticklabels()] == LABELS
    wanted = [(posterior["posterior"]["law"] == label).mean() for label in LABELS]
    np.testing.assert_allclose([bar.get_width() for bar in together.patches], wanted)
    assert_text_inside(figure)


@pytest.mark.slow
def test_the_page_of_a_series_speaks_of_no_map_area_or_volume(browser, series):
    path = ic.report(series[0].study)
    with opened(browser, path) as page:
        text = page.locator("main > section:not(#methods)").all_inner_texts()
        assert page.locator("#answer tbody th").last.inner_text() == f"front at {YEARS[-1]} km"
    assert not re.findall(r"\b(?:maps?|area|volume|cells?|margin)\b", " ".join([*text, *figure_texts(path)]))


@pytest.mark.slow
def test_the_best_fit_is_drawn_at_its_own_events_known_inputs(tmp_path):
    table = dome_table(24).drop(columns="volume")
    emulator = ic.fit(ic.ingest(dome(table), table, tmp_path / "study.zarr", known=["height"]), **SMALL)
    events = [
        ic.Observation(dome_at(0.8, height), name=str(height), known={"height": height}) for height in (1300, 2700)
    ]
    posterior = ic.calibrate(emulator, events, **QUICK)
    for event in ("1300", "2700"):
        drawn = ic.plot.fit(emulator.study, posterior, observation=event).table
        assert drawn["Best fit"].max() == pytest.approx(drawn["Observed"].max(), rel=0.1)
