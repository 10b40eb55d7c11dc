"""Any mix of observations, each read as what it is and matched with what it observes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ...data.cells import Cells
from ...data.datum import Datum
from ...errors import InputError, note
from ...settings import Data
from ..options import is_number
from .merge import merged
from .model_error import ModelErrorLike, read_model_error
from .observation import Observation, ObservationLike
from .read import Subjects, read_observation


class Gathered(NamedTuple):
    data: list[Datum]  # for the likelihood, the fullest first
    apart: list[Datum]  # the same, but with points, and maps that overlap, kept apart


def gather(
    given: ObservationLike | Sequence[ObservationLike],
    subjects: Subjects,
    data: Data = "full",
    model_error: ModelErrorLike | None = None,
    events: Sequence[Mapping[str, Any]] | None = None,
) -> Gathered:
    """`data` and `model_error` are for the observations that have none of their own.

    `events` has each observation's `known` as JSON.
    """
    observations = as_observations(given)
    read = []
    for position, one in enumerate(observations):
        for datum in read_observation(one, subjects, data):
            read.append((one, datum if events is None else replace(datum, known=events[position])))
    sharing = {(datum.of, datum.on_cells) for one, datum in read if one.model_error is None}
    if model_error is not None and len(sharing) > 1:
        raise InputError(
            "One `model_error` cannot serve observations in different units. Give each Observation its own."
        )

    distinct: list[Datum] = []
    for observation, datum in read:
        size = model_error if observation.model_error is None else observation.model_error
        datum = replace(datum, model_error=_model_error(size, datum, subjects), options=observation.stated())
        _add_unless_repeated(distinct, _without_blank_errors(datum))

    groups: list[list[Datum]] = []
    for datum in distinct:
        if group := next((group for group in groups if _are_kin(group[0], datum)), None):
            group.append(datum)
        else:
            groups.append([datum])
    wholes = [merged(group) if len(group) > 1 else group[0] for group in groups]
    apart = []
    for group, whole in zip(groups, wholes, strict=True):
        overlaps = sum(datum.covered.sum() for datum in group) > whole.covered.sum()
        apart += group if overlaps or whole.kind != "map" else [whole]
    order = list(subjects.maps)
    wholes.sort(key=lambda datum: _rank(datum, order))
    return Gathered(_named_apart(wholes), _named_apart(apart))


def as_observations(given: ObservationLike | Sequence[ObservationLike]) -> list[Observation]:
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError("The list of observations is empty. Give at least one map.")
    return [item if isinstance(item, Observation) else Observation(item) for item in items]


def _without_blank_errors(datum: Datum) -> Datum:
    if datum.error is None or not (blank := np.isnan(datum.error) & datum.covered).any():
        return datum
    stated = datum.error[datum.covered & ~blank]
    if not stated.any():
        raise InputError(f"{datum.where} has no `error` for any of its values. Fill them in, or leave `error` out.")
    note(f"{datum.where}: {blank.sum():,} of its errors are blank, and are taken as its largest, {stated.max():.3g}.")
    return replace(datum, error=np.where(blank, stated.max(), datum.error))


def _add_unless_repeated(distinct: list[Datum], datum: Datum) -> None:
    """Of two with the same values, the one with the smaller errors stays."""
    for position, other in enumerate(distinct):
        if other.of == datum.of and replace(other, error=None).key == replace(datum, error=None).key:
            note(f"'{datum.label}' holds the same values as '{other.label}', so they count once.")
            distinct[position] = min(other, datum, key=lambda one: 0 if one.error is None else np.nansum(one.error))
            return
    distinct.append(datum)


def _are_kin(first: Datum, second: Datum) -> bool:
    """Whether both are values of one map, of one kind and event, and so can be averaged."""
    traits = [(one.of, one.kind, one.data, one.stated_model_error, one.known) for one in (first, second)]
    return traits[0] == traits[1] and all(one.on_cells and not one.bounded.any() for one in (first, second))


def _rank(datum: Datum, variables: list[str]) -> tuple[Any, ...]:
    """The first, which the report shows most of, is the largest map that shows something. Numbers come last."""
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
