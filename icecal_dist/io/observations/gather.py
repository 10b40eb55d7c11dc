"""Any mix of observations, each read as what it is and matched with what it observes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ...data.cells import Cells
from ...data.datum import Datum
from ...errors import InputError, note
from ...settings import Data
from ..options import is_number
from .model_error import ModelErrorLike, read_model_error
from .observation import Observation, ObservationLike
from .read import Subjects, read_observation


class Gathered(NamedTuple):
    data: list[Datum]  # for the likelihood, the one that leads first
    apart: list[Datum]  # the same, but with points, and maps that overlap, kept apart


def gather(
    given: ObservationLike | Sequence[ObservationLike],
    subjects: Subjects,
    data: Data = "full",
    model_error: ModelErrorLike | None = None,
) -> Gathered:
    """`data` and `model_error` are for the observations that have none of their own."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError("The list of observations is empty. Give at least one map.")
    observations = [item if isinstance(item, Observation) else Observation(item) for item in items]
    read = [(one, datum) for one in observations for datum in read_observation(one, subjects, data)]
    sharing = {(datum.of, datum.on_cells) for one, datum in read if one.model_error is None}
    if model_error is not None and len(sharing) > 1:
        raise InputError(
            "One `model_error` cannot serve observations in different units. Give each Observation its own."
        )

    groups: dict[object, list[Datum]] = {}
    for observation, datum in read:
        size = model_error if observation.model_error is None else observation.model_error
        datum = replace(datum, model_error=_model_error(size, datum, subjects), options=observation.stated())
        kin = (datum.of, datum.kind, datum.data, datum.stated_model_error) if datum.on_cells else datum.key
        group = groups.setdefault(kin, [])
        if same := next((other for other in group if other.key == datum.key), None):
            note(f"'{datum.label}' holds the same values as '{same.label}', so they count once.")
        else:
            group.append(datum)

    merged = [Datum.merge(group) if len(group) > 1 else group[0] for group in groups.values()]
    apart = []
    for group, whole in zip(groups.values(), merged, strict=True):
        overlaps = sum(datum.covered.sum() for datum in group) > whole.covered.sum()
        apart += group if overlaps or whole.kind != "map" else [whole]
    order = list(subjects.maps)
    merged.sort(key=lambda datum: _rank(datum, order))
    return Gathered(_named_apart(merged), _named_apart(apart))


def _rank(datum: Datum, variables: list[str]) -> tuple[Any, ...]:
    """The lead goes to the largest map that shows something. Numbers come last."""
    if datum.of_outputs:
        return (3,)
    empty = datum.zero_is_absent and not np.nan_to_num(datum.values).any()
    tier = 2 if empty else int(not (datum.zero_is_absent and datum.on_cells))
    return tier, -int(datum.covered.sum()), not datum.has_values, variables.index(datum.of)


def _named_apart(data: list[Datum]) -> list[Datum]:
    """Those with the same label are told apart by what they observe, or else by a number."""
    counts = Counter(datum.label for datum in data)
    named: dict[str, Datum] = {}
    for datum in data:
        stem = datum.label if counts[datum.label] == 1 else f"{datum.label} {datum.of}"
        options = (stem if number == 1 else f"{stem} {number}" for number in count(1))
        label = next(option for option in options if option not in named)
        named[label] = replace(datum, label=label)
    return list(named.values())


def _model_error(given: ModelErrorLike | None, datum: Datum, subjects: Subjects) -> float | np.ndarray | None:
    if not (datum.on_cells or given is None or is_number(given)):
        raise InputError(f"The `model_error` of {datum.where} must be one number, in the units of its values.")
    return read_model_error(given, subjects.maps.get(datum.of, Cells.none()))
