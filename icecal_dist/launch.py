"""Starting or joining the cluster that a command works on."""

from collections.abc import Iterator
from contextlib import contextmanager

import dask
import distributed
from dask.system import CPU_COUNT

from .errors import InputError
from .settings import Count, Settings

# Under dask's default, glibc returns every temporary array to the system, and page faults slow all work.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 128 * 2**20, "MALLOC_MMAP_THRESHOLD_": 32 * 2**20}


class ClusterSettings(Settings):
    scheduler: str | None = None
    workers: Count | None = None


@contextmanager
def connect(settings: ClusterSettings, store: str | None = None) -> Iterator[distributed.Client]:
    """Join a scheduler, or start single-threaded worker processes on loopback."""
    scheduler, workers = settings.scheduler, settings.workers
    if scheduler is None:
        with (
            dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in _ALLOCATOR.items()}),
            distributed.LocalCluster(
                n_workers=workers or min(CPU_COUNT, 16),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",  # the default binds every interface
                silence_logs="ERROR",
            ) as local,
            distributed.Client(local) as client,
        ):
            yield client
        return
    try:
        client = distributed.Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at '{scheduler}' ({error}). "
            "Check the address, or leave it out to start a local cluster."
        ) from None
    with client:
        yield client
