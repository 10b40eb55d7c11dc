"""Clients of a local cluster, and of a scheduler that already runs."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from ...errors import InputError
from .options import ClusterSettings, TlsFiles

# Under dask's default, glibc returns every temporary array to the system, and page faults slow all work.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 128 * 2**20, "MALLOC_MMAP_THRESHOLD_": 32 * 2**20}
# Apple's Accelerate takes a limit only as it loads, and dask sets none for it.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
WORKER_ENVIRONMENT = _ALLOCATOR | dict.fromkeys(_THREAD_LIMITS, 1)
# dask's sampling profiler and its 50 health checks a second take a tenth of a core, which the workers need.
_LESS_MONITORING = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
PRIVATE_DASHBOARD = "127.0.0.1:0"  # dask's default binds every interface
_CONNECT_TIMEOUT = "distributed.comm.timeouts.connect"


@contextmanager
def local(settings: ClusterSettings) -> Iterator[distributed.Client]:
    """Single-threaded worker processes on loopback."""
    workers = settings.workers or min(CPU_COUNT, 16)
    environment = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in WORKER_ENVIRONMENT.items()}
    with dask.config.set(environment | _LESS_MONITORING), ExitStack() as stack:
        with _children_ignore_interrupts():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=settings.memory or MEMORY_LIMIT // workers,  # "auto" is one core's share
                host="127.0.0.1",
                dashboard_address=PRIVATE_DASHBOARD,
                silence_logs="CRITICAL",  # a task's error reaches the client, which reports it once
            )
            stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(cluster))


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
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
