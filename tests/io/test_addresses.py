"""Runs, tables and observations at fsspec addresses."""

import fsspec
import numpy as np
import pytest
from files import RUNS, TABLE, on, write_raster, write_runs

import icecal_dist as ic
from icecal_dist.io.maps import files


@pytest.fixture
def upload(tmp_path):
    """Moves a local folder into memory, and gives its address."""
    memory = fsspec.filesystem("memory")
    root = f"/{tmp_path.name}"

    def move(folder):
        memory.put(f"{folder}/", root, recursive=True)
        folder.rename(folder.with_name("moved"))
        return f"memory:/{root}"

    yield move
    memory.rm(root, recursive=True)


def test_a_pattern_its_masks_a_table_and_an_observation(upload, tmp_path, store):
    folder = tmp_path / "inputs"
    write_runs(folder, name="r{run}/out.nc")
    write_runs(folder, (RUNS > 900).rename("mask"), "r{run}/mask.nc")
    TABLE.to_csv(folder / "table.csv", index=False)
    write_raster(folder / "seen.tif", RUNS[0].where(RUNS[0] > 900, 0))
    root = upload(folder)
    study = ic.ingest(f"{root}/r{{run}}/o*.nc", f"{root}/table.csv", store, mask={"source": f"{root}/r{{run}}/mask.nc"})
    np.testing.assert_array_equal(study.runs, RUNS.where(RUNS > 900, 0))
    np.testing.assert_array_equal(on(study, f"{root}/seen.tif", units="m"), study.runs[0])
    for runs, table, message in [
        (f"{root}/none_{{run}}.nc", TABLE, "No file matches memory://"),
        (f"{root}/none.nc", TABLE, "none.nc: no such file"),
        (RUNS, f"{root}/none.csv", "none.csv: No such file"),
        ("nowhere://bucket/{run}.nc", TABLE, "nowhere://bucket/.*Check the address"),
    ]:
        with pytest.raises(ic.InputError, match=message):
            ic.ingest(runs, table, store)


@pytest.mark.parametrize("form", ["copied", "in parts", "zarr"])
def test_stacked_runs(form, upload, tmp_path, store, monkeypatch):
    (folder := tmp_path / "inputs").mkdir()
    RUNS.to_zarr(folder / "runs", consolidated=False) if form == "zarr" else RUNS.to_netcdf(folder / "runs")
    if form == "in parts":
        monkeypatch.setattr(files, "COPIED_BYTES", 0)
        monkeypatch.setattr(files, "local_copy", None)
    np.testing.assert_array_equal(ic.ingest(f"{upload(folder)}/runs", TABLE, store).runs, RUNS)


def test_a_run_that_cannot_be_fetched_is_not_left_out_as_unusable(upload, tmp_path, store, monkeypatch):
    write_runs(tmp_path / "inputs")
    root = upload(tmp_path / "inputs")
    memory = type(fsspec.filesystem("memory"))
    fetch = memory.get_file

    def failing(self, name, *rest):
        if name.endswith("run_3.nc"):
            raise TimeoutError("timed out")
        fetch(self, name, *rest)

    monkeypatch.setattr(memory, "get_file", failing)
    with pytest.raises(ic.InputError, match=r"run_3.nc: timed out"):
        ic.ingest(f"{root}/run_{{run}}.nc", TABLE, store, skip="unusable")
