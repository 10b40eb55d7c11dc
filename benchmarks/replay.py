"""An ESTIMATE of a whole study's time on more workers: python benchmarks/replay.py [study.toml]

The study, by default the paper's, runs once on two workers. Its tasks, their dependencies and their processor
times are recorded, and then scheduled again on paper. Moving data between workers is taken to be free.

The client is one serial resource. Before it submits a graph it spends the processor time that it and the
scheduler did since the last, after waiting for every task that had ended by then. That is more than it needs
to wait for, when stages run side by side.
"""

import heapq
import sys
import time
from collections import defaultdict
from dataclasses import dataclass

import distributed
from common import ROOT, scratch, show

from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.connection import connect
from icecal_dist.workflow.steps import report_on, run_steps

WORKERS = (1, 2, 4, 16, 100)


@dataclass
class Graph:
    """One submission."""

    client_seconds: float  # since the last
    tasks_ended: int  # before it was submitted


@dataclass
class Task:
    key: str
    graph: int
    dependencies: list[int]  # positions among the tasks, which are in the order of their ends


class Recorder(distributed.SchedulerPlugin):
    def __init__(self, scheduler):
        self.scheduler = scheduler
        self.graphs = []
        self.tasks = []
        self._clock = time.process_time()
        self._graph_of = {}
        self._position_of = {}

    def update_graph(self, *_, **__):
        now = time.process_time()
        self.graphs.append(Graph(now - self._clock, len(self.tasks)))
        self._clock = now

    def transition(self, key, start, finish, *_, **__):
        if (start, finish) == ("released", "waiting"):
            self._graph_of[key] = len(self.graphs) - 1
        elif (start, finish) == ("processing", "memory"):
            needed = [self._position_of.get(task.key) for task in self.scheduler.tasks[key].dependencies]
            self._position_of[key] = len(self.tasks)
            self.tasks.append(Task(str(key), self._graph_of[key], [one for one in needed if one is not None]))


class Stopwatch(distributed.WorkerPlugin):
    """Each task's processor time, on a worker of one thread."""

    name = "stopwatch"

    def setup(self, worker):
        self.worker = worker
        self.seconds = []
        self.started = {}

    def transition(self, key, start, finish, **_):
        if finish == "executing":
            self.started[key] = time.process_time()
        elif start == "executing":
            self.seconds.append((str(key), time.process_time() - self.started.pop(key)))


def record(path):
    """The graphs, the tasks, each task's seconds, and the wall time."""
    with scratch() as folder, connect(ClusterSettings(workers=2)) as client:
        config = load_config(path, str(folder / "study.zarr"))
        client.register_plugin(Stopwatch())
        recorder = Recorder(client.cluster.scheduler)
        client.cluster.scheduler.add_plugin(recorder)
        started = time.perf_counter()
        report_on(config, run_steps(config, None, False, print), folder / "report.html")
        wall = time.perf_counter() - started
        recorder.update_graph()  # what the client did after its last graph
        found = client.run(lambda dask_worker: dask_worker.plugins["stopwatch"].seconds)
    times = defaultdict(list)
    for key, seconds in (pair for pairs in found.values() for pair in pairs):
        times[key].append(seconds)
    seconds = [sum(times[task.key]) / len(times[task.key]) for task in recorder.tasks]
    return recorder.graphs, recorder.tasks, seconds, wall


def replay(graphs, tasks, seconds, workers):
    """When the client ends, if each task takes the first free worker once it is ready."""
    members = defaultdict(list)
    for position, task in enumerate(tasks):
        members[task.graph].append(position)
    free = [0.0] * workers
    ends = {}
    now = 0.0
    waited = 0
    for number, graph in enumerate(graphs):
        now = max([now, *(ends[position] for position in range(waited, graph.tasks_ended))]) + graph.client_seconds
        waited = graph.tasks_ended
        for position in members[number]:
            ready = max([now, *(ends.get(other, now) for other in tasks[position].dependencies)])
            ends[position] = max(ready, heapq.heappop(free)) + seconds[position]
            heapq.heappush(free, ends[position])
    return now


if __name__ == "__main__":
    graphs, tasks, seconds, wall = record(sys.argv[1] if sys.argv[1:] else ROOT / "examples" / "marine.toml")
    serial = sum(graph.client_seconds for graph in graphs)
    print(f"{len(tasks)} tasks of {sum(seconds):.0f} s in all, the longest {max(seconds):.1f} s")
    print(f"The client and scheduler took {serial:.0f} s. On two workers the study took {wall:.0f} s by the clock")
    estimates = {workers: replay(graphs, tasks, seconds, workers) for workers in WORKERS}
    show([{"workers": k, "estimate (s)": t, "times one worker": estimates[1] / t} for k, t in estimates.items()], 3)
