"""What one run of a study did: the workers' tasks, and the steps of each of the client's threads."""

import threading
import time
from collections import defaultdict, deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

import distributed
import psutil

from icecal_dist.parallel import cluster
from icecal_dist.study import cache, health
from icecal_dist.workflow import steps


@dataclass(eq=False)
class Task:
    key: object
    needs: list = field(default_factory=list)  # other tasks, and data that the client sent
    size: int = 0  # of its result, in bytes
    seconds: float = 0.0  # of processor time
    file_bytes: int = 0  # read and written


@dataclass
class Recording:
    """A thread is a list of steps: ("work", seconds), ("submit", tasks), ("gather", tasks), ("start", thread),
    ("signal", token) and ("await", token)."""

    thread: list
    tasks: list
    overhead: float  # the client's and scheduler's processor time outside those threads
    client_seconds: float
    worker_seconds: float
    wall: float


class Stopwatch(distributed.WorkerPlugin):
    """Each task's processor time and file traffic, on a worker of one thread."""

    name = "stopwatch"

    def setup(self, worker):
        self.process = psutil.Process()
        self.costs = []
        self.started = {}

    def transition(self, key, start, finish, **_):
        if "executing" not in (start, finish):
            return
        files = self.process.io_counters()
        now = time.process_time(), files.read_chars + files.write_chars
        if finish == "executing":
            self.started[key] = now
        else:
            before = self.started.pop(key)
            self.costs.append((key, now[0] - before[0], now[1] - before[1]))


class Recorder(distributed.SchedulerPlugin):
    def __init__(self, scheduler):
        self.scheduler = scheduler
        self.tasks = []
        self.latest = {}  # by key: dask may compute one again after dropping it
        self.graphs = defaultdict(deque)  # by their outputs: the lists that the scheduler fills with their tasks
        self.here = threading.local()
        self.holders = {}  # by result: the token of the thread that last had the right to write it

    def update_graph(self, *_, keys, **__):
        self.graph = self.graphs[frozenset(keys)].popleft()

    def transition(self, key, start, finish, *_, **__):
        if (start, finish) == ("released", "waiting"):
            self.latest[key] = Task(key)
            self.graph.append(self.latest[key])
        elif (start, finish) == ("processing", "memory"):
            state = self.scheduler.tasks[key]
            task = self.latest[key]
            task.size = state.get_nbytes()
            for other in state.dependencies:
                task.needs.append(self.latest.setdefault(other.key, Task(other.key, size=other.get_nbytes())))
            self.tasks.append(task)

    @contextmanager
    def following(self, thread):
        self.here.thread = thread
        self.here.clock = time.thread_time()
        try:
            yield
        finally:
            self.log("signal", id(thread))

    def log(self, kind, subject):
        if (thread := getattr(self.here, "thread", None)) is not None:
            now = time.thread_time()
            thread += [("work", now - self.here.clock), (kind, subject)]
            self.here.clock = now

    def patches(self):
        """Of every place where one of the client's threads starts something, or waits for it."""
        recorder = self
        send = distributed.Client._send_to_scheduler
        gather = distributed.Client.gather
        result = distributed.Future.result
        stage = cache.stage
        damage = health.damage

        def sending(client, message):
            if message["op"] == "update-graph":
                tasks = []
                self.graphs[frozenset(message["keys"])].append(tasks)
                self.log("submit", tasks)
            return send(client, message)

        def gathered(futures, value):
            keys = [future.key for future in distributed.client.futures_of(futures)]
            self.log("gather", [self.latest[key] for key in keys if key in self.latest])
            return value

        class Awaited(Future):
            def set_result(self, value):
                recorder.log("signal", self)
                super().set_result(value)

            def result(self, timeout=None):
                value = super().result(timeout)
                recorder.log("await", self)
                return value

        class Pool(ThreadPoolExecutor):
            def submit(self, function, *arguments):
                thread = []
                recorder.log("start", thread)

                def followed():
                    with recorder.following(thread):
                        return function(*arguments)

                future = super().submit(followed)
                value = future.result
                future.result = lambda: (value(), recorder.log("await", id(thread)))[0]
                return future

        @contextmanager
        def staging(store, kind, key):
            with stage(store, kind, key):
                if (kind, key) in self.holders:
                    self.log("await", self.holders[kind, key])
                yield
                token = self.holders[kind, key] = object()
                self.log("signal", token)

        def finding_kept(store, kind, key):
            if (kind, key) in self.holders:
                self.log("await", self.holders[kind, key])
            return damage(store, kind, key)

        return [
            patch.object(health, "damage", finding_kept),
            patch.object(distributed.Client, "_send_to_scheduler", sending),
            patch.object(distributed.Client, "gather", lambda c, some, **o: gathered(some, gather(c, some, **o))),
            patch.object(distributed.Future, "result", lambda one, **o: gathered(one, result(one, **o))),
            patch.object(cluster, "ThreadPoolExecutor", Pool),
            patch.object(steps, "Future", Awaited),
            patch.object(cache, "stage", staging),
        ]


def threads_of(thread):
    yield thread
    for kind, subject in thread:
        if kind == "start":
            yield from threads_of(subject)


def record(client, study):
    """Call `study`, on a local cluster whose scheduler is in this process."""
    client.register_plugin(Stopwatch())
    recorder = Recorder(client.cluster.scheduler)
    client.cluster.scheduler.add_plugin(recorder)
    thread = []

    def clocks():
        return time.process_time(), sum(client.run(time.process_time).values()), time.perf_counter()

    before = clocks()
    with ExitStack() as stack:
        for one in [*recorder.patches(), recorder.following(thread)]:
            stack.enter_context(one)
        study()
    client_seconds, worker_seconds, wall = (now - then for now, then in zip(clocks(), before, strict=True))

    costs = defaultdict(deque)
    for own in client.run(lambda dask_worker: dask_worker.plugins["stopwatch"].costs).values():
        for key, *cost in own:
            costs[key].append(cost)
    for task in recorder.tasks:
        task.seconds, task.file_bytes = costs[task.key].popleft()
    between_tasks = (worker_seconds - sum(task.seconds for task in recorder.tasks)) / len(recorder.tasks)
    for task in recorder.tasks:
        task.seconds += between_tasks
    followed = sum(seconds for one in threads_of(thread) for kind, seconds in one if kind == "work")
    return Recording(thread, recorder.tasks, client_seconds - followed, client_seconds, worker_seconds, wall)
