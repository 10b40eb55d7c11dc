"""Starting or joining the cluster that a command works on."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
import distributed

from ..errors import InputError
from ..parallel.launch.checks import await_workers, check_versions
from ..parallel.launch.clients import joined, local
from ..parallel.launch.options import QUEUES, ClusterSettings
from ..parallel.launch.queues import queued
from ..parallel.parcels import WAIT_KEY
from ..parallel.watch import watching_workers
from ..storage import lock
from ..storage.store import Store

_NFS_CACHE_SECONDS = 60  # by default, NFS may show a folder as it was so long ago
# Between rounds of the chains dask would drop each worker's copy of the emulator, and with it the GPs' factors.
_KEEP_REPLICAS = {"distributed.scheduler.active-memory-manager.start": False}


@contextmanager
def connect(settings: ClusterSettings, store: str | None = None) -> Iterator[distributed.Client]:
    """A client whose workers have arrived and run our version.

    With `store`, the caller is that study's writer throughout, and the workers can write to it. So a
    second writer is refused before it queues any job. Commands that only read give no store.
    """
    with ExitStack() as stack:
        target = Store.at(store) if store else None
        claim = None
        if target:
            try:
                claim = stack.enter_context(lock.writing(target))
            except lock.CannotWrite:
                if not target.exists():  # otherwise it may hold all that is asked for
                    raise
        stack.enter_context(dask.config.set({WAIT_KEY: settings.patience} | _KEEP_REPLICAS))
        ours = False
        if settings.scheduler is not None or settings.kind == "kubernetes":
            client = stack.enter_context(joined(settings))
            advice = "Start `dask worker` processes for it"
        elif settings.kind in QUEUES:
            client = stack.enter_context(queued(settings))
            advice = f"Read the jobs' output in {settings.logs}, and check `interface` or `host`"
        else:
            client = stack.enter_context(local(settings))
            advice = "Check `memory`"
            ours = True
        await_workers(client, settings.patience, advice)
        with watching_workers():
            if not ours:
                check_versions(client)
            if target and not (ours and "://" not in target.url):
                check_store(client, target, claim, settings.patience)
            try:
                yield client
            except KeyboardInterrupt:
                logging.disable()  # the command is ending, and dask logs a traceback for what it was waiting on
                raise


def check_store(client: distributed.Client, store: Store, claim: str | None, seconds: float) -> None:
    """Every worker must see our claim on the study and write beside it; with no claim, read the study."""
    lag = 0 if "://" in store.url else min(seconds, _NFS_CACHE_SECONDS)
    tasks = {
        address: client.submit(_visit, store, claim, lag, workers=[address], allow_other_workers=True, pure=False)
        for address in client.nthreads()
    }
    for address, task in tasks.items():
        try:
            problem = task.result(timeout=max(seconds, 60) + lag)
        except TimeoutError:
            problem = "it gave no answer"
        if problem:
            raise InputError(
                f"The worker at {address} cannot use {store.url}: {problem}. Keep the study on a file system "
                "that every machine has at the same path, or on S3 with credentials in every worker's environment."
            )


def _visit(store: Store, claim: str | None, seconds: float) -> str | None:
    """What stops this worker from using the store, if anything."""
    deadline = time.monotonic() + seconds
    try:
        while store.get_afresh(claim or "zarr.json") is None:
            if time.monotonic() >= deadline:
                return "it does not see the files that this machine sees there"
            time.sleep(0.5)
        if claim:
            store.put(probe := f"{claim}.probe-{os.urandom(4).hex()}", b"")
            store.remove(probe)
    except Exception as error:  # each file system has errors of its own
        return str(error).rstrip(".") or type(error).__name__
    return None
