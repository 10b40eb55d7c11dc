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

from ..errors import InputError, note
from . import checksums, damage
from .checksums import METADATA
from .guarded import LocalWriter, Reader

FORMAT = "icecal-dist"
FORMAT_VERSION = 1
WRITERS, CHECKPOINTS = "writers", "checkpoints"  # folders of plain files, beside the zarr groups
SPARE = f"catalogue/{METADATA}"  # a copy of the root's
Record = dict[str, xr.Dataset]

_LOGIN = re.compile(r"(?<=://)[^/@\s:]*:[^@\s]*@")
_SIGNED_QUERY = re.compile(r"\?\S*(sig|signature|token|key|secret|password|credential)=\S*", re.IGNORECASE)
_KEY = "[0-9a-f]{16}"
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
        try:
            self.catalogue()
        except damage.Damaged:
            if self._spare() is None:  # with one, the next writer restores it
                raise
        return True

    def create(self) -> None:
        attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "catalogue": {}}
        try:
            zarr.create_group(self.url, zarr_format=3, attributes=attributes)
        except OSError as error:
            raise InputError(f"{self.url}: cannot write a study here ({error}). Choose another path.") from None

    def catalogue(self) -> dict[str, dict[str, str]]:
        """For each kind of result, its names and their keys."""
        with self.reaching():
            metadata = self.get(METADATA)
        attrs = checksums.group_attributes(metadata) or {}
        version = attrs.get("format_version")
        if attrs.get("format") != FORMAT:
            if self._spare() is None and not self._has_ensembles():
                raise InputError(
                    f"{self.url} is not a study. To open one, check the path; to make one, "
                    "give `ingest` a path that is not in use."
                )
            fault = "is missing" if metadata is None else "is cut short or altered"
        elif type(version) is not int or version < 1:
            fault = f"gives format_version as {version!r}, where a whole number such as {FORMAT_VERSION} belongs"
        elif version > FORMAT_VERSION:
            raise InputError(
                f"{self.url} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade icecal-dist."
            )
        elif _is_intact(attrs) or self._is_by_earlier_release(attrs.get("catalogue")):
            return attrs["catalogue"]
        else:
            fault = "has been altered"
        raise damage.of_catalogue(self.url, fault, self._spare() is not None)

    def _has_ensembles(self) -> bool:
        return any(re.fullmatch(_KEY, name) for name in self.entries("ensembles"))

    def _spare(self) -> dict[str, dict[str, str]] | None:
        attrs = checksums.group_attributes(self.get(SPARE)) or {}
        return attrs["catalogue"] if _is_intact(attrs) else None

    def _is_by_earlier_release(self, catalogue: Any) -> bool:
        """Whether a release that keeps no checksum could have written this catalogue, or added to it."""
        if not isinstance(catalogue, dict) or not all(isinstance(names, dict) for names in catalogue.values()):
            return False
        spare = self._spare()
        if spare is None:
            return True
        before = {(kind, name): key for kind, names in spare.items() for name, key in names.items()}
        now = {(kind, name): key for kind, names in catalogue.items() for name, key in names.items()}
        # It deletes what it drops, and writes what it enters.
        dropped = [(kind, key) for (kind, name), key in before.items() if (kind, name) not in now]
        entered = [(kind, key) for (kind, name), key in now.items() if before.get((kind, name)) != key]
        if any(self.entries(f"{kind}/{key}") for kind, key in dropped):
            return False
        return all(self.entries(f"{kind}/{key}") for kind, key in entered)

    def _write_catalogue(self, catalogue: dict[str, dict[str, str]]) -> None:
        root = zarr.open_group(self.url, mode="r+", zarr_format=3, use_consolidated=False)
        root.update_attributes(_root_attributes(catalogue))
        self.put(SPARE, checksums.group_metadata(_root_attributes(catalogue)))

    def restore_catalogue(self) -> None:
        """Put the spare in the place of a damaged catalogue. Only the study's writer may."""
        try:
            self.catalogue()
        except damage.Damaged:
            if (spare := self._spare()) is None:
                raise
            self.put(METADATA, checksums.group_metadata(_root_attributes(spare)))
            note(f"The catalogue of {self.url} was damaged, and is restored from its copy.")

    def broken_groups(self) -> list[str]:
        """The damaged files among those that belong to no one result."""
        try:
            paths = [f"{kind}/{METADATA}" for kind in self.catalogue()]
        except damage.Damaged:
            return [METADATA]
        broken = [path for path in paths if checksums.group_attributes(self.get(path)) is None]
        has_checksum = "checksum" in (checksums.group_attributes(self.get(METADATA)) or {})
        return [*broken, SPARE] if has_checksum and self._spare() is None else broken

    def restore_groups(self) -> None:
        with _catalogue_lock:
            self.restore_catalogue()
            for path in self.broken_groups():
                self.put(path, checksums.group_metadata(_root_attributes(self.catalogue()) if path == SPARE else {}))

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
            self._write_catalogue(after)
            for group, names in before.items():
                for stale in set(names.values()) - set(after.get(group, {}).values()):
                    self.discard(group, stale)
            if alone:
                self.remove(CHECKPOINTS)

    def drop(self, kind: str, key: str) -> None:
        """Take a result out of the catalogue, and delete it."""
        with _catalogue_lock:
            catalogue = self.catalogue()
            catalogue[kind] = {name: held for name, held in catalogue[kind].items() if held != key}
            self._write_catalogue(catalogue)
            self.discard(kind, key)

    def discard(self, kind: str, key: str) -> None:
        self.remove(f"{kind}/{key}")

    def discard_unfinished(self) -> None:
        """Delete the results that were begun and never entered. Nothing may be writing."""
        catalogue = self.catalogue()
        for kind in set(self.entries("")) - {WRITERS, CHECKPOINTS}:
            for key in set(self.entries(kind)) - set(catalogue.get(kind, {}).values()):
                if re.fullmatch(_KEY, key):
                    self.discard(kind, key)

    def begin(self, kind: str, key: str) -> None:
        """Empty a result's place. Until `write` ends, it cannot pass for a result that has no checksums."""
        self.put(f"{kind}/{key}/{METADATA}", checksums.group_metadata({"unfinished": True}))
        for name in set(self.entries(f"{kind}/{key}")) - {METADATA}:
            self.remove(f"{kind}/{key}/{name}")
        self.remove(_suspicion(kind, key))

    def write(self, kind: str, key: str, record: Mapping[str, xr.Dataset]) -> None:
        """Write a result's parts, and then the checksums of all its files."""
        for part, dataset in record.items():
            _storable(dataset).to_zarr(
                self._writer(), group=f"{kind}/{key}/{part}", mode="w", zarr_format=3, consolidated=False
            )
        url = f"{self.url}/{kind}/{key}"
        files = checksums.measure(url, checksums.sizes(url))
        self.put(f"{kind}/{key}/{METADATA}", checksums.group_metadata(checksums.seal(files)))

    def seal(self, kind: str, key: str) -> dict[str, Any]:
        """A result's `files` and their `checksum`. Empty if it was stored without them."""
        attrs = checksums.group_attributes(self.get(f"{kind}/{key}/{METADATA}"))
        if attrs is None or (attrs and attrs != checksums.seal(attrs.get("files", {}))):
            raise self.damaged(kind, key, f"its {METADATA} is missing, unfinished or altered")
        return attrs

    def damaged(self, kind: str, key: str, fault: str) -> damage.Damaged:
        names = [name for name, held in self.names(kind).items() if held == key]
        return damage.of_result(self.url, kind, names, fault)

    def suspect(self, kind: str, key: str) -> None:
        """Have the next run read a result whole, however large it is."""
        with suppress(Exception):  # the study may be read-only
            if self.holds(kind, key):
                self.put(_suspicion(kind, key), b"")

    def is_suspect(self, kind: str, key: str) -> bool:
        return self.get(_suspicion(kind, key)) is not None

    @contextmanager
    def reading(self, kind: str, key: str) -> Iterator[Reader]:
        """A result, for zarr to read."""
        checksum = self.seal(kind, key).get("checksum")
        try:
            yield Reader(self, kind, key, checksum)
        except (ValueError, LookupError, TypeError) as error:
            if checksum is not None or isinstance(error, InputError):
                raise
            # Without checksums, altered metadata shows only in what it breaks.
            raise self.damaged(kind, key, f"it cannot be read ({error!r})") from None

    def read(self, kind: str, key: str, part: str, *, lazy: bool = False) -> xr.Dataset:
        with self.reading(kind, key) as reader:
            return self._read(reader, part, lazy)

    @staticmethod
    def _read(reader: Reader, part: str, lazy: bool) -> xr.Dataset:
        dataset = xr.open_zarr(
            reader,
            group=part,
            chunks={} if lazy else None,
            zarr_format=3,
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

    def array(self, kind: str, key: str, name: str) -> zarr.Array:
        with self.reading(kind, key) as reader:
            return zarr.open_array(reader, path=name, mode="r", zarr_format=3)

    def create_array(self, kind: str, key: str, name: str, **layout: Any) -> zarr.Array:
        return zarr.create_array(self._writer(), name=f"{kind}/{key}/{name}", overwrite=True, **layout)

    def _writer(self) -> Any:
        return self.url if "://" in self.url else LocalWriter(self.url)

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


def _root_attributes(catalogue: Any) -> dict[str, Any]:
    checksum = checksums.of_json(catalogue)
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "catalogue": catalogue, "checksum": checksum}


def _is_intact(attrs: dict[str, Any]) -> bool:
    return _root_attributes(attrs.get("catalogue")).items() <= attrs.items()


def _suspicion(kind: str, key: str) -> str:
    return f"{CHECKPOINTS}/suspect-{kind}-{key}"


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
