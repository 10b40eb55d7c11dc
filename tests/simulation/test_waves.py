"""`icecal simulate`: its waves, what ends them, and what may be killed meanwhile."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import distributed
import pandas as pd
import psutil
import pytest
from conftest import ROOT
from faults import COMMAND, icecal
from leftovers import running_in, wait_until

import icecal_dist as ic
from deploy.loopback.__main__ import SERVICES
from deploy.loopback.service import Unavailable
from icecal_dist.cli import main
from icecal_dist.workflow.waves import has_settled

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the simulator here is a shell script"),
    pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning"),
]
# If the file `trap` is there, run 15 hangs, once, with a whole but wrong output and with children.
MODEL = """#!/bin/sh
echo "$1" >> "$STUDY/calls"
if [ "$1" = 15 ] && rm "$STUDY/trap" 2> /dev/null; then
    echo '{"stage": 99, "peak": 99}' > levels.json
    setsid sleep 600 &
    echo $$ > "$STUDY/trapped"
    sleep 600
fi
awk '{ if ($1 + $2 > 1.5) exit 3; printf "{\\"stage\\": %.6f, \\"peak\\": %.6f}", $1 + sin(3 * $2), $1 * $1 + $2 }' \\
    input.txt > levels.json
"""
TOML = """
[simulator]
command = ["./model", "{{run}}"]
templates = { "input.txt" = "input.txt.in" }
output = "levels.json"
ranges = { a = [0, 1], b = [0, 1], solver = "=fast" }
runs = 18
first = 12
[ensemble]
outputs = ["stage", "peak"]
[[observations]]
source = 1.2
of = "stage"
error = 0.05
model_error = 0
[calibration]
chains = 2
max_steps = 40
min_ess = 10
max_rhat = 2
[validation]
enabled = false
[report]
enabled = false
"""
CRASHING = "a = [0.5, 1], b = [0.5, 1]"  # half of these runs fail


def write_study(folder, monkeypatch, toml=TOML):
    folder.mkdir(exist_ok=True)
    (folder / "model").write_text(MODEL)
    (folder / "model").chmod(0o755)
    (folder / "input.txt.in").write_text("{{a}} {{b}} {{solver}}\n")
    (folder / "study.toml").write_text(toml)
    monkeypatch.setenv("STUDY", str(folder))
    return str(folder / "study.toml")


def calls(folder):
    return sorted(map(int, (folder / "calls").read_text().split())) if (folder / "calls").exists() else []


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("waves")
    with pytest.MonkeyPatch.context() as monkeypatch:
        results = ic.run_waves(write_study(folder, monkeypatch), say=str)
    assert results.waves_ended == "The budget of 18 runs is spent."
    return folder


def assert_as_undisturbed(folder, undisturbed):
    assert (folder / "runs/table.csv").read_text() == (undisturbed / "runs/table.csv").read_text()
    ours, theirs = ic.open(folder / "study.zarr"), ic.open(undisturbed / "study.zarr")
    assert ours.table.equals(theirs.table)
    assert len(theirs.posteriors) == 2
    for kind in ("posteriors", "projections"):
        assert set(getattr(ours, kind)) == set(getattr(theirs, kind))
        assert all(getattr(ours, kind)[name].equals(result) for name, result in getattr(theirs, kind).items())
    assert not list((folder / "runs/.icecal/running").iterdir())
    assert not running_in(folder)


def test_waves_spend_the_budget_and_keep_what_failed(undisturbed):
    table = pd.read_csv(undisturbed / "runs/table.csv")
    assert calls(undisturbed) == table["run"].tolist() == list(range(1, 19))
    assert ((table["status"] == "exit status 3") == (table["a"] + table["b"] > 1.5)).all()
    assert 0 < len(ic.open(undisturbed / "study.zarr").left_out) == (table["status"] != "done").sum()
    assert (table["stage"][12:] - 1.2).abs().median() < (table["stage"][:12] - 1.2).abs().median() / 2
    assert (undisturbed / "runs/18/input.txt").read_text().endswith(" =fast\n")


def test_no_other_command_runs_the_simulator(undisturbed, tmp_path, monkeypatch):
    fresh = write_study(tmp_path / "fresh", monkeypatch)
    with pytest.raises(ic.InputError, match="Only `icecal simulate`"):
        ic.run(fresh)
    shutil.copytree(undisturbed, tmp_path / "theirs")
    (tmp_path / "theirs/calls").unlink()
    (tmp_path / "theirs/loud.py").write_text(f"open({str(tmp_path / 'theirs/calls')!r}, 'w').write('1')")
    for toml in (TOML, TOML.replace('command = ["./model", "{{run}}"]', 'function = "loud.py:model"')):
        config = write_study(tmp_path / "theirs", monkeypatch, toml.replace("runs = 18", "runs = 50"))
        assert len(ic.run(config, say=str).posteriors) == 1
        assert main(["summary", config]) == main(["verify", config]) == 0
    assert calls(tmp_path / "fresh") == calls(tmp_path / "theirs") == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source = 1.2", 'source = "stages.csv"', "stages.csv: no such file"),
        ("chains = 2", "known = { c = 1 }", "'c' is not a known input"),
        ("[ensemble]", "[ensemble]\ntable = 'mine.csv'", "Remove `table`"),
        ('output = "levels.json"', "", "Name the `output`"),
        ("first = 12", "first = 20", "more than `runs`"),
        ("first = 12", "frist = 12", "Did you mean 'first'"),
    ],
)
def test_mistakes_are_found_before_the_first_run(old, new, message, tmp_path, monkeypatch):
    with pytest.raises(ic.InputError, match=message):
        ic.run_waves(write_study(tmp_path, monkeypatch, TOML.replace(old, new)))
    assert not calls(tmp_path)


def test_waves_fill_the_space_until_enough_runs_succeed_and_labels_keep_their_spelling(tmp_path, monkeypatch):
    toml = TOML.replace('solver = "=fast"', 'solver = ["01", "-fast"]').replace("a = [0, 1], b = [0, 1]", CRASHING)
    lines = []
    ic.run_waves(
        write_study(tmp_path, monkeypatch, toml.replace("runs = 18", "runs = 30\nwave = 12")), say=lines.append
    )
    assert [line[:6] for line in lines if "±" in line] == ["wave 2"]
    assert {path.read_text().split()[2] for path in tmp_path.glob("runs/*/input.txt")} == {"01", "-fast"}
    assert calls(tmp_path) == list(range(1, 31))


def test_observations_may_be_bounds_and_may_have_their_own_known_inputs(tmp_path, monkeypatch):
    toml = TOML.replace("runs = 18", 'runs = 12\nknown = ["b"]').replace(
        "source = 1.2", "source = 1.2\nknown = { b = 0.2 }"
    )
    toml += '[[observations]]\nof = "peak"\nupper = 0.8\nknown = { b = 0.4 }\n[projection]\nknown = { b = 1 }'
    posterior = ic.run_waves(write_study(tmp_path, monkeypatch, toml), say=str).posteriors[0]
    assert posterior["posterior"]["a"].median() == pytest.approx(0.6, abs=0.1)


def test_waves_go_on_while_any_forecast_sharpens():
    def widths(*pairs):
        return [{"rise": rise, "area": area} for rise, area in pairs]

    assert has_settled(widths((9, 9), (2, 5), (2, 5), (1.9, 5.2)), 0.1)
    assert not has_settled(widths((2, 5), (2, 5)), 0.1)
    assert not has_settled(widths((2, 5), (2, 4.7), (2, 4.4)), 0.1)
    assert not has_settled(widths((1, 5), (3, 5), (2, 5)), 0.1)  # the first was too sure of itself
    assert not has_settled(widths((2, 5), (2, 5), (2, 5)), 0)


@pytest.mark.slow
def test_a_function_in_a_file_makes_maps_and_numbers(tmp_path):
    (tmp_path / "shape.py").write_text("import numpy as np\nDISTANCE = np.hypot(*np.mgrid[-1:1:8j, -1:1:8j])")
    (tmp_path / "model.py").write_text(
        "from shape import DISTANCE\n"
        "def pond(level): return {'depth': (level - DISTANCE).clip(0), 'deepest': level - DISTANCE.min()}"
    )
    toml = 'simulator = { function = "model.py:pond", ranges = { level = [0.5, 1] }, runs = 10 }\n'
    (tmp_path / "study.toml").write_text(toml + 'ensemble = { outputs = ["deepest"] }\nreport = { enabled = false }')
    study = ic.run_waves(tmp_path / "study.toml", say=str).study
    assert study.runs.max(["y", "x"]).values == pytest.approx(study.table["deepest"].to_numpy())
    moved = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved"))
    ic.run_waves(moved / "study.toml", say=str)
    with open(moved / "model.py", "a") as file:
        file.write("\n# edited")
    with pytest.raises(ic.InputError, match=r"a change to the file model\.py"):
        ic.run_waves(moved / "study.toml", say=str)


@pytest.mark.slow
def test_a_larger_budget_goes_on_until_the_forecast_has_settled(undisturbed, tmp_path, monkeypatch):
    shutil.copytree(undisturbed, tmp_path / "more")
    config = write_study(tmp_path / "more", monkeypatch, TOML.replace("runs = 18", "runs = 200\nwave = 6"))
    assert "no longer sharpen" in ic.run_waves(config, say=str).waves_ended
    made = calls(tmp_path / "more")
    assert made == list(range(1, len(made) + 1))
    assert 18 < len(made) < 100
    assert "no longer sharpen" in ic.run_waves(config, say=str).waves_ended
    assert calls(tmp_path / "more") == made


def trapped(folder):
    return psutil.Process(int(wait_until(lambda: (folder / "trapped").exists() and (folder / "trapped").read_text())))


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["client", "interrupt", "worker", "simulator"])
def test_a_kill_midway_changes_nothing(victim, undisturbed, tmp_path, monkeypatch):
    config = write_study(tmp_path, monkeypatch)
    (tmp_path / "trap").touch()
    client = subprocess.Popen([*COMMAND, "simulate", config, "--workers", "1"], cwd=tmp_path)
    try:
        simulator = trapped(tmp_path)
        family = psutil.Process(client.pid).children(recursive=True)
        if victim == "interrupt":
            client.send_signal(signal.SIGINT)
        else:
            {"client": client, "worker": simulator.parent(), "simulator": simulator}[victim].kill()
        assert client.wait(300) == {"client": -9, "interrupt": 130}.get(victim, 0)
    finally:
        client.kill()
    wait_until(lambda: not running_in(tmp_path), 30)
    assert not [one for one in family if one.is_running() and one.status() != psutil.STATUS_ZOMBIE]
    if client.returncode:
        assert "not run" in set(pd.read_csv(tmp_path / "runs/table.csv")["status"])
        assert not (tmp_path / "runs/15").exists()
        ic.run_waves(config, say=str)
    assert calls(tmp_path) == sorted([*range(1, 19), 15])
    assert_as_undisturbed(tmp_path, undisturbed)


@pytest.mark.slow
def test_runs_end_when_the_client_of_a_lasting_cluster_is_killed(tmp_path, monkeypatch):
    write_study(tmp_path, monkeypatch)
    (tmp_path / "trap").touch()
    local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(processes=False, protocol="tcp", **local) as cluster:
        before = set(psutil.Process().children())
        program = (
            f"import distributed, pandas, icecal_dist as ic; c = distributed.Client({cluster.scheduler_address!r})\n"
            "ic.simulate(ic.Simulator(['./model', '{{run}}']), pandas.DataFrame({'run': [15], 'a': [1]}), 'runs')"
        )
        client = subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path)
        try:
            trapped(tmp_path)
        finally:
            client.kill()
            client.wait()
        wait_until(lambda: not running_in(tmp_path) and set(psutil.Process().children()) <= before, 30)


@pytest.mark.slow
def test_on_slurm_from_an_awkward_folder(undisturbed, tmp_path, monkeypatch):
    with ExitStack() as stack:
        try:
            service = stack.enter_context(SERVICES["slurm"](Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        except Unavailable as reason:
            pytest.skip(f"slurm is not available: {reason}")
        folder = tmp_path / "Bob's study $(x)"
        toml = TOML.replace("runs = 18", "runs = 18\ncores = 2") + service.cluster + "workers_per_job = 2\n"
        write_study(folder, monkeypatch, toml)
        (folder / "model").write_text(MODEL.replace("\n", '\necho "job $SLURM_JOB_ID, $OMP_NUM_THREADS threads"\n', 1))
        (trap := tmp_path / "x").write_text(f"#!/bin/sh\ntouch {tmp_path}/ran\n")
        trap.chmod(0o755)
        environment = os.environ | service.environment | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        done = icecal("simulate", "study.toml", cwd=folder, env=environment)
    assert done.returncode == 0, done.stderr
    assert "The budget of 18 runs is spent." in done.stdout
    assert (folder / "runs/18/run.log").read_text().startswith("job 1, 2 threads")
    assert not (tmp_path / "ran").exists()
    assert_as_undisturbed(folder, undisturbed)


@pytest.mark.slow
def test_the_example_goes_from_ranges_to_a_report(tmp_path):
    """The example's command starts the first `python` on the PATH."""
    if not shutil.which("python") or subprocess.run(["python", "-c", "import landlab"], capture_output=True).returncode:
        pytest.skip("Landlab is absent: pip install landlab==2.11.0 requireit==0.8.0")
    folder = shutil.copytree(ROOT / "examples/landlab-flood", tmp_path / "example")
    done = icecal("simulate", folder / "study.toml")
    assert done.returncode == 0, done.stderr
    assert "stored" in (folder / "report.html").read_text(encoding="utf-8")
    (folder / "truth.toml").write_text("n_channel = 0.035\nn_floodplain = 0.07\ninfiltration = 20\ninflow = 45")
    subprocess.run(["python", "flood.py", "truth.toml"], cwd=folder, check=True)
    truth = pd.read_json(folder / "totals.json", typ="series")["stored"]
    prior, forecast = (draws.quantile([0.05, 0.95]).values for draws in ic.run(folder / "study.toml").projections)
    assert forecast[0] < truth < forecast[1]
    assert forecast[1] - forecast[0] < (prior[1] - prior[0]) / 2
