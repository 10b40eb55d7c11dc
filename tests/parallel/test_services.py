"""Studies on real services, each started on loopback or on a private network."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import across_hosts
import psutil
import pytest
from conftest import ROOT, dome, dome_table
from faults import assert_same_results, icecal, run_on_threads, write_inputs

import icecal_dist as ic
from deploy.loopback import tls
from deploy.loopback.__main__ import SERVICES
from deploy.loopback.service import Processes, Unavailable, free_ports, program
from icecal_dist.cli import main
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.storage import lock
from icecal_dist.storage.store import Store
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.connection import connect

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
    (folder / "said.txt").write_text(done.stderr + done.stdout)
    return folder / "study.zarr"


def test_the_demo_gives_one_tested_forecast_in_one_screen(local_demo):
    said = local_demo.with_name("said.txt").read_text()
    assert len(said.splitlines()) <= 30
    assert said.count("Posterior ") == said.count("The forecast of sea_level_rise") == 1
    assert "Verdict: Passed its tests" in said


def refusal(*arguments, **options):
    done = icecal("run", *arguments, **options)
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def small_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    return run_on_threads(write_inputs(folder), folder / "study.zarr").path


def test_tls_gives_the_same_results_and_refuses_another_certificate(small_study, tmp_path, monkeypatch):
    with running("tls", monkeypatch) as service:
        config = write_inputs(tmp_path, service.cluster)
        assert load_config(config).cluster.scheduler.startswith("tls://")
        assert main(["run", config]) == 0
        assert_same_results(tmp_path / "study.zarr", small_study)

        monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
        cert, key = tls.certificate(tmp_path)
        cluster = f"{service.cluster.split('ca_file')[0]}ca_file = '{cert}'\ncert = '{cert}'\nkey = '{key}'"
        assert "the certificates" in refusal(write_inputs(tmp_path, cluster))


def test_the_documented_command_runs_the_demo_on_slurm_from_an_awkward_folder(request, tmp_path, monkeypatch):
    with running("slurm", monkeypatch):
        pass  # or the test is skipped
    (folder := tmp_path / "Bob's study $(x)").mkdir()
    (trap := tmp_path / "x").write_text(f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    trap.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "deploy.loopback", "slurm", "--demo", "."]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    assert not (tmp_path / "ran").exists()
    logs = [path.read_text() for path in (folder / "icecal-logs").glob("*.err")]
    assert sum("Start worker at" in log and "tls://127.0.0.1" in log for log in logs) == 2
    assert not list((folder / "icecal-logs").glob(".*"))  # the keys
    assert_same_results(folder / "study.zarr", request.getfixturevalue("local_demo"))


def test_slurm_passes_on_refusals_and_keeps_to_loopback(tmp_path, monkeypatch):
    with running("slurm", monkeypatch) as service:
        config = write_inputs(tmp_path / "small", f"{service.cluster}queue = 'lost'")
        assert "invalid partition" in refusal(config)
        never = service.cluster.replace("wait = 300", "wait = 2") + "directives = ['--hold']"
        assert "No worker reached the scheduler" in refusal(write_inputs(tmp_path / "small", never))
        assert not subprocess.check_output(["squeue", "--noheader", "--states=PENDING,RUNNING"])

        config = write_inputs(tmp_path / "small", f"{service.cluster}workers_per_job = 2")
        with connect(load_config(config).cluster) as client:
            client.wait_for_workers(2, timeout=600)
            assert listening([os.getpid(), *client.run(os.getppid).values()]) <= {"127"}


def test_slurm_jobs_that_reach_their_walltime_are_replaced(tmp_path, monkeypatch):
    with running("slurm", monkeypatch) as service:
        cluster = service.cluster.replace("workers = 2", "workers = 1").replace("01:00:00", "00:00:30")
        with connect(load_config(write_inputs(tmp_path, cluster)).cluster) as client:

            def job():
                return client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result(timeout=300)

            first, began = job(), time.monotonic()
            while first in client.run(os.getenv, "SLURM_JOB_ID", on_error="ignore").values():
                assert time.monotonic() - began < 300
                time.sleep(1)
            assert job() != first
        assert not subprocess.check_output(["squeue", "--noheader", "--states=PENDING,RUNNING"])
    assert "worker-lifetime-reached" in (tmp_path / "icecal-logs" / f"icecal-{first}.err").read_text()


def test_the_demo_across_hosts_outlives_a_worker_that_is_cut_off(request, tmp_path):
    pytest.importorskip("s3fs")
    try:
        program("weed", "conda install -c conda-forge seaweedfs")
    except Unavailable as reason:
        pytest.skip(str(reason))
    if reason := across_hosts.why_not():
        pytest.skip(f"network namespaces cannot be made here: {reason}")
    command = [*across_hosts.PRIVATE, sys.executable, across_hosts.__file__, tmp_path]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen["status"] == 0, done.stderr
    assert seen["namespaces"] == 5
    assert seen["cut"]["tasks"]
    assert "posteriors" not in seen["cut"]["kinds"]
    assert seen["workers"] == ["kept"]
    assert not [path for path in (tmp_path / "inputs").iterdir() if path.suffix not in (".toml", ".html")]
    assert_same_results(tmp_path / "copy.zarr", request.getfixturevalue("local_demo"))


def test_a_study_on_s3(small_study, tmp_path, monkeypatch):
    with running("s3", monkeypatch) as service:
        import s3fs

        s3fs.S3FileSystem.clear_instance_cache()
        monkeypatch.chdir(tmp_path)
        config = write_inputs(tmp_path, "[cluster]\nworkers = 1")
        assert main(["run", config, "--store", service.store]) == 0
        assert not (tmp_path / "study.zarr").exists()
        assert_same_results(service.store, small_study)
        files = s3fs.S3FileSystem()
        contents = files.cat(files.find(service.store))
        secrets = [service.environment[name].encode() for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]
        assert contents
        assert not [path for path, content in contents.items() if any(secret in content for secret in secrets)]

        key = Store.at(service.store).names("ensembles")["ensemble"]
        files.rm_file(f"{service.store}/ensembles/{key}/values/c/0/1")
        assert main(["verify", service.store]) == 2
        run_on_threads(config, service.store, "ingest")
        assert main(["verify", service.store]) == 0

        store = f"{service.store}-2"
        with lock.writing(Store.at(store)):
            assert "one writer at a time" in refusal(config, "--store", store)
        wrong = os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"}
        assert "endpoint and credentials" in refusal(config, "--store", service.store, env=wrong)
        with one_worker(tmp_path, AWS_SECRET_ACCESS_KEY="wrong") as address:
            assert f"cannot use {store}" in refusal(config, "--store", store, "--scheduler", address)

        run_on_threads(config, service.store + "-3", "fit")
        table = dome_table(12)
        ic.ingest(dome(table), table, service.store + "-3", outputs=["volume"], overwrite=True)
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
