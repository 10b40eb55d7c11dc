import pytest
from conftest import ROOT, dome_at, shared

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.io.tables.table import each_table
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.connection import connect
from icecal_dist.workflow.preflight import preflight

TOML = """
[ensemble]
runs = "runs.nc"
table = "design.csv"
outputs = ["volume"]
[fit]
method = "paper"
presence_components = 3
thickness_components = 4
[[observations]]
source = "observed.nc"
[[observations]]
run = 5
[calibration]
together = false
data = ["full", "binary"]
chains = 2
max_steps = 20
"""


@pytest.fixture
def folder(tmp_path, runs, table):
    runs.to_netcdf(tmp_path / "runs.nc")
    table.to_csv(tmp_path / "design.csv", index=False)
    dome_at(0.8, 2200).to_netcdf(tmp_path / "observed.nc")
    (tmp_path / "study.toml").write_text(TOML)
    return tmp_path


@pytest.mark.slow
def test_each_step_is_a_command_that_can_join_a_scheduler(folder, capsys):
    kinds = {
        "fit": "emulators",
        "validate": "validations",
        "calibrate": "posteriors",
        "project": "projections",
    }
    with connect(ClusterSettings(workers=2)) as client:
        options = [str(folder / "study.toml"), "--scheduler", client.scheduler.address]
        assert main(["ingest", *options]) == 0
        study = ic.open(folder / "study.zarr")
        for step, kind in kinds.items():
            assert not getattr(study, kind)
            assert main([step, *options]) == 0
            assert getattr(study, kind)
    assert (len(study.emulators), len(study.posteriors), len(study.projections)) == (1, 4, 5)
    assert next(iter(study.emulators.values())).settings["exclude"] == ["5"]
    capsys.readouterr()
    assert main(["summary", str(folder / "study.zarr")]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("R-hat", "NOT CONVERGED", "truth", "nearest run", "prior"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chains", "chain", "unknown key 'calibration.chain'. Did you mean 'chains'?"),
        ("source", "sorce", "unknown key 'observations.0.sorce'. Did you mean 'source'?"),
        ('runs = "runs.nc"', "", "'ensemble.runs' is missing"),
        ('table = "design.csv"', "", "There is no `table`"),
        ("[fit]", "[fit", "not valid TOML"),
        ("observed.nc", "lost.nc", "lost.nc: no such file"),
        ("run = 5", "run = 500", "no run '500'"),
        ("chains = 2", "model_error = 0", '`model_error` has no use with method = "paper"'),
        ("chains = 2", "priors = { radius = 'flat' }", "prior of 'radius'"),
    ],
)
def test_mistakes_stop_the_command_before_any_work(folder, capsys, old, new, message):
    (folder / "study.toml").write_text(TOML.replace(old, new))
    assert main(["run", str(folder / "study.toml")]) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "study.zarr").exists()


def test_mistakes_in_several_files_are_listed_together(folder, capsys):
    text = TOML.replace('["volume"]', '["rise"]').replace("observed.nc", "lost.nc")
    (folder / "study.toml").write_text(text)
    assert main(["run", str(folder / "study.toml")]) == 2
    said = capsys.readouterr().err
    assert all(part in said for part in ("2 problems", "no column 'rise'", "lost.nc: no such file"))


def test_every_path_is_relative_to_the_file(folder):
    text = TOML.replace("[fit]", 'grid = "g.nc"\nmask = { source = "m_{run}.nc", codes = [2] }\n[fit]')
    (folder / "study.toml").write_text(text.replace('"observed.nc"', '"o.nc"\ngrid = "runs"\ncoverage.source = "c.nc"'))
    config = load_config(folder / "study.toml")
    paths = config.ensemble.grid, config.ensemble.mask.source, config.observations[0].coverage.source
    assert paths == tuple(str(folder / name) for name in ("g.nc", "m_{run}.nc", "c.nc"))
    assert config.observations[0].grid == "runs"


def test_so_are_those_of_the_report_and_the_model_error(folder):
    more = 'model_error.source = "e.nc"\n[report]\nout = "r.html"\nbasins.source = "b.nc"'
    (folder / "study.toml").write_text(TOML.replace('"paper"', '"robust"') + more)
    config = load_config(folder / "study.toml")
    paths = config.calibration.model_error.source, config.report.out, config.report.basins.source
    assert paths == tuple(str(folder / name) for name in ("e.nc", "r.html", "b.nc"))


def test_a_held_out_run_is_not_used_together_with_a_real_observation(folder):
    (folder / "study.toml").write_text(TOML.replace("together = false", ""))
    with pytest.raises(ic.InputError, match="set together = false"):
        ic.run(folder / "study.toml")


def test_observations_are_used_together_by_default(folder):
    whole = dome_at(0.8, 2200)
    for name, half in {"west": whole.x < 1e5, "east": whole.x >= 1e5}.items():
        whole.where(half).to_netcdf(folder / f"{name}.nc")
    text = TOML.replace("observed.nc", "west.nc").replace("run = 5", 'source = "east.nc"')
    (folder / "study.toml").write_text(text.replace('together = false\ndata = ["full", "binary"]', 'data = "binary"'))
    (posterior,) = ic.run(folder / "study.toml", until="calibrate").posteriors
    assert (posterior["observed_data"]["observed"] == whole).all()


def test_the_demo_leaves_other_files_alone(folder, capsys):
    assert main(["demo", "--out", str(folder)]) == 2
    assert "already holds" in capsys.readouterr().err
    assert (folder / "study.toml").read_text() == TOML


@pytest.mark.parametrize("example", sorted(path.name for path in (ROOT / "examples").glob("*.toml")))
def test_the_examples_name_real_inputs(example):
    config = load_config(ROOT / "examples" / example)
    shared(each_table(config.ensemble.table)[0].split("shared/data/")[1])
    preflight(config)
    assert config.observations
