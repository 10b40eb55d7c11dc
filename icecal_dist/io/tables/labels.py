"""Categorical columns: words or numbers in no order."""

import numpy as np
import pandas as pd

from ...data.inputs import Label, label_text
from ...errors import InputError, listing
from ..limits import within_limit
from .numerals import as_number

_FEW_LEVELS = 20
_RUNS_PER_LEVEL = 4


def labels_of(column: pd.Series, where: str) -> tuple[Label, ...]:
    """Its distinct labels, sorted so that the order of the rows changes nothing."""
    if (blank := column.isna() | (column.astype(str).str.strip() == "")).any():
        raise InputError(
            f"{where}: column '{column.name}' has no label for run {listing(column.index[blank], 3)}. "
            "Give it one, or `skip` the run."
        )
    texts = {label_text(cell): str(cell).strip() for cell in column}
    within_limit("labels", len(texts), f"{where}: column '{column.name}'", "Is it really categorical?")
    numbers = np.sort([as_number(text) for text in texts])
    if not np.isfinite(numbers).all():
        return tuple(sorted(texts.values()))
    return tuple((numbers if (numbers % 1).any() else numbers.astype(int)).tolist())


def with_few_levels(design: pd.DataFrame) -> list[str]:
    """Columns that may be codes or scenarios. In a factorial all have few levels, so only counts 1, 2, 3 stand out."""
    few = [name for name in design if design[name].nunique() <= min(_FEW_LEVELS, len(design) / _RUNS_PER_LEVEL)]
    if len(few) < design.shape[1]:
        return few
    return [name for name in few if (np.diff(np.unique(design[name])) == 1).all()]
