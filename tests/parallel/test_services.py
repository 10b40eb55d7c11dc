"""The demo on real services, each started on loopback."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest
from conftest import ROOT
from faults import assert_same_results, icecal, run_on_threads, write_inputs

import icecal_dist as ic
from deploy.loopback import tls
from deploy.loopback.__main__ import SERVICES, run_demo
from deploy.loopback.service import Processes, Unavailable, free_ports
from icecal_dist.cli.config import load_config
from icecal_dist.cli.connection import connect
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.storage import lock
from icecal_dist.storage.store import Store

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_outside_credentials(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)


@contextmanager
def running(name, monkeypatch):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # short, for the sockets in it
        try:
            service = stack.enter_context(SERVICES[name](folder))
        except Unavailable as reason:
            pytest.skip(f"{name} is not available: {reason}")
        for variable, value in service.environment.items():
            monkeypatch.setenv(variable, value)
        assert listening(service.pids) <= {"127"}
        yield service


def listening(pids):
    """The first byte of every address that these processes and their children listen at."""
    family = [member for pid in pids for member in (psutil.Process(pid), *psutil.Process(pid).children(True))]
    ids = {member.pid for member in family}
    return {c.laddr.ip.split(".")[0] for c in psutil.net_connections() if c.pid in ids and c.status == "LISTEN"}


@pytest.fixture(scope="module")
def local_demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    done = icecal("demo", "--out", folder, "--workers", 2)
    assert done.returncode == 0, done.stderr
    return folder / "study.zarr"


def refusal(*arguments, **options):
    done = icecal("run", *arguments, **options)
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def test_the_documented_command_runs_the_demo_over_tls(local_demo, tmp_path):
    command = [sys.executable, "-m", "deploy.loopback", "tls", "--demo", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    assert load_config(tmp_path / "study-on-service.toml").cluster.scheduler.startswith("tls://")
    assert_same_results(tmp_path / "study.zarr", local_demo)


def test_tls_refuses_another_certificate(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    with running("tls", monkeypatch) as service:
        cert, key = tls.certificate(tmp_path)
        cluster = f"{service.cluster.split('ca_file')[0]}ca_file = '{cert}'\ncert = '{cert}'\nkey = '{key}'"
        assert "the certificates" in refusal(write_inputs(tmp_path, cluster))


def test_the_demo_on_slurm(request, tmp_path, monkeypatch):
    with running("slurm", monkeypatch) as service:
        assert run_demo(service, tmp_path) == 0
        logs = [path.read_text() for path in (tmp_path / "icecal-logs").glob("*.err")]
        assert sum("Start worker at" in log and "tls://127.0.0.1" in log for log in logs) == 2
        assert not list((tmp_path / "icecal-logs").glob(".*"))  # the keys

        config = write_inputs(tmp_path / "small", f"{service.cluster}queue = 'lost'")
        assert "invalid partition" in refusal(config)
        never = service.cluster.replace("wait = 300", "wait = 2") + "directives = ['--hold']"
        assert "No worker reached the scheduler" in refusal(write_inputs(tmp_path / "small", never))
        assert not subprocess.check_output(["squeue", "--noheader", "--states=PENDING,RUNNING"])

        config = write_inputs(tmp_path / "small", f"{service.cluster}workers_per_job = 2")
        with connect(load_config(config).cluster) as client:
            client.wait_for_workers(2, timeout=600)
            assert listening([os.getpid(), *client.run(os.getppid).values()]) <= {"127"}
    assert_same_results(tmp_path / "study.zarr", request.getfixturevalue("local_demo"))


def test_slurm_takes_a_folders_name_as_text(tmp_path, monkeypatch):
    folder = tmp_path / "Bob's study $(touch ran)"
    with running("slurm", monkeypatch) as service:
        done = icecal("fit", write_inputs(folder, service.cluster))
        assert done.returncode == 0, done.stderr
    logs = [path.read_text() for path in (folder / "icecal-logs").glob("*.err")]
    assert any("Start worker at" in log and "tls://127.0.0.1" in log for log in logs)
    assert ic.open(folder / "study.zarr").emulators
    assert not [*tmp_path.rglob("ran"), *Path.cwd().glob("ran")]


def test_the_demo_on_s3(request, tmp_path, monkeypatch):
    with running("s3", monkeypatch) as service:
        import s3fs

        s3fs.S3FileSystem.clear_instance_cache()
        assert run_demo(service, tmp_path) == 0
        assert not (tmp_path / "study.zarr").exists()
        assert_same_results(service.store, request.getfixturevalue("local_demo"))
        files = s3fs.S3FileSystem()
        contents = files.cat(files.find(service.store))
        secrets = [service.environment[name].encode() for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]
        assert contents
        assert not [path for path, content in contents.items() if any(secret in content for secret in secrets)]

        config, store = write_inputs(tmp_path / "small", "[cluster]\nworkers = 1"), f"{service.store}-2"
        with lock.writing(Store.at(store)):
            assert "one writer at a time" in refusal(config, "--store", store)
        wrong = os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"}
        assert "endpoint and credentials" in refusal(config, "--store", service.store, env=wrong)
        with one_worker(tmp_path, AWS_SECRET_ACCESS_KEY="wrong") as address:
            assert f"cannot use {store}" in refusal(config, "--store", store, "--scheduler", address)

        run_on_threads(config, service.store + "-3", "fit")
        replaced = icecal("ingest", tmp_path / "study.toml", "--store", service.store + "-3", "--overwrite")
        assert replaced.returncode == 0, replaced.stderr
        assert not ic.open(service.store + "-3").emulators
        assert [path.rsplit("/", 1)[1] for path in files.find(f"{service.store}-3/emulators")] == ["zarr.json"]
        assert ic.open(service.store).posteriors


@contextmanager
def one_worker(folder, **environment):
    """A scheduler, and a worker with an environment of its own."""
    (port,) = free_ports(1)
    address, dask = f"tcp://127.0.0.1:{port}", (sys.executable, "-m", "dask")
    private = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with Processes(folder) as scheduler, Processes(folder, environment) as worker:
        scheduler.start("scheduler", *dask, "scheduler", "--port", port, *private)
        worker.start("worker", *dask, "worker", address, "--nthreads", 1, *private)
        worker.wait_until(lambda: "Registered to" in worker.log("worker"))
        yield address


def test_a_worker_with_another_version_stops_the_command(tmp_path):
    old = tmp_path / "old" / "icecal_dist-0.0.1.dist-info"
    old.mkdir(parents=True)
    (old / "METADATA").write_text("Metadata-Version: 2.1\nName: icecal-dist\nVersion: 0.0.1\n")
    with one_worker(tmp_path, PYTHONPATH=str(old.parent)) as address:
        assert "has icecal-dist 0.0.1" in refusal(write_inputs(tmp_path), "--scheduler", address)
    assert not (tmp_path / "study.zarr").exists()


def test_workers_that_cannot_see_the_store_stop_the_command():
    with (
        pytest.raises(ic.InputError, match="does not see the files"),
        connect(ClusterSettings(workers=1), "memory://s"),
    ):
        pass
