"""Any mix of observations, each read as what it is and matched with what it observes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...data.cells import Cells
from ...data.datum import Datum, Extent, Numbers, SignedValues, Totals
from ...data.series import time_series
from ...errors import InputError, choices, listing, note
from ...settings import Data
from ..ingest.members import Stacks
from ..maps.files import describe
from ..maps.grids import without_time
from ..maps.vectors import Features, is_vector
from ..tables.table import spelt
from .columns import Rows, is_table
from .model_error import ModelErrorLike, read_model_error
from .observation import Observation, ObservationLike, own_field, read_map
from .points import are_points, points_of_features, points_of_field, points_of_table
from .sums import read_numbers, read_series, read_totals


@dataclass(frozen=True)
class Subjects:
    """What a study has that can be observed."""

    maps: Mapping[str, Cells]
    outputs: Sequence[str]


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
    read = [(one, datum) for one in observations for datum in _read(one, subjects, data)]
    sharing = {(datum.of, datum.on_cells) for one, datum in read if one.model_error is None}
    if model_error is not None and len(sharing) > 1:
        raise InputError(
            "One `model_error` cannot serve observations in different units. Give each Observation its own."
        )

    groups: dict[object, list[Datum]] = {}
    for observation, datum in read:
        size = model_error if observation.model_error is None else observation.model_error
        datum = replace(datum, model_error=_model_error(size, datum, subjects), options=observation._stated())
        kin = (datum.of, datum.kind, type(datum), datum.stated_model_error) if datum.on_cells else datum.identity
        group = groups.setdefault(kin, [])
        if same := next((other for other in group if other.identity == datum.identity), None):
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
    if isinstance(datum, Numbers):
        return (3,)
    empty = not isinstance(datum, SignedValues) and not (np.nan_to_num(datum.values) != 0).any()
    tier = 2 if empty else int(isinstance(datum, SignedValues | Totals))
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
    if not (datum.on_cells or isinstance(given, int | float | np.number | None)):
        raise InputError(f"The `model_error` of {datum.where} must be one number, in the units of its values.")
    return read_model_error(given, subjects.maps.get(datum.of, Cells.none()))


def _read(observation: Observation, subjects: Subjects, data: Data) -> list[Datum]:
    of = _subject(observation, subjects)
    if of is None or of not in subjects.maps:
        if observation.total or observation.data:
            raise InputError(f"'{of}' is an output, and `total` and `data` are for maps. Leave them out.")
        source = observation.source
        if not (_is_number(source) or is_table(source) or getattr(source, "ndim", None) == 1):
            raise InputError(
                f"'{of}' is an output, so {describe(source)} must be a number or a table. Check `of` and `runs`."
            )
        return read_numbers(observation, of, subjects.outputs)
    if observation.cutoff:
        raise InputError(f"'{of}' is no output, and `cutoff` is for those. Give `history_match` a `level`.")
    cells = subjects.maps[of]
    datum = replace(_of_variable(replace(observation, of=of), cells), of=of)
    if isinstance(datum, Totals):
        return [datum]
    if cells.signed:
        if observation.data not in (None, "full") or isinstance(datum, Extent):
            raise InputError(f"'{of}' is signed, so nothing is absent in it, and {datum.where} cannot be its extent.")
        return [SignedValues(**vars(datum))]
    if isinstance(datum, Extent):
        if "binary" not in (observation.data, data) and not is_vector(observation.source):
            note(
                f'{datum.where} holds only 0 and 1, so is taken as an extent. If they are values, give it data="full".'
            )
        return [datum]
    return [datum.as_kind(observation.data or data, None)]


def _of_variable(observation: Observation, cells: Cells) -> Datum:
    source: Any = observation.source
    if observation.total:
        return read_totals(observation, observation.total, cells)
    if observation.basins is not None:
        raise InputError(f'{describe(source)} has `basins`, so needs total="volume" or total="area".')
    if cells.is_series and (_is_number(source) or is_table(source)):
        return read_series(observation, cells)
    if _is_number(source):
        raise InputError(
            f"'{observation.of}' is a map, and the observation is one number. Name an output with `of`, or set "
            'total="volume" or total="area".'
        )
    if is_table(source):
        return points_of_table(observation, cells)
    if is_vector(source):
        return _of_features(observation, cells)
    with Stacks(quiet=True) as sources:
        field = own_field(observation, sources, observation.of)
        if are_points(field, cells):
            error = observation.error
            if isinstance(error, str):
                error = sources.companion(None, error, source, observation._options())
            if isinstance(error, xr.DataArray):
                error = error.load()
            return points_of_field(field.load(), error, observation, cells)
    return read_map(observation, cells, observation.of)


def _of_features(observation: Observation, cells: Cells) -> Datum:
    features = Features.read(str(observation.source), observation.layer)
    if features.are_points:
        return points_of_features(features, observation, cells)
    if observation.data not in (None, "binary"):
        raise InputError(f"{features.where} is an outline, which has no values. Leave `data` out.")
    inside = features.inside(without_time(cells.blank()), observation._options())
    kept = {name: getattr(observation, name) for name in ("time", "mask", "coverage", "unreached")}
    as_map = Observation(inside, data="binary", name=observation._label("outline"), **kept)
    return Extent(**vars(replace(read_map(as_map, cells, None, features.where), error=None)))


def _is_number(source: Any) -> bool:
    return isinstance(source, int | float | np.number) or (isinstance(source, xr.DataArray) and not source.ndim)


def _subject(observation: Observation, subjects: Subjects) -> str | None:
    """The variable, output or series that it observes. None for a table that names an output in each row."""
    source: Any = observation.source
    names = [*subjects.maps, *subjects.outputs]
    if observation.of is not None:
        of = observation.of if observation.of in names else spelt(observation.of, names)
        if of in names or time_series(of, subjects.outputs):
            return of
        raise InputError(
            f"An observation is `of` '{of}', which is no variable or output of the study. {choices(of, names)}"
        )
    if is_table(source) and subjects.outputs and Rows.of(observation).take(["output"]) is not None:
        return None
    of_output = not subjects.maps or (_is_number(source) and not observation.total)
    series = [name for name, cells in subjects.maps.items() if cells.is_series]
    possible = [*subjects.outputs, *series] if of_output else list(subjects.maps)
    own_name = observation.variable or getattr(source, "name", None)
    if len(possible) == 1:
        return possible[0]
    if isinstance(own_name, str) and own_name in possible:
        return own_name
    what = f"the number {float(source):g}" if _is_number(source) else describe(source)
    raise InputError(f"Say what {what} observes, with `of`. Choose from: {listing(possible or names, 20)}.")
