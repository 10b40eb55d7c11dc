"""One observation, from its source to a datum. Every kind takes the same steps, and each step has one home:

1. `sources.py` opens any format as rows or as a map.
2. `values.py` turns fills into gaps, converts units, and reviews the numbers.
3. `row_times.py` and `times.py` match its times with the runs'.
4. `points.py`, `maps.py` and `sums.py` place it on cells, basins or outputs.
5. Here it gets its operator, and any option that no step used is refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.cells import Cells
from ...data.datum import Datum, Extent, PositiveValues, SignedValues
from ...data.series import time_series
from ...errors import InputError, choices, listing, note
from ...settings import Data
from ..addresses import unsigned
from ..maps.files import describe
from ..maps.presence import ValueScale
from ..options import ObservationOptions, is_number, refuse_unused
from ..tables.table import spelt
from .maps import read_map
from .points import read_points
from .rows import Rows
from .sources import is_one_number, is_table, rows_or_map, table_rows
from .sums import read_outputs, read_series, read_totals
from .values import CleanValues

_OPERATORS = {kind.data: kind for kind in (Datum, Extent, PositiveValues)}
_MOST_UNREACHED = 0.02  # a larger share of its present cells, beyond every run, gets a note


@dataclass(frozen=True)
class Subjects:
    """What a study has that can be observed."""

    maps: Mapping[str, Cells]
    outputs: Sequence[str]
    layout: Mapping[str, Any] = field(default_factory=dict)  # of the runs' table: see `Table.layout`


def read_observation(observation: ObservationOptions, subjects: Subjects, data: Data) -> list[Datum]:
    """One datum, or for a table of outputs one for each. `data` serves if it has none of its own."""
    options = observation.afresh()
    source = options.source
    of = _subject(options, subjects)
    if of is not None and of in subjects.maps:
        read = [_of_variable(options, of, subjects.maps[of], data)]
    elif is_one_number(source) or is_table(source) or getattr(source, "ndim", None) == 1:
        read = read_outputs(table_rows(options), of, subjects.outputs, subjects.layout)
    else:
        raise InputError(
            f"'{of}' is an output, so {describe(source)} must be a number or a table. Check `of` and `runs`."
        )
    options.use("name")  # every datum is labelled with it
    options.use("model_error")  # `gather` gives it to every datum
    known = options.use("known") or {}
    refuse_unused([options], read[0].where.replace("The ", "the ", 1))
    return [replace(datum, known=known) for datum in read]


def _of_variable(options: ObservationOptions, of: str, cells: Cells, data: Data) -> Datum:
    name = options.name or (Path(unsigned(options.source)).stem if isinstance(options.source, str) else None)
    if options.total:
        return read_totals(table_rows(options), of, cells, name or options.total)
    opened = rows_or_map(options, of, cells)
    if not isinstance(opened, Rows):
        where = describe(options.source)
        read, about = read_map(opened, of, cells, where)
        label = options.name or about.get("label", name or "observation")
        operator = _operator(read, opened, cells, data, where)
        return operator(read.values, read.errors, where, label, about.get("source_run"), of=of)
    if not ValueScale.of(cells).has_places:
        read, kind = read_series(opened, of, cells), "series"
        name = name or (of if options.time is None else f"{of}-{options.time}")
    elif is_one_number(options.source):
        raise InputError(
            f"'{of}' is a map, and the observation is one number. Name an output with `of`, or set "
            'total="volume" or total="area".'
        )
    else:
        read, kind = read_points(opened, of, cells), "points"
    operator = _operator(read, options, cells, data, opened.where)
    return operator(read.values, read.errors, opened.where, name or kind, of=of, kind=kind, bounds=read.bounds)


def _operator(read: CleanValues, options: ObservationOptions, cells: Cells, data: Data, where: str) -> type[Datum]:
    """What values on cells tell of a run. Those that no run reaches become gaps, if the user asks."""
    own = options.use("data")
    if not cells.response.has_absence:
        if own not in (None, "full"):
            raise InputError(
                "The variable is signed (it can be negative), so nothing is absent in it and it has no extent. Give "
                f'{where} as values, with data="full".'
            )
        return SignedValues
    beyond = (read.values > 0) & (False if cells.reached is None else ~cells.reached)
    if options.use("unreached") == "unobserved":
        read.values[beyond] = np.nan
    elif beyond.sum() > _MOST_UNREACHED * (read.values > 0).sum():
        note(
            f"{where} is present in {beyond.sum():,} cells where no run is, which no parameters can fit. "
            'To leave them out, set unreached="unobserved".'
        )
    if read.is_extent and "binary" not in (own, data):
        note(f'{where} holds only 0 and 1, so is taken as an extent. If they are values, give it data="full".')
    return Extent if read.is_extent else _OPERATORS[own or data]


def _subject(options: ObservationOptions, subjects: Subjects) -> str | None:
    """The variable, output or series that it observes. None for a table that names an output in each row."""
    source = options.source
    names = [*subjects.maps, *subjects.outputs]
    if (of := options.use("of")) is not None:
        of = of if of in names else spelt(of, names)
        if of in names or time_series(of, subjects.outputs):
            return of
        raise InputError(
            f"An observation is `of` '{of}', which is not a variable or output of the study. {choices(of, names)}"
        )
    if is_table(source) and subjects.outputs and table_rows(options).take(["output"]) is not None:
        return None
    of_output = not subjects.maps or (is_one_number(source) and not options.total)
    series = [name for name, cells in subjects.maps.items() if not ValueScale.of(cells).has_places]
    possible = [*subjects.outputs, *series] if of_output else list(subjects.maps)
    own_name = options.variable or getattr(source, "name", None)
    if len(possible) == 1:
        return possible[0]
    if isinstance(own_name, str) and own_name in possible:
        return own_name
    what = f"the number {float(source):g}" if is_number(source) else describe(source)
    what = "the range" if source is None else what
    raise InputError(f"Say what {what} observes, with `of`. Choose from: {listing(possible or names, 20)}.")
