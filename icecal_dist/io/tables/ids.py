"""Run ids. They are kept as text, and joined so that 7, 7.0 and 007 are one run."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from ...errors import InputError, listing

ID_NAMES = ("run", "id", "run_id", "member", "realization", "realisation", "ensemble_member", "sample")
_ID_COLUMNS = (*ID_NAMES, "eval_id", "run_no", "run_number", "run_name", "member_id", "sample_id", "ens", "simulation")


def id_rank(name: object) -> int | None:
    """How usual a column's name is for run ids, from 0; None if it is no such name."""
    bare, *usual = (re.sub(r"[\W_]", "", text.lower()) for text in (str(name), *_ID_COLUMNS))
    return usual.index(bare) if bare in usual else None


def is_id_name(name: object) -> bool:
    return id_rank(name) is not None


def id_text(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return re.sub(r"^(\d+)\.0*$", r"\1", str(value).strip())


def id_key(value: object) -> str:
    text = id_text(value)
    return (text.lstrip("0") or "0") if text.isascii() and text.isdigit() else text


def id_order(value: object) -> tuple[list[tuple[int, str]], str]:
    """A key that sorts ids as people count: run2 before run10."""
    text = id_key(value)
    parts = re.split(r"([0-9]+)", text)
    numbers = [part.lstrip("0") for part in parts]
    return [(len(numbers[at]), numbers[at]) if at % 2 else (0, part) for at, part in enumerate(parts)], text


def index_ids(ids: Iterable[object], where: str) -> dict[str, int]:
    """Each id's position, by its key."""
    keys = [id_key(item) for item in ids]
    repeated = [key for key, count in Counter(keys).items() if count > 1]
    if repeated:
        raise InputError(f"{where}: the run ids {listing(repeated)} appear more than once. Make each unique.")
    return {key: position for position, key in enumerate(keys)}


def find_ids(wanted: Iterable[object], ids: Sequence[object], where: str) -> list[int]:
    index = index_ids(ids, where)
    wanted = list(wanted)
    unknown = [item for item in wanted if id_key(item) not in index]
    if unknown:
        raise InputError(f"{where} has no run {listing(unknown)}. Its runs are {listing(ids)}.")
    return [index[id_key(item)] for item in wanted]
