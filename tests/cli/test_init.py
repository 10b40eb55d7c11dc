"""`icecal init`."""

import os
import tomllib

import numpy as np
import pytest
import xarray as xr
from conftest import dome, dome_at, dome_table
from files import RUNS, TABLE, write_raster, write_runs
from hypothesis import given
from hypothesis import strategies as st

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.cli.config import load_config
from icecal_dist.cli.init.draft import BOUNDS, ENSEMBLE, Draft
from icecal_dist.cli.init.folders import best_patterns, map_files
from icecal_dist.io.tables.designs import likely_outputs, looks_logarithmic, round_bounds

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


def study_of(path):
    config = load_config(path)
    return config, ic.ingest(store=config.store, **config.ensemble.model_dump())


def test_init_writes_what_the_files_call_for(tmp_path, monkeypatch, capsys):
    table = dome_table(24)
    runs = dome(table)

    def as_a_model_writes(run, item):
        mask = xr.where(run > 0, xr.where(run.x > 2.5e5, 3, 2), 0)
        mask.attrs = {"flag_values": [0, 2, 3], "flag_meanings": "ice_free_bedrock grounded_ice floating_ice"}
        state = xr.Dataset({"thk": run.where(run > 0, 1).where(run.y > 0, -9999), "topg": -run, "mask": mask})
        return xr.concat([state, state], "time").assign_coords(time=[0.0, 100])[{"time": slice(1 if item == 5 else 2)}]

    monkeypatch.chdir(tmp_path)
    write_runs(tmp_path / "out", runs, "g20km_id_{run}_0_100.nc", as_a_model_writes)
    table = table.rename(columns={"radius": 'size "r"', "volume": "q"}).assign(height=10 ** (table.height / 1000))
    table.to_csv("design.csv", sep=";", decimal=",", index=False)
    write_raster(tmp_path / "seen.tif", dome_at(0.8, 2200))
    assert main(["init", "out", "design.csv", "seen.tif", "--out", "work/first.toml"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Found:", "Guessed:", "Run 5 is left out", "cells where no run is"))
    assert os.listdir("work") == ["first.toml"]

    config, study = study_of("work/first.toml")
    assert (config.ensemble.outputs, config.ensemble.fill, list(study.left_out)) == (["q"], [-9999], ["5"])
    assert study.parameters.T.to_dict("list") == {'size "r"': [0.5, 1.1, "linear"], "height": [10, 1000, "log"]}
    np.testing.assert_array_equal(study.runs, runs.where((runs.x <= 2.5e5) & (runs.y > 0), 0).drop_sel(run=5))

    before = (tmp_path / "work/first.toml").read_text()
    assert main(["init", "out", "design.csv", "seen.tif", "--out", "work/first.toml", "--outputs"]) == 2
    assert "already exists" in capsys.readouterr().err
    assert (tmp_path / "work/first.toml").read_text() == before


def test_init_handles_a_floor_bare_axes_and_a_table_without_ids(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bare = RUNS.clip(1).assign_coords(x=RUNS.x.values / 1e3, y=RUNS.y.values / 1e3, run=RUNS.run + 1)
    write_runs(tmp_path / "out", bare, "{run}/fort.92.nc")
    TABLE.drop(columns="run").to_csv("params.txt", sep=" ", index=False)
    dome_at(0.8, 2200)[1:].to_netcdf("seen.nc")
    assert main(["init", "out", "params.txt", "seen.nc"]) == 0
    config, study = study_of("study.toml")
    assert (config.ensemble.axis_units, config.ensemble.threshold, config.ensemble.first_id) == ("km", 1.01, 1)
    np.testing.assert_array_equal(study.runs, RUNS)
    np.testing.assert_allclose(study.table, TABLE[["radius", "height"]])


def test_what_init_cannot_settle_is_said_and_the_file_still_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"a": RUNS, "b": RUNS}).to_netcdf("runs.nc")
    TABLE.to_csv("design.csv")
    arguments = ["init", "runs.nc", "design.csv", "runs.nc"]
    assert main(arguments) == 2
    assert "'a', 'b'. Name one with --variable" in capsys.readouterr().err
    assert main([*arguments, "--variable", "b"]) == 2
    assert "Pick one with `run`" in capsys.readouterr().err
    assert load_config("study.toml").observations[0].variable == "b"


@pytest.mark.parametrize(
    ("names", "ids", "pattern"),
    [
        (["gris_g9000m_id_{0}_0_50.nc"], "{}", "gris_g9000m_id_{run}_0_50.nc"),
        (["{0}/yelmo1D.nc", "{0}/yelmo2D.nc"], "{}", "{run}/yelmo2D.nc"),
        (["r{0:03}/out_{0:03}.tif"], "{}", "r{run}/out_{run}.tif"),
        (["run{0}_fort.92.nc"], "run{}", "{run}_fort.92.nc"),
        (["id_{0}_melt_0.{0}7.nc"], "{}", "id_{run}_melt_*.nc"),
    ],
)
def test_the_pattern_of_a_folder_is_found(names, ids, pattern, tmp_path):
    for run in range(60):
        for size, name in enumerate(names):
            (path := tmp_path / name.format(run)).parent.mkdir(exist_ok=True)
            path.write_bytes(bytes(size))
    found = best_patterns(str(tmp_path), map_files(str(tmp_path)), [ids.format(run) for run in range(60)])
    assert found[0] == str(tmp_path / pattern)


def test_a_random_design_is_not_taken_for_outputs_or_log_scales():
    table = dome_table(100).drop(columns="run")
    table[["a", "b"]] = np.random.default_rng(0).uniform(1, 100, (100, 2))
    assert likely_outputs(table.rename(columns={"volume": "q"})) == ["q"]
    assert not looks_logarithmic(table["a"].to_numpy())
    assert looks_logarithmic(levels := np.repeat([0.3, 3, 30], 9))
    assert round_bounds(levels, True) == (0.3, 30)


@given(st.text(), st.text())
def test_users_text_stays_text_in_the_file(name, text):
    draft = Draft()
    draft.guess(ENSEMBLE, "outputs", [name, text], f"{text}\n[cluster]")
    draft.guess(BOUNDS, name, (1e-24, 3e20), text)
    assert tomllib.loads(draft.text()) == {"ensemble": {"outputs": [name, text], "bounds": {name: [1e-24, 3e20]}}}
