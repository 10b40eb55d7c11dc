"""Categorical columns: words or numbers in no order."""

import re
import unicodedata
from collections import Counter
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np
import pandas as pd

from ...data.inputs import Label, label_text
from ...errors import InputError, listing, note
from ..limits import within_limit
from .numerals import as_number

_FEW_LEVELS = 20
_RUNS_PER_LEVEL = 4
_NEAR = 0.75  # the share of letters that a word of four has left after one slip


def labels_of(column: pd.Series, where: str) -> tuple[Label, ...]:
    """Its distinct labels, sorted so that the order of the rows changes nothing."""
    if (blank := column.isna() | (column.astype(str).str.strip() == "")).any():
        raise InputError(
            f"{where}: column '{column.name}' has no label for run {listing(column.index[blank], 3)}. "
            "Give it one, or `skip` the run."
        )
    written = [str(cell).strip() for cell in column]
    # Of the spellings of one label, the commonest stands for all.
    counts = Counter(sorted(written))
    texts = {spelling(text): text for text, _ in reversed(counts.most_common())}
    within_limit("labels", len(texts), f"{where}: column '{column.name}'", "Is it really categorical?")
    _refuse_typos(Counter(texts[spelling(text)] for text in written), f"{where}: column '{column.name}'")
    if others := sorted(text for text in counts if text not in texts.values() and np.isnan(as_number(text))):
        note(f"{where}: in column '{column.name}', '{others[0]}' is taken to be '{texts[spelling(others[0])]}'.")
    numbers = np.sort([as_number(text) for text in texts.values()])
    if not np.isfinite(numbers).all() or len(set(numbers)) < len(numbers):
        return tuple(sorted(texts.values()))
    return tuple((numbers if (numbers % 1).any() else numbers.astype(int)).tolist())


def spelling(label: object) -> str:
    """What all spellings of a label share. 2 and 2.0 are one label, but 1.1 and 1.10 may be two versions."""
    text = str(label).strip()
    return text if re.fullmatch(r"\d+\.\d*[1-9]0+", text) else label_text(text)


def _refuse_typos(counts: Counter[str], where: str) -> None:
    """A rare label that is nearly a common one. Those that differ in their numbers, as scenarios do, are meant."""
    for rare, usual in permutations(counts, 2):
        one, other = (re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text.casefold())) for text in (rare, usual))
        is_near = SequenceMatcher(None, one, other).ratio() >= _NEAR and abs(len(one) - len(other)) < 2
        is_near &= re.findall(r"\d+", rare) == re.findall(r"\d+", usual) and bool(re.search(r"[^\W\d]{3}", usual))
        if is_near and counts[rare] <= 2 and counts[usual] >= (1 if one == other else 3 * counts[rare]):
            raise InputError(
                f"{where} has '{rare}' in {counts[rare]} of its rows, and '{usual}' in {counts[usual]}. If it is "
                "mistyped, correct it; if it is another label, give it a name that differs more."
            )


def with_few_levels(design: pd.DataFrame) -> list[str]:
    """Columns that may be codes or scenarios. In a factorial all have few levels, so only counts 1, 2, 3 stand out."""
    few = [name for name in design if design[name].nunique() <= min(_FEW_LEVELS, len(design) / _RUNS_PER_LEVEL)]
    if len(few) < design.shape[1]:
        return few
    return [name for name in few if (np.diff(np.unique(design[name])) == 1).all()]
