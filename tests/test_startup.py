"""Public names are imported on first use."""

import ast
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from conftest import ROOT

import icecal_dist as ic
from icecal_dist.cli.arguments import _parser
from icecal_dist.settings import SuggestSettings


def output_of(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True).stdout


def test_help_imports_no_slow_library():
    code = "import atexit, sys, icecal_dist.cli as cli; atexit.register(lambda: print(*sys.modules)); cli.main(['-h'])"
    *help_lines, modules = output_of(code).splitlines()
    assert help_lines[0].startswith("usage: icecal")
    assert not {"numpy", "pydantic", "dask", "tqdm"} & set(modules.split())


def test_a_task_imports_no_reader_and_limits_every_blas():
    code = (
        "import sys, threadpoolctl; from icecal_dist.parallel import blas; first = len(blas._pools.lib_controllers); "
        "import icecal_dist.gp.process; print(len(threadpoolctl.threadpool_info()) - first, *sys.modules)"
    )
    unlimited, *modules = output_of(code).split()
    assert unlimited == "0"
    assert not {"icecal_dist.io", "xarray", "zarr", "matplotlib"} & set(modules)


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(ic.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
    declared = {
        name.asname or name.name: getattr(import_module(f".{node.module or ''}", "icecal_dist"), name.name)
        for node in imports
        for name in node.names
    }
    assert declared == {name: getattr(ic, name) for name in ic.__all__}
    assert set(ic.__all__) <= set(dir(ic))
    with pytest.raises(AttributeError, match="calibrat"):
        _ = ic.calibrat


def test_the_command_and_the_call_suggest_as_many_runs():
    assert _parser().parse_args(["suggest", "study.toml"]).runs == SuggestSettings().runs
