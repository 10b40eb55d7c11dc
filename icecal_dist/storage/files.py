"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError

PARTIAL = ".partial-"  # begins the name of a file that is not yet whole


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once the block has succeeded."""
    partial = path.with_name(f"{PARTIAL}{os.urandom(4).hex()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """As `atomic`, for a file that the user named."""
    try:
        with atomic(path) as partial:
            yield partial
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror or error}). Choose another path.") from None
