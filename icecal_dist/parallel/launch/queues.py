"""Workers as SLURM or PBS jobs, through dask-jobqueue. The scheduler runs in this process."""

import asyncio
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import distributed
import psutil
from dask.utils import parse_bytes

from ...errors import InputError, choices
from .clients import PRIVATE_DASHBOARD, security
from .options import ClusterSettings, TlsFiles
from .processes import WORKER_ENVIRONMENT
from .renewal import Lifetime, Renewal, reason_of, submit

_DASKS_WALLTIME = "00:30:00"


@contextmanager
def queued(settings: ClusterSettings) -> Iterator[distributed.Client]:
    """Submit the jobs, replace those that end, and cancel them when the block ends."""
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError as error:
        raise InputError(f"A queue needs {error.name}. To install it: pip install 'icecal-dist[jobqueue]'") from None
    from .scripts import PbsJob, SlurmJob

    settings = _with_walltime_of_site(settings)
    cluster_type: Any = dask_jobqueue.SLURMCluster if settings.kind == "slurm" else dask_jobqueue.PBSCluster
    job_type: Any = SlurmJob if settings.kind == "slurm" else PbsJob
    if not shutil.which(command := job_type.submit_command):
        raise InputError(f"`{command}` is not on the PATH. Run this on the cluster's login node, or change `kind`.")
    if settings.interface and settings.interface not in (known := psutil.net_if_addrs()):
        raise InputError(f"This machine has no interface '{settings.interface}'. {choices(settings.interface, known)}")
    _check_header_text(settings)
    os.makedirs(settings.logs, exist_ok=True)
    with ExitStack() as stack:
        # Anyone who can reach an open scheduler can run code as its owner, and clusters are shared.
        tls = security(settings.tls or stack.enter_context(_temporary_tls(settings.logs)))
        try:
            with _quiet():
                cluster = cluster_type(job_cls=job_type, security=tls, **_options(settings))
        except RuntimeError as error:
            raise InputError(f"Cannot start the dask scheduler ({error}). Check `interface` or `host`.") from None
        stack.callback(_quiet()(cluster.close))
        try:
            with _quiet():
                cluster.sync(submit, cluster, -(-(settings.workers or 1) // settings.workers_per_job))
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The queue refused the job ({reason_of(error)}). Check `queue`, `account`, `memory`, `walltime` and "
                "`directives` in [cluster]."
            ) from None
        client = stack.enter_context(distributed.Client(cluster))
        renewal = Renewal(cluster, Lifetime(_seconds(settings.walltime)))
        stack.callback(asyncio.run_coroutine_threadsafe(renewal.run(), cluster.loop.asyncio_loop).cancel)
        yield client


def _with_walltime_of_site(settings: ClusterSettings) -> ClusterSettings:
    """A site's limit comes before our default. Dask's own default, which is too short, does not."""
    walltime = str(dask.config.get(f"jobqueue.{settings.kind}.walltime", _DASKS_WALLTIME))
    if "walltime" in settings.model_fields_set or walltime == _DASKS_WALLTIME:
        return settings
    if not re.fullmatch(r"(\d+-)?\d+:\d\d:\d\d", walltime):
        raise InputError(f"jobqueue.yaml has the walltime {walltime}. Write it in quotes, as '04:00:00'.")
    return settings.model_copy(update={"walltime": walltime})


def _check_header_text(settings: ClusterSettings) -> None:
    """No quoting carries a line break through a header, and queues differ on backslashes."""
    for key in ("logs", "queue", "account"):
        text = getattr(settings, key) or ""
        if set(text) & set("\n\r\\"):
            raise InputError(
                f"{text!r} has a line break or a backslash, which a job's header cannot hold. "
                f"Set `{key}` in [cluster] to a name without them."
            )


@contextmanager
def _temporary_tls(folder: str) -> Iterator[TlsFiles]:
    """A new key and certificate, in a file that only its owner reads. dask-jobqueue would expand a $ in `folder`."""
    made = distributed.Security.temporary()
    with tempfile.NamedTemporaryFile("w", prefix=".icecal-", suffix=".pem", dir=os.path.abspath(folder)) as file:
        file.write(made.tls_worker_key + made.tls_worker_cert)
        file.flush()
        yield TlsFiles(ca_file=file.name, cert=file.name)


def _options(settings: ClusterSettings) -> dict[str, Any]:
    count = settings.workers_per_job
    # The nanny overwrites the trim threshold from dask's configuration, so set it there.
    allocator = f'export DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON="{WORKER_ENVIRONMENT!r}"'
    # Dask's workers listen on the network even when their scheduler does not.
    on_loopback = ["--host", "127.0.0.1"] if (settings.host or "").startswith(("127.", "localhost")) else []
    scheduler = dict(dask.config.get(f"jobqueue.{settings.kind}.scheduler-options", None) or {})
    scheduler["dashboard_address"] = PRIVATE_DASHBOARD
    if settings.host:
        scheduler["host"] = settings.host
        scheduler.pop("interface", None)  # dask refuses both
    elif settings.interface:
        scheduler["interface"] = settings.interface
        scheduler.pop("host", None)
    return {
        "job_name": "icecal",
        "cores": count,
        "processes": count,
        "memory": f"{count * parse_bytes(settings.memory or 0)}B",
        "queue": settings.queue,
        "account": settings.account,
        "walltime": _in_hours(settings.walltime) if settings.kind == "pbs" else settings.walltime,
        "interface": "" if on_loopback else settings.interface,  # None would take the site's, beside --host
        "job_extra_directives": [*_of_site(settings, "job-extra-directives"), *settings.directives],
        "job_script_prologue": [*_of_site(settings, "job-script-prologue"), *settings.prologue, allocator],
        "python": settings.python or dask.config.get(f"jobqueue.{settings.kind}.python", None) or sys.executable,
        "log_directory": settings.logs,
        "worker_extra_args": [
            *Lifetime(_seconds(settings.walltime)).worker_arguments(),
            *_of_site(settings, "worker-extra-args"),
            "--dashboard-address",
            PRIVATE_DASHBOARD,
            *on_loopback,
        ],
        "scheduler_options": scheduler,
    }


def _seconds(walltime: str) -> int:
    days, _, clock = walltime.rpartition("-")
    hours, minutes, seconds = map(int, clock.split(":"))
    return 86400 * int(days or 0) + 3600 * hours + 60 * minutes + seconds


def _in_hours(walltime: str) -> str:
    """PBS has no field for days."""
    minutes, seconds = divmod(_seconds(walltime), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def _of_site(settings: ClusterSettings, key: str) -> list[str]:
    """A list in dask's jobqueue.yaml, which dask-jobqueue reads only when it is given none."""
    found = dask.config.get(f"jobqueue.{settings.kind}.{key}", None) or []
    return [found] if isinstance(found, str) else list(found)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask also logs, with a traceback, the errors that we report."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
