"""Ending a stage with a message when its cluster has gone, where dask would wait for ever."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

import dask
import distributed

from .cluster import current_client
from .errors import InputError

WAIT_KEY = "icecal.wait"  # in dask's configuration: seconds that a stage may be without workers
_DEFAULT_WAIT = 600.0
_GO_ON = "Finished steps and checkpoints are kept: run it again to go on."


@contextmanager
def watching_workers() -> Iterator[None]:
    client = current_client()
    if client is None:
        yield
        return
    wait = float(dask.config.get(WAIT_KEY, _DEFAULT_WAIT))
    ended, deserted = threading.Event(), threading.Event()
    arguments = (client, set(client.futures.copy()), wait, ended, deserted)
    threading.Thread(target=_watch, args=arguments, name="icecal-watch", daemon=True).start()
    try:
        yield
    except distributed.KilledWorker as error:
        raise InputError(
            f"{error.allowed_failures + 1} workers in turn died during one task, the last at "
            f"{error.last_worker.address}. Give them more memory or a longer walltime. {_GO_ON}"
        ) from None
    except Exception as error:
        if deserted.is_set() and not isinstance(error, InputError):
            raise InputError(
                f"The cluster has had no workers for {wait:g} s. Start some, or wait longer: `wait` in [cluster], "
                f"or '{WAIT_KEY}' in dask's configuration. {_GO_ON}"
            ) from None
        lost = client.status != "running" or "scheduler-connection-lost" in str(error)
        if lost and (isinstance(error, CancelledError) or not isinstance(error, InputError | OSError)):
            raise InputError(f"The connection to the dask scheduler was lost. Start it again. {_GO_ON}") from None
        raise
    finally:
        ended.set()


def _watch(
    client: distributed.Client, earlier: set[object], wait: float, ended: threading.Event, deserted: threading.Event
) -> None:
    seen = time.monotonic()
    while not ended.wait(min(wait / 4, 5)):
        with suppress(Exception):  # a lost scheduler fails the futures by itself
            if client.nthreads():
                seen = time.monotonic()
            elif time.monotonic() - seen >= wait and not ended.is_set():
                deserted.set()
                # Futures from before the stage are the user's own.
                client.cancel([distributed.Future(key, client) for key in set(client.futures.copy()) - earlier])
