"""Unfinished work, kept in the study so that a stage that is run again goes on where it stopped.

Outside `kept_in`, nothing is saved and nothing is found. A checkpoint holds arrays, numbers, text and
None, nested in lists, tuples and dicts. It is never a pickle, so opening a study runs no code.
"""

import io
import json
import os
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ..parallel import blockwise
from . import keys
from .store import CHECKPOINTS, Store

INTERVAL_SECONDS = 60.0  # between the checkpoints of a loop


@dataclass(frozen=True)
class _Folder:
    store: Store
    path: str

    def read(self, name: str) -> Any:
        content = self.store.get(f"{self.path}/{name}.npz")
        if content is None or not _is_sound_archive(content):
            return None  # the work is done again
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            try:
                return _unpack(json.loads(arrays["outline"].tobytes()), arrays)
            except (KeyError, ValueError):
                return None

    def write(self, name: str, value: Any) -> None:
        arrays: dict[str, Any] = {}
        outline = json.dumps(_pack(value, arrays)).encode()
        content = io.BytesIO()
        np.savez(content, outline=np.frombuffer(outline, np.uint8), **arrays)
        self.store.put(f"{self.path}/{name}.npz", content.getvalue())


_current: ContextVar[_Folder | None] = ContextVar("checkpoints", default=None)


@contextmanager
def kept_in(store: Store, name: str, *, lasting: bool = False) -> Iterator[None]:
    """Keep this thread's checkpoints in a study. Unless `lasting`, they go when the block succeeds."""
    # Another release may compute otherwise, so it starts afresh.
    token = _current.set(_Folder(store, f"{CHECKPOINTS}/{name}/{version('icecal-dist')}"))
    try:
        yield
    finally:
        _current.reset(token)
    if not lasting:
        store.remove(f"{CHECKPOINTS}/{name}")


def load(name: str) -> Any:
    """What was saved under a name, or None. Within a stage, a name must always stand for the same work."""
    folder = _current.get()
    return folder.read(name) if folder else None


def save(name: str, value: Any) -> None:
    if folder := _current.get():
        folder.write(name, value)


class Loop:
    """The latest state of a loop: a small part on the client, and blocks that only workers touch.

    `inputs` are arrays or JSON values that tell this loop from every other in the stage.
    """

    def __init__(self, *inputs: Any) -> None:
        self._folder = _current.get()
        self._name = "loop-" + keys.key("loop", 1, inputs=inputs)
        self._saved_at = time.monotonic()
        self._written: str | None = None

    def resume(self) -> tuple[Any, list[Delayed]] | None:
        saved = self._folder.read(self._name) if self._folder else None
        if self._folder is None or saved is None:
            return None
        blocks = blockwise.persist(blockwise.map_blocks(self._folder.read, saved["blocks"]))
        if blocks and blockwise.sum_blocks(lambda block: block is None, blocks):
            return None
        return saved["state"], list(blocks)

    def reached(self, state: Any, blocks: Sequence[Delayed]) -> None:
        """Save, if enough time has passed. The blocks should be persisted already."""
        if self._folder is None or time.monotonic() - self._saved_at < INTERVAL_SECONDS:
            return
        batch = f"{self._name}-{os.urandom(4).hex()}"
        names = [f"{batch}/{index}" for index in range(len(blocks))]
        blockwise.each_block(self._folder.write, names, blocks)
        self._folder.write(self._name, {"state": state, "blocks": names})
        # The batch that was resumed from stays: dask reads it again if a worker dies.
        if self._written:
            self._folder.store.remove(f"{self._folder.path}/{self._written}")
        self._written, self._saved_at = batch, time.monotonic()


def _is_sound_archive(content: bytes) -> bool:
    """NumPy stops at the end that a header gives, so an altered one can escape the archive's checksum."""
    try:
        return zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    except Exception:  # each field of an archive fails in a way of its own
        return False


def _pack(value: Any, arrays: dict[str, Any]) -> Any:
    """A value as JSON, with its arrays moved into `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays[name := f"a{len(arrays)}"] = value
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if isinstance(value, dict):
        return {"dict": [[key, _pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_pack(item, arrays) for item in value]}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def _unpack(outline: Any, arrays: Any) -> Any:
    if not isinstance(outline, dict):
        return outline
    ((kind, content),) = outline.items()
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    if kind == "dict":
        return {key: _unpack(item, arrays) for key, item in content}
    items = [_unpack(item, arrays) for item in content]
    return tuple(items) if kind == "tuple" else items
