"""Real processes, really killed, and a real disk that fills."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import cloudpickle
import distributed
import pytest
from faults import COMMAND, assert_same_results, icecal, run_on_threads, snapshot, write_inputs

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.parallel import cluster, parcels
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.storage import checkpoint
from icecal_dist.storage.store import Store
from icecal_dist.study.cache import stage
from icecal_dist.workflow.connection import connect

pytestmark = pytest.mark.slow

# For each moment, the files that show that it has come, and the kind of result that is not yet whole.
MOMENTS = {
    "ingest": ("ensembles/*/*/zarr.json", "ensembles"),
    "sweep": ("checkpoints/emulators-*/*/*.npz", "emulators"),
    "sampling": ("checkpoints/posteriors-*/*/*/0-100.npz", "posteriors"),
}


class Killer(distributed.WorkerPlugin):
    """Once, as a task starts at the chosen moment, kills a process: by default that task's worker."""

    name = "killer"

    def __init__(self, store, moment, victim=None):
        self.store, self.pattern, self.victim = store, MOMENTS[moment][0], victim
        self.evidence = store.with_name("catalogue-at-the-kill.json")

    def transition(self, key, start, finish, **_):
        if finish == "executing" and any(self.store.glob(self.pattern)):
            try:
                with self.evidence.open("x") as file:
                    file.write((self.store / "zarr.json").read_text())
            except FileExistsError:
                return
            os.kill(self.victim or os.getpid(), signal.SIGKILL)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def undisturbed(config):
    return run_on_threads(config, Path(config).parent / "undisturbed.zarr").path


@pytest.fixture
def client():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with connect(ClusterSettings(workers=2, wait=600)) as client:
        yield client
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_worker_is_killed(moment, client, config, undisturbed, store, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL_SECONDS", 0)
    before, killer = set(client.run(os.getpid).values()), Killer(store, moment)
    client.register_plugin(killer)
    assert main(["run", config, "--store", str(store), "--scheduler", client.scheduler.address]) == 0
    assert f'"{MOMENTS[moment][1]}"' not in killer.evidence.read_text()
    assert len(before - set(client.run(os.getpid).values())) == 1
    assert_same_results(store, undisturbed)


@pytest.mark.parametrize("moment", MOMENTS)
def test_the_client_is_killed_and_run_again(moment, client, config, undisturbed, store):
    arguments = ["run", config, "--store", str(store), "--scheduler", client.scheduler.address]
    waiting = ["sh", "-c", 'read go && exec "$@"', "-"]  # so that the killer is in place first
    with subprocess.Popen([*waiting, *COMMAND, *arguments], stdin=subprocess.PIPE) as first:
        client.register_plugin(Killer(store, moment, first.pid))
        first.communicate(b"go\n", timeout=900)
    assert first.returncode == -signal.SIGKILL
    assert any((store / "writers").iterdir())
    assert not Store.at(store).names(MOMENTS[moment][1])
    rounds = snapshot(store, "checkpoints/posteriors-*/**/*.npz")

    second = icecal(*arguments)
    assert second.returncode == 0, second.stderr
    assert_same_results(store, undisturbed)
    assert rounds.items() <= snapshot(store).items()


@pytest.fixture(scope="module")
def checked_study(tmp_path_factory):
    """A robust study with its check, and its results on threads."""
    config = Path(write_inputs(tmp_path_factory.mktemp("checked"), "[check]\nruns = 4\n"))
    config.write_text(config.read_text().replace('"paper"', '"robust"').replace('"binary"', '"full"'))
    return config, run_on_threads(config, config.with_name("undisturbed.zarr")).path


@pytest.mark.parametrize(("moment", "most_in_a_graph"), [("sampling", 2**21), ("sweep", 0), ("sampling", 0)])
def test_a_users_own_cluster_loses_a_worker_for_good(moment, most_in_a_graph, checked_study, store, monkeypatch):
    """With no room in a graph, all that the tasks need is sent straight to the workers, as in a large study."""
    monkeypatch.setattr(checkpoint, "INTERVAL_SECONDS", 0)
    monkeypatch.setattr(parcels, "_MOST_IN_A_GRAPH", most_in_a_graph)
    config, undisturbed = checked_study
    with ExitStack() as stack:
        plain = stack.enter_context(
            distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        )
        client = stack.enter_context(distributed.Client(plain))
        command = [sys.executable, "-m", "dask", "worker", plain.scheduler_address, "--no-nanny", "--nthreads", "2"]
        for _ in range(2):
            worker = subprocess.Popen([*command, "--host", "127.0.0.1", "--no-dashboard"], stderr=subprocess.DEVNULL)
            stack.enter_context(worker)
            stack.callback(worker.kill)
        client.wait_for_workers(2, timeout=120)
        cloudpickle.register_pickle_by_value(sys.modules[__name__])
        stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[__name__])
        client.register_plugin(Killer(store, moment))
        ic.run(config, store=str(store))
        assert len(client.nthreads()) == 1
    assert ic.open(store).checks
    assert_same_results(store, undisturbed)


def test_every_worker_leaves_in_the_middle(client, config, undisturbed, store, tmp_path, capsys, monkeypatch):
    def save_then_leave(name, value, save=checkpoint.save):
        save(name, value)
        client.cluster.scale(0)
        client.cluster.sync(client.cluster._correct_state)

    impatient = write_inputs(tmp_path / "inputs", f"[cluster]\nscheduler = '{client.scheduler.address}'\nwait = 2")
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "save", save_then_leave)
        assert main(["run", impatient, "--store", str(store)]) == 2
    assert "no workers for 2 s" in capsys.readouterr().err
    client.cluster.scale(1)
    assert main(["run", config, "--store", str(store), "--scheduler", client.scheduler.address]) == 0
    assert_same_results(store, undisturbed)


def test_the_scheduler_goes_in_the_middle(config, store, capsys, monkeypatch):
    def save_then_close(name, value, save=checkpoint.save):
        save(name, value)
        local.close()

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    monkeypatch.setattr(checkpoint, "save", save_then_close)
    with distributed.LocalCluster(n_workers=1, **options) as local:
        assert main(["run", config, "--store", str(store), "--scheduler", local.scheduler_address]) == 2
    assert "connection to the dask scheduler was lost" in capsys.readouterr().err
    assert ic.open(store).emulators


def test_a_task_that_kills_every_worker_is_reported(client, store):
    with pytest.raises(ic.InputError, match="4 workers in turn died"), stage(Store.at(store), "emulators", "key"):
        cluster.run_tasks(os._exit, [(1,)], "fatal")


GROWING_DISK = """
config=$1 disk=$2 copy=$3; shift 3
mount -t tmpfs -o size=16k tmpfs "$disk" || exit 77
for size in 128k 512k 64m; do
    "$@" run "$config" --workers 1 --store "$disk/study.zarr" && exit 1
    mount -o remount,size=$size "$disk"
done
"$@" run "$config" --workers 1 --store "$disk/study.zarr" && cp -r "$disk/study.zarr" "$copy"
"""


def test_a_real_disk_fills_three_times(config, undisturbed, store, tmp_path):
    private = ["unshare", "--mount", "--map-root-user"]  # the small disk exists for this command alone
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("a private mount cannot be made here")
    (tmp_path / "disk").mkdir()
    command = [*private, "sh", "-c", GROWING_DISK, "-", config, tmp_path / "disk", store, *COMMAND]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    if done.returncode == 77:
        pytest.skip("a tmpfs cannot be mounted here")
    assert done.returncode == 0, done.stderr
    errors = [line for line in done.stderr.splitlines() if line.startswith("error:")]
    assert len(errors) == 3
    assert all("No space left" in line for line in errors)
    assert "Traceback" not in done.stderr
    assert_same_results(store, undisturbed)
