"""Replacing a queue's jobs as they near their walltime, or end for any other reason.

Workers retire before the queue kills them, and a job's successor is submitted earlier still. So what a worker
holds can move to another, and its going is not counted against the task that it was running.
"""

import asyncio
import itertools
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta

from ...errors import note

_MARGIN_SHARE = 1 / 6  # of the walltime, for each of: a successor's wait, the workers' retiring in turn, a slow start
_MAX_MARGIN_SECONDS = 300
_POLL_SECONDS = 1.0
_MAX_JOBS_FOR_A_TASK = 3
_job_numbers = itertools.count()


@dataclass(frozen=True)
class Lifetime:
    """The moments in a job's life, in seconds from its workers' start."""

    walltime: int  # 0 is no limit

    @property
    def margin(self) -> float:
        return min(_MARGIN_SHARE * self.walltime, _MAX_MARGIN_SECONDS)

    @property
    def successor_due(self) -> float:
        return self.walltime - 3 * self.margin if self.walltime else float("inf")

    def worker_arguments(self) -> list[str]:
        """Each worker retires at a random moment, one to two margins before the end."""
        middle = self.walltime - 1.5 * self.margin
        return ["--lifetime", f"{middle:.1f}s", "--lifetime-stagger", f"{self.margin / 2:.1f}s"]


async def submit(cluster: Any, jobs: int) -> None:
    """Add jobs to a dask-jobqueue cluster. Its own `scale` would only log a refusal."""
    for _ in range(jobs):
        cluster.worker_spec[f"icecal-{next(_job_numbers)}"] = cluster.new_spec  # dask would use a name again
    try:
        await cluster
    except BaseException:
        for name, job in list(cluster.workers.items()):
            if job.job_id is None:
                job.status = distributed.Status.failed  # or the cluster cannot close
                del cluster.workers[name], cluster.worker_spec[name]
        raise


def reason_of(refusal: Exception) -> str:
    """What the queue's command printed."""
    return " ".join(str(refusal).rpartition("stderr:")[2].split())


class Renewal:
    """Gives each job whose workers have arrived one successor. A job that never works has none."""

    def __init__(self, cluster: Any, lifetime: Lifetime) -> None:
        self._cluster = cluster
        self._lifetime = lifetime
        self._grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))  # for a restart
        self._first_seen: dict[str, float] = {}
        self._last_seen: dict[str, float] = {}
        self._succeeded: set[str] = set()
        self._jobs_of_long_task: dict[Any, set[str]] = defaultdict(set)

    async def run(self) -> None:
        """On the cluster's event loop, for as long as the cluster runs."""
        while self._cluster.status == distributed.Status.running:
            self._observe()
            if any(len(jobs) >= _MAX_JOBS_FOR_A_TASK for jobs in self._jobs_of_long_task.values()):
                note(
                    "A task takes longer than a job's walltime, so jobs are no longer replaced when they end. Raise "
                    "`walltime` in [cluster]."
                )
                return
            try:
                await self._replace()
            except (RuntimeError, ValueError, OSError) as refusal:
                note(
                    f"The queue refused a job to replace one that is ending ({reason_of(refusal)}). It will be "
                    "submitted again."
                )
                await asyncio.sleep(max(self._grace, self._lifetime.margin / 4))
            await asyncio.sleep(_POLL_SECONDS)

    def _observe(self) -> None:
        now = time.monotonic()
        specs = self._cluster.worker_spec.items()
        job_of = {job + suffix: job for job, spec in specs for suffix in spec.get("group", [""])}
        for worker in self._cluster.scheduler.workers.values():
            if job := job_of.get(worker.name):
                self._first_seen.setdefault(job, now)
                self._last_seen[job] = now
                for task, seconds in worker.executing.items():
                    if seconds > self._lifetime.successor_due / 2:
                        self._jobs_of_long_task[task.key].add(job)

    async def _replace(self) -> None:
        now = time.monotonic()
        ended = {job for job, seen in self._last_seen.items() if now - seen > self._grace}
        ageing = {job for job, seen in self._first_seen.items() if now - seen > self._lifetime.successor_due}
        for job in ended:
            self._cluster.worker_spec.pop(job, None)  # or dask would submit it again; it is cancelled instead
        for job in sorted((ended | ageing) - self._succeeded):
            await submit(self._cluster, 1)
            self._succeeded.add(job)
