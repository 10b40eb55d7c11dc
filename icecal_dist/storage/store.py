"""A study's results: zarr groups named by their inputs, and sealed with the checksums of their files.

A result is written under a key of its own and only then entered in the catalogue, so a failed
write never harms what was there. docs/format.md describes the layout.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr

from ..errors import InputError
from . import checksums, damage, datasets
from .catalogue import CHECKPOINTS, WRITERS, CataloguedFolder
from .checksums import METADATA
from .datasets import plain
from .guarded import LocalWriter, Reader

__all__ = ["CHECKPOINTS", "WRITERS", "Record", "Store", "fingerprint", "plain"]

Record = dict[str, xr.Dataset]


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


@dataclass(frozen=True)
class Store(CataloguedFolder):
    def begin(self, kind: str, key: str) -> None:
        """Empty a result's place. Until `write` ends, it cannot pass for a result that has no checksums."""
        self.put(f"{kind}/{key}/{METADATA}", checksums.group_metadata({"unfinished": True}))
        for name in set(self.entries(f"{kind}/{key}")) - {METADATA}:
            self.remove(f"{kind}/{key}/{name}")
        self.remove(_suspicion(kind, key))

    def write(self, kind: str, key: str, record: Mapping[str, xr.Dataset]) -> None:
        """Write a result's parts, and then the checksums of all its files."""
        contents = {}
        if self.get(f"{kind}/{METADATA}") is None:
            contents[f"{kind}/{METADATA}"] = checksums.group_metadata({})
        for part, dataset in record.items():
            group = f"{kind}/{key}/{part}"
            if dask.is_dask_collection(dataset):
                datasets.write(dataset, self._writer(), group)
            else:  # zarr would ask the file system several questions for each small file
                contents |= {f"{group}/{path}": content for path, content in datasets.files_of(dataset).items()}
        self.put_all(contents)
        url = f"{self.url}/{kind}/{key}"
        files = checksums.measure(url, checksums.sizes(url))
        self.put(f"{kind}/{key}/{METADATA}", checksums.group_metadata(checksums.seal(files)))

    def seal(self, kind: str, key: str) -> dict[str, Any]:
        """A result's `files` and their `checksum`. Empty if it was stored without them."""
        path = f"{kind}/{key}/{METADATA}"
        attrs = checksums.group_attributes(self.get(path) or self.get_afresh(path))
        if attrs == {} and self.format_version() == 1:
            return attrs
        if attrs is None or attrs != checksums.seal(attrs.get("files", {})):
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
            return datasets.read(reader, part, lazy)

    def array(self, kind: str, key: str, name: str) -> zarr.Array:
        with self.reading(kind, key) as reader:
            return zarr.open_array(reader, path=name, mode="r", zarr_format=3)

    def create_array(self, kind: str, key: str, name: str, **layout: Any) -> zarr.Array:
        return zarr.create_array(self._writer(), name=f"{kind}/{key}/{name}", overwrite=True, **layout)

    def _writer(self) -> Any:
        return self.url if "://" in self.url else LocalWriter(self.url)


def _suspicion(kind: str, key: str) -> str:
    return f"{CHECKPOINTS}/suspect-{kind}-{key}"
