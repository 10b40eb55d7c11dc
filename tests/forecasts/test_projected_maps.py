"""`project_map`, and its files for a GIS."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK

import icecal_dist as ic
from icecal_dist.demo import FLOOD_TRUTH, river, write_flood

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")

PAST = {"inflow": 130}
DESIGN = {"inflow": 300}


def world(inflow):
    return river.simulate(pd.DataFrame([FLOOD_TRUTH | {"inflow": inflow}]), error=0.15).squeeze("run", drop=True)


@pytest.fixture(scope="module")
def flood(tmp_path_factory):
    table = river.design(40)
    store = tmp_path_factory.mktemp("river") / "study.zarr"
    study = ic.ingest(river.simulate(table), table, store, known=["inflow"], crs=river.CRS)
    emulator = ic.fit(study, presence_components=4, thickness_components=5)
    return emulator, ic.calibrate(emulator, world(130), known=PAST, **QUICK)


def test_the_past_residual_makes_the_design_flood_truer_and_its_intervals_cover(flood):
    truth = world(300)
    was_wet = (world(130) > 0).values
    errors = {}
    for name, options in {"real": {}, "own": {"error": 0}, "forgotten": {"persistence": 0}}.items():
        forecast = ic.project_map(*flood, known=DESIGN, **options)
        errors[name] = np.abs(forecast["mean"] - truth).values[was_wet].mean()
    assert errors["real"] < 0.6 * min(errors["own"], errors["forgotten"])
    low, _, high = ic.project_map(*flood, known=DESIGN)["quantiles"]
    assert ((low <= truth) & (truth <= high)).values[truth > 0].mean() > 0.85


def test_a_forecast_of_the_observed_event_is_the_observed_map(flood):
    forecast = ic.project_map(*flood, thresholds=0)
    np.testing.assert_allclose(forecast["mean"], world(130), atol=1e-4)
    np.testing.assert_array_equal(forecast["exceedance"][0], world(130) > 0)
    another = ic.project_map(*flood, thresholds=0, persistence=0.9)["exceedance"]
    assert ((another > 0.1) & (another < 0.9)).sum() > 20
    with pytest.raises(ic.InputError, match="Leave `persistence` out"):
        ic.project_map(*flood, error=0, persistence=0.9)


def test_the_simulators_own_map_has_the_emulators_moments(flood):
    emulator, posterior = flood
    forecast = ic.project_map(emulator, posterior, error=0, thresholds=[0])
    predicted = emulator.predict(posterior).mean("run")
    assert np.abs(forecast["mean"] - predicted["mean"]).max() < 0.08
    assert np.abs(forecast["exceedance"][0] - predicted["probability"]).max() < 0.15


def test_chances_agree_with_quantiles_and_a_control_is_subtracted(flood):
    forecast = ic.project_map(*flood, known=DESIGN, thresholds=[0.3, 1])
    assert forecast["exceedance"].dims == ("threshold", "y", "x")
    median = forecast["quantiles"].sel(quantile=0.5)
    chance = forecast["exceedance"].sel(threshold=0.3)
    assert ((median > 0.3) == (chance > 0.5)).where(chance != 0.5, True).all()
    more = ic.project_map(*flood, known=DESIGN, less=PAST)
    assert more.attrs["scenario"] == "inflow = 300, less that at inflow = 130"
    np.testing.assert_allclose(more["mean"], forecast["mean"] - world(130), atol=0.03)


def test_places_get_their_own_cells_forecast(flood):
    whole = ic.project_map(*flood, known=DESIGN, thresholds=[0.3])
    places = pd.DataFrame({"name": ["school", "hill"], "x": [500_505, 500_010], "y": [5_500_395, 5_500_000]})
    forecast = ic.project_map(*flood, known=DESIGN, thresholds=[0.3], at=places)
    school = whole.sel(x=500_500, y=5_500_400)
    assert forecast["mean"].sel(place="school") == pytest.approx(school["mean"].item(), abs=0.03)
    assert school["mean"] > 0.2
    assert forecast["exceedance"].sel(place="hill").item() == 0
    assert len(ic.plot.hazard(forecast).table) == 2
    with pytest.raises(ic.InputError, match="'hill' lie off the runs' grid"):
        ic.project_map(*flood, at=places.assign(x=[500_505, 400_000]))


def test_an_export_has_the_maps_in_place_for_a_gis_and_says_their_scenario(flood, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    emulator, posterior = flood
    forecast = ic.project_map(emulator, posterior, known={"inflow": 250}, thresholds=[0.3])
    paths = ic.export(emulator.study, posterior, tmp_path, figures=False)
    assert tmp_path / "forecast-depth-inflow-250.nc" in paths
    with rasterio.open(tmp_path / "forecast-depth-inflow-250-chance-over-0.3.tif") as raster:
        assert raster.crs.to_epsg() == 32631
        assert raster.tags()["scenario"] == "inflow = 250"
        places = forecast["exceedance"][0].stack(cell=("y", "x"))[::7]
        np.testing.assert_array_equal(np.ravel(list(raster.sample(zip(places.x, places.y, strict=True)))), places)
    written = xr.load_dataset(tmp_path / "forecast-depth-inflow-250.nc")
    np.testing.assert_array_equal(written["quantiles"], forecast["quantiles"])
    assert "inflow = 250" in written.attrs["title"]


@pytest.mark.slow
def test_marks_and_an_outline_lead_to_a_design_floods_geotiffs_in_one_run(tmp_path):
    config, _ = write_flood(tmp_path)
    results = ic.run(config)
    assert sum(path.suffix == ".tif" for path in results.map_files) == 7
    (forecast,) = results.map_projections
    deep = river.simulate(pd.DataFrame([FLOOD_TRUTH | DESIGN]), error=0.1)[0] > 0.3
    prior = ic.project_map(results.emulator, None, known=DESIGN, thresholds=[0.3])
    brier = [float(((maps["exceedance"][0] - deep) ** 2).mean()) for maps in (forecast, prior)]
    assert brier[0] < 0.9 * brier[1]
    assert "Forecast of depth under inflow = norm(loc=300, scale=25)" in results.report.read_text(encoding="utf-8")


def test_a_map_under_a_kilometre_wide_is_drawn_in_its_true_shape(flood):
    table = ic.plot.hazard(ic.project_map(*flood, known=DESIGN, thresholds=[0.3, 1])).table
    assert table.columns[:3].tolist() == ["x (km)", "y (km)", "Chance of more than 0.3 m"]


def test_a_hollow_that_flooded_though_no_run_reaches_it_floods_again_in_a_larger_flood_only(flood):
    emulator, _ = flood
    observed = world(130).copy()
    observed[0, :2] = 0.3
    posterior = ic.calibrate(emulator, observed, known=PAST, **QUICK)
    depths = [ic.project_map(emulator, posterior, known={"inflow": inflow})["mean"][0, 0] for inflow in (300, 70)]
    assert depths[0] > 0.2
    assert depths[1] < 0.6 * depths[0]
