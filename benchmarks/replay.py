"""An ESTIMATE of a study's time on more workers: python benchmarks/replay.py [paper | paper-check | cells | FILE.toml]

paper        examples/marine.toml
paper-check  the same, with its check
cells        1,000 ice caps of a million cells with default settings, from the runs' files to the report

The study runs on two workers, and is recorded. Its tasks are then scheduled again on paper, with their dependencies
and processor times. Results that move between machines, and all that a task reads or writes in files, cost 1 GB/s.
The client and the scheduler are one serial resource, and each of the client's threads waits for what it really did.
What each further worker would first have to import or read is not counted. With --one it is also run on one worker.
"""

import argparse
import heapq
import itertools
import os
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

from caps import ice_caps, labelled, truth_of, write_runs
from common import ROOT, example_text, scratch, show
from recording import record

import icecal_dist as ic
import icecal_dist.reporting.page  # imports are no part of the study
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.parallel.launch.processes import import_for_workers
from icecal_dist.workflow.connection import connect

WORKERS = (1, 2, 4, 16, 100)
BYTES_A_SECOND = 1e9
CELLS = """
ensemble = { runs = "runs.zarr", table = "design.csv" }
observations = [{ source = "observed.nc" }]
"""


class Replay:
    """A simulation by events. A task takes the free worker that holds most of what it needs."""

    def __init__(self, recording, workers):
        self.now = 0.0
        self.events = []
        self.order = itertools.count()
        self.client_free = 0.0
        self.each_task = recording.overhead / len(recording.tasks)
        self.ran = set(recording.tasks)
        self.happened = set()
        self.waiting = defaultdict(list)
        self.ready = []
        self.free = set(range(workers))
        self.holders = defaultdict(set)
        self.follow(recording.thread)
        while self.events:
            self.now, _, then = heapq.heappop(self.events)
            then()
        assert id(recording.thread) in self.happened, "the replay stalled"

    def after(self, seconds, then):
        heapq.heappush(self.events, (self.now + seconds, next(self.order), then))

    def on_client(self, seconds, then):
        self.client_free = max(self.client_free, self.now) + seconds
        self.after(self.client_free - self.now, then)

    def once(self, tokens, then):
        missing = next((token for token in tokens if token not in self.happened), None)
        if missing is None:
            then()
        else:
            self.waiting[missing].append(partial(self.once, tokens, then))

    def signal(self, token):
        self.happened.add(token)
        for then in self.waiting.pop(token, ()):
            self.after(0, then)

    def follow(self, thread, position=0):
        if position == len(thread):
            return
        kind, subject = thread[position]
        go_on = partial(self.follow, thread, position + 1)
        if kind == "work":
            return self.on_client(subject, go_on)
        if kind == "await":
            return self.once([subject], go_on)
        if kind == "gather":
            seconds = sum(task.size for task in subject) / BYTES_A_SECOND
            return self.once([task for task in subject if task in self.ran], partial(self.after, seconds, go_on))
        if kind == "submit":
            for task in filter(self.ran.__contains__, subject):
                queue = partial(self.on_client, self.each_task, partial(self.queue, next(self.order), task))
                self.once([other for other in task.needs if other in self.ran], queue)
        elif kind == "start":
            self.follow(subject)
        else:
            self.signal(subject)
        go_on()

    def queue(self, priority, task):
        heapq.heappush(self.ready, (priority, task))
        self.assign()

    def assign(self):
        while self.ready and self.free:
            _, task = heapq.heappop(self.ready)
            moved, worker = min((self.missing_bytes(task, worker), worker) for worker in self.free)
            self.free.remove(worker)
            for held in (task, *task.needs):
                self.holders[held].add(worker)
            self.after(task.seconds + (moved + task.file_bytes) / BYTES_A_SECOND, partial(self.end, task, worker))

    def missing_bytes(self, task, worker):
        return sum(other.size for other in task.needs if worker not in self.holders[other])

    def end(self, task, worker):
        self.free.add(worker)
        self.signal(task)
        self.assign()


def write_study(case, folder, side):
    path = folder / "study.toml"
    if case == "cells":
        if not path.exists():
            with connect(ClusterSettings(workers=2)):
                write_runs(folder / "runs.zarr", 1000, side, 4).to_csv(folder / "design.csv", index=False)
            labelled(ice_caps([truth_of(4)], side)[0]).to_netcdf(folder / "observed.nc")
        path.write_text(CELLS)
    elif case.startswith("paper"):
        path.write_text(example_text(ROOT, "marine") + "\n[check]\n" * case.endswith("check"))
    else:
        return Path(case)
    return path


def run(path, workers, memory, how):
    """`how` is given the client and the study."""
    with scratch() as folder, connect(ClusterSettings(workers=workers, memory=memory)) as client:
        return how(client, partial(ic.run, path, store=str(folder / "study.zarr")))


def timed(client, study):
    started = time.perf_counter()
    study()
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", nargs="?", default="paper")
    parser.add_argument("--one", action="store_true", help="also measure it on one worker")
    parser.add_argument("--side", type=int, default=1000, help="of the ice caps' grid")
    parser.add_argument("--memory", default="2GB", help="of each worker")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to keep the inputs, for another time")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ic.PosteriorWarning)
    warnings.filterwarnings("error", "Sending large graph")
    import_for_workers(["icecal_dist.workflow.worker_imports"])
    with scratch(options.keep) as folder:
        path = write_study(options.case, folder, options.side)
        recording = run(path, 2, options.memory, record)
        measured = {2: recording.wall} | ({1: run(path, 1, options.memory, timed)} if options.one else {})

    work = recording.client_seconds + recording.worker_seconds
    longest = max(task.seconds for task in recording.tasks)
    print(f"{len(recording.tasks)} tasks of {recording.worker_seconds:.0f} s in all, the longest {longest:.1f} s")
    print(f"The client and scheduler took {recording.client_seconds:.1f} s: {recording.client_seconds / work:.1%}")
    estimates = {workers: Replay(recording, workers).now for workers in WORKERS}
    rows = []
    for workers, seconds in estimates.items():
        row = {"workers": workers, "estimate (s)": seconds, "times one worker": estimates[1] / seconds}
        if workers in measured:  # here the client has no core of its own
            row |= {"on this machine (s)": max(seconds, work / os.cpu_count()), "measured (s)": measured[workers]}
        rows.append(row)
    show(rows, 3)


if __name__ == "__main__":
    main()
