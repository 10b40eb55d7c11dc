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
import yaml
from conftest import ROOT
from pydantic import BaseModel

import icecal_dist as ic
from docs import run_tutorial
from icecal_dist.cli import main
from icecal_dist.demo import TRUTH
from icecal_dist.demo.simulator import design, simulate
from icecal_dist.workflow.config import Config, load_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, *languages):
    found = re.findall(r"```(\w+)\n(.*?)```", text(page), re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


def keys(model):
    for name, field in model.model_fields.items():
        kinds = [kind for kind in (field.annotation, *get_args(field.annotation)) if isinstance(kind, type)]
        sections = [kind for kind in kinds if issubclass(kind, BaseModel)]
        yield from keys(sections[0]) if sections else [name]


def test_every_setting_is_documented():
    manual = "".join(map(text, PAGES))
    assert not {key for key in keys(Config) if f"`{key}`" not in manual and f"{key} = " not in manual}


def test_every_command_and_flag_is_documented(capsys):
    def help_of(*command):
        with pytest.raises(SystemExit):
            main([*command, "--help"])
        return capsys.readouterr().out

    manual = "".join(map(text, PAGES))
    commands = re.findall(r"^    (\w+)", help_of(), re.MULTILINE)
    assert {"run", "verify"} <= set(commands)
    assert [name for name in commands if f"icecal {name}" not in manual and f"`{name}`" not in manual] == []
    flags = {flag for name in commands for flag in re.findall(r"--[\w-]+\w", help_of(name))}
    assert {flag for flag in flags if flag not in manual} <= {"--help"}


def test_the_readme_lists_every_page_and_the_citation_has_this_version():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}) |" not in text(PAGES[0])] == []
    assert yaml.safe_load(text(ROOT / "CITATION.cff"))["version"] == ic.__version__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_settings_are_valid(page, tmp_path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / target if target else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for _, code in blocks(page, "toml"):
        if "[ensemble]" not in code:
            code += "[ensemble]\n"
        if "runs" not in tomllib.loads(code)["ensemble"]:
            code = code.replace("[ensemble]", '[ensemble]\nruns = "runs.nc"')
        (tmp_path / "study.toml").write_text(code, encoding="utf-8")
        load_config(tmp_path / "study.toml")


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
        if page.stem == "tutorial":  # it has a folder and a test of its own
            continue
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
    assert len(ic.open("mine.zarr").table) == 24 + 20
    assert Path("densities.pdf").stat().st_size


@pytest.mark.slow
def test_the_tutorial_runs_as_written_and_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = run_tutorial.follow(tmp_path)
    page = " ".join(text(run_tutorial.PAGE).split())

    table = names["summary"].table
    area = table[table["kind"] == "projection"].iloc[0]
    said = re.search(r"that (\S+) km² will flood.*? of (\S+) to (\S+) km².*? was (\S+) to (\S+) km²", page)
    found = area[["median", "5%", "95%", "prior 5%", "prior 95%"]].tolist()
    assert found == pytest.approx([float(number) for number in said.groups()], abs=0.02)
    assert area["5%"] < names["true_area"] < area["95%"]
    assert f"true answer, {names['true_area']:.2f} km²" in page
    assert f'here "{names["summary"].verdict.headline}"' in page

    pictures = re.findall(r"\]\((\S+\.png)\)", page)
    assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))
    for pattern in ("report.html", "forecast-maps/*.tif", "paper/*/methods.txt"):
        assert list(tmp_path.glob(pattern))
