"""The runs and their table as they are found, before any map is read."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...storage.keys import key
from ..refusals import Refusals
from ..tables.table import Table, Tables, read_table
from .patterns import is_pattern
from .runs import FoundRuns, RunFiles, find_runs
from .variables import Variable


class Inputs(NamedTuple):
    """Where runs or the table could not be found, `runs` is empty or `table` is None, and `refusals` says why."""

    runs: dict[str, FoundRuns]  # by variable
    table: Table | None
    refusals: Refusals


def find_inputs(variables: Sequence[Variable], tables: Tables) -> Inputs:
    """The table is read once, for all the variables."""
    refusals = Refusals()
    found = {}
    for source, settings in variables:
        with refusals.noted():
            runs = find_runs(source, settings)
            found[runs.settings.variable or "map"] = runs
    if refusals.lines:
        found = {}
    table = None
    if found or tables is not None:
        named = next((runs.named for runs in found.values()), None)
        with refusals.noted():
            table = read_table(tables, variables[0].settings, named)
    return Inputs(found, table, refusals)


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
    return key("stamp", 1, variables=variables, ids=table.all_ids, columns=columns, labels=table.labels)


def _file_stamps(runs: FoundRuns) -> list[tuple[str, int, int, int]]:
    """The size and times of each file that the runs are read from. Empty unless all are local files."""
    settings = runs.settings
    sources: list[Any] = [file.path for file in runs.files] if isinstance(runs, RunFiles) else [runs.source]
    sources += [settings.grid, *(mask.source for mask in (settings.mask, settings.region) if mask)]
    stamps = []
    for path in sources:
        if path is None:
            continue
        if not isinstance(path, str) or is_pattern(path) or not os.path.isfile(path):
            return []
        status = os.stat(path)
        stamps.append((path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return stamps
