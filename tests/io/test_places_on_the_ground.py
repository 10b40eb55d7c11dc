"""Areas on the ground, datums, kinds of foot, the faces of meshes, and outlines anywhere on the globe."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
import xarray as xr
from files import TABLE, datum_on, grid, on, write_features

import icecal_dist as ic
from icecal_dist.data.areas import total_weights
from icecal_dist.data.cells import Cells
from icecal_dist.io.ingest.runs import find_runs
from icecal_dist.io.options import IngestSettings
from icecal_dist.study import ingest as ingesting

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.errors.InputWarning")
GROWTH = xr.DataArray(1.0 + np.arange(12), {"run": TABLE["run"].to_numpy()}, "run")


def ones(x, y, units="m"):
    return grid(lambda x, y: 1.5 + 0 * x, x, y, units).assign_attrs(units="m")


def cells_of(field, **options):
    return find_runs(field.expand_dims(run=[0]), IngestSettings(**options)).cells


def degrees(crs, x, y, datum=4326):
    return pyproj.Transformer.from_crs(crs, datum, always_xy=True).transform(x, y)


def geodesic_areas(crs, x, y):
    """Of each cell, in km², from its densely drawn outline."""
    dx, dy = x[1] - x[0], y[1] - y[0]
    boxes = [shapely.box(a - dx / 2, b - dy / 2, a + dx / 2, b + dy / 2).segmentize(dx / 50) for b in y for a in x]
    rings = [degrees(crs, *shapely.get_coordinates(box).T) for box in boxes]
    return np.array([abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring)[0]) / 1e6 for ring in rings])


GRIDS = {
    "polar stereographic": (3031, -4e5, -4e5, 2e5),
    "northern polar stereographic": (3413, 0, -2e6, 1e3),
    "UTM": (32633, 2.5e5, 6e6, 30),
    "web Mercator": (3857, 1e6, 7e6, 1e3),
    "wide web Mercator": (3857, 1e6, 7e6, 1e6),
    "longitude and latitude": (4326, 178, 70, 1),
    "wide longitude and latitude": (4326, 0, 45, 10),
}


@pytest.mark.parametrize("name", GRIDS)
def test_areas_are_the_geodesic_ones(name):
    crs, west, south, step = GRIDS[name]
    x, y = west + step * np.arange(5.0), south + step * np.arange(4.0)
    areas, units = total_weights(cells_of(ones(x, y, ""), crs=f"EPSG:{crs}"), "area")
    assert units == "km²"
    print(name, np.abs(areas / geodesic_areas(crs, x, y) - 1).max())
    np.testing.assert_allclose(areas, geodesic_areas(crs, x, y), rtol=1e-3)


def test_a_maps_own_latitudes_give_its_areas_where_it_has_no_projection():
    x, y = 2e4 * np.arange(5.0), 1e6 + 2e4 * np.arange(4.0)
    lon, lat = degrees(3031, *np.meshgrid(x, y))
    field = ones(x, y).assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    np.testing.assert_allclose(total_weights(cells_of(field), "area")[0], geodesic_areas(3031, x, y), rtol=1e-3)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("meter", 1), ("cm", 0.01)])
def test_totals_are_in_km_on_bare_axes_and_in_any_length(units, metres):
    cells = cells_of(ones(500.0 * np.arange(3), 500.0 * np.arange(2), "").assign_attrs(units=units))
    weights, stated = total_weights(cells, "volume")
    assert (weights[0], stated) == (pytest.approx(0.25 * metres / 1e3), "km³")
    with pytest.raises(ic.InputError, match="'blocks', which is not a known unit of length"):
        cells_of(ones(np.arange(3.0), np.arange(2.0), "blocks"))


def test_true_areas_renew_a_stored_study_which_keeps_its_own(store, monkeypatch):
    runs = GROWTH * ones(1e3 * np.arange(3), 7e6 + 1e3 * np.arange(2))
    with monkeypatch.context() as earlier:
        earlier.setattr("icecal_dist.io.ingest.runs.with_areas", lambda cells, _: cells)
        earlier.setattr(ingesting, "_READER", 1)
        old = ic.ingest(runs, TABLE, store, crs="EPSG:3857").ensemble
    study = ic.ingest(runs, TABLE, store, crs="EPSG:3857")
    assert total_weights(study.ensemble.map().cells, "area")[0] == pytest.approx(0.36, abs=0.005)
    assert total_weights(study.ensemble_at(old.key).map().cells, "area")[0] == pytest.approx(1)


def marked(cells, source, **options):
    return np.flatnonzero(datum_on(cells, source, **options).covered).tolist()


def test_points_and_maps_are_placed_by_their_datum():
    x, y = 53e4 + 20.0 * np.arange(16), 18e4 + 20.0 * np.arange(12)
    cells = cells_of(ones(x, y), crs="EPSG:27700")
    lon, lat = degrees(27700, x[[2, 7]], y[[4, 6]], 4277)
    assert marked(cells, pd.DataFrame({"lon": lon, "lat": lat, "h": 2.5}), crs="EPSG:4277") == [66, 103]
    around = ones(lon[0] + 2e-5 * np.arange(-7, 8), lat[0] + 2e-5 * np.arange(-4, 5), "")
    assert marked(cells, around, crs="EPSG:4277") == [66]


@pytest.mark.parametrize("stated", [{"axis_units": "ft"}, {}])
def test_feet_are_those_of_the_projection(stated):
    x, y = 6e6 + 5.0 * np.arange(12), 21e5 + 5.0 * np.arange(10)
    cells = cells_of(ones(x, y, "" if stated else "ft"), crs="EPSG:2227", **stated)
    lon, lat = degrees(2227, x[[2, 7]], y[[2, 4]])
    for places in [{"lon": lon, "lat": lat}, {"x (ft)": x[[2, 7]], "y (ft)": y[[2, 4]]}]:
        assert marked(cells, pd.DataFrame(places | {"h": 2.5})) == [26, 55]
    assert marked(cells, ones(x[2:4], y[2:4], "ft")) == [26, 27, 38, 39]


def test_named_longitudes_are_degrees_and_headers_give_the_units_of_x_and_y():
    axis = 100.0 * np.arange(-8, 9)
    cells = cells_of(ones(axis, axis, "km"), crs="EPSG:3031")
    x, y = 1e3 * axis[[2, 15]], 1e3 * axis[[1, 3]]
    lon, lat = degrees(3031, x, y)
    table = pd.DataFrame({"site_lon": lon, "site_lat": lat, "h": 2.5})
    assert marked(cells, table, x_variable="site_lon", y_variable="site_lat") == [19, 66]
    assert marked(cells, pd.DataFrame({"easting_m": x, "northing_m": y, "h": 2.5})) == [19, 66]


def test_equal_axes_at_other_latitudes_are_not_the_same_cells():
    x = y = 1e4 * np.arange(8.0)

    def placed(shift):
        lon, lat = degrees(3031, *np.meshgrid(x + shift, y + 1e6))
        return grid(lambda x, y: 2 + (x + shift) / 1e4, x, y).assign_coords(
            lon=(("y", "x"), lon), lat=(("y", "x"), lat)
        )

    np.testing.assert_allclose(on(placed(0), placed(3e4))[3], [np.nan] * 3 + [5, 6, 7, 8, 9], rtol=0.01)


def mesh(values):
    """Three rows of one wide face and three narrow ones."""
    x, y = (nodes.ravel() for nodes in np.meshgrid([0.0, 1000, 1100, 1200, 1300], 500.0 * np.arange(4)))
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y", "face_node_connectivity": "faces"}
    faces = [[k, k + 1, k + 6, k + 5] for k in range(15) if k % 5 < 4]
    nodes = {"node_x": ("node", x, {"units": "m"}), "node_y": ("node", y, {"units": "m"})}
    return xr.Dataset({"depth": values, "mesh": ((), 0, topology), "faces": (("face", "corner"), faces), **nodes})


def test_a_point_goes_to_the_face_that_holds_it(store):
    depths = xr.DataArray(10.0 + np.arange(12), dims="face")
    ic.ingest(mesh(GROWTH * depths), TABLE, store, variable="depth")
    cells = replace(ic.open(store).ensemble.map().cells, reached=None)
    assert marked(cells, pd.DataFrame({"x": [990, 10, 1010, 1310], "y": [250, 750, 1250, 250], "h": 2.5})) == [0, 4, 9]
    step = grid(lambda x, y: 2.0 + (x > 1000) + 0 * y, 25 + 50.0 * np.arange(26), 25 + 50.0 * np.arange(30))
    np.testing.assert_allclose(datum_on(cells, step).values[:4], [2, 3, 3, 3])
    np.testing.assert_allclose(on(step, mesh(depths), variable="depth")[0, 18:22], [10, 10, 11, 11])


POLAR = 2e5 * (np.arange(16) - 7.5)
LON, LAT = degrees(3031, *np.meshgrid(POLAR, POLAR))
ROUND = [(lon, -80) for lon in range(-180, 180, 5)]
OUTLINES = {
    "across 180": (shapely.box(160, -84, -160, -78), (abs(LON) > 160) & (abs(LAT + 81) < 3)),
    "past 180": (shapely.box(160, -84, 200, -78), (abs(LON) > 160) & (abs(LAT + 81) < 3)),
    "cut at 180": (
        shapely.MultiPolygon([shapely.box(160, -84, 180, -78), shapely.box(-180, -84, -160, -78)]),
        (abs(LON) > 160) & (abs(LAT + 81) < 3),
    ),
    "round the pole": (shapely.Polygon(ROUND), LAT < -80),
    "round the pole, as a line": (shapely.LineString([*ROUND, ROUND[0]]), LAT < -80),
    "through the pole": (shapely.Polygon([*ROUND, (180, -80), (180, -90), (-180, -90)]), LAT < -80),
    "with a hole round the pole": (shapely.Polygon(ROUND, [[(lon, -85) for lon, _ in ROUND]]), abs(LAT + 82.5) < 2.5),
    "a band": (shapely.box(-180, -85, 180, -80), abs(LAT + 82.5) < 2.5),
    "overlapping": (
        shapely.MultiPolygon([shapely.box(0, -85, 60, -80), shapely.box(30, -85, 90, -80)]),
        (abs(LON - 45) <= 45) & (abs(LAT + 82.5) < 2.5),
    ),
}


@pytest.mark.parametrize("name", OUTLINES)
def test_an_outline_holds_its_inside(name, tmp_path):
    shape, inside = OUTLINES[name]
    path = write_features(tmp_path / "outline.geojson", [shape], "EPSG:4326")
    found = datum_on(cells_of(ones(POLAR, POLAR), crs="EPSG:3031"), path).values
    np.testing.assert_array_equal(found, inside.ravel())


def test_a_saved_style_is_no_layer_and_a_region_may_name_one(tmp_path):
    field, path = ones(1e3 * np.arange(6), 1e3 * np.arange(5)), tmp_path / "basin.gpkg"
    write_features(path, [shapely.box(-500, -500, 3500, 2500)], "EPSG:32633")
    pyogrio.raw.write(path, None, [np.array(["<qgis/>"], object)], ["styleQML"], layer="layer_styles")
    assert cells_of(field, region=path).region.sum() == 12
    corner = shapely.to_wkb([shapely.box(-500, -500, 500, 500)])
    pyogrio.raw.write(path, corner, [], [], layer="corner", geometry_type="Polygon", crs="EPSG:32633")
    assert cells_of(field, region={"source": path, "layer": "corner"}).region.sum() == 1


def test_values_may_be_in_z(tmp_path):
    points = shapely.to_wkb(shapely.points([0, 1e3], [0, 0], [7.5, 8.5]))
    pyogrio.raw.write(
        tmp_path / "z.shp", points, [np.array([1, 2])], ["OBJECTID"], geometry_type="Point Z", crs="EPSG:32633"
    )
    assert datum_on(Cells.of(ones(1e3 * np.arange(6), 1e3 * np.arange(5))), tmp_path / "z.shp").values[:2].tolist() == [
        7.5,
        8.5,
    ]
