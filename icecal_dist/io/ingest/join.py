"""Joining the runs with their table, on ids."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError, listing, note
from ..refusals import Refusals
from ..tables.ids import id_key
from ..tables.table import Table
from .runs import FoundRuns


class Join(NamedTuple):
    positions: dict[str, int]  # where each run is, by its id in the table and in the table's order
    missing: dict[str, str]  # why a row has no run
    unusable: dict[str, str]  # why a row has no single, sound run


def ids_of(runs: FoundRuns, table: Table) -> Sequence[str]:
    """The runs' ids. Unlabelled runs take the table's, in order."""
    if not runs.cells.size:
        return table.all_ids
    if runs.ids is not None:
        return runs.ids
    if runs.count != len(table.all_ids):
        raise InputError(
            f"{runs.where} has {runs.count} runs with no ids, and {table.where} has {len(table.all_ids)} rows. "
            "Give the run dimension a coordinate of ids."
        )
    note(f"{runs.where} has no run ids, so its runs are matched in order with the rows of {table.where}.")
    return table.all_ids


def join(runs: FoundRuns, table: Table, refusals: Refusals) -> Join:
    rows = {id_key(item): item for item in table.parameters.index}
    if not runs.cells.size:
        return Join({item: row for row, item in enumerate(rows.values())}, {}, {})
    skipped = set(map(id_key, [*runs.settings.skipped_ids, *table.passed, *table.unfinished]))
    found = defaultdict(list)
    unknown = []
    seconds = set()
    for position, item in enumerate(ids_of(runs, table)):
        key = id_key(item)
        if key not in rows and key not in skipped and runs.files:
            # `run_{run}.nc` takes run_3_failed.nc for a run called 3_failed.
            stems = (id_key(item[: cut.start()]) for cut in reversed(list(re.finditer(r"[_. -](?=\D)", item))))
            key = next((stem for stem in stems if stem in rows or stem in skipped), key)
            seconds.add(position)
        if key in rows:
            found[key].append(position)
        elif key not in skipped:
            unknown.append(item)
    if unknown:
        refusals.add(
            f"{runs.where} holds the runs {listing(unknown)}, which have no row in {table.where}; its ids are "
            f"{listing(rows.values(), 4)}. Add their rows, or name the column of ids with `id_column`. If the "
            "table counts from another number, set `first_id`."
        )
    result = Join({}, {}, {})
    for key, item in rows.items():
        places = found[key]
        names = listing(runs.name(position) for position in places)
        if not places:
            result.missing[item] = f"Run {item} has a row in {table.where}, but is missing from {runs.where}."
        elif len(places) > 1 and runs.files:
            result.unusable[item] = f"Run {item} has {len(places)} files: {names}. Move one, or narrow the pattern."
        elif len(places) > 1:
            result.unusable[item] = f"{runs.where}: the run id '{item}' appears more than once. Make each unique."
        elif places[0] in seconds:
            result.unusable[item] = (
                f"Run {item} has only the file {names}. Its name has extra text after the id. If the run is sound, "
                "rename it like the others."
            )
        else:
            result.positions[item] = places[0]
    return result
