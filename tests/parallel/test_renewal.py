"""Replacing jobs, on a stub queue whose workers are started here."""

import os
import time
from contextlib import ExitStack

import dask
import distributed
import pytest

import icecal_dist as ic
from icecal_dist.parallel.launch import renewal
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.parallel.launch.queues import queued
from icecal_dist.parallel.launch.renewal import Lifetime


class Queue:
    """A PBS that lists the names of the jobs it is sent, and refuses them while it is `closed`."""

    def __init__(self, folder):
        self.folder, self.closed = folder, folder / "closed"
        submit = f'cd "{folder}"; test -e closed && exit 1; grep -o "name icecal-[0-9]*" "$1" >> jobs; wc -l < jobs'
        for name, text in {"qsub": submit, "qdel": "true"}.items():
            (folder / name).write_text(f"#!/bin/sh\n{text}\n")
            (folder / name).chmod(0o755)

    @property
    def jobs(self):
        return (self.folder / "jobs").read_text().split()[1::2]


@pytest.fixture
def queue(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(renewal, "_POLL_SECONDS", 0.02)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "0.2s"}):
        yield Queue(tmp_path)


def cluster_on(queue, **keys):
    return queued(ClusterSettings(kind="pbs", memory="2GB", host="127.0.0.1", **keys).relative_to(queue.folder))


def start_worker(client, name, stack):
    """Returns the call that stops it."""

    async def start():
        private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": client.security}
        return await distributed.Worker(client.scheduler.address, name=name, nthreads=1, **private)

    worker = client.sync(start)
    return stack.callback(lambda: client.sync(worker.close, executor_wait=False))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(("workers", "suffix"), [(1, ""), (2, "-1")])
def test_a_job_whose_workers_have_left_is_replaced_once(workers, suffix, queue):
    with cluster_on(queue, workers=workers, workers_per_job=workers) as client, ExitStack() as stack:
        stop = start_worker(client, queue.jobs[0] + suffix, stack)
        time.sleep(0.4)
        assert len(queue.jobs) == 1
        stop()
        wait_until(lambda: len(queue.jobs) == 2)
        time.sleep(0.4)
        assert len(set(queue.jobs)) == len(queue.jobs) == 2


def test_a_successor_comes_before_the_end_and_is_asked_for_again_if_refused(queue, recwarn):
    with cluster_on(queue, walltime="00:00:01") as client, ExitStack() as stack:
        queue.closed.touch()
        start_worker(client, queue.jobs[0], stack)
        wait_until(lambda: any("refused a job to replace" in str(warning.message) for warning in recwarn))
        queue.closed.unlink()
        wait_until(lambda: len(queue.jobs) == 2)
        assert client.nthreads()


def test_a_task_that_no_job_can_finish_ends_the_replacing(queue, recwarn, monkeypatch):
    monkeypatch.setattr(renewal, "_MAX_JOBS_FOR_A_TASK", 1)
    with cluster_on(queue, walltime="00:00:01") as client, ExitStack() as stack:
        start_worker(client, queue.jobs[0], stack)
        released = distributed.Event()
        task = client.submit(released.wait)
        wait_until(lambda: any(w.category is ic.InputWarning and "`walltime`" in str(w.message) for w in recwarn))
        released.set()
        task.result()


@pytest.mark.parametrize("walltime", [60, 4 * 3600])
def test_workers_retire_after_the_successor_is_due_and_before_the_walltime(walltime):
    lifetime = Lifetime(walltime)
    middle, stagger = map(dask.utils.parse_timedelta, lifetime.worker_arguments()[1::2])
    assert walltime / 2 <= lifetime.successor_due < middle - stagger < middle + stagger < walltime
