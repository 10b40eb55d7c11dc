"""`icecal init`."""

import os
import tomllib
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from conftest import QUICK, dome, dome_at, dome_table
from files import RUNS, TABLE, write_raster, write_runs
from hypothesis import given
from hypothesis import strategies as st

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.cli.init.draft import BOUNDS, ENSEMBLE, Draft
from icecal_dist.cli.init.folders import best_patterns, map_files
from icecal_dist.cli.init.known import looks_given
from icecal_dist.cli.init.variables import main_field
from icecal_dist.io.tables.designs import likely_outputs, looks_logarithmic, round_bounds
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.preflight import preflight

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


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (["run_{}.sww"], "run_{run}.sww"),
        (["wrfout_{}"], "wrfout_{run}"),
        (["r{}/res-0001.wd", "r{}/res.dem", "r{}/res.max", "r{}/res.maxtm"], "r{run}/res.max"),
        (["r{}/a.dem", "r{}/depth.asc"], "r{run}/depth.asc"),
    ],
)
def test_runs_are_known_by_their_content_and_a_maximum_comes_first(names, pattern, tmp_path):
    for run in range(8):
        (tmp_path / f"log_{run}.txt").write_text("finished " * 99)
        for name in names:
            (path := tmp_path / name.format(run)).parent.mkdir(exist_ok=True)
            body = "0" * 99 if name.endswith("dem") else str(run) * (1 if name.endswith("max") else 9)
            path.write_text(("ncols " if "/" in name else "CDF\x01") + body)
    assert best_patterns(str(tmp_path), map_files(str(tmp_path)), list("01234567"))[0] == str(tmp_path / pattern)


@pytest.mark.parametrize(
    ("labels", "right"),
    [
        ({"depth": "", "zeta_max": "maximum sea surface elevation"}, "zeta_max"),
        ({"H": "water surface elevation", "D": "water depth"}, "D"),
        ({"h": "water depth", "hmax": "", "zs": "water level"}, "hmax"),
        ({"velsurf_mag_error": "error in speed", "velsurf_mag": ""}, "velsurf_mag"),
        ({"a": "water depth", "b": "flow depth"}, None),
    ],
)
def test_the_field_is_told_by_its_description_and_by_differing_between_runs(labels, right):
    first, second = (
        xr.Dataset(
            {
                name: RUNS[run * (name != "depth")].assign_attrs(long_name=text).drop_vars("run")
                for name, text in labels.items()
            }
        )
        for run in (1, 2)
    )
    if right:
        assert main_field(first, None, None, "run.nc", "--variable", second)[0] == right
    else:
        with pytest.raises(ic.InputError, match=r"'a', 'b'. Name one with --variable"):
            main_field(first, None, None, "run.nc", "--variable", second)


def test_init_states_what_the_files_leave_to_be_guessed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, x = (axis.ravel() for axis in np.meshgrid(RUNS.y.values, RUNS.x.values, indexing="ij"))
    layout = {"cell_X": (x, "m"), "cell_Y": (y, "m"), "cell_A": (x + 1, "m2"), "flow_A": (y + 1, "m2")}
    layout = {name: ("cell", values, {"units": units}) for name, (values, units) in layout.items()}

    def speeds(run, _=None):
        values = np.where(run > 0, 10 ** (5 * (run / run.max()) ** 3), 0).ravel()
        return xr.Dataset({"speed": ("cell", values), **layout}, attrs={"xllcorner": 4e6, "yllcorner": 6e6})

    write_runs(tmp_path / "out", change=speeds)
    speeds(RUNS[0]).assign(speed_error=("cell", 1 + 0 * x)).to_netcdf("seen.nc")
    table = TABLE.assign(cpu_time=np.sin(TABLE["run"]) + 2, case=TABLE["run"]).drop(columns="run")
    table[::-1].to_csv("design.csv", index=False)
    assert main(["init", "out", "design.csv", "seen.nc"]) == 0
    written = tomllib.loads((tmp_path / "study.toml").read_text())
    expected = {"x_variable": "cell_X", "y_variable": "cell_Y", "origin": [4e6, 6e6]}
    assert written["observations"][0].items() >= (expected | {"error": "speed_error"}).items()
    expected |= {"area_variable": "cell_A", "id_column": "case", "parameters": ["radius", "height"]}
    assert written["ensemble"].items() >= expected.items()
    assert written["fit"]["transform"] == "log"


def test_init_proposes_signed_maps_labels_and_a_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (RUNS - 333.33 * (1 + RUNS.x / 7e5)).rename("dhdt").to_netcdf("runs.nc")
    (RUNS[0] - 333.33).to_netcdf("seen.nc")
    words = {"law": ["none", "coulomb"] * 6, "scenario": ["control", "historical", "ssp585"] * 4}
    TABLE.assign(**words, status=["ok"] * 11 + ["slow"]).to_csv("design.csv", index=False)
    assert main(["init", "runs.nc", "design.csv", "seen.nc"]) == 0
    config = load_config("study.toml")
    assert (config.ensemble.signed, config.ensemble.categorical) == (["dhdt"], ["law"])
    assert (config.ensemble.known, config.calibration.known) == (["scenario"], {"scenario": "historical"})


def forced_study(tmp_path, **columns):
    """The study.toml that `init` writes for a level that rises with the roughness `n` and the column `inflow`."""
    table = ic.design({"n": (0.02, 0.06), "inflow": (60, 400)}, 30, scale={"n": "log"}, seed=0)
    table.assign(level=20 * table["n"] + table["inflow"] / 400, **columns).to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "seen.csv").write_text("output,observed,sd\nlevel,1.2,0.02\n")
    assert main(["init", "none", str(tmp_path / "runs.csv"), str(tmp_path / "seen.csv"), "--out", str(tmp_path)]) == 0
    return tmp_path / "study.toml"


def test_a_forcing_is_proposed_as_known_and_no_value_is_made_up_for_it(tmp_path):
    path = forced_study(tmp_path, scenario=["rcp26", "rcp85"] * 15)
    config, study = study_of(path)
    assert (config.ensemble.known, config.ensemble.scale) == (["scenario", "inflow"], {"n": "log"})
    assert config.calibration.known == {"scenario": ["rcp26", "rcp85"], "inflow": "uniform"}
    assert study.ensemble.space.calibrated == ("n",)
    preflight(config)
    lines = path.read_text().replace("\n# ", " ").splitlines()
    reasons = [above for above, line in pairwise(lines) if line.startswith(("known =", 'n = "log"'))]
    assert [" GUESS: " in reason for reason in reasons] == [True] * 3


@pytest.mark.slow
def test_the_proposed_forcing_is_estimated_until_its_value_is_given(tmp_path):
    config, study = study_of(forced_study(tmp_path))
    observed = ic.Observation(1.2, of="level", error=0.02, model_error=0)
    draws = ic.calibrate(ic.fit(study), observed, known=config.calibration.known, **QUICK)["posterior"]
    assert float((20 * draws["n"] + draws["inflow"] / 400).mean()) == pytest.approx(1.2, abs=0.02)
    assert draws["inflow"].std() > 40


def test_forcings_are_told_from_the_parameters_that_act_on_them():
    forcings = ["inflow", "Q_peak", "peakDischarge", "Return period (yr)", "RCP", "ssp585", "ocean_forcing"]
    parameters = ["discharge_coefficient", "inflow_multiplier", "forcing_bias", "flow_law", "Q10", "crosspoint"]
    assert list(filter(looks_given, forcings + parameters)) == forcings


@pytest.mark.parametrize(("runs", "ratio", "is_latin"), [(30, 3, True), (12, 20, True), (60, 30, False)])
def test_a_log_scale_is_told_by_the_spread_of_the_values_and_not_their_range(runs, ratio, is_latin):
    levels = np.random.default_rng(0).random((100, runs))
    if is_latin:
        levels = (np.arange(runs) + levels) / runs
    assert np.mean([looks_logarithmic(ratio**row) for row in levels]) >= 0.95
    assert np.mean([looks_logarithmic(1 + (ratio - 1) * row) for row in levels]) <= 0.02


def test_init_takes_numbers_with_no_maps_and_points_with_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = dome_table(12)
    table.assign(loss=np.sin(40 * table["radius"])).to_csv("design.csv", index=False)
    (tmp_path / "numbers.csv").write_text("output,observed_gt,sd_gt,limit\nloss,0.2,0.1,3\n")
    assert main(["init", "none", "design.csv", "numbers.csv"]) == 0
    config = load_config("study.toml")
    assert (config.ensemble.runs, config.ensemble.outputs) == (None, ["volume", "loss"])
    assert (config.observations[0].variable, config.observations[0].error) == ("observed_gt", "sd_gt")
    RUNS.to_netcdf("runs.nc")
    (tmp_path / "points.csv").write_text("x,y,value\n140000,100000,900\n160000,120000,950\n")
    assert main(["init", "runs.nc", "design.csv", "points.csv", "--overwrite"]) == 0
    assert load_config("study.toml").calibration.data == "full"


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


@pytest.mark.parametrize("named", [[], ["--variable", "level"]])
def test_runs_with_a_series_and_no_map_are_proposed_as_an_output(named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    level = RUNS.max(["y", "x"]) * xr.DataArray([1.0, 2, 3], {"time": [2000, 2010, 2020]})
    write_runs(tmp_path / "runs", level.rename("level"))
    TABLE.to_csv("design.csv", index=False)
    (tmp_path / "gauge.csv").write_text("time,level,error\n2010,1500,100\n2020,3000,100\n")
    assert main(["init", "runs", "design.csv", "gauge.csv", *named]) == 0
    config, study = study_of("study.toml")
    assert config.ensemble.outputs == ["level"]
    assert study.ensemble.responses["level"].name == "series"
