"""Clients of a local cluster, and of a scheduler that already runs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from ...errors import InputError
from . import processes
from .options import ClusterSettings, TlsFiles

# dask's sampling profiler and its 50 health checks a second take a tenth of a core, which the workers need.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.system-monitor.interval": "10s",  # it serves only the dashboard
    "distributed.worker.memory.monitor-interval": "300ms",
    "distributed.client.scheduler-info-interval": "10s",
}
PRIVATE_DASHBOARD = "127.0.0.1:0"  # dask's default binds every interface
_CONNECT_TIMEOUT = "distributed.comm.timeouts.connect"


@contextmanager
def local(settings: ClusterSettings) -> Iterator[distributed.Client]:
    """Single-threaded worker processes on loopback."""
    workers = settings.workers or min(CPU_COUNT, 16)
    variables = processes.WORKER_ENVIRONMENT.items()
    environment = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in variables}
    with dask.config.set(environment | _LESS_MONITORING | processes.settings), ExitStack() as stack:
        with processes.children_ignore_interrupts():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=settings.memory or MEMORY_LIMIT // workers,  # "auto" is one core's share
                host="127.0.0.1",
                dashboard_address=PRIVATE_DASHBOARD,
                scheduler_sync_interval=60,
                silence_logs="CRITICAL",  # a task's error reaches the client, which reports it once
            )
            stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(cluster))


def joined(settings: ClusterSettings) -> distributed.Client:
    address = settings.scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not address:
        raise InputError(
            'kind = "kubernetes" is for a command that runs inside a DaskJob, where the operator sets '
            "DASK_SCHEDULER_ADDRESS. From outside, give the `scheduler` address in [cluster]."
        )
    if settings.tls and "://" not in address:
        address = f"tls://{address}"
    if settings.tls and not address.startswith("tls://"):
        raise InputError(f"[cluster] has `tls`, but '{address}' is not encrypted. Begin the address with tls://.")
    if address.startswith("tls://") and not (settings.tls or dask.config.get("distributed.comm.tls.ca-file")):
        raise InputError(f"'{address}' needs certificates. Give `ca_file`, `cert` and `key` in [cluster.tls].")
    # A DaskJob's pods start together, so its scheduler may be the later one.
    seconds = settings.patience if settings.kind == "kubernetes" else dask.config.get(_CONNECT_TIMEOUT)
    try:
        return distributed.Client(address, timeout=seconds, security=settings.tls and security(settings.tls))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        also = " and the certificates" if address.startswith("tls://") else " and whether it wants TLS"
        raise InputError(
            f"Cannot reach a dask scheduler at '{address}' ({error}). "
            f"Check the address{also}, or leave it out to start a local cluster."
        ) from None


def security(files: TlsFiles) -> distributed.Security:
    """One certificate for every role that this process may play."""
    for key, path in files:
        if path and not os.path.isfile(path):
            raise InputError(f"{path}: no such file. Check `{key}` in [cluster.tls].")
    roles = {
        f"tls_{role}_{part}": getattr(files, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    result = distributed.Security(require_encryption=True, tls_ca_file=files.ca_file, **roles)
    try:
        result.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot use the files in [cluster.tls] ({error}). They must be PEM, and `key` must belong to `cert`."
        ) from None
    return result
