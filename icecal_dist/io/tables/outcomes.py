"""The column that says how each run ended, such as the `status` that `simulate` writes."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import pandas as pd

from .numerals import marks

_DONE = re.compile(r"done|ok|ran|success(ful)?|succeeded|completed?|finished|converged", re.IGNORECASE)
_NOT_RUN = re.compile(r"|not run|pending|queued|running", re.IGNORECASE)
_FAILED = re.compile(r"fail|crash|kill|abort|diverg|exit status|timed? ?out", re.IGNORECASE)


def outcome_column(frame: pd.DataFrame, inputs: Collection[str] = (), expected: str | None = None) -> str | None:
    """It is called `status`, or holds only words such as RAN and CRASHED, and is none of the named `inputs`."""
    for name in (name for name in frame if name not in inputs):
        words = set(_texts(frame[name]))
        if any(map(marks, words)):
            continue
        told = {word for word in words if _DONE.fullmatch(word) or _FAILED.search(word) or word == "not run"}
        is_named = re.search("status|outcome", name.lower())
        if name == expected or (told and (is_named or (words <= told | {""} and any(map(_DONE.fullmatch, told))))):
            return name
    return None


def unfinished(column: pd.Series, is_expected: bool) -> dict[Any, str]:
    """The status of each run that is not done, by id. Where no run has a usual word for it, any other may be one."""
    words = _texts(column)
    is_done = words.str.fullmatch(_DONE)
    if not (is_expected or is_done.any() or (words == "not run").any()):
        is_done = ~(words.str.contains(_FAILED) | words.str.fullmatch(_NOT_RUN))
    return dict(words[~is_done])


def has_failed(status: str) -> bool:
    return not _NOT_RUN.fullmatch(status)


def _texts(column: pd.Series) -> pd.Series:
    return column.map(
        lambda cell: "" if pd.isna(cell) else unicodedata.normalize("NFKC", str(cell)).strip(" .")
    ).astype(object)
