"""Runs as models write them."""

import os
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from conftest import QUICK, SMALL, dome, dome_at
from files import RUNS, TABLE, band_areas, notes, on, peak_bytes, write_raster, write_runs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Voronoi

import icecal_dist as ic
from icecal_dist.io import limits
from icecal_dist.io.ingest import runs, survey
from icecal_dist.io.ingest.patterns import find_files

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


def holds(study, expected=RUNS):
    np.testing.assert_array_equal(study.runs.values, np.asarray(expected))


BARE = [
    (0, None, {}),
    (-2e-11, None, {}),
    (np.nan, None, {}),
    (9.969209968386869e36, None, {}),
    (9.97e36, None, {}),
    (1e-6, r"looks like a floor.*threshold=1.01e-06", {"threshold": 1.01e-6}),
    (1.0, r"looks like a floor.*threshold=1.01", {"threshold": 1.01}),
    (-0.02, "noise, set the ensemble's threshold=0.022", {"threshold": 0.022}),
    (-9999, "fill=-9999", {"fill": -9999}),
    (1e20, r"undeclared fill value. Set fill=1.0+2e\+20", {"fill": 1e20}),
    (32767, "fill=32767", {"fill": 32767}),
]


@pytest.mark.parametrize(("bare", "message", "option"), BARE)
def test_bare_cells_give_the_clean_study_or_name_the_option(bare, message, option, tmp_path, store):
    RUNS.where(RUNS > 0, bare).to_netcdf(path := tmp_path / "runs.nc", encoding={"thickness": {"_FillValue": None}})
    if message:
        with pytest.raises(ic.InputError, match=message):
            ic.ingest(path, TABLE, store)
        assert not store.exists()
    holds(study := ic.ingest(path, TABLE, store, **option))
    # The threshold is the study's, and a fill value the file's own.
    seen = on(study, path, run=3, nan="absent", fill=option.get("fill"))
    np.testing.assert_array_equal(seen, RUNS[3])


def test_noise_in_bare_cells_is_not_taken_for_ice(store):
    noisy = RUNS.where(RUNS > 0, np.random.default_rng(0).uniform(-1e-6, 1e-6, RUNS.shape))
    with pytest.raises(ic.InputError, match=r"noise around zero.*threshold=0.001"):
        ic.ingest(noisy, TABLE, store)
    holds(ic.ingest(noisy, TABLE, store, threshold=1e-3))


def test_depths_rounded_to_a_centimetre_have_no_floor(store):
    depths = (dome(TABLE, (60, 80)) ** 4 / 1e14).round(2)
    with notes() as said:
        holds(ic.ingest(depths, TABLE, store), depths)
    assert not said


def history(run, steps=3, units="years", times=(0.0, 50, 100), **attrs):
    series = xr.concat([run * share for share in (0.25, 0.5, 1)], "time")[:steps]
    return series.assign_coords(time=("time", np.array(times[:steps]), {"units": units, **attrs}))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("name", ["id_{run}_0_50.nc", "run_{run}.nc"])
def test_each_bad_run_is_named_and_can_be_left_out(form, name, tmp_path, store):
    def change(run, item):
        return history({4: run * np.nan, 7: run * 0}.get(item, run), steps=2 if item == 0 else 3)

    write_runs(tmp_path, name=name, change=change, format=form)
    path = {item: tmp_path / name.format(run=item) for item in range(12)}
    path[1].unlink()
    os.truncate(path[2], path[2].stat().st_size - 700)
    path[5].with_stem(path[5].stem + "_failed").write_bytes(path[5].read_bytes())
    pattern = tmp_path / name.replace("0_50", "*")
    with pytest.raises(ic.InputError) as caught:
        ic.ingest(pattern, TABLE, store, time="last")
    lines = str(caught.value).splitlines()
    assert lines[0] == "5 problems:"
    causes = {0: "ends early", 1: "missing", 2: "truncated", 4: "every value is NaN", 5: "_failed.nc"}
    for item, cause in causes.items():
        assert any(cause in line and (str(path[item]) in line or f"Run {item} " in line) for line in lines)

    for skip in ("unusable", [0, 2, 4, 5]):
        study = ic.open(ic.ingest(pattern, TABLE, tmp_path / f"{len(skip)}.zarr", time="last", skip=skip).path)
        holds(study, RUNS.where(RUNS.run != 7, 0).drop_sel(run=list(causes)))
        assert sorted(study.left_out) == list(map(str, causes))
    assert ic.fit(study, "paper").predict(TABLE)["value"].notnull().all()
    assert all(cause in ic.open(tmp_path / "8.zarr").left_out[str(item)] for item, cause in causes.items())


@pytest.mark.parametrize("time", [None, 100])
def test_a_short_run_is_named_in_a_series_and_at_a_chosen_time(time, tmp_path, store):
    pattern = write_runs(tmp_path, change=lambda run, item: history(run, 2 if item == 0 else 3))
    with pytest.raises(ic.InputError, match=r"^\S*run_0.nc .*ends? early"):
        ic.ingest(pattern, TABLE, store, time=time)


def test_a_stacked_run_that_stops_is_named(store):
    series = history(RUNS)
    with pytest.raises(ic.InputError, match="run 3 ends early"):
        ic.ingest(series.where((series.run != 3) | (series.time < 100)), TABLE, store)


def test_runs_may_be_meant_to_end_at_their_own_times(tmp_path, store):
    pattern = write_runs(tmp_path, change=lambda run, item: history(run, times=(0, 50, 100.0 + 10 * item)))
    with pytest.raises(ic.InputError, match="own-last"):
        ic.ingest(pattern, TABLE, store, time="last")
    holds(ic.ingest(pattern, TABLE, store, time="own-last"))


YEAR = 365 * 86400.0


@pytest.mark.parametrize(
    ("units", "times", "middle"),
    [
        ("year since 1-1-1 0:0:0", (0.0, 50, 100), 50),
        ("seconds since 1-1-1", (-400_000 * YEAR, -200_000 * YEAR, 0), -200_000 * YEAR),
        ("days since 2000-1-0", (1.0, 366, 731), 366),
        ("days since 2000-01-01", (0.0, 365, 730), "2001-01-01"),
    ],
)
def test_any_time_axis_opens_and_a_time_can_be_picked(units, times, middle, tmp_path):
    pattern = write_runs(tmp_path, change=lambda run, _: history(run, 3, units, times, calendar="365_day"))
    holds(ic.ingest(pattern, TABLE, tmp_path / "middle", time=middle), RUNS * 0.5)
    holds(ic.ingest(pattern, TABLE, tmp_path / "first", time="first"), RUNS * 0.25)
    holds(series := ic.ingest(pattern, TABLE, tmp_path / "all"), history(RUNS).transpose("run", ...))
    seen = on(series, RUNS[0], time=middle)
    assert np.isnan(seen[[0, 2]]).all()
    np.testing.assert_array_equal(seen[1], RUNS[0])


def test_a_series_is_observed_at_some_times_on_another_grid(store):
    study = ic.ingest(history(RUNS), TABLE, store)
    later = history(RUNS[0])[1:]
    finer = later.isel(x=np.arange(32) // 2).assign_coords(x=("x", np.arange(32) * 1e4 - 5e3, {"units": "m"}))
    for source in (later, finer):
        seen = on(study, source)
        assert np.isnan(seen[0]).all()
        np.testing.assert_allclose(seen[1:], later, rtol=1e-6)
    with pytest.raises(ic.InputError, match="`time`"):
        on(study, RUNS[0])


def test_runs_may_be_flipped_rounded_or_in_other_units_but_not_shifted(tmp_path, store):
    far = RUNS.assign_coords(x=RUNS.x - 2812345.678)

    def change(run, item):
        return {
            0: run.assign_coords(x=run.x + 1e4),
            1: run.assign_coords(x=run.x.astype("float32")),
            2: run[::-1].T,
            3: run.assign_coords(y=(run.y / 1000).assign_attrs(units="km")),
            4: (run / 1000).assign_attrs(units="km"),
        }.get(item, run)

    pattern = write_runs(tmp_path, far, change=change)
    with pytest.raises(ic.InputError, match=r"^\S*run_0\.nc: its 'x' runs from"):
        ic.ingest(pattern, TABLE, store)
    np.testing.assert_allclose(ic.ingest(pattern, TABLE, store, skip=[0]).runs, RUNS[1:], rtol=1e-6)


def test_a_format_2_store_filled_with_zero_equals_its_netcdf_twin(tmp_path):
    RUNS.to_netcdf(tmp_path / "runs.nc")
    group = zarr.open_group(tmp_path / "runs.zarr", mode="w", zarr_format=2)
    for item in (RUNS, *RUNS.coords.values()):
        attrs = {"_ARRAY_DIMENSIONS": item.dims, **item.attrs}
        group.create_array(item.name, data=item.values, fill_value=0, attributes=attrs)
    assert xr.open_zarr(tmp_path / "runs.zarr", consolidated=False)["thickness"].isnull().any()
    twins = [
        ic.ingest(tmp_path / name, TABLE, tmp_path / f"{name}.study", nan="unobserved")
        for name in ("runs.nc", "runs.zarr")
    ]
    holds(twins[1])
    assert twins[0].ensemble.key == twins[1].ensemble.key


def test_one_field_beside_bounds_and_a_mapping_needs_no_name(tmp_path, store):
    extras = {
        "time_bnds": (("time", "nv"), [[0.0, 1]]),
        "mapping": ((), 0, {"grid_mapping_name": "polar_stereographic"}),
    }

    def change(run, _):
        return run.expand_dims(time=[1.0]).to_dataset().assign(extras)

    holds(ic.ingest(write_runs(tmp_path, change=change), TABLE, store))
    several = write_runs(tmp_path, change=lambda run, item: change(run, item).assign(bed=run, surface=run))
    with pytest.raises(ic.InputError, match=r"fields 'thickness', 'bed', 'surface'\. Name one with `variable`"):
        ic.ingest(several, TABLE, store)


@pytest.mark.parametrize("name", ["{run}.tif", "{run}.max", "{run}.zarr"])
def test_runs_in_other_formats(name, tmp_path, store):
    for run in RUNS:
        path = tmp_path / name.format(run=int(run.run))
        if path.suffix == ".zarr":
            run[::-1].to_zarr(path, consolidated=False)
        else:
            write_raster(path, run, "GTiff" if path.suffix == ".tif" else "AAIGrid")
    study = ic.ingest(tmp_path / name, TABLE, store)
    holds(study, RUNS[:, ::-1])
    np.testing.assert_array_equal(study.runs["y"], RUNS["y"][::-1])


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("{run}/fort.92.nc", "{run}/fort.92.nc"),
        ("g9000m_id_{run}_0_50.nc", "*_id_{run}_*.nc"),
        ("member{run}.nc", "*{run}.nc"),
        ("a/b/{run:03}/out_{run:03}.nc", "**/{run}/out_{run}.nc"),
        ("{{odd}} [x]/r{run}.nc", "{odd} [x]/r{run}.nc"),
    ],
)
def test_patterns_join_on_ids(name, pattern, tmp_path, store):
    write_runs(tmp_path, name=name)
    holds(ic.ingest(tmp_path / pattern, TABLE[::-1], store))


def test_parameters_come_from_file_names(tmp_path):
    for run, row in zip(RUNS, TABLE.itertuples(), strict=True):
        run.to_netcdf(tmp_path / (f"{row.run}_r{row.radius:.4f}".replace(".", "p") + f"_h{-row.height:.5e}.nc"))
    expected = TABLE[["radius", "height"]] * [1, -1]
    for index, table in enumerate([None, TABLE[["run", "radius"]]]):
        study = ic.ingest(tmp_path / "{run}_r{radius}_h{height}.nc", table, tmp_path / f"study{index}")
        order = study.table.index.astype(int)
        holds(study, RUNS[order])
        np.testing.assert_allclose(study.table, expected.loc[order], rtol=1e-4)
    assert len(ic.ingest(tmp_path / "*_r{radius}_h{height}.nc", None, tmp_path / "no ids").table) == 12


@pytest.fixture(scope="module")
def named_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    for name in ("id_1_0p5.nc", "id_22_-3.nc", "id_x.nc", "7/a.nc", "[{]/é.nc"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()
    return folder


PIECES = [
    "{run}",
    "{a}",
    "{run:03d}",
    "{",
    "}",
    "{}",
    "*",
    "**/",
    "?",
    "[",
    "]",
    "(",
    "\\",
    "\0",
    "/",
    "id_",
    "_",
    ".nc",
]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES) | st.text(st.characters(exclude_characters="."), max_size=2), max_size=9))
def test_broken_patterns_raise_only_input_errors(named_files, pieces):
    pattern = f"{named_files}/{''.join(pieces)}"
    try:
        assert all(os.path.exists(file.path) and file.id for file in find_files(pattern))
        ic.ingest(pattern, TABLE, named_files.parent / "never")
    except ic.InputError:
        return
    pytest.fail("empty files were taken for runs")


GROUNDED = RUNS.x < 1.5e5 + 5e3 * RUNS.run


@pytest.mark.parametrize("place", ["own file", "file for each run", "stacked", "bits"])
def test_a_mask_says_what_is_present(place, tmp_path, store):
    codes = xr.where(GROUNDED, 2, 3).broadcast_like(RUNS).astype("int8").rename("mask")
    both, mask = xr.merge([RUNS, codes]), {"variable": "mask", "codes": [2]}
    if place == "own file":
        source = write_runs(tmp_path, both)
        with pytest.raises(ic.InputError, match=r"holds the values '2', '3'.*`codes`"):
            ic.ingest(source, TABLE, store, mask="mask")
    elif place == "file for each run":
        source = write_runs(tmp_path)
        fractions = write_runs(tmp_path, 0.1 + 0.8 * (codes == 2)[:, ::-1], "sftgrf_{run}.nc")
        mask = {"source": fractions, "at_least": 0.5}
    elif place == "stacked":
        codes[::-1, ::-1].to_netcdf(tmp_path / "masks.nc")
        source, mask = RUNS, {"source": tmp_path / "masks.nc", "codes": 2}
    else:
        source, mask = both.assign(mask=5 - codes + 32), {"variable": "mask", "bit": 1}
    holds(ic.ingest(source, TABLE, store, mask=mask), RUNS.where(GROUNDED, 0))


def test_a_region_limits_the_cells_in_the_whole_study(runs, table, store):
    basins = (1 + (runs.y > 1e5)).broadcast_like(runs[0]).drop_vars("run", errors="ignore")
    region = {"source": basins, "codes": [2], "x": (1e5, 4e5)}
    study = ic.ingest(runs.where(runs.x > 0, -5), table, store, outputs="volume", region=region)
    holds(study, runs.where((runs.y > 1e5) & (runs.x >= 1e5)))
    emulator, observed = ic.fit(study, "paper", **SMALL), dome_at(0.8, 2200)
    first, second = (ic.calibrate(emulator, item, **QUICK) for item in (observed, observed.where(observed.x >= 1e5, 9)))
    xr.testing.assert_equal(first["posterior"], second["posterior"])
    assert float(first["posterior"]["radius"].median()) == pytest.approx(0.8, abs=0.08)
    with pytest.raises(ic.InputError, match="in the units of their coordinates"):
        ic.ingest(runs, table, store, region={"x": (100, 200)})


def mesh_dome(table, x, y):
    radius, height = (np.asarray(table[name], float)[:, None] for name in ("radius", "height"))
    return (height * np.sqrt((1 - (x**2 + 1.3 * y**2) / (1e5 * radius) ** 2).clip(0))).astype("float32")


def test_a_mesh_ensemble_calibrates_against_a_gridded_observation(table, tmp_path, store):
    turn, out = np.arange(300) * np.pi * (3 - np.sqrt(5)), 1.3e5 * np.linspace(0.02, 1, 300) ** 0.7
    x, y = out * np.cos(turn), out * np.sin(turn)
    mesh = xr.Dataset({"xCell": ("nCells", x), "yCell": ("nCells", y)})
    for item, values in zip(table["run"], mesh_dome(table, x, y), strict=True):
        mesh.assign(thickness=(("Time", "nCells"), values[None])).to_netcdf(tmp_path / f"{item}.nc")
    study = ic.ingest(tmp_path / "{run}.nc", table, store, outputs="volume")

    cells, inner = Voronoi(np.column_stack([x, y])), range(10, 200)
    corners = [cells.vertices[cells.regions[cells.point_region[cell]]].T for cell in inner]
    areas = np.array([abs(a @ np.roll(b, 1) - b @ np.roll(a, 1)) for a, b in corners])
    weights = study.ensemble.map().cells.weights[inner]
    np.testing.assert_allclose(weights / weights.sum(), areas / areas.sum(), rtol=0.25)

    axis = np.linspace(-1.5e5, 1.5e5, 151)
    truth = mesh_dome({"radius": [0.8], "height": [2200]}, *(a.ravel() for a in np.meshgrid(axis, axis)))
    observed = xr.DataArray(truth.reshape(151, 151), {"y": axis, "x": axis})
    emulator = ic.fit(study, "paper", **SMALL)
    posterior = ic.calibrate(emulator, observed, **QUICK)
    assert float(posterior["posterior"]["radius"].median()) == pytest.approx(0.8, abs=0.05)
    assert float(posterior["posterior"]["height"].median()) == pytest.approx(2200, rel=0.1)
    assert float(ic.project(emulator, posterior, "volume").median()) == pytest.approx(0.8**2 * 2.2, rel=0.2)


def test_cell_areas_come_from_the_file_or_the_sphere(tmp_path):
    stated = RUNS.to_dataset().assign(areaCell=(1 + RUNS.x + 0 * RUNS.y))
    weights = ic.ingest(stated, TABLE, tmp_path / "a").ensemble.map().cells.weights.reshape(12, 16)
    np.testing.assert_allclose(weights[0], (1 + RUNS.x) / (1 + RUNS.x).mean())
    latitude = np.linspace(20, 75, 12)
    globe = RUNS.rename(y="lat", x="lon").assign_coords(lat=latitude, lon=np.arange(16.0))
    weights = ic.ingest(globe, TABLE, tmp_path / "b").ensemble.map().cells.weights.reshape(12, 16)
    bands = band_areas(latitude - 2.5, latitude + 2.5)
    np.testing.assert_allclose(weights[:, 0], bands / bands.mean(), rtol=1e-4)


@pytest.mark.parametrize("chunks", [(1, 12, 16), (12, 2, 16), (5, 5, 5)])
def test_each_source_chunk_is_read_once_however_it_is_cut(chunks, tmp_path, monkeypatch):
    expected, reads = ic.ingest(RUNS, TABLE, tmp_path / "whole").ensemble, []

    def counted(block, block_id):
        reads.append(block_id)
        return block

    lazy = RUNS.chunk(dict(zip(RUNS.dims, chunks, strict=True))).data
    source = RUNS.copy(data=lazy.map_blocks(counted, meta=lazy._meta))
    monkeypatch.setattr(survey, "BATCH_BYTES", 2 * 192 * 4)
    holds(study := ic.ingest(source, TABLE, tmp_path / "tiled", chunk_cells=50))
    assert len(reads) == len(set(reads)) == lazy.npartitions
    assert study.ensemble.key == expected.key
    np.testing.assert_array_equal(study.ensemble.map().cells.reached, (RUNS > 0).any("run").values.ravel())
    assert os.listdir(tmp_path / "tiled" / "ensembles") in ([expected.key, "zarr.json"], ["zarr.json", expected.key])


def test_unchanged_files_are_not_read_again(tmp_path, store, monkeypatch):
    ic.ingest(pattern := write_runs(tmp_path), TABLE, store)
    with monkeypatch.context() as patch:
        patch.delattr(runs.FoundRuns, "read")
        holds(ic.ingest(pattern, TABLE, store))
    write_runs(tmp_path, 2 * RUNS[3:4])
    with pytest.raises(ic.InputError, match="already holds different runs"):
        ic.ingest(pattern, TABLE, store)


def test_what_a_killed_ingest_left_is_cleared(store):
    ic.ingest(RUNS, TABLE, store)
    (left := store / "ensembles" / "staging-0a1b").mkdir()
    holds(ic.ingest(2 * RUNS, TABLE, store, overwrite=True), 2 * RUNS)
    assert not left.exists()


def test_runs_without_coordinates_take_them_from_a_grid(tmp_path, store):
    RUNS[0].to_netcdf(tmp_path / "grid.nc")
    pattern = write_runs(tmp_path, RUNS.drop_vars(["x", "y"]))
    study = ic.ingest(pattern, TABLE, store, grid=tmp_path / "grid.nc", crs="EPSG:3031")
    np.testing.assert_array_equal(on(study, RUNS[0, ::-1]), RUNS[0])


def test_problems_in_the_table_and_in_the_runs_come_together(tmp_path, store):
    pattern = write_runs(tmp_path, change=lambda run, item: run - 500 * np.pi * (item == 6))
    table = TABLE.astype(object)
    table.loc[2, "radius"], table.loc[3, "height"] = "big", "2 km"
    with pytest.raises(ic.InputError, match=r"(?s)^3 problems.*'big'.*'2 km'.*run_6.nc has \d+ negative"):
        ic.ingest(pattern, table, store)


def test_inputs_past_a_limit_are_refused_before_they_are_read(tmp_path, store, monkeypatch):
    monkeypatch.delattr(runs.FoundRuns, "read")
    for shape, message in (((12, 10**4, 10**4), "100,000,000 cells in a run"), ((10**6, 3, 3), "1,000,000 runs")):
        with pytest.raises(ic.InputError, match=f"has {message}, and the limit is"):
            ic.ingest(xr.DataArray(np.broadcast_to(np.float32(1), shape), dims=RUNS.dims), TABLE, store)
    wide = TABLE.join(TABLE[["radius"] * 100].set_axis([f"p{index}" for index in range(100)], axis=1))
    with pytest.raises(ic.InputError, match="has 102 parameters, and the limit is 100"):
        ic.ingest(RUNS, wide, store)
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.LIMITS["bytes of table"] + 1)
    with pytest.raises(ic.InputError, match="bytes of table, and the limit is"):
        ic.ingest(RUNS, tmp_path / "huge.csv", store)


LARGE = """
import sys, distributed, numpy as np, pandas as pd, icecal_dist as ic
options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1.5GB", "threads_per_worker": 1}
with distributed.LocalCluster(n_workers=2, **options) as local, distributed.Client(local) as client:
    workers = set(client.nthreads())
    table = pd.DataFrame({"run": range(1000), "size": np.arange(1000.0)})
    ic.ingest(sys.argv[1] + "/{run}.nc", table, sys.argv[1] + "/study.zarr")
    assert workers == set(client.nthreads()), "a worker was restarted"
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's peak memory from /proc")
def test_a_thousand_runs_of_a_million_cells_ingest_out_of_core(tmp_path):
    axis = np.arange(1000, dtype="float32")
    for run in range(1000):
        field = xr.DataArray(
            np.broadcast_to((axis + 1) * (axis <= run), (1000, 1000)), {"y": axis, "x": axis}, name="h"
        )
        field.to_netcdf(tmp_path / f"{run}.nc", encoding={"h": {"zlib": True, "complevel": 1}})
    peak = peak_bytes(LARGE, tmp_path)
    print(f"client: {peak / 1e6:.0f} MB")
    assert peak < 1e9
    ensemble = ic.open(tmp_path / "study.zarr").ensemble
    assert ensemble.map().stored.chunks[0] == 1000
    assert 15e6 < 4 * np.prod(ensemble.map().stored.chunks) < 32e6
    np.testing.assert_array_equal(ensemble.map().present, 1000 * (axis + 1))
    np.testing.assert_array_equal(ensemble.map().stored[:, -1000:], (axis + 1) * (axis <= axis[:, None]))
