"""A study's results: zarr groups named by their inputs, and kept with the checksums of their files.

A result is written under a key of its own and only then entered in the catalogue, so a failed
write never harms what was there. docs/format.md describes the layout.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import xarray as xr
import zarr

from ..errors import InputError
from ..parallel import cluster
from . import checksums, datasets, format1
from .catalogue import CHECKPOINTS, WRITERS
from .checked_folder import CheckedFolder, suspicion
from .checksums import METADATA
from .datasets import plain
from .zarr_stores import LocalWriter, Reader

__all__ = ["CHECKPOINTS", "WRITERS", "Record", "Store", "plain"]

Record = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Store(CheckedFolder):
    def begin(self, kind: str, key: str) -> None:
        """Empty a result's place. Until `write` ends, it cannot pass for a result that has no checksums."""
        self.put(f"{kind}/{key}/{METADATA}", checksums.group_metadata({"unfinished": True}))
        for name in set(self.entries(f"{kind}/{key}")) - {METADATA}:
            self.remove(f"{kind}/{key}/{name}")
        self.remove(suspicion(kind, key))

    def write(self, kind: str, key: str, record: Mapping[str, xr.Dataset]) -> None:
        """Write a result's parts, and then the checksums of all its files."""
        contents = {}
        if self.get(f"{kind}/{METADATA}") is None:
            contents[f"{kind}/{METADATA}"] = checksums.group_metadata({})
        in_memory = {}
        for part, dataset in record.items():
            if dask.is_dask_collection(dataset):
                datasets.write(dataset, self._writer(), f"{kind}/{key}/{part}")
            else:  # zarr would ask the file system several questions for each small file
                in_memory[f"{kind}/{key}/{part}"] = dataset
        contents |= cluster.on_worker(datasets.files_of, in_memory)
        self.put_all(contents)
        url = f"{self.url}/{kind}/{key}"
        files = checksums.measure(url, checksums.sizes(url))
        self.put(f"{kind}/{key}/{METADATA}", checksums.group_metadata(checksums.listing(files)))

    @contextmanager
    def reading(self, kind: str, key: str) -> Iterator[Reader]:
        """A result, for zarr to read."""
        checksum = self.file_list(kind, key).get("checksum")
        try:
            yield Reader(self, kind, key, checksum)
        except (ValueError, LookupError, TypeError) as error:
            if checksum is not None or isinstance(error, InputError):
                raise
            # Without checksums, altered metadata shows only in what it breaks.
            raise self.damaged(kind, key, f"it cannot be read ({error!r})") from None

    def read(self, kind: str, key: str, part: str, *, lazy: bool = False) -> xr.Dataset:
        with self.reading(kind, key) as reader:
            return format1.as_today(kind, part, datasets.read(reader, part, lazy))

    def array(self, kind: str, key: str, name: str, thorough: bool = False) -> zarr.Array:
        """An ensemble's values. If they have no checksums, `thorough` reads even large ones to check them."""
        with self.reading(kind, key) as reader:
            values = zarr.open_array(reader, path=name, mode="r", zarr_format=3)
            if reader.checksum is None:
                blocks = self.entries(f"{kind}/{key}/{name}/c/0")
                if fault := format1.fault_in_runs(values, partial(self.read, kind, key), blocks, thorough):
                    raise self.damaged(kind, key, fault)
        return values

    def create_array(self, kind: str, key: str, name: str, **layout: Any) -> zarr.Array:
        return zarr.create_array(self._writer(), name=f"{kind}/{key}/{name}", overwrite=True, **layout)

    def _writer(self) -> Any:
        return self.url if "://" in self.url else LocalWriter(self.url)
