"""Observations on other grids, in other formats and with gaps."""

import sys

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from conftest import QUICK, dome, dome_at
from files import RUNS, TABLE, datum_on, grid, notes, on, peak_bytes, write_raster

import icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.io.geometry import regrid

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")
COARSE = grid(lambda x, y: 0, np.arange(10) * 2e4 + 1e4, np.arange(8) * 2e4 + 1e4)
FINE = np.arange(-10, 210) * 1e3 + 500, np.arange(-10, 170) * 1e3 + 500


def plane(x, y):
    return 1000 + x / 100 + y / 250


def projected(field, crs):
    return field.assign_coords(crs=((), 0, pyproj.CRS(crs).to_cf())).assign_attrs(grid_mapping="crs")


@pytest.mark.parametrize("step", [2e4, 7e3])
def test_a_north_up_geotiff_and_netcdf_in_km_give_one_observation(step, tmp_path):
    square, axis = grid(plane, np.arange(8) * 2e4, np.arange(8) * 2e4), np.arange(0, 1.5e5, step)
    field = grid(lambda x, y: plane(x, y) * (x + 2 * y > 1.1e5), axis, axis)
    write_raster(tmp_path / "map.tif", field)
    write_raster(tmp_path / "map.asc", field, "AAIGrid")
    in_km = field.rename(x="xc", y="yc").assign_coords(
        {name: (name, axis / 1e3, {"units": "km"}) for name in ("xc", "yc")}
    )
    in_km.to_netcdf(tmp_path / "map.nc")
    in_km[:, ::-1].T.to_netcdf(tmp_path / "turned.nc")
    seen = on(square, tmp_path / "map.tif")
    assert (seen[1, 1], seen[0, 4], seen[4, 0] > 0) == (0, 0, True)
    for name in ("map.nc", "map.asc", "turned.nc"):
        np.testing.assert_allclose(on(square, tmp_path / name), seen, rtol=1e-6)


def test_a_square_map_without_coordinates_is_not_matched_by_guess(tmp_path, store):
    runs = dome(TABLE, (12, 12))
    study, bare = ic.ingest(runs, TABLE, store), xr.DataArray(runs[0].values, dims=("y", "x"))
    with pytest.raises(ic.InputError, match="square and has no coordinates"):
        on(study, bare)
    runs.to_netcdf(tmp_path / "grid.nc")
    for given in ("runs", tmp_path / "grid.nc"):
        np.testing.assert_array_equal(on(study, bare, grid=given), runs[0])
    with pytest.raises(ic.InputError, match="The runs have no coordinates"):
        on(bare, runs[0])
    np.testing.assert_array_equal(on(bare, runs[0], grid="runs"), runs[0])


def test_axes_in_km_that_do_not_say_so_are_not_taken_for_metres():
    unlabelled = grid(lambda x, y: plane(1e3 * x, 1e3 * y), FINE[0] / 1e3, FINE[1] / 1e3, units="")
    for target, source in ((COARSE, unlabelled), (unlabelled, COARSE)):
        with pytest.raises(ic.InputError, match="axis_units"):
            on(target, source)
    np.testing.assert_allclose(on(COARSE, unlabelled, axis_units="km"), plane(COARSE.x, COARSE.y).T, rtol=1e-6)


def test_a_cliff_beside_nodata_leaves_no_fringe_and_keeps_its_area(tmp_path, monkeypatch):
    monkeypatch.setattr(regrid, "TILE_CELLS", 3000)
    ice = grid(lambda x, y: np.hypot(x - 9.3e4, y - 8.4e4) < 6.6e4, *FINE)
    path = write_raster(tmp_path / "cliff.tif", xr.where(ice, 500, 32767).astype("int16"), nodata=32767)
    cover = ice[10:-10, 10:-10].coarsen(x=20, y=20).mean().values
    seen = on(COARSE, path, nan="absent")
    np.testing.assert_array_equal(seen, 500 * (cover > 0.5))
    assert 400 * (seen > 0).sum() == pytest.approx(float(ice.sum()), rel=0.03)
    for fraction in (0, 0.9):
        np.testing.assert_array_equal(on(COARSE, path, nan="absent", min_fraction=fraction), 500 * (cover > fraction))
    np.testing.assert_array_equal(on(COARSE, path, nan="unobserved"), np.where(cover >= 0.5, 500, np.nan))


def test_a_plane_keeps_its_values_and_is_unobserved_beyond_its_edge():
    expected = plane(COARSE.x, COARSE.y).T
    np.testing.assert_allclose(on(COARSE, grid(plane, *FINE)), expected, rtol=1e-6)
    west = on(COARSE, grid(plane, FINE[0][:110], FINE[1]), nan="absent")
    np.testing.assert_allclose(west, expected.where(COARSE.x < 1e5), rtol=1e-6)


def test_errors_and_units_follow_the_values():
    both = xr.Dataset({"h": (grid(plane, *FINE) / 1e3).assign_attrs(units="km"), "sd": grid(lambda x, y: 0.02, *FINE)})
    cells = Cells.of(COARSE.assign_attrs(units="m"))
    for error in ("sd", 0.02, both["sd"][::-1]):
        observed = datum_on(cells, both, variable="h", error=error)
        np.testing.assert_allclose(observed.values, plane(COARSE.x, COARSE.y).T.values.ravel(), rtol=1e-6)
        np.testing.assert_allclose(observed.error, 20, rtol=1e-6)
    with pytest.raises(ic.InputError, match="is in 'm/yr', but the runs are in 'm'"):
        datum_on(cells, both["h"].assign_attrs(units="m/yr"))


SOUTH = projected(COARSE.assign_coords(x=COARSE.x + 4e5, y=COARSE.y - 1.2e6), "EPSG:3031")


def plane_in(crs, x, y):
    """The plane over `SOUTH`, on another projection's axes."""
    move = pyproj.Transformer.from_crs(crs, "EPSG:3031", always_xy=True).transform
    return grid(lambda x, y: plane(*move(*np.broadcast_arrays(x, y))) + 5000, x, y)


@pytest.mark.parametrize("form", ["stated", "geotiff", "override", "degrees", "2-D latitudes"])
def test_another_projection(form, tmp_path):
    crs = "EPSG:4326" if form == "degrees" else "+proj=laea +lat_0=-78 +lon_0=140 +datum=WGS84"
    x, y = pyproj.Transformer.from_crs("EPSG:3031", crs, always_xy=True).transform(*np.meshgrid(SOUTH.x, SOUTH.y))
    field = plane_in(crs, *(np.linspace(a.min() - 0.2 * np.ptp(a), a.max() + 0.2 * np.ptp(a), 200) for a in (x, y)))
    options = {}
    if form == "stated":
        source = projected(field, crs)
    elif form == "override":
        source, options = projected(field, "EPSG:3413"), {"crs": crs}
    elif form == "2-D latitudes":
        angles = pyproj.Transformer.from_crs(crs, "EPSG:4326").transform(*np.meshgrid(field.x, field.y))
        source = xr.DataArray(
            field.values, {"lat": (("j", "i"), angles[0]), "lon": (("j", "i"), angles[1])}, ("j", "i")
        )
    else:
        source = write_raster(tmp_path / "map.tif", field, crs=crs)
    np.testing.assert_allclose(on(SOUTH, source, **options), plane(SOUTH.x, SOUTH.y).T + 5000, atol=3)


def test_a_stated_projection_can_be_overruled_by_that_of_the_runs():
    field = projected(plane_in("EPSG:3031", FINE[0] + 4e5, FINE[1] - 1.2e6), "EPSG:3976")
    np.testing.assert_allclose(on(SOUTH, field, crs="runs"), plane(SOUTH.x, SOUTH.y).T + 5000, rtol=1e-6)


def test_longitudes_are_matched_across_the_date_line():
    def wave(lon, lat):
        values = 100 + np.sin(np.radians(lon)) * 50 + lat[:, None]
        return xr.DataArray(values, {"lat": lat, "lon": lon})

    target = wave(np.arange(170.0, 192, 2), np.arange(1.0, 10, 2))
    np.testing.assert_allclose(on(target, wave(np.arange(-179.5, 180), np.arange(-9.5, 20))), target, atol=0.02)


def test_nan_a_fill_value_and_a_mask_of_gaps_give_one_posterior(paper, tmp_path):
    whole = dome_at(0.8, 2200)
    seen = (whole.x < 1.6e5).broadcast_like(whole)
    whole.where(seen).to_netcdf(tmp_path / "declared.nc", encoding={"thickness": {"_FillValue": -2e9}})
    forms = [
        whole.where(seen),
        tmp_path / "declared.nc",
        ic.Observation(whole.where(seen, -9999), fill=-9999),
        ic.Observation(xr.Dataset({"h": whole.where(seen, 0), "seen": seen}), coverage="seen", nan="absent"),
    ]
    first, *others, zeros = (ic.calibrate(paper, form, **QUICK)["posterior"] for form in [*forms, whole.where(seen, 0)])
    assert all(first.equals(other) for other in others)
    assert not first.equals(zeros)
    with pytest.raises(ic.InputError, match="fill=-9999"):
        ic.calibrate(paper, whole.where(seen, -9999), **QUICK)


def test_gaps_within_a_cell_do_not_thin_it():
    holes = grid(lambda x, y: np.where((x // 1e3) % 5 < 3, 500 * (y % 2e4 < 1.2e4), np.nan), *FINE)
    np.testing.assert_array_equal(on(COARSE, holes), 500)


def test_presence_that_no_run_reaches_is_pointed_out(store):
    study, stray = ic.ingest(RUNS, TABLE, store), RUNS[0].where(RUNS.x > 0, 10 + RUNS.y / 1e4)
    beyond = (stray > 0) & (RUNS == 0).all("run")
    with notes() as said:
        np.testing.assert_array_equal(on(study, stray), stray)
    assert f"present in {int(beyond.sum())} cells where no run is" in said[0]
    np.testing.assert_array_equal(on(study, stray, unreached="unobserved"), stray.where(~beyond))


def test_only_the_part_over_the_runs_is_read():
    field, reads = grid(plane, np.arange(2000) * 1e3 + 500, FINE[1]).chunk(x=100), []
    lazy = field.data.map_blocks(lambda block, block_id: reads.append(block_id) or block, meta=field.data._meta)
    on(COARSE, field.copy(data=lazy))
    assert sorted(reads) == [(0, 0), (0, 1)]


PREPARE = """
import sys, numpy as np, xarray as xr, icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.io.observations.read import Subjects, read_observation
axis = np.arange(-166, 167) * 2e4
cells = Cells.of(xr.DataArray(np.zeros((333, 333)), {"y": axis, "x": axis}))
(datum,) = read_observation(ic.Observation(sys.argv[1], nan="absent"), Subjects({"map": cells}, []), "full")
np.save(sys.argv[2], datum.values)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's peak memory from /proc")
@pytest.mark.parametrize("name", ["bedmap.tif", "bedmap.nc"])
def test_an_observation_of_13334_squared_is_prepared_in_under_1_gb(name, tmp_path):
    size, path = 13334, tmp_path / name
    axis = (np.arange(size) - size / 2 + 0.5) * 500

    def strips():
        for start in range(0, size, 512):
            distance = np.hypot(axis, axis[start : start + 512, None])
            yield start, np.where(distance < 2.5e6, 4000 - distance / 1000, -9999).astype("int16")

    if path.suffix == ".tif":
        at = rasterio.Affine(500, 0, -250 * size, 0, -500, 250 * size)
        with rasterio.open(path, "w", "GTiff", size, size, 1, "EPSG:3031", at, "int16", -9999) as file:
            for start, strip in strips():
                file.write(strip, 1, window=((start, start + len(strip)), (0, size)))
    else:
        with netCDF4.Dataset(path, "w") as file:
            for dim in "yx":
                file.createDimension(dim, size)
                file.createVariable(dim, "f8", dim)[:] = axis
            field = file.createVariable(
                "h", "f8", ("y", "x"), "zlib", complevel=1, chunksizes=(512, 1024), fill_value=-9999
            )
            for start, strip in strips():
                field[start : start + 512] = strip
    peak = peak_bytes(PREPARE, path, tmp_path / "seen.npy")
    print(f"{name}: {peak / 1e6:.0f} MB")
    assert peak < 1e9
    seen = np.load(tmp_path / "seen.npy").reshape(333, 333)
    assert (seen > 0).sum() * 400 == pytest.approx(np.pi * 2500**2, rel=2e-3)
    assert seen[166, 216] == pytest.approx(3000, abs=1)
