"""What a study knows of its results' files: their checksums, and where damage has been met."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from . import checksums, damage
from .catalogue import CHECKPOINTS, CataloguedFolder
from .checksums import METADATA


@dataclass(frozen=True)
class CheckedFolder(CataloguedFolder):
    def file_list(self, kind: str, key: str) -> dict[str, Any]:
        """A result's `files` and their `checksum`. Empty if it was stored without them."""
        path = f"{kind}/{key}/{METADATA}"
        attrs = checksums.group_attributes(self.get(path) or self.get_afresh(path))
        if attrs == {} and not self.origin(kind, key).has_checksums:
            return attrs
        if attrs is None or attrs != checksums.listing(attrs.get("files", {})):
            raise self.damaged(kind, key, f"its {METADATA} is missing, unfinished or altered")
        return attrs

    def damaged(self, kind: str, key: str, fault: str) -> damage.Damaged:
        names = [name for name, held in self.names(kind).items() if held == key]
        return damage.of_result(self.url, kind, names, fault)

    def suspect(self, kind: str, key: str) -> None:
        """Have the next run read a result whole, however large it is."""
        with suppress(Exception):  # the study may be read-only
            if self.holds(kind, key):
                self.put(suspicion(kind, key), b"")

    def is_suspect(self, kind: str, key: str) -> bool:
        return self.get(suspicion(kind, key)) is not None


def suspicion(kind: str, key: str) -> str:
    return f"{CHECKPOINTS}/suspect-{kind}-{key}"
