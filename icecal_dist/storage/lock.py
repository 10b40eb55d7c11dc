"""One writing process for each study, on any file system.

Operating-system locks do not exist on S3 and are often switched off on parallel file systems. So a
writer leaves a claim, a file named after its process, and renews it while it works. It writes its
claim first and looks for others second, so two writers can never both miss each other.
"""

import os
import random
import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from ..errors import InputError, note
from .store import WRITERS, Store

RENEW_SECONDS = 5.0
LEASE_SECONDS = 60.0  # a claim from another machine that stays unrenewed for this long is abandoned
_NAME = re.compile(r"(?P<host>.+)_(?P<space>\d+)_(?P<pid>\d+)_(?P<started>\d+)")


class CannotWrite(InputError):
    """The study may be readable, but this process cannot write to it."""


class _Claim:
    """This process's claim on one study, shared by its threads."""

    def __init__(self, store: Store) -> None:
        self.store, self.name = store, _name_of(os.getpid())
        self.path = f"{WRITERS}/{self.name}"
        self.holders = 0
        self.guard = threading.Lock()

    def take(self) -> None:
        self._made_folder = "://" not in self.store.url and not os.path.exists(self.store.url)
        exists, abandoned = self.store.exists(), False
        while True:
            for other in self._others():
                abandoned |= self._clear(other)
            self._write()
            if not self._others():
                break
            self.store.remove(self.path)  # two began at once: both step back, and one returns first
            time.sleep(random.uniform(0.05, 0.5))
        if exists:
            self.store.restore_catalogue()
        if exists and abandoned:
            self.store.discard_unfinished()
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="icecal-lock", daemon=True)
        self._renewer.start()

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(Exception):  # a claim that stays behind is cleared by the next writer
            self.store.remove(self.path)
            if "://" not in self.store.url:
                os.rmdir(f"{self.store.url}/{WRITERS}")
                if self._made_folder:
                    os.rmdir(self.store.url)  # fails, as it should, unless nothing was written

    def _write(self) -> None:
        with self._changing():
            try:
                self.store.put(self.path, os.urandom(8).hex().encode())
            except FileNotFoundError:  # a writer that was leaving took the empty folder with it
                self.store.put(self.path, os.urandom(8).hex().encode())

    def _renew(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            with suppress(Exception):  # a passing fault must not end the renewals
                if self.store.get(self.path) is not None:
                    self._write()

    def _others(self) -> list[str]:
        return [name for name in self.store.entries(WRITERS) if name != self.name and _NAME.fullmatch(name)]

    def _clear(self, other: str) -> bool:
        """Remove another's claim, or refuse if it is alive. Returns whether it was abandoned."""
        host, _, pid, _ = other.rsplit("_", 3)
        path, alive = f"{WRITERS}/{other}", _alive_here(other)
        if alive is None:
            first, began, told = self.store.get(path), time.monotonic(), False
            while (now := self.store.get(path)) == first and now is not None:
                if (waited := time.monotonic() - began) > LEASE_SECONDS:
                    break
                if waited > 2 * RENEW_SECONDS and not told:
                    note(
                        f"Process {pid} on {host} has stopped writing to the study. This process takes over within "
                        f"{LEASE_SECONDS:g} s."
                    )
                    told = True
                time.sleep(RENEW_SECONDS / 10)
            if now is None:
                return False
            alive = now != first
        if alive:
            raise InputError(
                f"{self.store.url} is being written by process {pid} on {host}, and a study has one writer at a "
                "time. Wait for that process or stop it, or choose another store. The study can be read meanwhile."
            )
        with self._changing():
            self.store.remove(path)
        return True

    @contextmanager
    def _changing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CannotWrite(
                f"Cannot write to {self.store.url} ({error.strerror or error}). Check that the place exists, "
                "that you may write there, and that there is room."
            ) from None


_claims: dict[tuple[int, str], _Claim] = {}


@contextmanager
def writing(store: Store) -> Iterator[str]:
    """Be the study's one writer, and yield the claim's path in it. Threads share it, and blocks may nest."""
    claim = _claim(store)
    with claim.guard:
        if not claim.holders:
            claim.take()
        claim.holders += 1
    try:
        yield claim.path
    finally:
        with claim.guard:
            claim.holders -= 1
            if not claim.holders:
                claim.release()


def confirm(store: Store) -> None:
    """Check that the claim still stands: a writer that was cut off for long may have been replaced."""
    if store.get(_claim(store).path) is None:
        raise InputError(
            f"This process lost its lock on {store.url}: another writer took over, or the study was moved. "
            "Finished steps are kept: run it again once the other has ended."
        )


def _claim(store: Store) -> _Claim:
    place = store.url if "://" in store.url else os.path.realpath(store.url)
    return _claims.setdefault((os.getpid(), place), _Claim(store))


def _machine() -> str:
    """Containers may share a host's name, but not its process ids."""
    space = 0
    with suppress(OSError):
        space = os.stat("/proc/self/ns/pid").st_ino
    return f"{socket.gethostname()}_{space}"


def _name_of(pid: int) -> str:
    return f"{_machine()}_{pid}_{round(psutil.Process(pid).create_time())}"


def _alive_here(name: str) -> bool | None:
    """Whether a claim's process runs, or None if this machine cannot tell."""
    machine, pid, _ = name.rsplit("_", 2)
    if machine != _machine():
        return None
    try:
        if psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE:
            return False
        return _name_of(int(pid)) == name or None  # the id was reused, or the clock was set
    except psutil.Error:
        return None if psutil.pid_exists(int(pid)) else False
