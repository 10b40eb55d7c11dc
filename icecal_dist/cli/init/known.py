"""Proposing known inputs: forcings and scenarios, which vary between runs but are given for each event."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ...data.inputs import Label
from ...errors import listing
from ...io.tables.designs import name_words
from .draft import CALIBRATION, ENSEMBLE, SCALE, Draft

_GIVEN = re.compile(
    r"scenario|pathway|\b(ssp|rcp)(\d|s?\b)"
    r"|\b(inflow|discharge|(peak|river) flow|flow peak|q ?(in|peak|max)|peak q|hydrograph|return period|aep"
    r"|forcing|warming|emissions?|event|storm|surge|tide|rainfall)\d*\b"
)
# A name such as "discharge coefficient" is that of a parameter, which acts on a forcing or corrects it.
_ACTS_ON_IT = re.compile(
    r"\b(coef\w*|\w*factor|mult\w*|scal(e|ing)|exp(onent)?|bias|err(or)?|offset|corr\w*|sensitivity|efficacy"
    r"|param\w*|threshold|ratio|fraction|loss|sd|sigma|noise|law|scheme|model|method)\b"
)
_PAST = re.compile(r"hist|past|present|observed")


def looks_given(name: str) -> bool:
    """Whether a column is named as a forcing or a scenario is."""
    words = " ".join(name_words(name))
    return bool(_GIVEN.search(words)) and not _ACTS_ON_IT.search(words)


def propose_known(draft: Draft, labelled: Mapping[str, Sequence[Label]], numeric: Sequence[str]) -> None:
    """Set the known inputs, and their values when the observation was made.

    No file tells those values. Unless one label names the past, each may be anything that the runs cover.
    """
    names = [*labelled, *numeric]
    if not names:
        return
    why = (
        "by their names, these are forcings or scenarios, which you give for each event. "
        "If one is a parameter to calibrate, remove it here and from `known` in [calibration]."
    )
    draft.guess(ENSEMBLE, "known", names, why)

    values: dict[str, Any] = {}
    unsettled = []
    for name, labels in labelled.items():
        past = [label for label in labels if _PAST.match(str(label).lower())]
        if len(past) == 1:
            values[name] = past[0]
        else:
            values[name] = list(labels)
            unsettled.append(name)
    for name in numeric:
        values[name] = "log-uniform" if name in draft.values[SCALE] else "uniform"
        unsettled.append(name)

    why = "the values when the observation was made."
    if unsettled:
        why += (
            f" The files do not give {listing(unsettled)}, so calibration estimates it with the parameters, among the "
            "values that the runs cover. Write the real value here if you know it."
        )
    draft.guess(
        CALIBRATION, "known", values, f"{why} Forecasts are of this event unless you set `known` in [projection]."
    )
