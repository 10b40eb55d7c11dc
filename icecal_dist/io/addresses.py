"""Paths of inputs, which may be fsspec addresses such as s3://bucket/runs.nc."""

from collections.abc import Iterator
from contextlib import contextmanager

import fsspec

from ..errors import InputError


class Unreachable(InputError):
    """An address that could not be read. That says nothing of the run there, so it must not be left out for it."""


def is_address(path: str) -> bool:
    return "://" in path


def located(path: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a path or an address, and the path within it."""
    if not is_address(path):  # fsspec would split a local name at "::"
        return fsspec.filesystem("file"), path
    return fsspec.url_to_fs(path)


@contextmanager
def reaching(path: str, fix: str = "Check the address, and your access to it.") -> Iterator[None]:
    """Turn a failure to get at a file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: No such file or directory. {fix}") from None
    except Exception as error:  # each file system has errors of its own
        kind = Unreachable if is_address(path) else InputError
        raise kind(f"{path}: {getattr(error, 'strerror', None) or error}. {fix}") from None
