"""The README and the manual: their commands run, their links lead somewhere, and no setting is missing."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest
from conftest import ROOT
from pydantic import BaseModel

import icecal_dist as ic
from icecal_dist.demo import TRUTH
from icecal_dist.demo.simulator import design, simulate
from icecal_dist.settings import checked
from icecal_dist.workflow.config import Config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, *languages):
    found = re.findall(r"(<!-- not run.*?-->\n)?```(\w+)\n(.*?)```", text(page), re.DOTALL)
    return [(language, code) for marked, language, code in found if language in languages and not marked]


def keys(model):
    for name, field in model.model_fields.items():
        kinds = [kind for kind in (field.annotation, *get_args(field.annotation)) if isinstance(kind, type)]
        sections = [kind for kind in kinds if issubclass(kind, BaseModel)]
        yield from keys(sections[0]) if sections else [name]


def test_every_setting_is_documented():
    manual = "".join(map(text, PAGES))
    assert not {key for key in keys(Config) if f"`{key}`" not in manual and f"{key} = " not in manual}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_settings_are_valid(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / target if target else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for _, code in blocks(page, "toml"):
        given = tomllib.loads(code)
        checked(Config, given | {"ensemble": {"runs": "runs.nc"} | given.get("ensemble", {})}, page.name)


def run_simulator(table, folder="new"):
    maps, table["sea_level_rise"] = simulate(table.set_index("run"))
    Path(folder).mkdir(exist_ok=True)
    for one in maps:
        one.drop_vars("run").to_netcdf(f"{folder}/run_{one.run.item()}.nc")
    return maps


@pytest.mark.slow
def test_the_commands_lead_a_new_user_from_run_files_to_a_report(tmp_path, monkeypatch):
    """Pages follow each other in one folder. .ci/run does the installing, the demo and the tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    table = design(24, list(TRUTH), seed=0).reset_index()
    maps, observed = run_simulator(table, "runs"), simulate(pd.DataFrame([TRUTH]))[0].squeeze("run", drop=True)
    table.to_csv("parameters.csv", index=False)
    observed.to_netcdf("observed.nc")
    Path("demo-study").mkdir()
    maps.to_netcdf("demo-study/runs.nc")
    shutil.copy("parameters.csv", "demo-study/design.csv")
    shutil.copy("observed.nc", "demo-study")

    names = {"run_simulator": run_simulator}
    for page in sorted(PAGES, key=lambda page: page.stem not in ("README", "settings")):
        for language, code in blocks(page, "sh", "python"):
            if language == "python":
                exec(code, names)
                continue
            if "icecal init" in code:
                Path("study.toml").unlink(missing_ok=True)
            lines = [line for line in code.splitlines() if "pip install" not in line]
            subprocess.run(["bash", "-ec", "\n".join(lines)], check=True)
        if page.stem == "README":
            assert "sea_level_rise" in text(Path("report.html"))
            assert ic.open("study.zarr").checks
    assert len(pd.read_csv("next-runs.csv")) == 20
    assert len(ic.open("mine.zarr").table) == 64
    assert Path("densities.pdf").stat().st_size
