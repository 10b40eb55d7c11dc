import json
import os
import sys
from pathlib import Path

import dask
import distributed
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from conftest import dome_at
from leftovers import running_in

import icecal_dist as ic
from icecal_dist.simulation.outline import outline
from icecal_dist.storage.keys import key

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the simulators here are shell scripts"),
    pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning"),
]
GRID = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


@pytest.fixture(autouse=True)
def _in_an_awkward_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "Bob's study $(x)").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))


def script(body, *arguments, **options):
    """A simulator whose $1 is the run's id."""
    Path("model").write_text(f'#!/bin/sh\necho "$1" >> "$CALLS"\n{body}\n')
    Path("model").chmod(0o755)
    return ic.Simulator(["./model", "{{run}}", *arguments], **options)


def calls():
    """The runs that were started since the last look."""
    path = Path(os.environ["CALLS"])
    started = sorted(path.read_text().split()) if path.exists() else []
    path.unlink(missing_ok=True)
    return started


def rows(count):
    return pd.DataFrame({"run": range(1, count + 1), "n": np.arange(1, count + 1) / 3})


def test_values_reach_the_simulator_whole_and_as_text():
    labels = ["$(touch ran)", "{{n}}; `touch ran`", "=1+1"]
    table = rows(3).assign(n=[0.1 + 0.2, 1e-24 / 3, 2**60 + 0.0], law=labels, steps=[1, 2, 3])
    Path("input.in").write_bytes(b"caf\xe9 {{ n }}\r\n{{steps}} {{cores}}\r\n")
    simulator = script('printf %s "$2" > law.txt', "{{law}}", templates={"in/put": "input.in"}, output="law.txt")
    assert ic.simulate(simulator, table, "runs").equals(table.assign(status="done"))
    for row in table.itertuples():
        assert Path(f"runs/{row.run}/in/put").read_bytes() == b"caf\xe9 %r\r\n%d 1\r\n" % (row.n, row.steps)
        assert Path(f"runs/{row.run}/law.txt").read_text() == row.law
    assert not list(Path().rglob("ran"))
    written = pd.read_csv("runs/table.csv", converters={"n": float})
    assert written["n"].equals(table["n"])
    assert written["law"][2] == "'=1+1"


@pytest.mark.parametrize(
    ("template", "table", "message"),
    [
        ("{{rugh}}", rows(2).rename(columns={"n": "rough"}), "input.in has {{rugh}}.*Did you mean 'rough'"),
        ("{{n}} {{m}", rows(2).assign(m=[1, 2]), "uses 'm'"),
        ("{{n}}", rows(2).assign(n=[1, np.nan]), "no value of 'n' for the runs '2'"),
        ("{{n}}", rows(2).assign(run=["../up", "b"]), "cannot be the names of folders"),
        ("{{n}}", rows(2).assign(run=["a", "A"]), "more than once"),
        (None, rows(2), "input.in: No such file"),
    ],
)
def test_mistakes_are_found_before_anything_starts(template, table, message):
    if template:
        Path("input.in").write_text(template)
    with pytest.raises(ic.InputError, match=message):
        ic.simulate(script("", templates={"input": "input.in"}), table, "runs")
    assert not calls()
    assert not Path("runs").exists()


def test_what_it_did_not_write_is_left_alone():
    Path("runs/1").mkdir(parents=True)
    with pytest.raises(ic.InputError, match="did not make"):
        ic.simulate(script(""), rows(2), "runs")
    Path("table.csv").write_text("mine")
    with pytest.raises(ic.InputError, match="did not write"):
        ic.simulate(script(""), rows(2), ".")
    with pytest.raises(ic.InputError, match="No shell"):
        ic.Simulator("./model input.txt")
    with pytest.raises(ic.InputError, match="inside the run's folder"):
        ic.Simulator(["./model"], output="../depth.asc")
    Path("state.txt").write_text("mine")
    ic.simulate(script('echo changed >> "$2"', "./state.txt"), rows(1), "other")
    assert Path("other/1/state.txt").read_text() == "minechanged\n"
    assert Path("table.csv").read_text() == Path("state.txt").read_text() == "mine"


def test_a_run_is_done_only_if_its_output_can_be_read():
    Path("data").mkdir()
    Path("data/depth.asc").write_text(f"{GRID}9 9\n9 9\n")  # from an earlier try, by hand
    body = f"""
    case $1 in
        1|4) printf '{GRID}1 2\n3 4\n' > data/depth.asc;;
        2) printf '{GRID}1 2\n' > data/depth.asc;;
        5) kill -SEGV $$;;
    esac
    echo '{{"peak": 4.5}}' > peak.json
    [ $1 != 4 ] || exit 3"""
    done = ic.simulate(script(body, files=["data"], output=["data/depth.asc", "peak.json"]), rows(5), "runs")
    statuses = done["status"].tolist()
    assert statuses[0] == "done"
    assert statuses[1].startswith("no output: data/depth.asc")
    assert statuses[2:4] == ["no output: data/depth.asc was not written", "exit status 3"]
    assert statuses[4].startswith("ended by signal 11")
    assert done["peak"].fillna(0).tolist() == [4.5, 0, 0, 0, 0]
    assert list(Path("runs").glob("*/data/depth.asc")) == [Path("runs/1/data/depth.asc")]


def test_failures_are_retried_as_asked_and_their_logs_kept():
    body = 'tries=$(grep -c "^$1$" "$CALLS"); echo "try $tries"; [ ! -e left ] && touch left && [ $tries -ge $1 ]'
    assert ic.simulate(script(body, retries=1), rows(3), "runs")["status"].tolist() == ["done", "done", "exit status 1"]
    assert calls() == ["1", "2", "2", "3", "3"]
    assert [Path("runs/2", name).read_text() for name in ("attempt-1.log", "run.log")] == ["try 1\n", "try 2\n"]
    ic.simulate(script(body, retries=1), rows(3), "runs")
    assert not calls()
    assert set(ic.simulate(script(body, retries=2), rows(3), "runs")["status"]) == {"done"}
    assert calls() == ["3", "3", "3"]


def test_a_timeout_ends_the_whole_tree_and_success_leaves_nothing(tmp_path):
    body = "sleep 300 & setsid sleep 300 & env -i sleep 300 & (setsid sleep 300 &); [ $1 = 1 ] || wait"
    before = set(psutil.Process().children())
    done = ic.simulate(script(body, timeout=2), rows(2), "runs")
    assert done["status"].tolist() == ["done", "timed out after 2 s"]
    assert running_in(tmp_path) == [psutil.Process()]
    assert set(psutil.Process().children()) <= before


def test_finished_runs_are_not_repeated_and_changes_are_noticed():
    Path("input.in").write_text("{{n}}")
    options = {"templates": {"input": "input.in"}, "output": "out.txt"}
    simulator = script("cp input out.txt", **options)
    ic.simulate(simulator, rows(2), "runs")
    calls()
    assert ic.simulate(simulator, rows(3)[2:], "runs")["run"].tolist() == [3]
    assert pd.read_csv("runs/table.csv")["run"].tolist() == [1, 2, 3]
    Path("runs/1/out.txt").unlink()
    ic.simulate(simulator, pd.read_csv("runs/table.csv"), "runs")
    assert calls() == ["1", "3"]

    with pytest.raises(ic.InputError, match="with other inputs"):
        ic.simulate(simulator, rows(3).assign(n=[7.0, 8, 9]), "runs")
    with pytest.raises(ic.InputError, match="a change to the command"):
        ic.simulate(script("cp input out.txt", "-v", **options), rows(3), "runs")
    Path("input.in").write_text("n = {{n}}")
    with pytest.raises(ic.InputError, match="a change to the template of input"):
        ic.simulate(simulator, rows(4)[3:], "runs")
    assert not calls()
    ic.simulate(simulator, rows(3), "runs", if_changed="rerun")
    assert calls() == ["1", "2", "3"]
    assert Path("runs/3/out.txt").read_text() == "n = 1.0"

    simulator = script("cp input out.txt  # a comment", **options)
    with pytest.raises(ic.InputError, match=r"a change to the file \./model"):
        ic.simulate(simulator, rows(3), "runs")
    ic.simulate(simulator, rows(3), "runs", if_changed="keep")
    ic.simulate(simulator, rows(3), "runs")
    assert not calls()


def test_it_stops_if_the_first_runs_all_fail_and_goes_on_once_that_is_mended(monkeypatch):
    simulator = script('sleep 0.1; [ -n "$LICENCE" ] || { echo "no licence" >&2; exit 1; }')
    with pytest.raises(ic.InputError, match=r"(?s)first 5 runs all failed.*exit status 1.*run.log:\n  no licence"):
        ic.simulate(simulator, rows(20), "runs")
    assert "not run" in set(pd.read_csv("runs/table.csv")["status"])
    monkeypatch.setenv("LICENCE", "yes")
    assert set(ic.simulate(simulator, rows(20), "runs")["status"]) == {"done"}
    with pytest.raises(ic.InputError, match="cannot be started"):
        ic.simulate(ic.Simulator(["no-such-program"]), rows(2), "other")


def test_a_table_that_starts_in_a_corner_that_fails_is_run_whole():
    assert (ic.simulate(script("[ $1 -gt 6 ]"), rows(10), "runs")["status"] == "done").sum() == 4


def test_a_function_runs_in_a_process_of_its_own():
    def scaled(factor):
        def model(n):
            print("started")
            if n > 0.9:
                os.abort()
            return {"twice": factor * n}

        return ic.Simulator(model)

    done = ic.simulate(scaled(2), rows(3), "runs")
    assert done["twice"][:2].tolist() == [2 / 3, 4 / 3]
    assert done["status"][2].startswith("ended by signal 6")
    assert Path("runs/3/run.log").read_text().startswith("started")
    assert ic.simulate(scaled(2), rows(3), "runs").equals(done)
    with pytest.raises(ic.InputError, match="a change to the function"):
        ic.simulate(scaled(3), rows(3), "runs")
    with pytest.raises(ic.InputError, match="cannot take the table's columns"):
        ic.simulate(scaled(2), rows(3).assign(m=1), "other")


def test_a_function_changes_with_its_code_its_helpers_and_its_data_but_not_its_comments():
    source = """
bed = pd.Series([1.0, 2.0])
def helper(n): return n * 2 + helper(0) * 0
class Model:
    def __init__(self): self.again, self.steps = self.__call__, 10
    def __call__(self, n): return np.sum(helper(n) + bed)
"""

    def version(old="", new=""):
        names = {"np": np, "pd": pd}
        exec(source.replace(old, new), names)
        return key("function", 1, outline=outline(names["Model"]()))

    assert version() == version("\ndef helper", "\n# twice\ndef helper")
    edits = [("", ""), ("2.0", "2.5"), ("n * 2", "n * 3"), ("10", "11"), ("np.sum", "np.max")]
    assert len({version(*pair) for pair in edits}) == len(edits)


@pytest.mark.slow
def test_the_maps_that_a_function_returns_are_saved():
    thickness = dome_at(0.8, 2000)
    done = ic.simulate(
        ic.Simulator(lambda n: {"thickness": n * thickness, "top": n * thickness.max()}), rows(2), "runs"
    )
    assert done["top"].tolist() == pytest.approx(float(thickness.max()) * rows(2)["n"])
    assert json.loads(Path("runs/1/parameters.json").read_text()) == {"n": 1 / 3}
    xr.testing.assert_allclose(xr.load_dataset("runs/2/output.nc")["thickness"], 2 / 3 * thickness)


@pytest.mark.parametrize("on_workers", [False, True])
def test_runs_of_several_cores_share_them(on_workers, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    body = """
    touch "$CALLS-$1"; sleep 0.2; at_once=$(ls "$CALLS"-* | wc -l); sleep 0.1; rm "$CALLS-$1"
    echo "at_once,threads" > seen.csv; echo "$at_once,$OMP_NUM_THREADS" >> seen.csv"""
    local = {"n_workers": 1, "threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, protocol="tcp", **local) if on_workers else dask.config.set(num_workers=4):
        done = ic.simulate(script(body, cores=2, output="seen.csv"), rows(6), "runs")
        with pytest.raises(ic.InputError, match="workers_per_job = 8"):
            ic.simulate(script(body, cores=8), rows(1), "other")
    assert done["at_once"].max() == 2
    assert set(done["threads"]) == {2}
