import os
import shlex
import sys
import time
from contextlib import contextmanager
from unittest import mock

import dask
import dask_jobqueue  # noqa: F401  (its defaults would go with a test's own configuration, if loaded within it)
import distributed
import pytest
from conftest import ROOT, SMALL
from distributed.utils import open_port
from faults import write_inputs

import icecal_dist as ic
from deploy.loopback.service import free_ports
from icecal_dist.cli.arguments import main
from icecal_dist.parallel import cluster as tasks
from icecal_dist.parallel.launch.clients import local
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.parallel.launch.queues import queued
from icecal_dist.storage.store import Store
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.connection import _visit, connect

QUEUE = '[cluster]\nkind = "pbs"\nmemory = "2GB"\nhost = "127.0.0.1"\n'


@contextmanager
def scheduler(workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": "CRITICAL"}
    with distributed.LocalCluster(n_workers=workers, processes=False, protocol="tcp", **options) as cluster:
        yield cluster.scheduler_address


def refusal(folder, capsys, cluster):
    assert main(["run", write_inputs(folder, cluster)]) == 2
    assert not (folder / "study.zarr").exists()
    printed = capsys.readouterr().err
    assert "Traceback" not in printed
    return printed


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ("[cluster]\nworker = 2", "Did you mean 'workers'?"),
        ("[cluster]\nmemory = 4", "with its unit"),
        ("[cluster]\nqueue = 'main'", "`queue` is for a queue"),
        ("[cluster]\nkind = 'slurm'\nhost = '127.0.0.1'", "needs `memory`"),
        ("[cluster]\nkind = 'slurm'\nmemory = '2GB'", "`interface` and `host`"),
        (f"{QUEUE}walltime = '4h'", "cluster.walltime"),
        (QUEUE, "`qsub` is not on the PATH"),
        ("[cluster]\nkind = 'kubernetes'", "inside a DaskJob"),
        ("[cluster]\nscheduler = 'tls://{closed}'", "needs certificates"),
        ("[cluster]\nscheduler = 'tcp://{closed}'\ntls = {ca_file = 'a', cert = 'b'}", "is not encrypted"),
        ("[cluster]\nscheduler = '{closed}'\ntls = {ca_file = 'ca.pem', cert = 'b'}", "{folder}/ca.pem: no such file"),
        ("[cluster]\nscheduler = '{closed}'\ntls = {ca_file = 'design.csv', cert = 'design.csv'}", "must be PEM"),
        ("[cluster]\nscheduler = '{closed}'", "Cannot reach a dask scheduler"),
    ],
)
def test_mistakes_in_the_cluster_section_are_named(cluster, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    cluster = cluster.replace("{closed}", f"127.0.0.1:{free_ports(1)[0]}")
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        assert message.format(folder=tmp_path) in refusal(tmp_path, capsys, cluster)


def test_with_no_workers_the_command_ends_after_its_wait(tmp_path, capsys):
    with scheduler(workers=0) as address:
        printed = refusal(tmp_path, capsys, f"[cluster]\nscheduler = '{address}'\nwait = 0.5")
    assert f"No worker reached the scheduler at {address} within 0.5 s" in printed


def test_with_no_workers_a_call_ends_and_leaves_the_users_futures_alone(runs, table, store):
    study = ic.ingest(runs, table, store)
    with scheduler(workers=0) as address, distributed.Client(address) as client, dask.config.set({"icecal.wait": 0.4}):
        own = client.submit(abs, -1)
        with pytest.raises(ic.InputError, match=r"no workers for 0\.4 s"):
            ic.fit(study, "paper", **SMALL)
        assert own.status == "pending"
    assert not study.emulators


def test_a_kubernetes_job_joins_the_scheduler_that_the_operator_names(tmp_path, monkeypatch):
    with scheduler(workers=1) as address:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", address)
        with connect(ClusterSettings(kind="kubernetes"), str(tmp_path / "study.zarr")) as client:
            assert client.scheduler.address == address


@pytest.mark.parametrize("misses", [2, 1000])
def test_a_worker_that_does_not_yet_see_the_study_looks_again(misses, store, monkeypatch):
    """As on NFS, which recalls that a file was absent."""
    answers = iter([None] * misses + [b"{}"])
    monkeypatch.setattr(Store, "get", lambda *_: next(answers))
    problem = _visit(Store.at(store), None, seconds=60 if misses == 2 else 0.1)
    assert problem == (None if misses == 2 else "it does not see the files that this machine sees there")


def test_pbs_is_sent_the_job_that_was_asked_for_and_its_refusal_is_passed_on(tmp_path, capsys, monkeypatch):
    """PBS itself is not run: this qsub keeps the script and refuses it."""
    qsub = tmp_path / "qsub"
    qsub.write_text(f'#!/bin/sh\ncp "$1" "{tmp_path}/job.sh"\necho "qsub: Unknown queue" >&2\nexit 1\n')
    qsub.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    more = "workers = 4\nworkers_per_job = 4\nqueue = 'long'\ndirectives = ['-m a']\nprologue = ['module load python']"
    assert "The queue refused the job (qsub: Unknown queue)" in refusal(tmp_path, capsys, QUEUE + more)
    lines = (tmp_path / "job.sh").read_text().splitlines()
    expected = ["-q long", "-l select=1:ncpus=4:mem=7630MB", "-l walltime=04:00:00", "-m a"]
    assert {"module load python", *(f"#PBS {line}" for line in expected)} <= set(lines)
    assert any("'VECLIB_MAXIMUM_THREADS': 1" in line for line in lines)
    (command,) = (line for line in lines if line.startswith(sys.executable))
    assert all(part in command for part in (" tls://127.0.0.1:", "--nthreads 1", "--nworkers 4", "--tls-key"))


def job_script(folder, monkeypatch, kind, **keys):
    """The script's lines and its worker's arguments. The stub queue runs it with a stub worker, then refuses it."""
    stubs = {
        "sbatch" if kind == "slurm" else "qsub": 'cp "$1" job.sh; bash job.sh; exit 1',
        "python": 'printf "%s\\n" "$@" > arguments; for word; do test -f "$word" && echo "$word"; done > found',
    }
    (tools := folder.parent / "tools").mkdir()
    folder.mkdir(exist_ok=True)
    for name, text in stubs.items():
        path = (folder if name == "python" else tools) / name
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tools)
    settings = ClusterSettings(kind=kind, memory="2GB", host="127.0.0.1", python=str(folder / "python"), **keys)
    with pytest.raises(ic.InputError, match="The queue refused"), queued(settings.relative_to(folder)):
        pass
    lines, arguments, found = ((tools / name).read_text().splitlines() for name in ("job.sh", "arguments", "found"))
    assert found == [arguments[arguments.index(f"--tls-{part}") + 1] for part in ("ca-file", "cert", "key")]
    assert not list(folder.parent.rglob("b"))
    return lines, arguments


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.parametrize("name", ["My Study", "Bob's study", "a$(touch b)", '$HOME "5%j" #1'])
def test_a_folders_name_stays_text_in_the_job_script(kind, name, tmp_path, monkeypatch):
    lines, arguments = job_script(tmp_path / name, monkeypatch, kind, account="ice group")
    logs = tmp_path / name / "icecal-logs"
    header = [shlex.split(line)[1:] for line in lines if line.startswith(("#SBATCH", "#PBS"))]
    output = f"{str(logs).replace('%', '%%')}/icecal-%J.out" if kind == "slurm" else f"{logs}/"
    assert ["-o", output] in header
    assert ["-e", output.replace(".out", ".err")] in header
    assert ["-A", "ice group"] in header
    assert arguments[-1].startswith(f"{logs}/")
    assert not list(logs.iterdir())


def test_a_users_certificate_that_holds_its_key_reaches_the_workers(tmp_path, monkeypatch):
    made = distributed.Security.temporary()
    (folder := tmp_path / "Bob's study").mkdir()
    (folder / "my.pem").write_text(made.tls_worker_key + made.tls_worker_cert)
    _, arguments = job_script(folder, monkeypatch, "slurm", tls={"ca_file": "my.pem", "cert": "my.pem"})
    assert arguments[-2:] == ["--tls-key", str(folder / "my.pem")]


def test_a_line_break_is_kept_out_of_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda name: name)
    settings = ClusterSettings(kind="pbs", memory="2GB", host="127.0.0.1").relative_to(tmp_path / "two\nlines")
    with pytest.raises(ic.InputError, match=r"line break.*`logs`"), queued(settings):
        pass


def test_a_sites_configuration_comes_before_the_studys(tmp_path, monkeypatch):
    site = {
        "jobqueue.slurm.job-extra-directives": ["--qos=site"],
        "jobqueue.slurm.job-script-prologue": ["SCRATCH=/fast"],
        "jobqueue.slurm.walltime": "01:00:00",
        "jobqueue.slurm.worker-extra-args": ["--local-directory", "$SCRATCH"],
        "jobqueue.slurm.scheduler-options": {"port": (port := open_port("127.0.0.1")), "interface": "lo"},
    }
    own = {"directives": ["--qos=own"], "prologue": ["SCRATCH=$SCRATCH/own"]}
    with dask.config.set(site):
        lines, arguments = job_script(tmp_path / "study", monkeypatch, "slurm", **own)
    assert [line for line in lines if "--qos" in line] == ["#SBATCH --qos=site", "#SBATCH --qos=own"]
    assert arguments[arguments.index("--local-directory") + 1] == "/fast/own"
    assert "--dashboard-address" in arguments
    assert f"tls://127.0.0.1:{port}" in arguments
    assert "#SBATCH -t 01:00:00" in lines


@pytest.mark.parametrize(("kind", "line"), [("pbs", "#PBS -l walltime=26:30:00"), ("slurm", "#SBATCH -t 1-02:30:00")])
def test_days_of_walltime_are_written_as_the_queue_reads_them(kind, line, tmp_path, monkeypatch):
    assert line in job_script(tmp_path / "study", monkeypatch, kind, walltime="1-02:30:00")[0]


@pytest.mark.parametrize("workers", [1, 3])
def test_local_workers_share_all_the_memory_and_limit_accelerate(workers):
    with (
        mock.patch("distributed.LocalCluster") as cluster,
        mock.patch("distributed.Client"),
        local(ClusterSettings(workers=workers)),
    ):
        assert cluster.call_args.kwargs["memory_limit"] == distributed.system.MEMORY_LIMIT // workers
        assert dask.config.get("distributed.nanny.pre-spawn-environ")["VECLIB_MAXIMUM_THREADS"] == 1


def test_every_key_is_documented_and_every_example_is_valid(tmp_path):
    page = (ROOT / "docs" / "clusters.md").read_text()
    assert [key for key in ClusterSettings.model_fields if f"| `{key}` |" not in page] == []
    examples = [block.split("```")[0] for block in page.split("```toml\n")[1:] if block.startswith("[cluster]")]
    assert {load_config(write_inputs(tmp_path, text)).cluster.kind for text in examples} >= {"slurm", "kubernetes"}


def test_each_worker_keeps_its_copy_of_a_shared_value_between_rounds():
    often = {"distributed.scheduler.active-memory-manager.interval": "20ms"}
    with dask.config.set(often), connect(ClusterSettings(workers=2)) as client:
        shared = tasks.share([1, 2, 3])
        assert client.gather([client.submit(sum, shared, workers=[one], pure=False) for one in client.nthreads()])
        time.sleep(0.3)
        assert len(client.who_has([shared])[shared.key]) == 2
