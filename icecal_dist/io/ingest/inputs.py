"""The runs and their table as they are found, before any map is read."""

import os
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ...errors import InputError, InputWarning
from ...storage.keys import key
from ..addresses import sidecars
from ..maps.presence import Cleaner
from ..options import refuse_unused
from ..refusals import Refusals
from ..tables.table import Table, Tables, each_table, read_indexed, read_table, statuses
from .patterns import is_pattern
from .runs import FoundRuns, find_runs
from .variables import VariableSource


class Inputs(NamedTuple):
    """Where runs or the table could not be found, `runs` is empty or `table` is None, and `refusals` says why."""

    runs: dict[str, FoundRuns]  # by variable
    table: Table | None
    refusals: Refusals


def find_inputs(
    variables: Sequence[VariableSource], tables: Tables, given: Collection[str] | None = None, status: str | None = None
) -> Inputs:
    """Each option must find a use, or if any are `given`, those. `status` is as for `read_table`."""
    refusals = Refusals()
    found = {}
    undone: Collection[str] = ()
    is_any_done = True
    # What is wrong with the table is told when it is read in full, which needs the names of the files.
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
        for first in each_table(tables)[:1]:
            rows = read_indexed(first, variables[0].settings)
            undone = statuses(rows, variables[0].settings, status)[1]
            is_any_done = not undone or len(undone) < len(rows)
    for source, settings in variables:
        with refusals.noted():
            runs = find_runs(source, settings, undone) if is_any_done else FoundRuns.none(settings)
            found[runs.settings.variable or "map"] = runs
    if refusals.lines:
        found = {}
    table = None
    if found or tables is not None:
        named = next((runs.named for runs in found.values()), None)
        with refusals.noted():
            table = read_table(tables, variables[0].settings, named, status=status)
    if table is not None and found and is_any_done:
        table = _with_gaps(table, next(iter(found.values())))
        with refusals.noted():
            refuse_unused([runs.settings for runs in found.values()], "these runs", given)
    return Inputs(found, table, refusals)


def _with_gaps(table: Table, runs: FoundRuns) -> Table:
    """With NaN for the fill values among its outputs. Beside maps, a fill value of 0 is meant for those alone."""
    fills = [fill for fill in runs.settings.use("fill") or () if fill or not runs.cells.size]
    gaps = Cleaner(fill=fills).is_gap(table.outputs.to_numpy())
    return replace(table, outputs=table.outputs.mask(gaps))


def stamp(inputs: Inputs) -> str | None:
    """A key that changes whenever the inputs do, without reading any map; None if there can be no such key."""
    table = inputs.table
    if table is None or inputs.refusals.lines:
        return None
    variables = []
    for runs in inputs.runs.values():
        files = _file_stamps(runs)
        if not files:
            return None
        variables.append({"files": files, "settings": runs.settings.model_dump(), "places": runs.cells.positions})
    columns = [(list(frame), frame.to_numpy()) for frame in (table.parameters, table.outputs)]
    aside = table.cells.drop(index=table.parameters.index).astype(str).to_csv()
    return key("stamp", 2, variables=variables, ids=table.all_ids, columns=columns, labels=table.labels, aside=aside)


def _file_stamps(runs: FoundRuns) -> list[tuple[str, int, int, int]]:
    """The size and times of each file that the runs are read from. Empty unless all are local files."""
    settings = runs.settings
    sources: list[Any] = [file.path for file in runs.files] or [runs.stacked]
    sources += [settings.grid, *(mask.source for mask in (settings.mask, settings.region) if mask)]
    stamps = []
    for path in sources:
        if path is None:
            continue
        if not isinstance(path, str) or is_pattern(path) or not os.path.isfile(path):
            return []
        for part in filter(os.path.exists, [path, *sidecars(path)]):
            status = os.stat(part)
            stamps.append((part, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return stamps
