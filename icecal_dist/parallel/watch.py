"""Ending a stage with a message when its cluster has gone, where dask would wait for ever."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import distributed
from distributed.comm import CommClosedError

from ..errors import InputError
from .cluster import current_client
from .parcels import WAIT_KEY, patience

T = TypeVar("T")
_ATTEMPTS = 4  # as many workers as dask lets one task outlive
_NO_WORKERS = "icecal-no-workers"  # the reason for which the watcher cancels
_FINAL = (_NO_WORKERS, "scheduler-connection-lost")
_GO_ON = "Finished steps and checkpoints are kept: run it again to go on."


def despite_lost_workers(work: Callable[[], T]) -> T:
    """dask repeats a lost worker's tasks, but cancels those that need data which was sent straight to that worker.

    The work is then done again, from its checkpoints.
    """
    for _ in range(_ATTEMPTS - 1):
        try:
            return work()
        except (CancelledError, CommClosedError) as error:
            client = current_client()
            if client is None or client.status != "running" or getattr(error, "reason", "") in _FINAL:
                raise
    return work()


@contextmanager
def watching_workers() -> Iterator[None]:
    client = current_client()
    if client is None:
        yield
        return
    wait = patience()
    ended = threading.Event()
    arguments = (client, set(client.futures.copy()), wait, ended)
    threading.Thread(target=_watch, args=arguments, name="icecal-watch", daemon=True).start()
    try:
        yield
    except distributed.KilledWorker as error:
        raise InputError(
            f"{error.allowed_failures + 1} workers in turn died during one task, the last at "
            f"{error.last_worker.address}. Give them more memory or a longer walltime. {_GO_ON}"
        ) from None
    except (InputError, OSError):
        raise
    except Exception as error:
        if client.status != "running" or "scheduler-connection-lost" in str(error):
            raise InputError(f"The connection to the dask scheduler was lost. Start it again. {_GO_ON}") from None
        if isinstance(error, CancelledError) and not client.nthreads():
            raise InputError(
                f"The cluster has had no workers for {wait:g} s. Start some, or wait longer: `wait` in [cluster], "
                f"or '{WAIT_KEY}' in dask's configuration. {_GO_ON}"
            ) from None
        raise
    finally:
        ended.set()


def _watch(client: distributed.Client, earlier: set[Any], wait: float, ended: threading.Event) -> None:
    """Cancel the stage's futures once the wait is over. The `earlier` ones are the user's own."""
    seen = time.monotonic()
    while not ended.wait(min(wait / 4, 5)):
        with suppress(Exception):  # a lost scheduler fails the futures by itself
            if client.nthreads():
                seen = time.monotonic()
            elif time.monotonic() - seen >= wait:
                keys = client.run_on_scheduler(_last_tasks, list(set(client.futures.copy()) - earlier))
                if not ended.is_set():
                    client.cancel([distributed.Future(key, client) for key in keys], reason=_NO_WORKERS)


def _last_tasks(keys: list[Any], dask_scheduler: distributed.Scheduler) -> list[Any]:
    """Those that no task depends on. Cancelling any other can make the scheduler drop the client."""
    return [key for key in keys if key in dask_scheduler.tasks and not dask_scheduler.tasks[key].dependents]
