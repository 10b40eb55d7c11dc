"""The catalogue of a study's whole results: the root group's attributes, and a spare copy of them."""

import re
import threading
from dataclasses import dataclass
from typing import Any

import zarr

from ..errors import InputError, note
from . import checksums, damage
from .checksums import METADATA
from .folder import Folder

FORMAT = "icecal-dist"
FORMAT_VERSION = 2  # of a new study. One of version 1 keeps it, and may lack checksums.
WRITERS, CHECKPOINTS = "writers", "checkpoints"  # folders of plain files, beside the zarr groups
SPARE = f"catalogue/{METADATA}"  # a copy of the root's
Catalogue = dict[str, dict[str, str]]

_KEY = "[0-9a-f]{16}"
_catalogue_lock = threading.RLock()


@dataclass(frozen=True)
class CataloguedFolder(Folder):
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
        try:
            zarr.create_group(self.url, zarr_format=3, attributes=_root_attributes({}, FORMAT_VERSION))
        except OSError as error:
            raise InputError(f"{self.url}: cannot write a study here ({error}). Choose another path.") from None

    def catalogue(self) -> Catalogue:
        """For each kind of result, its names and their keys."""
        return self._root()["catalogue"]

    def format_version(self) -> int:
        return self._root()["format_version"]

    def _root(self) -> dict[str, Any]:
        """The root's attributes, once they are known to be sound."""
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
                f"{FORMAT_VERSION}. Upgrade icecal-dist. If {METADATA} was altered, copy {SPARE} over it."
            )
        elif _is_intact(attrs) or (version == 1 and self._is_by_earlier_release(attrs.get("catalogue"))):
            return attrs
        else:
            fault = "has been altered"
        raise damage.of_catalogue(self.url, fault, self._spare() is not None)

    def _has_ensembles(self) -> bool:
        return any(re.fullmatch(_KEY, name) for name in self.entries("ensembles"))

    def _spare(self) -> dict[str, Any] | None:
        """The copy's attributes, if it is sound."""
        attrs = checksums.group_attributes(self.get(SPARE)) or {}
        return attrs if _is_intact(attrs) else None

    def _is_by_earlier_release(self, catalogue: Any) -> bool:
        """Whether a release that keeps no checksum could have written this catalogue, or added to it."""
        if not isinstance(catalogue, dict) or not all(isinstance(names, dict) for names in catalogue.values()):
            return False
        spare = self._spare()
        if spare is None:
            return True
        if spare["format_version"] != 1:
            return False
        before = {(kind, name): key for kind, names in spare["catalogue"].items() for name, key in names.items()}
        now = {(kind, name): key for kind, names in catalogue.items() for name, key in names.items()}
        # It deletes what it drops, and writes what it enters.
        dropped = [(kind, key) for (kind, name), key in before.items() if (kind, name) not in now]
        entered = [(kind, key) for (kind, name), key in now.items() if before.get((kind, name)) != key]
        if any(self.entries(f"{kind}/{key}") for kind, key in dropped):
            return False
        return all(self.entries(f"{kind}/{key}") for kind, key in entered)

    def _write_catalogue(self, catalogue: Catalogue, version: int) -> None:
        attributes = _root_attributes(catalogue, version)
        root = zarr.open_group(self.url, mode="r+", zarr_format=3, use_consolidated=False)
        root.update_attributes(attributes)
        self.put(SPARE, checksums.group_metadata(attributes))

    def restore_catalogue(self) -> None:
        """Put the spare in the place of a damaged catalogue. Only the study's writer may."""
        try:
            self.catalogue()
        except damage.Damaged:
            if (spare := self._spare()) is None:
                raise
            self.put(METADATA, checksums.group_metadata(spare))
            note(f"The catalogue of {self.url} was damaged, and is restored from its copy.")

    def broken_groups(self) -> list[str]:
        """The damaged files among those that belong to no one result."""
        try:
            root = self._root()
        except damage.Damaged:
            return [METADATA]
        paths = [f"{kind}/{METADATA}" for kind in root["catalogue"]]
        broken = [path for path in paths if checksums.group_attributes(self.get(path)) is None]
        if paths and "checksum" in root and self._spare() is None:
            broken.append(SPARE)
        return broken

    def restore_groups(self) -> None:
        with _catalogue_lock:
            self.restore_catalogue()
            spare = _root_attributes(self.catalogue(), self.format_version())
            for path in self.broken_groups():
                self.put(path, checksums.group_metadata(spare if path == SPARE else {}))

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
            self._write_catalogue(after, FORMAT_VERSION if alone else self.format_version())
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
            self._write_catalogue(catalogue, self.format_version())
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


def _root_attributes(catalogue: Any, version: Any) -> dict[str, Any]:
    checksum = checksums.of_json(catalogue)
    return {"format": FORMAT, "format_version": version, "catalogue": catalogue, "checksum": checksum}


def _is_intact(attrs: dict[str, Any]) -> bool:
    version = attrs.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        return False
    return _root_attributes(attrs.get("catalogue"), version).items() <= attrs.items()
