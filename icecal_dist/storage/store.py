"""The study on disk: zarr groups named by their inputs, and a catalogue of those that are whole.

A result is written under a key of its own and only then entered in the catalogue, so a failed
write never harms what was there. docs/format.md describes the layout.
"""

import hashlib
import json
import os
import posixpath
import re
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError

FORMAT = "icecal-dist"
FORMAT_VERSION = 1
WRITERS, CHECKPOINTS = "writers", "checkpoints"  # folders of plain files, beside the zarr groups
Record = dict[str, xr.Dataset]

_LOGIN = re.compile(r"(?<=://)[^/@\s:]*:[^@\s]*@")
_SIGNED_QUERY = re.compile(r"\?\S*(sig|signature|token|key|secret|password|credential)=\S*", re.IGNORECASE)
_catalogue_lock = threading.RLock()


def fingerprint(*parts: Any) -> str:
    """A short key that changes whenever any of the parts (arrays or JSON values) does."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(plain(part), sort_keys=True).encode())
    return digest.hexdigest()[:16]


def plain(value: Any) -> Any:
    """A value as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def without_secrets(value: Any) -> Any:
    """A JSON value whose URLs have lost their passwords and signatures."""
    if isinstance(value, dict):
        return {key: without_secrets(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_secrets(item) for item in value]
    return _SIGNED_QUERY.sub("", _LOGIN.sub("", value)) if isinstance(value, str) and "://" in value else value


@dataclass(frozen=True)
class Store:
    url: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Store":
        text = os.fspath(location)
        if without_secrets(text) != text:
            raise InputError(
                f"{without_secrets(text)}: a study's address must not hold credentials. Put them in the "
                "environment, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for S3."
            )
        # Workers have other working directories.
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def exists(self) -> bool:
        """Whether a study is here. Anything else that is in the way is an error."""
        with self.reaching():
            # A writer that was killed while making the study leaves no more than these.
            if all(re.fullmatch(rf"{WRITERS}|zarr\.\w+\.partial", name) for name in self.entries("")):
                filesystem, path = self._locate("")
                if not filesystem.isfile(path):
                    return False
        self.catalogue()
        return True

    def create(self) -> None:
        attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "catalogue": {}}
        try:
            zarr.create_group(self.url, zarr_format=3, attributes=attributes)
        except OSError as error:
            raise InputError(f"{self.url}: cannot write a study here ({error}). Choose another path.") from None

    def catalogue(self) -> dict[str, dict[str, str]]:
        """For each kind of result, its names and their keys."""
        attrs: Any = {}
        with self.reaching():
            metadata = self.get("zarr.json")
        with suppress(ValueError, KeyError, TypeError):
            attrs = json.loads(metadata or "")["attributes"]
        if attrs.get("format") != FORMAT:
            raise InputError(
                f"{self.url} is not a study. To open one, check the path; to make one, "
                "give `ingest` a path that is not in use."
            )
        if attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.url} has format version {attrs['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade icecal-dist."
            )
        return attrs["catalogue"]

    def names(self, kind: str) -> dict[str, str]:
        return self.catalogue().get(kind, {})

    def holds(self, kind: str, key: str) -> bool:
        return key in self.names(kind).values()

    def check_name(self, kind: str, name: str, key: str, overwrite: bool) -> None:
        """Refuse a name that belongs to a different result."""
        if self.names(kind).get(name, key) != key and not overwrite:
            raise InputError(
                f"{self.url} already holds a different result named '{name}' among its {kind}. "
                "Choose another name, or pass overwrite=True (--overwrite) to replace it."
            )

    def commit(self, kind: str, name: str, key: str, *, alone: bool = False, overwrite: bool = True) -> None:
        """Enter a written result in the catalogue; with `alone`, drop every other result."""
        with _catalogue_lock:
            self.check_name(kind, name, key, overwrite)  # another thread may have taken the name meanwhile
            before = self.catalogue()
            after = {} if alone else {group: dict(names) for group, names in before.items()}
            after.setdefault(kind, {})[name] = key
            if after == before:
                return
            zarr.open_group(self.url, mode="r+", zarr_format=3, use_consolidated=False).attrs["catalogue"] = after
            for group, names in before.items():
                for stale in set(names.values()) - set(after.get(group, {}).values()):
                    self.discard(group, stale)
            if alone:
                self.remove(CHECKPOINTS)

    def discard(self, kind: str, key: str) -> None:
        self.remove(f"{kind}/{key}")

    def discard_unfinished(self) -> None:
        """Delete the results that were begun and never entered. Nothing may be writing."""
        catalogue = self.catalogue()
        for kind in set(self.entries("")) - {WRITERS, CHECKPOINTS}:
            for key in set(self.entries(kind)) - set(catalogue.get(kind, {}).values()):
                if re.fullmatch("[0-9a-f]{16}", key):
                    self.discard(kind, key)

    def write(self, kind: str, key: str, record: Mapping[str, xr.Dataset]) -> None:
        for part, dataset in record.items():
            _storable(dataset).to_zarr(
                self.url, group=f"{kind}/{key}/{part}", mode="w", zarr_format=3, consolidated=False
            )

    def read(self, kind: str, key: str, part: str, *, lazy: bool = False) -> xr.Dataset:
        dataset = xr.open_zarr(
            self.url,
            group=f"{kind}/{key}/{part}",
            chunks={} if lazy else None,
            consolidated=False,
            decode_times=False,
            decode_timedelta=False,
        )
        if names := dict(dataset.attrs.pop("variables")):
            dataset = dataset[list(names)].rename_vars(names)
        # Other time axes stay numbers, as they came: many cannot be decoded.
        for name in dataset.attrs.pop("dates", []):
            dataset = dataset.assign_coords(xr.decode_cf(dataset[[name]], decode_timedelta=True).coords)
        return (dataset if lazy else dataset.load()).drop_encoding()

    def array(self, kind: str, key: str, name: str, mode: Any = "r") -> zarr.Array:
        return zarr.open_array(self.url, path=f"{kind}/{key}/{name}", mode=mode, zarr_format=3)

    def create_array(self, kind: str, key: str, name: str, **layout: Any) -> zarr.Array:
        return zarr.create_array(self.url, name=f"{kind}/{key}/{name}", overwrite=True, **layout)

    def get(self, name: str) -> bytes | None:
        """A plain file of the study, or None if it is absent."""
        filesystem, path = self._locate(name)
        try:
            return filesystem.cat_file(path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def put(self, name: str, content: bytes) -> None:
        """Write a plain file, whole or not at all."""
        filesystem, path = self._locate(name)
        if not isinstance(filesystem, LocalFileSystem):
            filesystem.pipe_file(path, content)  # an object store shows an object only once it is whole
            return
        partial = f"{path}.{os.urandom(8).hex()}.partial"
        try:
            filesystem.makedirs(posixpath.dirname(path), exist_ok=True)
            filesystem.pipe_file(partial, content)
            os.replace(partial, path)
        finally:
            with suppress(OSError):
                os.unlink(partial)

    def entries(self, folder: str) -> list[str]:
        """The names in a folder of the study; none if it is absent."""
        filesystem, path = self._locate(folder)
        try:
            found = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(posixpath.basename(entry) for entry in found if entry != path)

    def remove(self, name: str) -> None:
        """Delete a file or folder, if it is there."""
        filesystem, path = self._locate(name)
        with suppress(FileNotFoundError):
            if isinstance(filesystem, LocalFileSystem) and os.path.isdir(path):
                shutil.rmtree(path)  # fsspec would read brackets in the path as a pattern
            elif filesystem.isfile(path):
                filesystem.rm_file(path)
            elif files := filesystem.find(path):
                filesystem.rm(files)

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
                fix = "Install its fsspec driver: for S3, the package's `s3` extra."
            raise InputError(f"Cannot reach {self.url} ({error}). {fix}") from None

    def _locate(self, name: str) -> tuple[fsspec.AbstractFileSystem, str]:
        filesystem, root = fsspec.url_to_fs(self.url)
        filesystem.invalidate_cache()  # workers and other writers change what is there
        return filesystem, f"{root}/{name}".rstrip("/")


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.drop_encoding()
    # Users' names need not be valid file names, and their order matters.
    names = {_file_name(str(name), index): str(name) for index, name in enumerate(dataset.data_vars)}
    dataset = dataset.rename_vars({name: stored for stored, name in names.items()})
    dates = []
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "US":
            dataset[name] = variable.astype(str).astype(object)  # fixed-width text is not in the zarr spec
        elif variable.dtype.kind in "mM" or (variable.size and hasattr(_first(variable), "calendar")):
            dates.append(name)
        dataset[name].attrs = plain(variable.attrs)
    dataset.attrs = without_secrets(plain({**dataset.attrs, "dates": dates, "variables": list(names.items())}))
    return dataset


def _file_name(name: str, index: int) -> str:
    return name if re.fullmatch(r"[a-z][a-z0-9_]*", name) else f"variable-{index}"


def _first(variable: xr.Variable) -> object:
    return variable.values.flat[0] if variable.dtype.kind == "O" else None
