"""Points, outlines, totals and series, as they are put on a study's cells."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from conftest import dome, dome_at, dome_table
from files import write_features
from hypothesis import given
from hypothesis import strategies as st
from mixed import OPTIONS, YEARS, mixed_runs, mixed_table

import icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.data.datum import Extent
from icecal_dist.data.responses import SignedMap
from icecal_dist.data.series import series_among
from icecal_dist.io.observations.gather import Subjects, gather

CRS = "EPSG:3031"
TO_DEGREES = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform
MAP = dome_at(0.8, 2000).assign_coords(x=lambda one: one.x.copy(data=one.x + 5e5), crs=((), 0, {"epsg_code": CRS}))
MAP.attrs["grid_mapping"] = "crs"
CELLS = Cells.of(MAP)
SERIES = Cells.of(MAP.expand_dims(time=[2000, 2010]))


def read(source, cells=CELLS, **options):
    (datum,) = gather(ic.Observation(source, **options), Subjects({"thickness": cells}, [])).data
    return datum


def thirty_points(seed=0):
    """A table of points anywhere within their cells, and the same values gridded by hand."""
    rng = np.random.default_rng(seed)
    rows, columns = np.unravel_index(rng.choice(MAP.size, 30, replace=False), MAP.shape)
    x, y = np.array([MAP.x[columns], MAP.y[rows]]) + rng.uniform(-9e3, 9e3, (2, 30))
    by_hand = xr.full_like(MAP, np.nan)
    by_hand.values[rows, columns] = MAP.values[rows, columns]
    return pd.DataFrame({"x": x, "y": y, "depth": MAP.values[rows, columns]}), by_hand


@given(st.integers(0, 1000))
def test_points_are_the_same_datum_as_their_values_gridded_by_hand(seed):
    table, by_hand = thirty_points(seed)
    assert replace(read(table, error=50), kind="map").key == read(by_hand, error=50, nan="unobserved").key


@pytest.mark.parametrize("form", ["csv", "km", "degrees", "utm", "DataArray", ".geojson", ".shp", ".gpkg"])
def test_points_come_in_any_form_and_projection(form, tmp_path):
    table, by_hand = thirty_points()
    lon, lat = TO_DEGREES(table["x"], table["y"])
    options = {}
    if form == "csv":
        table.assign(id=range(30), station="a").to_csv(source := tmp_path / "radar.csv", sep=";", decimal=",")
    elif form == "km":
        source, options = table.assign(x=table["x"] / 1e3, y=table["y"] / 1e3), {"axis_units": "km"}
    elif form == "degrees":
        source = pd.DataFrame({"Longitude": lon % 360, "Latitude": lat, "thickness (m)": table["depth"], "n": 1})
    elif form == "utm":
        x, y = pyproj.Transformer.from_crs(CRS, "EPSG:32761", always_xy=True).transform(table["x"], table["y"])
        source, options = table.assign(x=x, y=y), {"crs": "EPSG:32761"}
    elif form == "DataArray":
        source = xr.DataArray(table["depth"].values, {axis: ("mark", table[axis]) for axis in "xy"}, "mark")
    else:
        source = write_features(tmp_path / f"a{form}", shapely.points(lon, lat), "EPSG:4326", depth=table["depth"])
    np.testing.assert_allclose(read(source, **options).values, by_hand.values.ravel(), rtol=1e-6)


def test_points_in_one_cell_are_averaged_at_their_own_time():
    table = pd.DataFrame({"x": 6e5, "y": 1e5, "year": [2010, 2010, 2000], "h": [10, 30, 7], "error": [1, 3, 5]})
    datum = read(table, SERIES)
    assert SERIES.to_maps(datum.values).sel(x=6e5, y=1e5).values.tolist() == [7, 20]
    assert datum.error[datum.covered].tolist() == [5, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(x=table["x"] + 1e7), "30 of its 30 points lie off the runs' grid"),
        (lambda table: table.assign(x=6e5 + table["x"] / 1e3, y=table["y"] / 1e3), "all its points lie in one cell"),
        (lambda table: table.assign(other=1.0), "Name one with `variable`"),
        (lambda table: table.drop(columns="y"), "points need x and y"),
        (lambda table: table.assign(depth=["12 m", *table["depth"][1:]], value="1,x"), "holds '1,x'"),
    ],
)
def test_points_that_cannot_be_used_are_refused(change, message):
    with pytest.raises(ic.InputError, match=message):
        read(change(thirty_points()[0]))


@pytest.mark.parametrize("ending", [".geojson", ".shp", ".gpkg"])
def test_an_outline_is_an_extent_with_its_holes(ending, tmp_path):
    centre = shapely.Point(6.5e5, 1.1e5)
    ring = shapely.transform(centre.buffer(9.5e4) - centre.buffer(2e4), TO_DEGREES, interleaved=False)
    datum = read(write_features(tmp_path / f"outline{ending}", [ring], "EPSG:4326"))
    distance = np.hypot(MAP.y - centre.y, MAP.x - centre.x).values.ravel()
    assert isinstance(datum, Extent)
    np.testing.assert_array_equal(datum.values, (distance > 2e4) & (distance < 9.5e4))


def test_a_map_of_zeros_and_ones_is_an_extent_whatever_the_threshold_and_stays_apart_from_marks():
    cells = Cells(CELLS.dims, CELLS.shape, CELLS.coords, CELLS.attrs, threshold=10.0)
    table = thirty_points()[0]
    with pytest.warns(ic.InputWarning, match="taken as an extent"):
        extent, marks = gather([table, (MAP > 0).astype(int)], Subjects({"thickness": cells}, [])).data
    assert isinstance(extent, Extent)
    np.testing.assert_array_equal(extent.values, MAP.values.ravel() > 0)
    assert np.nanmax(marks.values) == table["depth"].max()
    assert read((MAP > 0).astype(int), data="full").has_values


def test_totals_sum_their_own_basin_and_time_from_a_map_of_codes_or_from_outlines(tmp_path):
    table = pd.DataFrame({"basin": ["east", "west", "east"], "time": [2010, 2010, 2000], "volume": [1.0, 2, 3]})
    codes = {"source": xr.where(MAP.x > 6.5e5, 2, 1).broadcast_like(MAP), "names": {1: "west", 2: "east"}}
    boxes = shapely.box([4e5, 6.5e5], -1e5, [6.5e5, 9e5], 4e5)
    outlines = write_features(tmp_path / "basins.gpkg", boxes, CRS, name=np.array(["west", "east"], object))
    maps = xr.concat([MAP, 2 * MAP], "time")
    east, west = (MAP.where(side).sum().item() * 400 / 1000 for side in (MAP.x > 6.5e5, MAP.x < 6.5e5))
    for basins in (codes, outlines):
        datum = read(table, SERIES, total="volume", basins=basins)
        found = dict(zip(datum.values, datum.operator(maps.values.ravel()), strict=True))
        assert found == pytest.approx({1: 2 * east, 2: 2 * west, 3: east})
    with pytest.raises(ic.InputError, match="no basin 'north'"):
        read(table.assign(basin="north"), SERIES, total="volume", basins=outlines)


def test_a_region_may_be_an_outline_in_the_runs_own_coordinates(store, tmp_path):
    path = tmp_path / "region.geojson"
    path.write_text(json.dumps(shapely.box(-1e4, -1e4, 1.5e5, 3e5).__geo_interface__))
    table = dome_table(8)
    with pytest.warns(ic.InputWarning, match="not in degrees"):
        runs = ic.ingest(dome(table), table, store, outputs="volume", region=str(path)).runs
    assert runs.notnull().all(["run", "y"]).values.tolist() == (runs.x < 1.5e5).values.tolist()


def test_a_series_is_observed_at_some_of_its_times():
    cells = Cells(("year",), YEARS.shape, xr.Dataset(coords={"year": YEARS}), {}, response=SignedMap())
    for source, options in [(-5.0, {"time": 2003}), (pd.Series([-5.0], pd.Index([2003], name="year")), {})]:
        datum = read(source, cells, error=2, **options)
        assert (YEARS[datum.covered], datum.values[datum.covered], datum.error[datum.covered]) == (2003, -5, 2)


def test_numbers_in_names_are_times_only_if_they_are_years_or_the_user_says_so():
    names = ["slr_ssp126", "slr_ssp585", "rise_2050", "rise_2100", "day_1", "day_2"]
    assert list(series_among(names)) == ["rise"]
    assert series_among(names, ["day"])["day"] == {"day_1": 1, "day_2": 2}


def test_a_signed_field_and_a_column_of_few_levels_are_told_what_to_set(store):
    table = mixed_table(12)
    with pytest.raises(ic.InputError, match="`signed`"):
        ic.ingest(mixed_runs(table), table, store, variable="dhdt")
    with pytest.warns(ic.InputWarning, match="'law' takes only a few values.*`categorical`.*`known`"):
        ic.ingest(None, table[["run", "radius", "mass"]].assign(law=np.arange(12) % 3), store, outputs="mass")


def test_runs_are_added_to_every_variable_with_the_studys_labels(store, tmp_path):
    table = mixed_table(14)
    whole = ic.ingest(mixed_runs(table), table, tmp_path / "whole.zarr", **OPTIONS)
    study = ic.ingest(mixed_runs(table[:12]), table[:12], store, **OPTIONS)
    with pytest.raises(ic.InputError, match="no label 'cubic'"):
        ic.add_runs(study, mixed_runs(table[12:]), table[12:].assign(law="cubic"))
    ic.add_runs(study, mixed_runs(table[12:]), table[12:])
    pd.testing.assert_frame_equal(study.table, whole.table)
    for name, runs in whole.variables.items():
        xr.testing.assert_identical(study.variables[name].rename(name), runs.rename(name))
