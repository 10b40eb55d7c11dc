"""The page in a real browser, the figures and the exports."""

import io
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from conftest import QUICK, ROOT, SMALL, dome, dome_at, dome_table, shared
from pages import (
    assert_sliders_give_predictions,
    assert_text_inside,
    assert_whole_everywhere,
    chromium,
    figure_texts,
    opened,
)

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.data.cells import Cells
from icecal_dist.demo import write_demo
from icecal_dist.io.geometry.conventions import as_cf
from icecal_dist.reporting import gallery
from icecal_dist.reporting.contents import Contents
from icecal_dist.reporting.figures.canvas import Canvas
from icecal_dist.reporting.figures.map_panels import value_colours
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.steps import report_on, run_steps

HOSTILE = {"radius": "<script>", "height": "=1+1", "third": "$x_", "fourth": "融解"}
OUTPUT = "<!--$y_$"
PROJECTION = {"proj4": "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +datum=WGS84"}


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """A robust study with awkward names and a projection, calibrated against run 3 with a gap."""
    table = dome_table().assign(third=np.random.default_rng(1).random(48), fourth=np.random.default_rng(2).random(48))
    runs = dome(table).assign_coords(crs=((), 0, PROJECTION)).assign_attrs(grid_mapping="crs")
    table = table.rename(columns={**HOSTILE, "volume": OUTPUT})
    study = ic.ingest(runs, table, tmp_path_factory.mktemp("hostile") / "study.zarr", outputs=[OUTPUT])
    emulator = ic.fit(study, exclude=[3], **SMALL)
    observed = runs.isel(run=3, drop=True).where(runs.x > 5e4).assign_attrs(source_run="3")
    observation = ic.Observation(observed, nan="unobserved", name="<b>seen")
    posterior = ic.calibrate(emulator, observation, model_error=200, **QUICK)
    ic.sensitivity(emulator, samples=64)
    ic.history_match(emulator, observation, model_error=200)
    ic.history_match(emulator, observation)  # the latest, but not the posterior's own
    return study, emulator, posterior


@pytest.fixture(scope="module")
def halves():
    return (1 + (dome_at(1, 1).x > 1.5e5) + 0 * dome_at(1, 1)).rename("basin")


@pytest.fixture(scope="module")
def page_path(hostile, halves):
    return ic.report(hostile[0], basins={"source": halves, "names": {1: "$west_$"}}, units={"融解": "<m>"})


def test_the_explorer_gives_the_robust_emulators_map(browser, hostile, page_path):
    with opened(browser, page_path) as page:
        assert_sliders_give_predictions(page, hostile[1])


@pytest.mark.slow
def test_nothing_is_cut_on_a_phone_a_laptop_or_paper(browser, page_path):
    assert_whole_everywhere(browser, page_path)


@pytest.mark.slow
def test_the_explorer_tells_a_good_fit_from_a_bad_one(browser, hostile, page_path):
    _, emulator, posterior = hostile
    observed = posterior["observed_data"]["observed"]
    space = emulator.model.map().ensemble.space
    with opened(browser, page_path) as page:
        best = page.locator("#best-misfit").inner_text()
        assert page.locator("#misfit").inner_text() == best
        before = page.evaluate("document.getElementById('difference').toDataURL()")
        page.locator("input.parameter").first.fill("0")
        levels = np.array([float(slider.input_value()) for slider in page.locator("input.parameter").all()])
        predicted = emulator.predict(dict(zip(space.names, space.from_cube(levels), strict=True)))["value"]
        misfit = float(np.sqrt(((predicted - observed) ** 2).mean()))
        assert page.locator("#misfit").inner_text() == f"{misfit:.3g} m"
        assert misfit > 2 * page.evaluate("explorer.bestMisfit")
        assert page.locator("#best-misfit").inner_text() == best
        assert page.evaluate("document.getElementById('difference').toDataURL()") != before
        ends = page.evaluate("explorer.inputs[0].interval")
        wanted = np.quantile(posterior["posterior"]["<script>"], [0.05, 0.95])
        np.testing.assert_allclose(space.inputs[0].from_cube(np.array(ends)), wanted)
        assert page.locator(".range").count() == 4


@pytest.mark.slow
def test_the_explorer_works_by_touch_and_keys(browser, hostile, page_path):
    observed = hostile[2]["observed_data"]["observed"].values
    with opened(browser, page_path, has_touch=True) as page:
        box = page.locator("#map").bounding_box()
        page.locator("#map").tap(position={"x": box["width"] * 8.5 / 16, "y": box["height"] * 5.5 / 12})
        touched = page.locator("#pointer").inner_text()
        assert touched.endswith(f"observed {observed[6, 8]:.4g} m")
        slider = page.locator("input.parameter").nth(1)
        slider.fill("0.2")
        slider.press("ArrowRight")
        assert float(slider.input_value()) == pytest.approx(0.21)
        assert page.locator("#pointer").inner_text() != touched
        page.locator("#map").press("ArrowLeft")
        assert page.locator("#pointer").inner_text().endswith(f"observed {observed[6, 7]:.4g} m")


@pytest.mark.slow
def test_the_sliders_and_the_map_agree_after_going_back(browser, page_path):
    state = "[[...document.querySelectorAll('input.parameter')].map((one) => one.value), [...explorer.values]]"
    with opened(browser, page_path) as page:
        page.locator("input.parameter").first.fill("0.05")
        page.goto("about:blank")
        page.go_back()
        page.wait_for_timeout(300)  # a browser restores its forms after the page has loaded
        shown = page.evaluate(state)
        page.locator("input.parameter").first.dispatch_event("input")
        np.testing.assert_equal(page.evaluate(state), shown)


def test_the_units_and_basins_are_kept_and_a_page_is_drawn_only_if_it_would_change(hostile, page_path, monkeypatch):
    monkeypatch.setattr(
        "icecal_dist.reporting.page.render", lambda contents: repr((contents.units, contents.basins.names))
    )
    page = page_path.with_name("copy.html")
    page.write_bytes(page_path.read_bytes())
    study = ic.open(hostile[0].path)
    assert ic.report(study, page).read_bytes() == page_path.read_bytes()
    page.write_bytes(page_path.read_bytes().replace(b"Median", b"Mean"))
    assert ic.report(study, page).read_text(encoding="utf-8").startswith("({'融解': '<m>'}, ['$west_$', 'basin 2'])")


def test_what_is_ruled_out_is_so_with_the_posteriors_own_model_error(hostile, page_path):
    study, _, posterior = hostile
    (case,) = Contents.stored(study, posterior).cases
    assert case.match.attrs["model_error"] == pytest.approx(200)
    assert len(study.history_matches) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph")
def test_each_figure_is_exported_with_its_numbers(hostile, page_path, tmp_path):
    study, _, posterior = hostile
    ic.export(study, posterior, tmp_path)
    folder = tmp_path / "figures"
    names = {path.stem for path in folder.glob("*.pdf")}
    assert names >= {"fit", "parameters", "densities", "basins", "sensitivity", "traces"}
    for name in names:
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len(pd.read_csv(folder / f"{name}.csv"))
        assert f"{name}: " in (folder / "captions.txt").read_text(encoding="utf-8")
    np.testing.assert_allclose(
        pd.read_csv(folder / "fit.csv")["Observed"], posterior["observed_data"]["observed"].values.ravel(), rtol=1e-6
    )
    (projected,) = (pd.read_csv(path, index_col=0) for path in folder.glob("projection*.csv"))
    stated = pd.read_csv(tmp_path / "summary.csv", index_col=0).loc[OUTPUT]
    assert projected.loc["posterior", ["5%", "95%"]].tolist() == pytest.approx(stated[["5%", "95%"]].tolist())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph")
def test_long_names_are_wrapped_within_their_panels(hostile, page_path):
    contents = Contents.stored(hostile[0], None)
    long = "degrees_of_warming_in_the_western_cavities per THOUSAND model years"
    contents = replace(contents, units=dict.fromkeys([*HOSTILE.values(), OUTPUT], long))
    for plate in gallery.export_plates(contents):
        if plate.name != "densities":
            assert_text_inside(plate.draw())
    labels = [ax.get_xlabel() for ax in ic.plot.densities(hostile[0], hostile[2], units=contents.units).axes]
    assert long.replace(" ", "") in "".join("".join(labels).split())


@pytest.mark.parametrize("shape", [(40, 4), (3, 40), (40,)], ids=["tall", "wide", "line"])
def test_a_map_of_any_shape_fits_its_figure(shape):
    coords = {axis: -3e6 + 1e5 * np.arange(size) for axis, size in zip("yx"[-len(shape) :], shape, strict=True)}
    values = xr.DataArray(np.geomspace(1e-3, 1e5, np.prod(shape)).reshape(shape), coords, name="a_long_name_" * 5)
    assert_text_inside(ic.plot.field(values, log=True))


def test_years_have_whole_ticks():
    figure = ic.plot.field(xr.DataArray([1.0, 2, 3], {"year": [2001, 2002, 2003]}))
    assert not (figure.axes[0].get_xticks() % 1).any()


@pytest.mark.parametrize(("crs", "units", "metres"), [("EPSG:3031", "m", 1), ("EPSG:32630", "km", 1e3)])
def test_maps_are_valid_cf_with_a_users_crs(crs, units, metres, tmp_path):
    runs = dome(dome_table(12))
    runs = runs.assign_coords(
        {axis: (runs[axis] / metres).assign_attrs(units=units, bounds=f"{axis}_bounds") for axis in "xy"}
    )
    study = ic.ingest(runs, dome_table(12), tmp_path / "study.zarr", outputs=["volume"], crs=crs)
    as_cf(study.runs[0].drop_vars("run").to_dataset(name="mean")).to_netcdf(tmp_path / "maps.nc")
    written = xr.load_dataset(tmp_path / "maps.nc", decode_cf=False)
    assert not any({"bounds", "_FillValue"} & set(written[axis].attrs) for axis in "xy")
    assert "coordinates" not in written["mean"].attrs
    mapping = written[written["mean"].attrs["grid_mapping"]].attrs
    to_metres = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), crs, always_xy=True)
    assert to_metres.transform(written["x"].item(1), written["y"].item(2)) == pytest.approx((2e4, 4e4))
    assert mapping["false_easting"] * metres == pyproj.CRS(crs).to_cf()["false_easting"]
    with pytest.importorskip("rasterio").open(f"netcdf:{tmp_path / 'maps.nc'}:mean") as raster:
        corner = pyproj.Transformer.from_crs(raster.crs, crs, always_xy=True).transform(*raster.bounds[:2])
    assert corner == pytest.approx((-1e4, -1e4))


def test_names_stay_text_in_the_page(browser, page_path):
    with opened(browser, page_path) as page:
        assert page.locator(".estimates tbody th").all_inner_texts() == [
            OUTPUT,
            *list(HOSTILE.values())[:3],
            "融解 <m>",
        ]
        assert page.locator("script").count() == 2
        assert "<b>seen" in page.locator("#methods").inner_text()


def test_names_stay_text_in_the_figures(page_path):
    assert {*HOSTILE.values(), OUTPUT, "$west_$", "basin 2", "truth", "no data"} <= figure_texts(page_path)


def test_names_stay_text_in_notebooks(hostile):
    for html in (item._repr_html_() for item in (*hostile[:2], ic.summary(hostile[0], hostile[2]))):
        assert "script>" not in html
        assert all(name in html for name in ("&lt;script&gt;", "融解", "mathjax_ignore"))


def test_exports(hostile, tmp_path):
    study, emulator, posterior = hostile
    draws, netcdf, weights, maps = ic.export(study, posterior.attrs["name"], tmp_path, figures=False)
    draws, weights, maps = pd.read_csv(draws), pd.read_csv(weights), xr.load_dataset(maps, decode_coords="all")
    assert list(draws) == ["chain", "draw", "<script>", "'=1+1", "$x_", "融解", OUTPUT]
    assert list(weights)[1:5] == list(draws)[2:6]
    np.testing.assert_allclose(draws["融解"], posterior["posterior"]["融解"].values.ravel())
    np.testing.assert_allclose(draws[OUTPUT], ic.project(emulator, posterior, OUTPUT).values.ravel())

    assert weights[["weight", "misfit_weight"]].sum().tolist() == pytest.approx([1, 1])
    assert weights["weight"] @ weights["<script>"] == pytest.approx(draws["<script>"].mean(), abs=0.05)
    observed = posterior["observed_data"]["observed"]
    assert weights["misfit"][0] == pytest.approx(float(np.sqrt(((study.runs[0] - observed) ** 2).mean())), rel=1e-4)

    assert maps["crs"].attrs.items() >= (PROJECTION | {"grid_mapping_name": "polar_stereographic"}).items()
    assert maps["mean"].encoding["grid_mapping"] == "crs"
    np.testing.assert_array_equal(maps["x"], observed["x"])
    sample = emulator.sample(
        draws.rename(columns={"'=1+1": "=1+1"})[list(HOSTILE.values())].sample(400, random_state=0)
    )
    for name, wanted in {"mean": sample.mean(["run", "draw"]), "sd": sample.std(["run", "draw"])}.items():
        assert abs(maps[name] - wanted).mean() < 0.15 * wanted.mean()
    assert abs(maps["probability"] - (sample > 0).mean(["run", "draw"])).max() < 0.15

    before = netcdf.read_bytes()
    with pytest.raises(ic.InputError, match="already holds"):
        ic.export(study, posterior, tmp_path)
    assert netcdf.read_bytes() == before
    with warnings.catch_warnings(action="ignore"):
        read = pytest.importorskip("arviz").from_netcdf(netcdf)["posterior"]
    assert [read[name].attrs.get("long_name", name) for name in read.data_vars] == list(HOSTILE.values())
    np.testing.assert_array_equal(read["融解"], posterior["posterior"]["融解"])


def test_basins_show_the_observed_area_and_volume(hostile, halves):
    study, _, posterior = hostile
    observed = posterior["observed_data"]["observed"]
    area, volume = (ax.lines[-1].get_xdata() for ax in ic.plot.basins(study, posterior, halves).axes)
    projection = pyproj.Proj(PROJECTION["proj4"])
    places = projection(*np.meshgrid(observed["x"], observed["y"]), inverse=True)
    on_the_ground = 400 / projection.get_factors(*places).areal_scale  # km²
    np.testing.assert_allclose(area, ((observed > 0) * on_the_ground).groupby(halves).sum(), rtol=1e-4)
    np.testing.assert_allclose(volume, (observed * on_the_ground).groupby(halves).sum() / 1000, rtol=1e-4)
    with pytest.raises(ic.InputError, match="whole-number"):
        ic.plot.basins(study, posterior, halves / 3)


def test_absent_unobserved_and_thin_look_different():
    values = xr.DataArray([[0, np.nan], [1e-9, 3000]], dims=("y", "x"))
    figure, picture = ic.plot.field(values), io.BytesIO()
    figure.savefig(picture, format="rgba")
    image = np.frombuffer(picture.getvalue(), np.uint8).reshape(round(figure.bbox.height), -1, 4)[::-1, :, :3]
    places = figure.axes[0].transData.transform([(0, 0), (1, 0), (0, 1)]).astype(int)
    absent, unobserved, thin = (image[y - 5 : y + 5, x - 5 : x + 5].mean(axis=(0, 1)) for x, y in places)
    assert min(np.linalg.norm(a - b) for a, b in [(absent, unobserved), (absent, thin), (thin, unobserved)]) > 40


def test_a_signed_map_of_one_sign_uses_its_whole_range_of_colours():
    assert value_colours([np.array([280.0, np.nan, 300])], False, False).get_clim() == (280, 300)
    assert value_colours([np.array([-2.0, 2])], False, False).get_clim() == (-2, 2)


def test_a_users_file_is_not_replaced_by_a_report(hostile, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(ic.InputError, match="is not a report"):
        ic.report(hostile[0], tmp_path / "mine.html")
    with pytest.raises(ic.InputError, match="has no posterior 'lost'"):
        ic.report(hostile[0], tmp_path / "mine.html", posteriors="lost", overwrite=True)
    assert (tmp_path / "mine.html").read_text() == "mine"


TOML = """
[ensemble]
runs = "runs.nc"
table = "design.csv"
[fit]
method = "paper"
presence_components = 3
thickness_components = 4
[[observations]]
name = "first"
source = "observed.nc"
[calibration]
data = "full"
chains = 2
max_steps = 10
[report]
sensitivity = false
basins = { source = "basins.nc", names = { 2 = "east" } }
"""


@pytest.mark.slow
def test_the_commands_on_a_series_of_meshes_by_the_papers_method(browser, tmp_path, table, halves, monkeypatch):
    def mesh(maps):
        maps = xr.concat([maps * share for share in (1, 0.9, 0.8)], "time").assign_coords(time=[2000, 2010, 2020])
        return maps.stack(cell=("y", "x")).reset_index("cell").transpose(..., "time", "cell")

    mesh(dome(table)).to_netcdf(tmp_path / "runs.nc")
    mesh(dome_at(0.8, 2200)).to_netcdf(tmp_path / "observed.nc")
    mesh(halves).isel(time=0, drop=True).to_netcdf(tmp_path / "basins.nc")
    table.drop(columns="volume").to_csv(tmp_path / "design.csv", index=False)
    (tmp_path / "study.toml").write_text(TOML)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("icecal_dist.workflow.run.connect", lambda *_: io.StringIO())  # local threads start sooner
    assert main(["calibrate", "study.toml"]) == 0
    (tmp_path / "study.toml").write_text(TOML.replace("first", "second").replace("max_steps = 10", "max_steps = 12"))
    assert main(["run", "study.toml"]) == 0
    assert main(["export", "study.toml"]) == 0

    study = ic.open("study.zarr")
    assert [path.name for path in (tmp_path / "exports").iterdir()] == list(study.posteriors)[1:]
    assert {"Observed, time 2020", "east", "posterior median and 90% interval"} <= figure_texts(
        tmp_path / "report.html"
    )
    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("article h2 small").all_inner_texts() == ["Calibrated on 'second'"]
        assert not page.locator("#others").count()
        assert "had not converged" in page.locator("#trust .findings").inner_text()
        assert_sliders_give_predictions(page, *study.emulators.values())


def test_a_large_grid_is_thinned_to_the_cells_nearest_the_pixels():
    y, x = np.arange(900)[::-1] * 1e3, np.arange(1200) * 1e3
    layout = Cells.of(
        xr.DataArray(np.zeros((1200, 900)), {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})})
    )
    canvas = Canvas.of(layout)
    across, up = (canvas.picture(layout.positions[canvas.cells[0], k]) for k in (0, 1))
    assert (canvas.thinned, across.shape, canvas.labels) == (True, (225, 300), ("x (km)", "y (km)"))
    assert abs(across - (4 * np.arange(300) + 1.5)).max() <= 0.501
    assert abs(up - (4 * np.arange(225)[:, None] + 1.5)).max() <= 0.501


def test_commands_that_draw_nothing_do_not_import_matplotlib():
    code = "import sys, icecal_dist.cli.commands; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo", "flood", "oggm-greenland", "pism-greenland"])
def test_the_reports_of_the_demo_and_the_examples(browser, name, tmp_path):
    """With one short posterior each and no validation, which keeps the maps and the explorer as they are."""
    path = write_demo(tmp_path)[0] if name == "demo" else shared("") and ROOT / "examples" / f"{name}.toml"
    config = load_config(path, str(tmp_path / "study.zarr"))
    short = config.calibration.model_copy(update={**QUICK, "data": config.calibration.kinds[0]})
    config = config.model_copy(update={"calibration": short, "synthetic": None})
    outcome = run_steps(config, "project", False, print)
    with opened(browser, report_on(config, outcome, tmp_path / "report.html")) as page:
        assert_sliders_give_predictions(page, outcome.emulator, moves=6)
