"""Studies of formats 1 and 2, whose results name each other. Their origins are read from those names."""

from collections.abc import Mapping
from typing import Any

from . import checksums
from .folder import Folder
from .origin import Origin

_PART_WITH_NAMES = {"emulators": "runs", "posteriors": "about"}


def origins(folder: Folder, catalogue: Mapping[str, Mapping[str, str]], version: int) -> dict[str, Origin]:
    """Each result's, by its path in the study."""
    found = {}
    for kind, names in catalogue.items():
        for key in names.values():
            path = f"{kind}/{key}"
            made_from = _links(_attributes(folder, kind, path), catalogue)
            has_checksums = version > 1 or checksums.group_attributes(folder.get(f"{path}/{checksums.METADATA}")) != {}
            found[path] = Origin(made_from, {}, key, has_checksums)
    return found


def _links(attrs: Mapping[str, Any], catalogue: Mapping[str, Mapping[str, str]]) -> dict[str, str]:
    links = {
        "ensemble": attrs.get("ensemble"),
        "emulator": catalogue.get("emulators", {}).get(attrs.get("emulator", "")),
        "posterior": catalogue.get("posteriors", {}).get(attrs.get("under", "")),
    }
    return {role: key for role, key in links.items() if key}


def _attributes(folder: Folder, kind: str, path: str) -> dict[str, Any]:
    """Those that name other results. None are found in a result that is damaged."""
    part = _PART_WITH_NAMES.get(kind, "figures")
    if kind == "projections":
        stored_names = dict(checksums.attributes(folder.get(f"{path}/draws/{checksums.METADATA}")).get("variables", []))
        part = f"draws/{next(iter(stored_names), '')}"
    return checksums.attributes(folder.get(f"{path}/{part}/{checksums.METADATA}"))
