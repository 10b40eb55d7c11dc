"""The catalogue of a study's whole results: the root group's attributes, and a spare copy of them."""

import re
import threading
from dataclasses import asdict, dataclass
from typing import Any

import zarr

from ..errors import InputError, note
from . import checksums, damage, format1, format2, keys
from .checksums import METADATA
from .folder import Folder
from .origin import Origin

FORMAT = "icecal-dist"
FORMAT_VERSION = 3  # an earlier study takes it when its catalogue is next written
WRITERS, CHECKPOINTS = "writers", "checkpoints"  # folders of plain files, beside the zarr groups
SPARE = f"catalogue/{METADATA}"  # a copy of the root's
Catalogue = dict[str, dict[str, str]]

editing = threading.RLock()  # held by a thread from reading the catalogue until it has changed it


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
            zarr.create_group(self.url, zarr_format=3, attributes=_root_attributes({}, {}))
        except OSError as error:
            raise InputError(f"{self.url}: cannot write a study here ({error}). Choose another path.") from None

    def catalogue(self) -> Catalogue:
        """For each kind of result, its names and their keys."""
        return self._root()["catalogue"]

    def origins(self) -> dict[str, Origin]:
        """That of each result, by its path: "kind/key"."""
        root = self._root()
        if root["format_version"] < FORMAT_VERSION:
            return format2.origins(self, root["catalogue"], root["format_version"])
        return {path: Origin(**origin) for path, origin in root["origins"].items()}

    def origin(self, kind: str, key: str) -> Origin:
        return self.origins().get(f"{kind}/{key}", Origin())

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
        elif _is_intact(attrs) or format1.is_catalogue(attrs, self._spare()):
            return attrs
        else:
            fault = "has been altered"
        raise damage.of_catalogue(self.url, fault, self._spare() is not None)

    def _has_ensembles(self) -> bool:
        return any(re.fullmatch(keys.PATTERN, name) for name in self.entries("ensembles"))

    def _spare(self) -> dict[str, Any] | None:
        """The copy's attributes, if it is sound."""
        attrs = checksums.group_attributes(self.get(SPARE)) or {}
        return attrs if _is_intact(attrs) else None

    def _write_catalogue(self, catalogue: Catalogue, origins: dict[str, Origin]) -> None:
        attributes = _root_attributes(catalogue, origins)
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
            note(f"The catalogue (list of results) of {self.url} was damaged, and is restored from its copy.")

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
        with editing:
            self.restore_catalogue()
            spare = self._root()
            for path in self.broken_groups():
                self.put(path, checksums.group_metadata(spare if path == SPARE else {}))

    def names(self, kind: str) -> dict[str, str]:
        return self.catalogue().get(kind, {})

    def holds(self, kind: str, key: str) -> bool:
        return key in self.names(kind).values()

    def commit(self, kind: str, name: str, key: str, origin: Origin | None = None, *, alone: bool = False) -> None:
        """Enter a written result as the latest of its kind; with `alone`, drop every other result."""
        with editing:
            before = self.catalogue()
            origins = self.origins()
            if origin:
                origins[f"{kind}/{key}"] = origin
            after = {} if alone else {group: dict(names) for group, names in before.items()}
            after.setdefault(kind, {}).pop(name, None)
            after[kind][name] = key
            self._write_catalogue(after, origins)
            for group, names in before.items():
                for stale in set(names.values()) - set(after.get(group, {}).values()):
                    self.discard(group, stale)
            if alone:
                self.remove(CHECKPOINTS)

    def drop(self, kind: str, key: str) -> None:
        """Take a result out of the catalogue, and delete it."""
        with editing:
            catalogue = self.catalogue()
            catalogue[kind] = {name: held for name, held in catalogue[kind].items() if held != key}
            self._write_catalogue(catalogue, self.origins())
            self.discard(kind, key)

    def discard(self, kind: str, key: str) -> None:
        self.remove(f"{kind}/{key}")

    def discard_unfinished(self) -> None:
        """Delete the results that were begun and never entered. Nothing may be writing."""
        catalogue = self.catalogue()
        for kind in set(self.entries("")) - {WRITERS, CHECKPOINTS}:
            for key in set(self.entries(kind)) - set(catalogue.get(kind, {}).values()):
                if re.fullmatch(keys.PATTERN, key):
                    self.discard(kind, key)


def _root_attributes(catalogue: Catalogue, origins: dict[str, Origin]) -> dict[str, Any]:
    paths = [f"{kind}/{key}" for kind, names in catalogue.items() for key in names.values()]
    recorded = {path: asdict(origins.get(path, Origin())) for path in paths}
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "catalogue": catalogue, "origins": recorded}
    return attrs | {"checksum": _checksum(attrs)}


def _checksum(attrs: dict[str, Any]) -> int:
    if attrs["format_version"] < FORMAT_VERSION:
        return checksums.of_json(attrs.get("catalogue"))
    return checksums.of_json([attrs.get("catalogue"), attrs.get("origins")])


def _is_intact(attrs: dict[str, Any]) -> bool:
    if attrs.get("format") != FORMAT or attrs.get("format_version") not in range(1, FORMAT_VERSION + 1):
        return False
    return attrs.get("checksum") == _checksum(attrs)
