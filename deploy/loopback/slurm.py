"""A SLURM cluster of one node, with its own key and ports. It leaves any SLURM of the system alone."""

import getpass
import ipaddress
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .service import HOST, Processes, Service, Unavailable, free_ports, program

_INSTALL = "apt-get install slurmctld slurmd slurm-client munge"
_CONFIGURATION = """\
ClusterName=loopback
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MessageTimeout=60
KillWait=5
ReturnToService=2
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=2 RealMemory=8192
PartitionName=main Nodes=node Default=YES State=UP
"""
_CLUSTER = f"""\
[cluster]
kind = "slurm"
workers = 2
memory = "2GB"
walltime = "01:00:00"
host = "{HOST}"
wait = 300
"""


@contextmanager
def serve(folder: Path) -> Iterator[Service]:
    munged, slurmctld, slurmd, sinfo, squeue, scancel = (
        program(name, _INSTALL) for name in ("munged", "slurmctld", "slurmd", "sinfo", "squeue", "scancel")
    )
    configuration, key, munge = folder / "slurm.conf", folder / "munge.key", folder / "munge.socket"
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    configuration.write_text(
        _CONFIGURATION.format(host=host, address=_own_address(), ports=free_ports(2), user=user, folder=folder)
    )
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    environment = {"SLURM_CONF": str(configuration)}
    with Processes(folder, environment) as processes:

        def ask(*command: str) -> str:
            return subprocess.run(command, env=processes.environment, capture_output=True, text=True).stdout.strip()

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        # Without --force, munged insists on a socket that every user can reach.
        processes.start("munged", munged, "--foreground", "--force", f"--socket={munge}", *files)
        processes.wait_until(munge.exists)
        processes.start("slurmctld", slurmctld, "-D")
        processes.start("slurmd", slurmd, "-D", "-N", "node")
        processes.wait_until(lambda: ask(sinfo, "--noheader", "--format=%t") == "idle")
        try:
            yield Service(_CLUSTER, environment=environment, pids=processes.pids)
        finally:
            ask(scancel, "--partition=main")  # jobs would outlive the daemons
            deadline = time.monotonic() + 60
            while ask(squeue, "--noheader") and time.monotonic() < deadline:
                time.sleep(0.3)


def _own_address() -> str:
    """SLURM's daemons listen at the address of the machine's name."""
    name = socket.gethostname()
    try:
        if ipaddress.ip_address(address := socket.gethostbyname(name)).is_loopback:
            return address
    except OSError:
        pass
    raise Unavailable(f"SLURM would listen beyond loopback. Give '{name}' a 127.x address in /etc/hosts.")
