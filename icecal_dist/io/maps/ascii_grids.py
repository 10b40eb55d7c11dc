"""ASCII grids that hold words. GDAL reads any word as 0, which would make a gap dry."""

import re
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from ...errors import InputError

_HEADER = re.compile(rb"\s*(ncols|nrows|[xy]ll\w+|cellsize|d[xy]|nodata\w*|null)\s+(\S+)\s*", re.IGNORECASE)
_GAP = re.compile(
    rb"[-+]?(nan[qs]?(\(\w*\))?|1\.#(qnan|snan|ind)0*)|n/?a|null|none|nodata|missing|[-.*]+", re.IGNORECASE
)
_NUMERIC = b"0123456789+-.,eE \t\r\n"
_MARKS = frozenset((b"-", b"--", b"---", b"."))


def values_among_words(path: str, shape: tuple[int, int], where: str) -> np.ndarray | None:
    """A grid's values, with NaN for gaps. None if it holds only numbers, which GDAL reads rightly."""
    with open(path, "rb") as file:
        nodata = b"nan"
        start = 0
        while (line := file.readline()).isspace() or _HEADER.fullmatch(line):
            if line.lstrip().lower().startswith(b"nodata"):
                nodata = line.split()[1]
            start = file.tell()
        file.seek(start)
        if _number(nodata) is not None and not any(map(_has_words, file)):
            return None
        file.seek(start)
        words = islice(chain.from_iterable(map(bytes.split, file)), shape[0] * shape[1])
        values = np.fromiter((np.nan if word == nodata else _value(word, where) for word in words), np.float32)
    if values.size < shape[0] * shape[1]:
        raise InputError(f"{where} has only {values.size:,} of its {shape[0]} x {shape[1]} values. Write it again.")
    with np.errstate(over="ignore"):
        values[values == np.float32(_number(nodata))] = np.nan
    return values.reshape(shape)


def _has_words(line: bytes) -> bool:
    return bool(line.translate(None, _NUMERIC)) or not _MARKS.isdisjoint(line.split())


def _number(word: bytes) -> float | None:
    with suppress(ValueError):
        return float(word.replace(b",", b".").lower().replace(b"d", b"e"))  # Fortran writes 1.0D+00
    return None


def _value(word: bytes, where: str) -> float:
    if (number := _number(word)) is not None:
        return number
    if _GAP.fullmatch(word):
        return np.nan
    raise InputError(
        f"{where} holds {word[:20].decode(errors='replace')!r} among its numbers. "
        "If that is a gap, give it as the header's NODATA_value."
    )
