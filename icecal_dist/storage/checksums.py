"""The size and checksum of each file of a result, kept in the attributes of the result's own group."""

import json
import posixpath
import re
import zlib
from collections.abc import Mapping
from typing import Any

import fsspec

from ..parallel import cluster

METADATA = "zarr.json"
SMALL_BYTES = 32 * 2**20  # so much is read on the client, or by one task
Files = dict[str, list[int]]  # the size and CRC-32 of each file, by its path in the result
_ZARR_FILE = re.compile(r".+/(zarr\.json|c(/\d+)*)")  # not what a killed writer or a file browser leaves


def of_bytes(content: bytes) -> list[int]:
    return [len(content), zlib.crc32(content)]


def of_json(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def group_metadata(attributes: Mapping[str, Any]) -> bytes:
    return json.dumps({"attributes": attributes, "zarr_format": 3, "node_type": "group"}).encode()


def attributes(metadata: bytes | None) -> dict[str, Any]:
    """Those of a group or an array. Empty if they cannot be read."""
    try:
        return dict(json.loads(metadata or b"")["attributes"])
    except (ValueError, LookupError, TypeError):
        return {}


def group_attributes(metadata: bytes | None) -> dict[str, Any] | None:
    """The attributes in a group's metadata, or None if zarr could not read it."""
    try:
        found = json.loads(metadata or b"")
    except ValueError:
        return None
    if not isinstance(found, dict):
        return None
    attributes = found.pop("attributes", None)
    found.pop("consolidated_metadata", None)
    is_group = found == {"zarr_format": 3, "node_type": "group"}
    return attributes if is_group and isinstance(attributes, dict) else None


def listing(files: Files) -> dict[str, Any]:
    """The attributes of a result that is whole."""
    return {"files": files, "checksum": of_json(files)}


def sizes(url: str) -> dict[str, int]:
    """The files of the result at an address, but for the one that holds its checksums. None is read."""
    filesystem, root = fsspec.url_to_fs(url)
    filesystem.invalidate_cache()
    found = filesystem.find(root, detail=True)
    listed = {posixpath.relpath(path, root): about["size"] for path, about in found.items()}
    return {name: size for name, size in listed.items() if _ZARR_FILE.fullmatch(name)}


def measure(url: str, listed: Mapping[str, int]) -> Files:
    """Read files of these sizes: on the workers, unless they are small."""
    batches: list[list[str]] = [[]]
    filled = 0
    for name, size in listed.items():
        if filled > SMALL_BYTES:
            batches.append([])
            filled = 0
        batches[-1].append(name)
        filled += size
    if sum(listed.values()) <= SMALL_BYTES:
        return _measure(url, batches[0])
    parts = cluster.run_tasks(_measure, [(url, batch) for batch in batches], "checksums")
    return {name: value for part in parts for name, value in part.items()}


def _measure(url: str, names: list[str]) -> Files:
    filesystem, root = fsspec.url_to_fs(url)
    whole = [None] * len(names)
    # Unlike `cat`, this does not read brackets in a path as a pattern.
    contents = filesystem.cat_ranges([f"{root}/{name}" for name in names], whole, whole)
    for content in contents:
        if isinstance(content, Exception):
            raise content
    return dict(zip(names, map(of_bytes, contents), strict=True))


def mismatch(name: str, found: list[int] | None, written: list[int] | None) -> str | None:
    """What is wrong with a file, if anything. `found` may hold its size alone, and None is no file."""
    if written is None:
        return None if found is None else f"{name} does not belong to it"
    if found is None:
        return f"{name} is missing"
    if found[0] < written[0]:
        return f"{name} is cut short"
    return None if found == written[: len(found)] else f"{name} has been altered"
