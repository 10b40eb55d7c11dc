"""`dask scheduler` and two `dask worker` processes that speak only TLS."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import distributed

from .service import HOST, Processes, Service, Unavailable, free_ports

WORKERS = 2


def certificate(folder: Path) -> tuple[Path, Path]:
    """A new self-signed certificate, which is its own authority, and its key."""
    try:
        made = distributed.Security.temporary()
    except ImportError:
        raise Unavailable('`cryptography` is not installed. Get it with: pip install ".[tls]"') from None
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(made.tls_client_cert)
    key.touch(0o600)
    key.write_text(made.tls_client_key)
    return cert, key


@contextmanager
def serve(folder: Path) -> Iterator[Service]:
    cert, key = certificate(folder)
    (port,) = free_ports(1)
    address = f"tls://{HOST}:{port}"
    dask = (sys.executable, "-m", "dask")
    common = (
        *("--protocol", "tls", "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key),
        *("--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"),
    )
    with Processes(folder) as processes:
        processes.start("scheduler", *dask, "scheduler", "--port", port, *common)
        names = [f"worker-{index}" for index in range(WORKERS)]
        for name in names:
            processes.start(name, *dask, "worker", address, "--nthreads", 1, "--local-directory", folder, *common)
        processes.wait_until(lambda: all("Registered to" in processes.log(name) for name in names))
        files = f"ca_file = '{cert}'\ncert = '{cert}'\nkey = '{key}'\n"
        yield Service(f"[cluster]\nscheduler = '{address}'\n\n[cluster.tls]\n{files}", pids=processes.pids)
