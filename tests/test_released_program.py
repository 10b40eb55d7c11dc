"""What was written against release 4fc5870 still runs."""

import inspect
import pkgutil
import runpy

import pytest
from conftest import ROOT

import icecal_dist as ic
from icecal_dist.cli.arguments import _parser

# As `inspect.signature` and the parser gave them in that release.
SIGNATURES = {
    "Observation": "source, variable=None, *, nan=None, error=None, time=None, run=None, name=None, fill=None, "
    "mask=None, coverage=None, min_fraction=0.5, unreached='present', grid=None, axis_units=None, crs=None",
    "Emulator.predict": "self, table",
    "Emulator.sample": "self, table, draws=1, *, seed=0",
    "add_runs": "study, runs, table, *, bounds=None, **options",
    "calibrate": "emulator, observation, data='full', seed=0, *, priors=None, model_error=None, chains=4, "
    "max_steps=4000, max_rhat=1.01, min_ess=400, constants=None, name=None, overwrite=False",
    "check": "emulator, *, runs=60, data='full', like=None, seed=0",
    "export": "study, posterior, out, *, overwrite=False",
    "fit": "study, method='robust', seed=0, *, transform='q', switch=None, presence_components=None, "
    "thickness_components=None, exclude=(), name=None, overwrite=False",
    "history_match": "emulator, observation, *, data='full', level=0.99, model_error=None, at=None, seed=0",
    "ingest": "runs, table, store, *, variable=None, outputs=(), parameters=None, id_column=None, run_dim=None, "
    "bounds=None, scale=None, nan=None, time=None, fill=None, threshold=None, mask=None, region=None, skip=(), "
    "grid=None, axis_units=None, crs=None, first_id=None, sheet=None, decimal=None, encoding=None, "
    "chunk_cells=None, overwrite=False",
    "open": "path",
    "project": "emulator, posterior, output, *, seed=0",
    "report": "study, out=None, *, posteriors=None, basins=None, units=None, overwrite=False",
    "sensitivity": "emulator, *, samples=1024, seed=0",
    "suggest": "emulator, posterior, runs=20, *, bounds=None, seed=0, out=None, overwrite=False",
    "synthetic_observation": "study, run=None, *, seed=0, sill=None, nugget=None, range_km=None",
    "validate": "emulator, *, fraction=0.1, seed=0",
    "plot.basins": "study, posterior, basins, *, time=None",
    "plot.components": "emulator, *, count=4, time=None",
    "plot.coverage": "check",
    "plot.densities": "study, posteriors, *, units=None",
    "plot.field": "values, *, log=False, time=None",
    "plot.fit": "study, posterior, *, time=None",
    "plot.leading_parameter": "indices, *, time=None",
    "plot.projections": "study, posteriors, output, *, units=None",
    "plot.ruled_out": "study, match, *, units=None",
    "plot.sensitivity": "indices",
    "plot.series": "study, posterior",
    "plot.traces": "study, posterior, *, units=None",
    "plot.validation": "study, figures, *, time=None",
    "demo.simulator.design": "runs, names, seed",
    "demo.simulator.simulate": "table, *, times=None, error=0.0, seed=0",
    "cli.main": "argv=None",
}
WORKING = {"--scheduler": None, "--workers": None, "--overwrite": False}
STORED = WORKING | {"--store": None}
FLAGS = {
    "init runs table observation": {
        "--out": "study.toml",
        "--variable": None,
        "--observed-variable": None,
        "--outputs": None,
        "--overwrite": False,
    },
    "demo": WORKING | {"--out": "demo-study"},
    **{f"{step} study.toml": STORED for step in ("run", "ingest", "fit", "validate", "check", "calibrate", "project")},
    "suggest study.toml": STORED | {"--runs": 20, "--bounds": [], "--out": "next-runs.csv", "--replace": False},
    "report study.toml": STORED | {"--replace": False, "--out": None},
    "export study.toml": STORED | {"--replace": False, "--out": "exports", "--posterior": None},
    "summary study.toml": {},
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_signature_only_gains_options(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(pkgutil.resolve_name(f"icecal_dist.{name}")).parameters
    kept = [(one.name, one.kind, one.default) for one in now.values() if one.name in released]
    assert kept == [(one.name, one.kind, one.default) for one in released.values()]
    positional = [one.name for one in released.values() if one.kind is one.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(positional)] == positional
    assert all(one.default is not one.empty for one in now.values() if one.name not in released)


def test_the_released_names_are_exported():
    released = {name.split(".")[0] for name in SIGNATURES} - {"demo", "cli"}
    assert released | {"Study", "InputError", "InputWarning", "PosteriorWarning"} <= set(ic.__all__)


@pytest.mark.parametrize("command", FLAGS)
def test_a_released_command_keeps_its_flags_and_their_defaults(command):
    parse = _parser().parse_args
    for flag, default in FLAGS[command].items():
        key = flag.removeprefix("--").replace("-", "_")
        values = [] if default is False else ["1"] * (3 if flag == "--bounds" else 1)
        assert getattr(parse(command.split()), key) == default
        assert getattr(parse([*command.split(), flag, *values]), key) != default
    assert parse(command.split())


@pytest.mark.slow
def test_a_program_of_the_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "tests" / "data" / "program_4fc5870.py"), run_name="__main__")
