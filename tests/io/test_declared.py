"""What a file declares about its values, ids and cells."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from files import RUNS, TABLE, grid, on, write_raster

import icecal_dist as ic
from icecal_dist.io.maps.fields import Sources

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")

ROW = grid(lambda x, y: 1.0, 100.0 * np.arange(4), 100.0 * np.arange(2)).assign_attrs(units="m")
NAN = np.nan


def stored(numbers, dtype, **attrs):
    """A map with four numbers in each row, as they are on disk."""
    return ROW.copy(data=np.array([numbers, numbers], dtype)).assign_attrs(attrs)


VALIDITY = [
    (stored([0, 5, 50, 8888], "f4", valid_range=[0.0, 50.0]), [0, 5, 50, NAN]),
    (stored([-2e-11, -3, 0.1, 8], "f4", valid_min=0.0, valid_max=0.1), [0, NAN, 0.1, NAN]),
    (stored([0, 5, 50, 51], "i2", valid_max=np.int16(50)), [0, 5, 50, NAN]),
    (
        stored([-11, -10, 500, 501], "i2", valid_range=np.int16([-10, 500]), scale_factor=0.1, add_offset=2.0),
        [NAN, 1, 52, NAN],
    ),
    (stored([-51, -50, -10, 0], "i2", valid_min=np.int16(-50), scale_factor=-0.1), [NAN, 5, 1, 0]),
    (stored([0, 70, 500, 501], "i2", valid_range=[0.0, 50.0], scale_factor=0.1), [0, 7, 50, NAN]),
    (stored([0, 5, -56, -55], "i1", valid_range=np.int8([0, -56]), _Unsigned="true"), [0, 5, 200, NAN]),
    (stored([0, 5, -56, -55], "i1", missing_value=np.int8(-55), _Unsigned="true"), [0, 5, 200, NAN]),
    (stored([0, 5, 70, 999], "i2", _FillValue=np.int16(999), scale_factor=0.1), [0, 0.5, 7, NAN]),
]


@pytest.mark.parametrize(("raw", "expected"), VALIDITY)
def test_invalid_values_are_gaps_judged_as_they_are_stored(raw, expected, tmp_path):
    raw.to_netcdf(path := tmp_path / "map.nc")
    with xr.open_dataarray(path) as opened:
        for source in (path, opened, opened.chunk(), raw):
            np.testing.assert_allclose(on(ROW, source), [expected] * 2, rtol=1e-6)


def test_unpacking_does_not_disguise_a_fill_value(tmp_path):
    stored([-32767, 32767, 0, 10], "i2", scale_factor=0.1, add_offset=4000.0).to_netcdf(path := tmp_path / "map.nc")
    np.testing.assert_allclose(on(ROW, path, fill=32767)[0], [NAN, NAN, 4000, 4001])


def test_runs_lose_only_their_invalid_values(tmp_path, store):
    spoilt = RUNS.copy(deep=True).assign_attrs(valid_max=8000.0)
    spoilt[3, 0, 0] = 8888
    spoilt.to_netcdf(path := tmp_path / "runs.nc")
    np.testing.assert_array_equal(ic.ingest(path, TABLE, store, nan="unobserved").runs, RUNS.where(spoilt < 8888))


def test_a_range_that_is_none_is_refused():
    with pytest.raises(ic.InputError, match="valid_range = wide, which is not a range"):
        on(ROW, ROW.assign_attrs(valid_range="wide"))


@pytest.mark.parametrize(("version", "first"), [(2, 0), (3, NAN)])
def test_a_zarr_fill_value_of_zero_is_a_gap_only_where_it_is_declared(version, first, tmp_path):
    options = {"zarr_format": version, "consolidated": False, "encoding": {"thickness": {"_FillValue": 0}}}
    stored([0, 1, 2, 3], "f4").to_zarr(path := tmp_path / "map.zarr", **options)
    np.testing.assert_array_equal(on(ROW, path)[0], [first, 1, 2, 3])


BACKWARDS = (
    RUNS[::-1]
    .rename(run="realization")
    .drop_vars("realization")
    .assign_coords(run=("realization", RUNS["run"].values[::-1]))
)


@pytest.mark.parametrize("form", [BACKWARDS, BACKWARDS.reset_coords("run")], ids=["coordinate", "variable"])
def test_runs_are_joined_on_ids_in_an_auxiliary_variable(form, tmp_path, store):
    form.to_netcdf(path := tmp_path / "runs.nc")
    study = ic.ingest(path, TABLE, store, variable="thickness")
    np.testing.assert_array_equal(study.runs, RUNS)
    np.testing.assert_array_equal(on(study, path, variable="thickness", run=3), RUNS[3])


def test_two_orders_of_ids_are_refused_until_one_is_named(store):
    both = BACKWARDS.assign_coords(realization=RUNS["run"].values)
    with pytest.raises(ic.InputError, match=r"different orders.*`id_column`"):
        ic.ingest(both, TABLE, store)
    table = TABLE if "run" in TABLE else TABLE.reset_index()
    np.testing.assert_array_equal(ic.ingest(both, table, store, id_column="run").runs, RUNS)


@pytest.mark.parametrize("place", ["band", "band's tag", "file's tag"])
def test_a_geotiffs_units_are_converted(place, tmp_path):
    path = write_raster(tmp_path / "map.tif", stored([0, 10, 20, 30], "f4"))
    with rasterio.open(path, "r+") as file:
        if place == "band":
            file.units = ["ft"]
        else:
            file.update_tags(int(place == "band's tag"), units="ft")
    np.testing.assert_allclose(on(ROW, path)[0], [0, 3.048, 6.096, 9.144], rtol=1e-6)


def test_axes_in_feet_are_placed_by_their_length():
    metres = stored([1, 2, 3, 4], "f4")
    feet = metres.assign_coords({name: (name, metres[name].values / 0.3048, {"units": "ft"}) for name in "xy"})
    np.testing.assert_allclose(on(ROW, feet), metres)
    np.testing.assert_allclose(on(feet, metres), metres)


def ascii_grid(folder, gap, nodata="-9999"):
    header = f"ncols 4\nnrows 2\nxllcenter 0\nyllcenter 0\ncellsize 100\nNODATA_value {nodata}\n"
    (path := folder / "map.asc").write_text(f"{header}{gap} 0 2 {nodata}\n5 {gap} 7 8\n")
    return path


@pytest.mark.parametrize(
    ("gap", "nodata"),
    [*((gap, "-9999") for gap in ("-9999", "nan", "NA", "-nan(ind)", "*****", "-")), ("void", "void")],
)
def test_words_for_gaps_in_an_ascii_grid_are_gaps(gap, nodata, tmp_path):
    np.testing.assert_array_equal(on(ROW, ascii_grid(tmp_path, gap, nodata)), [[5, NAN, 7, 8], [NAN, 0, 2, NAN]])


def test_other_words_in_an_ascii_grid_are_refused(tmp_path):
    with pytest.raises(ic.InputError, match=r"map.asc holds 'wet'.*NODATA_value"):
        on(ROW, ascii_grid(tmp_path, "wet"))


@pytest.mark.parametrize("order", [1, -1])
def test_the_declared_areas_come_before_a_variable_called_area(order):
    areas = [("size", stored([1, 2, 3, 4], "f4")), ("area", stored([9, 1, 1, 1], "f4"))]
    content = xr.Dataset({"depth": ROW.assign_attrs(cell_measures="area: size"), **dict(areas[::order])})
    np.testing.assert_array_equal(Sources().field(content, "depth", measured=True)["cell_area"][0], [1, 2, 3, 4])


def test_a_packed_range_is_not_applied_to_values_that_lost_their_packing():
    with pytest.warns(ic.InputWarning, match="already unpacked"):
        seen = on(ROW, stored([0, 1, 2, 3000], "f4", valid_range=np.int16([-100, 100])))
    np.testing.assert_array_equal(seen[0], [0, 1, 2, 3000])


def test_a_packed_fill_value_of_zero_in_zarr_2_is_not_read_as_the_offset(tmp_path):
    packing = {"dtype": "u2", "scale_factor": 0.5, "add_offset": -0.5, "_FillValue": 0}
    options = {"zarr_format": 2, "consolidated": False, "encoding": {"thickness": packing}}
    stored([NAN, 0, 2, 3], "f4").to_zarr(path := tmp_path / "map.zarr", **options)
    np.testing.assert_array_equal(on(ROW, path)[0], [NAN, 0, 2, 3])


def projected(units, metres, false_easting):
    """One map, with its axes in a unit of so many metres."""
    mapping = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": 9.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": false_easting,
    }
    axes = {name: (name, (ROW[name].values + 5e5) / metres, {"units": units}) for name in "xy"}
    return stored([1, 2, 3, 4], "f4", grid_mapping="crs").assign_coords(axes | {"crs": ((), 0, mapping)})


@pytest.mark.parametrize("form", [("km", 1e3, 500.0), ("ft", 0.3048, 5e5 / 0.3048), ("km", 1e3, 5e5)])
def test_a_false_easting_is_in_the_units_of_its_axis(form):
    np.testing.assert_allclose(on(projected("m", 1, 5e5), projected(*form))[0], [1, 2, 3, 4])
