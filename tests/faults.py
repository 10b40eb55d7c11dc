"""A small study, and the means to disturb it."""

import subprocess
import sys
import warnings

import xarray as xr
from conftest import dome, dome_at, dome_table

import icecal_dist as ic
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.steps import run_steps

TOML = """
[ensemble]
runs = "runs.nc"
table = "design.csv"
outputs = ["volume"]
chunk_cells = 64
[fit]
method = "paper"
presence_components = 2
thickness_components = 2
[validation]
enabled = false
[[observations]]
source = "observed.nc"
[calibration]
data = "binary"
chains = 2
max_steps = 120
min_ess = 1e6
"""
# The command, with a checkpoint after every sweep: these sweeps are too quick for the usual interval.
COMMAND = [
    sys.executable,
    "-c",
    "import sys; from icecal_dist import cli; from icecal_dist.storage import checkpoint; "
    "checkpoint.INTERVAL_SECONDS = 0; sys.exit(cli.main())",
]


def write_inputs(folder, cluster=""):
    folder.mkdir(exist_ok=True)
    table = dome_table(24)
    dome(table).to_netcdf(folder / "runs.nc")
    table.to_csv(folder / "design.csv", index=False)
    dome_at(0.8, 2200).to_netcdf(folder / "observed.nc")
    (folder / "study.toml").write_text(TOML + cluster)
    return str(folder / "study.toml")


def run_on_threads(config, store, last=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ic.InputWarning)
        return run_steps(load_config(config, str(store)), last, False, lambda _: None).study


def icecal(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=900, **options)


def assert_same_results(store, expected):
    """Every result has the same name and the same bits."""
    found, expected = ic.open(store), ic.open(expected)
    xr.testing.assert_equal(found.runs, expected.runs)
    assert expected.posteriors
    for kind in ("emulators", "validations", "checks", "posteriors", "projections"):
        ours, theirs = getattr(found, kind), getattr(expected, kind)
        assert set(ours) == set(theirs)
        for name in theirs:
            if kind == "emulators":
                assert ours[name].diagnostics == theirs[name].diagnostics
                xr.testing.assert_equal(ours[name].predict(found.table[:3]), theirs[name].predict(found.table[:3]))
            else:
                xr.testing.assert_equal(ours[name], theirs[name])


def snapshot(folder, pattern="**/*"):
    """Tells a file that was written again from one that was left alone."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob(pattern) if path.is_file()}
