"""Starting a service's processes, waiting until they answer, and stopping them."""

import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

HOST = "127.0.0.1"
_START_SECONDS = 180


class Unavailable(Exception):
    """The service's program is absent, or did not start."""


@dataclass(frozen=True)
class Service:
    """What a study needs in order to use a running service."""

    cluster: str = ""  # TOML
    store: str | None = None
    environment: dict[str, str] = field(default_factory=dict)
    pids: tuple[int, ...] = ()


def program(name: str, install: str) -> str:
    # Daemons are in sbin, which is not on every user's PATH.
    if path := shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])):
        return path
    raise Unavailable(f"`{name}` is not installed. Get it with: {install}")


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


class Processes:
    """Children that log into a folder, and end with the block."""

    def __init__(self, folder: Path, environment: Mapping[str, str] | None = None) -> None:
        self.folder, self.environment = folder, {**os.environ, **(environment or {})}
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for child in reversed(self._children.values()):
            child.terminate()
            with suppress(subprocess.TimeoutExpired):
                child.wait(5)
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)  # each child leads a group of its own
            child.wait()

    @property
    def pids(self) -> tuple[int, ...]:
        return tuple(child.pid for child in self._children.values())

    def start(self, name: str, *command: object) -> None:
        with (self.folder / f"{name}.log").open("wb") as log:
            self._children[name] = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=self.environment,
                start_new_session=True,
            )

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_until(self, ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not ready():
            for name, child in self._children.items():
                if child.poll() is not None:
                    raise Unavailable(f"{name} ended as it started:\n{self.log(name)[-1000:]}")
            if time.monotonic() > deadline:
                last = next(reversed(self._children))
                raise Unavailable(f"{last} was not ready in {_START_SECONDS} s:\n{self.log(last)[-1000:]}")
            time.sleep(0.3)
