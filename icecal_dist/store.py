"""The study on disk: zarr groups named by their inputs, and a catalogue of those that are whole.

A result is written under a key of its own and only then entered in the catalogue, so a failed
write never harms what was there. docs/format.md describes the layout.
"""

import hashlib
import json
import os
import re
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import xarray as xr
import zarr

from .errors import InputError

FORMAT = "icecal-dist"
FORMAT_VERSION = 1
Record = dict[str, xr.Dataset]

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


@dataclass(frozen=True)
class Store:
    url: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Store":
        text = os.fspath(location)
        # Workers have other working directories.
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def exists(self) -> bool:
        """Whether a study is here. Anything else that is in the way is an error."""
        filesystem, path = fsspec.url_to_fs(self.url)
        if not filesystem.exists(path) or (filesystem.isdir(path) and not filesystem.ls(path)):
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
        try:
            attrs: Any = self._root("r").attrs.asdict()
        except (OSError, ValueError):
            attrs = {}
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

    def commit(self, kind: str, name: str, key: str, *, alone: bool = False) -> None:
        """Enter a written result in the catalogue; with `alone`, drop every other result."""
        with _catalogue_lock:
            before = self.catalogue()
            after = {} if alone else {group: dict(names) for group, names in before.items()}
            after.setdefault(kind, {})[name] = key
            if after == before:
                return
            self._root("r+").attrs["catalogue"] = after
            for group, names in before.items():
                for stale in set(names.values()) - set(after.get(group, {}).values()):
                    self.discard(group, stale)

    def discard(self, kind: str, key: str) -> None:
        filesystem, path = fsspec.url_to_fs(f"{self.url}/{kind}/{key}")
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)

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

    def _root(self, mode: Any) -> zarr.Group:
        return zarr.open_group(self.url, mode=mode, zarr_format=3, use_consolidated=False)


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
    dataset.attrs = plain({**dataset.attrs, "dates": dates, "variables": list(names.items())})
    return dataset


def _file_name(name: str, index: int) -> str:
    return name if re.fullmatch(r"[a-z][a-z0-9_]*", name) else f"variable-{index}"


def _first(variable: xr.Variable) -> object:
    return variable.values.flat[0] if variable.dtype.kind == "O" else None
