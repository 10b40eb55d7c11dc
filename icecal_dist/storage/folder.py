"""The plain files at a study's address, on any file system."""

import glob
import os
import posixpath
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.request import url2pathname

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from .files import PARTIAL, atomic

_LOGIN = re.compile(r'(?<=://)[^/@\s:"]*:(?!\d+/)[^@\s"]*@')
_SIGNED_QUERY = re.compile(
    r"""(://[^\s"?]*)\?[^\s"'=]*=(?:[^\s"'\\]*[^\s"'\\.,:)])?"""
)  # any query, up to a quote or a stop


def without_secrets(value: Any) -> Any:
    """A JSON value whose URLs have lost their passwords and signatures."""
    if isinstance(value, dict):
        return {key: without_secrets(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_secrets(item) for item in value]
    return _SIGNED_QUERY.sub(r"\1", _LOGIN.sub("", value)) if isinstance(value, str) and "://" in value else value


def local_if_file(address: str) -> str:
    """The path that a file:// address stands for. Any other is left as it is."""
    return url2pathname(re.sub("^file://(localhost(?=/))?", "", address)) if address.startswith("file://") else address


@dataclass(frozen=True)
class Folder:
    url: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> Self:
        text = local_if_file(os.fspath(location))
        if without_secrets(text) != text:
            raise InputError(
                f"{without_secrets(text)}: a study's address must not hold credentials. Put them in the "
                "environment, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for S3."
            )
        # Workers have other working directories.
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def get(self, name: str) -> bytes | None:
        """A plain file of the study, or None if it is absent."""
        filesystem, path = self._locate(name)
        try:
            return filesystem.cat_file(path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def get_afresh(self, name: str) -> bytes | None:
        """Like `get`, for a file that another machine wrote. NFS recalls a failed look-up until a listing."""
        parts = name.split("/")
        for depth in range(len(parts)):
            self.entries("/".join(parts[:depth]))
        return self.get(name)

    def put(self, name: str, content: bytes) -> None:
        """Write a plain file, whole or not at all."""
        filesystem, path = self._locate(name)
        if not isinstance(filesystem, LocalFileSystem):
            filesystem.pipe_file(path, content)  # an object store shows an object only once it is whole
            return
        with atomic(Path(path)) as partial:
            filesystem.pipe_file(str(partial), content)

    def put_all(self, files: Mapping[str, bytes]) -> None:
        """Write plain files, which an object store takes side by side."""
        filesystem, root = self._locate("")
        if isinstance(filesystem, LocalFileSystem):
            for name, content in files.items():
                self.put(name, content)
        else:
            filesystem.pipe({f"{root}/{name}": content for name, content in files.items()})

    def entries(self, folder: str) -> list[str]:
        """The names in a folder of the study; none if it is absent."""
        filesystem, path = self._locate(folder)
        try:
            found = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        names = [posixpath.basename(entry) for entry in found if entry != path]
        return sorted(name for name in names if not name.startswith(PARTIAL))

    def remove(self, name: str) -> None:
        """Delete a file or folder, if it is there."""
        filesystem, path = self._locate(name)
        with suppress(FileNotFoundError):
            if isinstance(filesystem, LocalFileSystem) and os.path.isdir(path):
                shutil.rmtree(path)  # fsspec would read brackets in the path as a pattern
            elif filesystem.isfile(path):
                filesystem.rm_file(path)
            elif files := filesystem.find(path):
                filesystem.rm(list(map(glob.escape, files)))

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Explain a failure to reach the store."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each file system has errors of its own
            fix = "Check the path and its permissions."
            if "://" in self.url:
                fix = "Check the address, and the endpoint and credentials in the environment."
            if isinstance(error, ImportError):
                fix = "Install its fsspec driver: for S3, pip install 'icecal-dist[s3]'"
            raise InputError(f"Cannot reach {self.url} ({error}). {fix}") from None

    def _locate(self, name: str) -> tuple[fsspec.AbstractFileSystem, str]:
        filesystem, root = fsspec.url_to_fs(self.url)
        filesystem.invalidate_cache()  # workers and other writers change what is there
        return filesystem, f"{root}/{name}".rstrip("/")
