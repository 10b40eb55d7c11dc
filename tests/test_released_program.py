"""What was written against release 4fc5870 still runs."""

import runpy

import pytest
from conftest import ROOT


@pytest.mark.slow
def test_a_program_of_the_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "tests" / "data" / "program_4fc5870.py"), run_name="__main__")
