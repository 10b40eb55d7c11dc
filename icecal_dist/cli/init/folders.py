"""Finding the pattern of the runs in a folder."""

import filecmp
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ...errors import InputError, listing
from ...io.ingest.patterns import ids_in
from ...io.limits import LIMITS
from ...io.maps.files import is_zarr
from ...io.maps.formats import driver_of, first_bytes
from ...io.tables.ids import id_key

_MAPS = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".tif", ".tiff", ".asc", ".flt", ".bil", ".max", ".wd")
_GREATEST_DEPTH = re.compile(r"(?<![a-z])((h|d|wd|depth)_?max|max(_?(h|d|wd|depth|inundepth|ele))?)(?![a-z]|_[a-z])")
_DEPTH = 4
_WORD = re.compile(r"[0-9]+|[^\W\d_]+|.")
_NUMBER = re.compile(r"(?<![A-Za-z0-9]{2})-?[0-9]+(?:[.p][0-9]+)?(?:e[-+]?[0-9]+)?|[0-9]+")


def map_files(folder: str) -> list[str]:
    """The files and zarr stores under a folder that could be maps, as paths from it."""
    kinds: dict[str, bool] = {}

    def is_map(entry: os.DirEntry[str]) -> bool:
        # One look serves all the files whose names differ only in their numbers.
        kind = re.sub(r"[0-9]+", "0", entry.name)
        if kind not in kinds and entry.is_file():  # and no pipe, which would never answer
            with suppress(InputError):
                if start := first_bytes(entry.path):
                    kinds[kind] = driver_of(start) is not None
        return entry.name.lower().endswith(_MAPS) or (kinds.get(kind, False) and not kind.lower().endswith(".hdr"))

    def walk(inside: str, depth: int) -> Iterator[str]:
        for entry in sorted(os.scandir(os.path.join(folder, inside)), key=lambda entry: entry.name):
            if re.search(r"^\.|[{}*?]", entry.name):
                continue
            if is_zarr(entry.path) if entry.is_dir() else is_map(entry):
                yield inside + entry.name
            elif entry.is_dir() and depth < _DEPTH:
                yield from walk(f"{inside}{entry.name}/", depth + 1)

    return list(islice(walk("", 1), 10 * LIMITS["runs"]))


def best_patterns(folder: str, paths: Sequence[str], ids: Sequence[str] | None) -> list[str]:
    """The patterns that give most of the ids one file each, the likeliest first."""
    keys = None if ids is None else set(map(id_key, ids))
    examples: dict[str, str] = {}
    for path in [*paths[:12], *paths[:: max(1, len(paths) // 24)]]:
        for pattern in _candidates(path, keys):
            examples.setdefault(pattern, path)

    def merit(pattern: str) -> tuple[int, ...]:
        found = [id_key(item) for item in ids_in(pattern, paths)]
        known = {key for key in found if (key.isdigit() if keys is None else key in keys)}
        return len(known), len(known) - len(found), -pattern.count("*")

    merits = {pattern: merit(pattern) for pattern in examples if pattern.count("*") <= 6}
    best = max(merits.values(), default=(0,))
    if best[0] < 2:
        raise InputError(
            f"{folder}: cannot tell the runs' ids from its files ({listing(paths, 4)})"
            + (f" and the table's ids ({listing(ids, 4)})" if ids else "")
            + ". Give a pattern in quotes, such as 'runs/id_{run}_*.nc', or one file that stacks the runs."
        )
    tied = [pattern for pattern in merits if merits[pattern] == best]
    tied.sort(key=lambda pattern: _likelihood(pattern, folder, paths), reverse=True)
    return [os.path.join(folder, pattern) for pattern in tied]


def _likelihood(pattern: str, folder: str, paths: Sequence[str]) -> tuple[int, ...]:
    """Results before inputs that every run shares, a greatest depth before a snapshot, and then the larger files."""
    matching = (os.path.join(folder, path) for path in paths if ids_in(pattern, [path]))
    first, second = islice(matching, 2)
    name = os.path.basename(pattern).lower()
    varies = not filecmp.cmp(first, second, shallow=False)
    return varies, bool(_GREATEST_DEPTH.search(name)), os.path.getsize(first)


def _candidates(path: str, keys: set[str] | None) -> Iterator[str]:
    """Patterns that match a path, with an id in the place of some of its words."""
    words = _WORD.findall(path)
    for start in range(len(words)):
        for stop in range(start + 1, min(start + 12, len(words)) + 1):
            text = "".join(words[start:stop])
            if not (text.isdigit() if keys is None else id_key(text) in keys) or text != text.strip(" ."):
                continue
            once = "".join([*words[:start], "{run}", *words[stop:]])
            everywhere = re.sub(rf"(?<![0-9{{]){re.escape(text)}(?![0-9}}])", "{run}", once)
            for pattern in dict.fromkeys([once, everywhere]):
                stem, extension = os.path.splitext(pattern)
                yield pattern
                yield _NUMBER.sub("*", stem) + extension
                yield re.sub(r"(\{run\}[_.-])[^/{]*$", r"\1*", stem) + extension
