"""Holding BLAS to one thread while any task runs: dask already has a task on every core.

Some libraries have a limit for each thread. Others have one for the whole process, which threadpoolctl
lets only the thread that set it take back. Tasks end in any order, so a thread of its own holds that one.
With threadpoolctl's context alone, a task that outlasts the first would lose its limit and then leave the user with it.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (only the libraries that are loaded by now get a limit)
from threadpoolctl import ThreadpoolController

# Found now, before our threads begin: the search deadlocks with a thread that is importing a compiled module.
_pools = ThreadpoolController()


class _ProcessLimit:
    """In force from the first holder's coming until the last one's going."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._held = ExitStack()
        self._keeper: ThreadPoolExecutor | None = None

    def __enter__(self) -> None:
        with self._lock:
            # Our workers start with one thread, and are spared a keeper for each task.
            if not self._holders and any(pool.num_threads != 1 for pool in _pools.lib_controllers):
                self._keeper = ThreadPoolExecutor(1, "icecal-blas")
                self._keeper.submit(lambda: self._held.enter_context(_pools.limit(limits=1))).result()
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders and self._keeper:
                with self._keeper:
                    self._keeper.submit(self._held.close).result()
                self._keeper = None


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _process_limit, _pools.limit(limits=1):
        yield
