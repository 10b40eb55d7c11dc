"""Published files, where ../shared/data is present."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import shared
from files import TABLE, notes, on

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.workflow.config import load_config

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


def overlaps(target, source):
    """The length that each pair of evenly spaced cells shares."""
    wide, narrow = (abs(axis[1] - axis[0]) / 2 for axis in (target, source))
    return (
        np.minimum(target[:, None] + wide, source + narrow) - np.maximum(target[:, None] - wide, source - narrow)
    ).clip(0)


def test_grounded_bedmachine_on_the_searise_grid_has_exact_overlap_weights(store):
    folder = shared("ice-obs-grids")
    model = xr.load_dataset(folder / "Ant50km.nc", decode_times=False)
    scales = xr.DataArray(TABLE["radius"], {"run": TABLE["run"]})
    runs = model.assign(thk=(model["thk"] * scales).assign_attrs(model["thk"].attrs))
    study = ic.ingest(runs, TABLE, store, variable="thk")
    path = folder / "ANT-32KM_TOPO-BedMachine.nc"
    with notes() as said:
        seen = on(study, path, variable="H_ice", mask={"variable": "mask", "codes": [2, 4]})
    assert any(text.startswith("The ensemble: its projection contradicts the file's own latitudes") for text in said)

    source = xr.load_dataset(path)
    down, across = (overlaps(model[f"{a}1"].values.astype(float), 1e3 * source[f"{a}c"].values) for a in "yx")
    ice = (source["mask"].isin([2, 4]) & (source["H_ice"] > 1e-6)).values
    covered, area, volume = (down @ part @ across.T for part in (np.ones(ice.shape), ice, ice * source["H_ice"].values))
    expected = np.where(area > 0.5 * covered, volume / area.clip(1), 0)
    expected[covered < 0.5 * 5e4**2] = np.nan
    np.testing.assert_allclose(seen, expected, rtol=1e-6)
    assert (seen > 0).sum() * 50**2 == pytest.approx(ice.sum() * 32**2, rel=0.005)


def test_greenland_bedmachine_lands_on_the_runs_despite_its_projection():
    folder, path = shared("oggm-greenland"), shared("ice-obs-grids") / "GRL-16KM_TOPO-M17.nc"
    run = xr.load_dataset(folder / "runs/run_1.nc", decode_coords="all")["ice_thickness"][0]
    seen, means = on(run, path, variable="H_ice"), xr.load_dataset(folder / "observed.nc")
    (means,) = (item.values.squeeze() for item in means.data_vars.values() if item.ndim > 1)
    inland = means > 1500
    np.testing.assert_allclose(seen[inland], means[inland], rtol=1e-5)


@pytest.mark.slow
def test_496_pism_files_give_the_study_of_the_stacked_file(tmp_path):
    folder = shared("pism-greenland-speed")
    table, name = folder / "velocity_calibration_samples_50.csv", "velsurf_mag_gris_g9000m_id_{}_0_50.nc"
    for run in xr.load_dataarray(folder / "ensemble.nc"):
        path = shutil.copyfile(folder / name.format(0), tmp_path / name.format(int(run["id"])))
        if run["id"] != 0:
            with netCDF4.Dataset(path, "r+") as file:
                file["velsurf_mag"][0] = np.ma.masked_invalid(run.values)
    split = ic.ingest(tmp_path / "velsurf_mag_gris_g9000m_id_{run}_*.nc", table, tmp_path / "split.zarr")
    stacked = ic.ingest(folder / "ensemble.nc", table, tmp_path / "stacked.zarr")
    assert split.runs.shape == (496, 304, 176)
    np.testing.assert_array_equal(split.runs, stacked.runs)
    np.testing.assert_array_equal(split.ensemble.map().cells.positions, stacked.ensemble.map().cells.positions)
    assert split.table.equals(stacked.table)
    assert list(split.left_out) == list(stacked.left_out) == ["17", "337", "338", "379"]
    shutil.rmtree(tmp_path)


@pytest.mark.slow
def test_init_and_run_on_the_oggm_folder_and_untouched_bedmachine(tmp_path, capsys):
    folder, path = shared("oggm-greenland"), tmp_path / "study.toml"
    observation = shared("ice-obs-grids") / "GRL-16KM_TOPO-M17.nc"
    assert main(["init", str(folder), str(folder / "parameters.csv"), str(observation), "--out", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "cells where no run is" in printed
    assert "its projection contradicts the file's own latitudes" in printed
    section = load_config(path).ensemble
    assert (section.outputs, section.scale) == (["sea_level_rise"], {"glen_a": "log"})
    assert list(section.bounds.values()) == [(1e-24, 2e-23), (-200, 600), (1.5, 5), (0.6, 1.4)]

    assert main(["run", str(path), "--workers", "2"]) == 0
    study = ic.open(tmp_path / "study.zarr")
    assert study.posteriors
    assert study.projections
    for posterior in study.posteriors.values():
        seen = posterior["observed_data"]["observed"]
        assert int((seen > 0).sum()) == pytest.approx(1739, rel=0.02)
        assert not ((seen > 0) & (study.runs == 0).all("run")).any()
