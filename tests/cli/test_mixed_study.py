"""A study.toml with several variables, labels, a scenario and a mix of observations."""

import pandas as pd
import pytest
from mixed import mixed_runs, mixed_table, truth

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.workflow.config import load_config

TOML = """
[ensemble]
runs = { thickness = "thickness.nc", dhdt = "dhdt.nc" }
table = "table.csv"
signed = ["dhdt"]
threshold = { thickness = 1 }
outputs = ["mass", "rise"]
categorical = ["law"]
known = ["scenario"]

[fit]
transform = { thickness = "identity" }
thickness_components = 3
presence_components = 2

[validation]
enabled = false

[[observations]]
source = "radar.csv"
of = "thickness"
error = 20

[[observations]]
source = "thinning.nc"
of = "dhdt"

[[observations]]
source = 1.4
of = "mass"
error = 0.1

[calibration]
known = { scenario = "control" }
chains = 2
max_steps = 20

[projection]
outputs = ["rise"]
known = { scenario = "warm" }
less = { scenario = "control" }
"""


@pytest.fixture
def config(tmp_path):
    table = mixed_table(24)
    table.to_csv(tmp_path / "table.csv", index=False)
    for name, runs in mixed_runs(table).items():
        runs.to_netcdf(tmp_path / f"{name}.nc")
    fields = truth()[0]
    fields["dhdt"].to_netcdf(tmp_path / "thinning.nc")
    fields["thickness"][6].to_dataframe().to_csv(tmp_path / "radar.csv")
    (path := tmp_path / "study.toml").write_text(TOML)
    return path


def test_options_by_variable_reach_their_own_variable(config):
    loaded = load_config(config)
    assert loaded.ingest_options["threshold"] == {"thickness": 1}
    assert loaded.ingest_options["runs"]["dhdt"] == str(config.with_name("dhdt.nc"))
    assert loaded.fit.transform == {"thickness": "identity"}
    assert (loaded.calibration.together, loaded.calibration.kinds) == (True, ["full"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('of = "dhdt"', 'of = "dhdtt"', "Did you mean 'dhdt'"),
        ("error = 0.1", "", "needs an `error`"),
        ('known = { scenario = "control" }', "", "'scenario' needs a value"),
        ('"warm"', '"hot"', "no label 'hot'"),
        ("{ thickness = 1 }", "{ thk = 1 }", "given for 'thk', which is not a variable"),
        ('outputs = ["rise"]', 'outputs = ["slr"]', "names 'slr', which is no output"),
        (
            "chains = 2",
            'data = "FULL"',
            "'calibration.data' is 'FULL'. Input should be 'full', 'binary' or 'positive'.\n",
        ),
    ],
)
def test_mistakes_stop_it_before_any_work(old, new, message, config, capsys):
    config.write_text(TOML.replace(old, new))
    assert main(["run", str(config)]) == 2
    assert message in capsys.readouterr().err
    assert not config.with_name("study.zarr").exists()


@pytest.mark.slow
def test_it_runs_on_workers_to_a_report_and_its_exports(config):
    assert main(["run", str(config), "--workers", "2"]) == 0
    study = ic.open(config.with_name("study.zarr"))
    (posterior,) = study.posteriors.values()
    rise = ic.project(
        next(iter(study.emulators.values())),
        posterior,
        "rise",
        known={"scenario": "warm"},
        less={"scenario": "control"},
    )
    assert rise.sel(time=2100).median() == pytest.approx(truth()[1]["mass"], rel=0.1)
    assert "radar" in config.with_name("report.html").read_text(encoding="utf-8")
    ic.export(study, posterior, config.with_name("exported"), figures=False)
    assert set(pd.read_csv(config.with_name("exported") / "draws.csv")["law"]) <= {"plastic", "power", "viscous"}
