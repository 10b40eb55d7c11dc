"""How the processes of local workers begin. It imports nothing slow, so that a command can use it first of all."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing import resource_tracker

# Under dask's default, glibc returns every temporary array to the system, and page faults slow all work.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 128 * 2**20, "MALLOC_MMAP_THRESHOLD_": 32 * 2**20}
# Apple's Accelerate takes a limit only as it loads, and dask sets none for it.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
WORKER_ENVIRONMENT = _ALLOCATOR | dict.fromkeys(_THREAD_LIMITS, 1)
settings: dict[str, str] = {}  # for dask's configuration


def import_for_workers(modules: Sequence[str]) -> None:
    """Import these once, in a process from which every local worker is then forked, while this one goes on.

    Only on Linux, where forking is safe.
    """
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(list(modules))
    before = os.environ.copy()
    os.environ.update({name: str(value) for name, value in WORKER_ENVIRONMENT.items()})
    try:
        with children_ignore_interrupts():
            forkserver.ensure_running()
    finally:
        os.environ.clear()
        os.environ.update(before)
    settings["distributed.worker.multiprocessing-method"] = "forkserver"


@contextmanager
def children_ignore_interrupts() -> Iterator[None]:
    """Ctrl-C goes to a terminal's every process. Threads made here pass their mask on to the workers they start."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
