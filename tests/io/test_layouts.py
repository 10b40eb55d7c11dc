"""What a file declares, or fails to, about where and when its cells are."""

import gzip
import struct

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
import zarr
from files import RUNS, TABLE, band_areas, grid, notes, on, write_raster, write_runs
from scipy.spatial import ConvexHull

import icecal_dist as ic
from icecal_dist.data.areas import cell_areas
from icecal_dist.io.geometry.polygons import Polygons
from icecal_dist.io.ingest.runs import find_runs
from icecal_dist.io.maps.fields import field_names
from icecal_dist.io.options import IngestSettings

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")
METRES = {"units": "m"}


def cells_of(content, variable="depth", **options):
    """The cells that runs like this one would have."""
    stacked = content.assign({variable: content[variable].expand_dims(run=[0, 1])})
    return find_runs(stacked, IngestSettings(variable=variable, **options)).cells


def ramp(x, y):
    return 1 + (x - x.min()) / np.ptp(x) + 2 * (y - y.min()) / np.ptp(y)


def lonlat(field, crs):
    """The map placed by longitude and latitude alone."""
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(field.x, field.y))
    return xr.DataArray(field.values, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i"))


UTM = grid(ramp, 320000 + 100.0 * np.arange(6), 5045000 + 100.0 * np.arange(5)).rename("depth")
WGS84 = ((), 0, {"grid_mapping_name": "latitude_longitude"})
PROJECTIONS = {
    "code as text": ({"crs": ((), 0, {"EPSG": "-", "epsg_code": "EPSG:32633"})}, None, {}),
    "number": ({"crs": ((), 0, {"grid_mapping_name": "Unknown", "epsg": 32633, "proj4_params": ""})}, "crs", {}),
    "value": ({"crs": ((), 32633)}, "crs", {}),
    "global": ({}, None, {"EPSG": 32633.0}),
    "extended": ({"wgs": WGS84, "utm": ((), 0, pyproj.CRS(32633).to_cf())}, "wgs: lat lon utm: x y", {}),
}


@pytest.mark.parametrize("form", PROJECTIONS)
def test_a_projection_is_read_however_it_is_stated(form):
    variables, mapping, attrs = PROJECTIONS[form]
    content = xr.Dataset(
        {"depth": UTM.assign_attrs(grid_mapping=mapping) if mapping else UTM, **variables}, attrs=attrs
    )
    np.testing.assert_allclose(on(lonlat(UTM, 32633), content), UTM, atol=0.02)


def test_the_arctic_is_not_taken_for_antarctica(tmp_path, store):
    def polar(run, code):
        return run.assign_coords(crs=((), 0, {"epsg": code}))

    study = ic.ingest(polar(RUNS, 3031), TABLE, store)
    with pytest.raises(ic.InputError, match="lies outside the runs"):
        on(study, polar(RUNS[0], 3413))
    pattern = write_runs(tmp_path, change=lambda run, item: polar(run, 3413 if item == 3 else 3031))
    with pytest.raises(ic.InputError, match=r"^\S*run_3.nc has a different projection"):
        ic.ingest(pattern, TABLE, tmp_path / "mixed")


@pytest.mark.parametrize(("code", "km"), [(2277, 1200 / 3937e3), (4326, 111.19)])
def test_axes_without_units_have_those_of_their_projection(code, km):
    content = xr.Dataset({"depth": grid(ramp, np.arange(4.0), np.arange(3.0), "")}, attrs={"epsg": code})
    assert np.linalg.norm(np.diff(cells_of(content).positions[:2], axis=0)) == pytest.approx(km, rel=1e-4)


def rotated(pole_latitude):
    """A map of the true latitude, by the cosine rule."""
    rlon, rlat = np.arange(-4, 4.1, 0.5), np.arange(-4, 4.1, 0.5)[:, None]
    pole, east, north = np.radians(pole_latitude), np.radians(rlon), np.radians(rlat)
    latitude = np.degrees(np.arcsin(np.sin(north) * np.sin(pole) + np.cos(north) * np.cos(pole) * np.cos(east)))
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": pole_latitude,
        "grid_north_pole_longitude": -162.0,
    }
    coords = {
        "rlat": ("rlat", rlat[:, 0], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", rlon, {"standard_name": "grid_longitude", "units": "degrees"}),
        "pole": ((), 0, mapping),
    }
    return xr.DataArray(latitude, coords, ("rlat", "rlon"), "depth", {"grid_mapping": "pole"})


def test_grids_about_different_poles_are_placed_on_the_globe(store):
    own = rotated(39.0)
    study = ic.ingest(own * xr.DataArray(TABLE["radius"], {"run": TABLE["run"]}), TABLE, store)
    np.testing.assert_allclose(study.runs["lat"], own, atol=1e-6)
    seen = on(study, rotated(41.0))
    assert np.isnan(seen[-3:]).all()
    np.testing.assert_allclose(seen[:12, 2:-2], own[:12, 2:-2], atol=0.1)


def test_longitudes_cut_across_greenwich_are_joined():
    lat, lon = np.arange(40.0, 70, 5), np.array([0.0, 5, 10, 350, 355])
    field = xr.DataArray(20 + (lon + 180) % 360 - 180 + 0 * lat[:, None], {"lat": lat, "lon": lon}, name="depth")
    cells = cells_of(field.to_dataset())
    np.testing.assert_array_equal(cells.coords["lon"], [-10, -5, 0, 5, 10])
    np.testing.assert_allclose(cell_areas(cells)[0][::5], 5 * band_areas(lat - 2.5, lat + 2.5), rtol=1e-4)
    between = xr.DataArray(np.zeros((6, 4)), {"lat": lat, "lon": [-7.5, -2.5, 2.5, 7.5]})
    np.testing.assert_allclose(on(between, field)[0], [12.5, 17.5, 22.5, 27.5])


def test_bounds_give_the_areas():
    edges = np.array([0, 10, 1990, 2010, 3990.0])
    field = grid(ramp, np.array([5, 1000, 2000, 3000.0]), np.array([0, 1000.0]))
    field["x"].attrs["bounds"] = "x_bnds"
    content = xr.Dataset({"depth": field, "x_bnds": (("x", "two"), np.c_[edges[:-1], edges[1:]]), "area": field})
    np.testing.assert_allclose(cell_areas(cells_of(content))[0][:4], np.diff(edges) / 1000)
    content["x_bnds"][:] = [[-492.5, 502.5], [502.5, 1500], [1500, 2500], [2500, 3500]]
    np.testing.assert_allclose(cell_areas(cells_of(content.drop_vars("area")))[0][:4], [0.995, 0.9975, 1, 1])


def test_the_corners_of_cells_on_a_sphere_give_their_areas():
    south = np.array([0.0, 30, 60])
    lon = ("cell", np.radians([0.5] * 3), {"standard_name": "longitude", "units": "radian", "bounds": "lon_b"})
    lat = ("cell", np.radians(south + 0.5), {"standard_name": "latitude", "units": "radian", "bounds": "lat_b"})
    corners = {"lon_b": np.tile([0, 1, 1, 0], (3, 1)), "lat_b": south[:, None] + [0, 0, 1, 1]}
    content = xr.Dataset({name: (("cell", "nv"), np.radians(item)) for name, item in corners.items()})
    content = content.assign(depth=("cell", [1.0, 2, 3])).assign_coords(clon=lon, clat=lat)
    exact = band_areas(south, south + 1)
    np.testing.assert_allclose(cell_areas(cells_of(content))[0], exact, rtol=1e-3)


def test_a_wet_area_is_not_the_cells_area(tmp_path):
    def wet(depth):
        return xr.Dataset({"depth": depth, "su": xr.where(depth > 0, 36, 1e-8).assign_attrs(standard_name="cell_area")})

    with notes() as said:
        assert (cells_of(wet(RUNS[:3].rename(run="time")), time="last").weights == 1).all()
        assert (find_runs(wet(RUNS), IngestSettings()).cells.weights == 1).all()
        assert (find_runs(write_runs(tmp_path, wet(RUNS)), IngestSettings()).cells.weights == 1).all()
    assert ["wetted area" in text for text in said] == [True] * 3


# A square of 2 km, a triangle beside it, and a dented quadrilateral above it.
NODES = 1e3 * np.array([[0, 0], [2, 0], [2, 2], [0, 2], [3, 0], [1, 5], [1, 3]])
FACES = np.array([[0, 1, 2, 3], [1, 4, 2, -1], [3, 6, 2, 5]])
AREAS = [4, 1, 2]
CENTRES = [[1, 1], [7 / 3, 2 / 3], [1, 10 / 3]]


def ugrid(start=0, transposed=False):
    topology = {"cf_role": "mesh_topology", "node_coordinates": "east north", "face_node_connectivity": "faces"}
    faces = xr.Variable(("face", "corner"), np.where(FACES < 0, -999, FACES + start), {"start_index": start})
    faces.encoding["_FillValue"] = -999
    return xr.Dataset(
        {
            "mesh": ((), 0, topology | {"face_dimension": "face"}),
            "east": ("node", NODES[:, 0], METRES),
            "north": ("node", NODES[:, 1], METRES),
            "faces": faces.T if transposed else faces,
            "depth": ("face", [1.0, 2, 3]),
            "level": ("node", np.arange(7.0)),
        }
    )


@pytest.mark.parametrize("form", [(0, False), (1, True)])
def test_a_ugrid_mesh_gives_centres_and_areas(form, tmp_path):
    ugrid(*form).to_netcdf(tmp_path / "run_1.nc")
    with notes() as said:
        faces, nodes = (
            find_runs(tmp_path / "run_{run}.nc", IngestSettings(variable=name)).cells for name in ("depth", "level")
        )
    assert not said
    assert field_names(ugrid(*form)) == ["depth", "level"]
    np.testing.assert_allclose(faces.positions, CENTRES)
    np.testing.assert_allclose(cell_areas(faces)[0], AREAS)
    np.testing.assert_allclose(nodes.positions, NODES / 1e3)
    np.testing.assert_allclose(cell_areas(nodes)[0], [1, 4 / 3, 11 / 6, 1.5, 1 / 3, 0.5, 0.5])


def test_polygons_have_the_areas_of_their_hulls():
    turns = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, (5, 6)))
    x, y = 4e5 + 3 * np.cos(turns), 6e6 + np.sin(turns)
    areas = Polygons(x.ravel(), y.ravel(), np.arange(30).reshape(5, 6)[:, ::-1], False).areas()
    np.testing.assert_allclose(areas, [ConvexHull(np.c_[a, b]).volume for a, b in zip(x, y, strict=True)], rtol=1e-6)


def test_elements_that_are_not_declared_are_found_or_named():
    content = ugrid(1).drop_vars("mesh")
    content["faces"].attrs = {}
    content = content.isel(face=[0, 1, 2, 0, 1])
    named = {"elements_variable": "faces", "x_variable": "east", "y_variable": "north"}
    np.testing.assert_allclose(cells_of(content, **named).positions[:3], CENTRES)
    with pytest.warns(ic.InputWarning, match="elements_variable='faces'"):
        cells = cells_of(content.rename(east="x", north="y"))
    np.testing.assert_allclose(cell_areas(cells)[0][:3], AREAS)
    with pytest.raises(ic.InputError, match=r"does not list nodes from 1 to 7.*`start_index`"):
        cells_of(ugrid(1).assign(faces=lambda mesh: mesh["faces"].copy(data=mesh["faces"] + 1)))


POINTS = xr.Dataset(
    {
        "depth": ("cell", [1.0, 2, 3]),
        "cell_X": ("cell", [0.0, 30, 10], METRES),
        "cell_Y": ("cell", [0.0, 0, 20], METRES),
        "cell_A": ("cell", [1.0, 2, 6], {"units": "m^2"}),
        "V_x": ("cell", [1.0, 1, 0], {"units": "m s-1"}),
        "V_y": ("cell", [1.0, 0, 1], {"units": "m s-1"}),
    }
)


def test_variables_of_no_convention_are_guessed_aloud_or_named():
    with pytest.warns(ic.InputWarning, match="x_variable='cell_X', y_variable='cell_Y', area_variable='cell_A'"):
        guessed = cells_of(POINTS)
    odd = POINTS.rename(cell_X="a", cell_Y="b").assign(wet=POINTS["cell_A"] / 2)
    with pytest.warns(ic.InputWarning, match="there are no coordinates along 'cell'.*`x_variable`"):
        cells_of(odd)
    with pytest.raises(ic.InputError, match="`area_variable`, from among 'cell_A', 'wet'"):
        cells_of(odd, x_variable="a", y_variable="b")
    with pytest.raises(ic.InputError, match="Name `x_variable` and `y_variable`, from among"):
        cells_of(POINTS.assign(posX=POINTS["cell_X"], posY=POINTS["cell_Y"]))
    with pytest.raises(ic.InputError, match="no `y_variable` 'c'"):
        cells_of(odd, x_variable="a", y_variable="c")
    for cells in (guessed, cells_of(odd, x_variable="a", y_variable="b", area_variable="cell_A")):
        np.testing.assert_allclose(cells.positions, [[0, 0], [0.03, 0], [0.01, 0.02]])
        np.testing.assert_allclose(cells.weights, [1 / 3, 2 / 3, 2])


def test_an_observation_and_its_mask_are_placed_by_named_variables():
    odd = xr.Dataset({"depth": (("j", "i"), UTM.values), "wet": (("j", "i"), UTM.values > 2)})
    odd = odd.assign(a=("i", UTM.x.values - 320000), b=("j", UTM.y.values)).isel(j=slice(None, None, -1))
    seen = on(UTM, odd, variable="depth", mask="wet", x_variable="a", y_variable="b", origin=(320000, 0))
    np.testing.assert_array_equal(seen, UTM.where(UTM > 2, 0))


def test_coordinates_count_from_a_stated_origin():
    corner = {"xllcorner": 320000.0, "yllcorner": 5045000.0}
    local = xr.Dataset({"depth": UTM.assign_coords(x=UTM.x - 320000, y=UTM.y - 5045000)})
    with pytest.warns(ic.InputWarning, match=r"origin=\[320000.0, 5045000.0\]"):
        assert cells_of(local.assign_attrs(corner)).coords["x"][0] == 320000
    assert cells_of(UTM.to_dataset().assign_attrs(corner)).coords["x"][0] == 320000
    near = local.assign_attrs(xllcorner=100.0, yllcorner=50.0)
    with pytest.raises(ic.InputError, match=r"origin=\[100.0, 50.0\] if they are"):
        cells_of(near)
    assert [cells_of(near, origin=(x, 0)).coords["x"][0] for x in (0, 100)] == [0, 100]


DAYS = {"units": "days since 2000-01-01", "calendar": "360_day"}


@pytest.mark.parametrize("form", ["text", "numbers", "scalar"])
def test_a_run_that_ends_early_is_found_by_any_time_variable(form, tmp_path, store):
    def snapshot(run, item):
        year = 2030 if item == 3 else 2100
        if form == "scalar":
            return run.assign_coords(time=((), 360.0 * (year - 2000), DAYS))
        clock = ("Time", [360.0 * (year - 2000)], DAYS)
        if form == "text":
            clock = ("Time", np.array([f"{year}-01-01_00:00:00".ljust(64)], "S64"))
        return run.expand_dims("Time").to_dataset().assign(xtime=clock)

    with pytest.raises(ic.InputError, match=r"^\S*run_3.nc ends early, at 2030-01-01 00:00:00 and not at 2100"):
        ic.ingest(write_runs(tmp_path, change=snapshot), TABLE, store, time="last")


def steps(dim):
    return xr.concat([UTM * factor for factor in (1, 2, 3)], dim).to_dataset()


def test_a_date_is_that_of_the_fields_own_time_coordinate():
    ends = 360.0 * np.arange(1, 4)
    clock = DAYS | {"standard_name": "time"}
    content = steps("counter").assign_coords(counter=("counter", ends - 180, clock), instant=("counter", ends, clock))
    np.testing.assert_array_equal(on(UTM, content, time="2002-01-01"), 2 * UTM)
    np.testing.assert_array_equal(on(UTM, content, time="2002-07-01", time_variable="counter"), 3 * UTM)
    with pytest.raises(ic.InputError, match="has no time 2001-07-01"):
        on(UTM, content, time="2001-07-01")


def test_steps_along_a_dimension_of_any_name_are_not_space(store):
    mesh = POINTS.assign(depth=POINTS["depth"].expand_dims(n=3), time=("n", [0.0, 60, 120]))
    assert cells_of(mesh, time="last").sizes == {"cell": 3}
    assert cells_of(mesh).time_dim == "n"
    odd = mesh.rename(time="clock")
    with pytest.raises(ic.InputError, match="`time_variable`"):
        ic.ingest(odd.expand_dims(run=TABLE["run"].values), TABLE, store, variable="depth", time="last")
    assert cells_of(odd, time=60, time_variable="clock").sizes == {"cell": 3}
    assert cells_of(odd, time="last", time_variable="n").sizes == {"cell": 3}
    visited = POINTS.assign(time=("cell", [1.0, 2, 3]))
    assert cells_of(visited).time_dim is None
    assert cells_of(visited.assign(depth=POINTS["depth"].expand_dims(layer=2))).time_dim is None
    assert find_runs(RUNS.assign_coords(time=RUNS["run"] * 1.0), IngestSettings()).cells.time_dim is None


def test_class_codes_are_not_taken_for_amounts_in_silence():
    classes = UTM.astype("i1").assign_attrs(units="m", flag_values=np.arange(1, 5))
    with pytest.raises(ic.InputError, match="codes of 4 classes"):
        cells_of(classes.to_dataset())
    with pytest.raises(ic.InputError, match="codes of 4 classes"):
        on(UTM, classes)
    with notes() as said:
        on(UTM, (UTM > 2).assign_attrs(flag_values=[0, 1]), data="binary")
    assert not said


def test_units_that_are_not_stated_are_noted_and_can_be_given(tmp_path):
    feet = write_raster(tmp_path / "feet.tif", UTM / 0.3048)
    metres = UTM.assign_attrs(METRES)
    for runs, seen in ((metres, feet), (UTM, metres)):
        with pytest.warns(ic.InputWarning, match="states? no units.*`units`"):
            on(runs, seen)
    np.testing.assert_allclose(on(metres, feet, units="ft"), UTM, rtol=1e-6)
    assert cells_of(UTM.to_dataset(), units="ft").attrs["units"] == "ft"


def test_a_scalar_may_have_the_name_of_a_dimension(tmp_path):
    UTM.to_netcdf(path := tmp_path / "map.nc", format="NETCDF3_CLASSIC")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("count", 4)
        file.createVariable("boundary", "i4", ("count",))
        file.createVariable("count", "i4", ())
    np.testing.assert_array_equal(on(UTM, path, variable="depth"), UTM)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (struct.pack(">i80si", 80, b"flood", 80) + bytes(99), "is a Selafin"),
        (b"north: 7450\nsouth: 7000\n", "is a GRASS ASCII grid"),
        (gzip.compress(b"ncols 12"), "compressed with gzip. Unpack"),
        (b"1 2 3\n4 5 6\n", "is text without the header"),
        (bytes(range(99)), "unknown format"),
        (b"\x89HDF\r\n\x1a\n", "Is it truncated"),
        (None, "in the groups 'Results'"),
    ],
    ids=range(7),
)
def test_a_format_that_is_not_read_is_named(content, message, tmp_path):
    path = tmp_path / "map"
    path.write_bytes(content) if content else UTM.to_netcdf(path, group="Results")
    with pytest.raises(ic.InputError, match=message):
        on(UTM, path)


@pytest.mark.parametrize("form", ["nc", "zarr"])
def test_a_mesh_of_a_billion_cells_is_refused_before_its_coordinates_are_loaded(form, tmp_path, store):
    path = tmp_path / f"run_1.{form}"
    if form == "nc":
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("cell", 10**9)
            for name in ("cell", "x", "y", "depth"):
                file.createVariable(name, "f8", ("cell",), chunksizes=(10**5,))
    else:
        for name in ("cell", "x", "y", "depth"):
            zarr.open_group(path).create_array(name, shape=(10**9,), dtype="f8", dimension_names=["cell"])
    with pytest.raises(ic.InputError, match="1,000,000,000 cells along a dimension, and the limit"):
        ic.ingest(tmp_path / f"run_{{run}}.{form}", TABLE, store, variable="depth")
    with pytest.raises(ic.InputError, match="1,000,000,000 cells along a dimension"):
        on(UTM, path, variable="depth")
