"""Paths of inputs, which may be fsspec addresses such as s3://bucket/runs.nc."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import fsspec

from ..errors import InputError
from ..storage.folder import local_if_file, without_secrets

# By a file's ending: those of the files beside it that hold the rest of it.
_SIDECARS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".asc": (".prj",), ".tif": (".tfw",)}
_SIDECARS |= dict.fromkeys((".flt", ".bil"), (".hdr", ".prj")) | {".hdr": (".flt", ".bil", ".prj")}


class Unreachable(InputError):
    """An address that could not be read. That says nothing of the run there, so it must not be left out for it."""


def is_address(path: str) -> bool:
    return "://" in path


def unsigned(path: str | os.PathLike[str]) -> str:
    """A path or an address without the query that signs a link."""
    text = os.fspath(path)
    return text.partition("?")[0] if text.startswith("http") and is_address(text) else text


def suffix_of(path: str | os.PathLike[str]) -> str:
    return os.path.splitext(unsigned(path))[1].lower()


def sidecars(path: str) -> list[str]:
    """Where the rest of a file may be, such as a shapefile's attributes."""
    stem, suffix = os.path.splitext(unsigned(path))
    others = [other.upper() if suffix.isupper() else other for other in _SIDECARS.get(suffix.lower(), ())]
    return [stem + other + path.removeprefix(stem + suffix) for other in others]


@contextmanager
def local_copy(path: str) -> Iterator[str]:
    """The path of a file on this machine. One at an address is copied, with its sidecars, for a while."""
    if not is_address(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="icecal-") as folder:
        for address in [*sidecars(path), path]:
            copy = os.path.join(folder, "copy" + suffix_of(address))
            with reaching(address):
                filesystem, name = located(address)
                if address == path or filesystem.exists(name):
                    filesystem.get_file(name, copy)
        yield copy


def located(path: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a path or an address, and the path within it."""
    path = local_if_file(path)
    if not is_address(path):  # fsspec would split a local name at "::"
        return fsspec.filesystem("file"), path
    # A signature holds for the very characters of its link, so they are not quoted anew.
    return fsspec.url_to_fs(path, **({"encoded": True} if unsigned(path) != path else {}))


@contextmanager
def reaching(path: str, fix: str = "Check the address, and your access to it.") -> Iterator[None]:
    """Turn a failure to get at a file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{without_secrets(path)}: No such file or directory. {fix}") from None
    except Exception as error:  # each file system has errors of its own
        kind = Unreachable if is_address(path) else InputError
        raise kind(without_secrets(f"{path}: {getattr(error, 'strerror', None) or error}. {fix}")) from None
