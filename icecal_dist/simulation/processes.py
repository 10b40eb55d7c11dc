"""Starting a run's command so that none of its processes outlives it, even if this process is killed.

Each run has a mark in its environment, which all that it starts inherit, also what leaves its process group. A guard,
which is this file run as a script, waits for its pipe from this process to close, and then ends all marked processes.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

_MARK = "ICECAL_RUN"
_POLL_SECONDS = 0.25
_ROUNDS = 20  # of killing, since a process may start another as it is ended
_guards: dict[str, subprocess.Popen[bytes]] = {}  # by batch, which is one call of `simulate`
_guarding = threading.Lock()


class Abandoned(Exception):
    """Nobody waits for this run any more."""


def run_command(
    command: Sequence[str],
    folder: Path,
    log: IO[bytes],
    environment: Mapping[str, str],
    timeout: float | None,
    batch: str,
    is_wanted: Callable[[], bool],
) -> int | None:
    """The command's exit status, or None if its time ran out."""
    mark = _guarded(batch) + os.urandom(6).hex()
    deadline = time.monotonic() + (timeout or float("inf"))
    streams: dict = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": subprocess.STDOUT}
    variables = {**os.environ, **environment, "PWD": str(folder), _MARK: mark}
    process = subprocess.Popen(command, cwd=folder, env=variables, start_new_session=True, **streams)
    try:
        while time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                process.wait(min(_POLL_SECONDS, deadline - time.monotonic()))
            if not is_wanted():
                raise Abandoned
            if process.returncode is not None:
                return process.returncode
        return None
    finally:
        if process.returncode != 0:  # looking through all processes would slow down quick runs
            end_marked(mark)
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()


def _guarded(batch: str) -> str:
    """The start of the marks that this process's guard answers for."""
    prefix = f"{batch}-{os.getpid()}-"
    with _guarding:
        if batch not in _guards:
            command = [sys.executable, "-P", __file__, prefix]
            _guards[batch] = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    return prefix


def end_batch(batch: str) -> None:
    """End whatever this process started for a batch, and then its guard."""
    with _guarding:
        guard = _guards.pop(batch, None)
    if guard is not None:
        guard.communicate()


def end_marked(prefix: str) -> None:
    """Kill the processes whose mark starts so, and their children, which may have cleared their environment."""
    for _ in range(_ROUNDS):
        marked = []
        for pid in psutil.pids():
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                if process.environ().get(_MARK, "").startswith(prefix):
                    marked += [process, *process.children(recursive=True)]
        if not marked:
            return
        for process in marked:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a queue sends it to all of a job's processes
    sys.stdin.read()
    end_marked(sys.argv[1])
