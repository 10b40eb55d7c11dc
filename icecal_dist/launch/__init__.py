"""Starting or joining the cluster that a command works on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import dask
import distributed

from .. import lock
from ..store import Store
from ..watch import WAIT_KEY, watching_workers
from .checks import await_workers, check_store, check_versions
from .clients import joined, local
from .options import QUEUES, ClusterSettings
from .queues import queued

__all__ = ["ClusterSettings", "connect"]


@contextmanager
def connect(settings: ClusterSettings, store: str | None = None) -> Iterator[distributed.Client]:
    """A client whose workers have arrived and run our version.

    With `store`, the caller is that study's writer throughout, and the workers can write to it. So a
    second writer is refused before it queues any job. Commands that only read give no store.
    """
    with ExitStack() as stack:
        target, claim, ours = Store.at(store) if store else None, None, False
        if target:
            try:
                claim = stack.enter_context(lock.writing(target))
            except lock.CannotWrite:
                if not target.exists():  # otherwise it may hold all that is asked for
                    raise
        stack.enter_context(dask.config.set({WAIT_KEY: settings.patience}))
        opened: AbstractContextManager[distributed.Client]
        if settings.scheduler is not None or settings.kind == "kubernetes":
            opened, advice = joined(settings), "Start `dask worker` processes for it"
        elif settings.kind in QUEUES:
            opened = queued(settings)
            advice = f"Read the jobs' output in {settings.logs}, and check `interface` or `host`"
        else:
            opened, advice, ours = local(settings), "Check `memory`", True
        client = stack.enter_context(opened)
        await_workers(client, settings.patience, advice)
        with watching_workers():
            if not ours:
                check_versions(client)
            if target and not (ours and "://" not in target.url):
                check_store(client, target, claim, settings.patience)
            yield client
