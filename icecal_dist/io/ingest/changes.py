"""How runs that were just read stand to the ensemble that a study holds."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.ensemble import Ensemble
from ...errors import InputError, listing, note
from ...storage.store import plain
from ..options import MapOptions
from ..tables.ids import id_key
from ..tables.table import Table
from .runs import RunFiles, Runs
from .staging import CheckedEnsemble
from .survey import stored_digests, survey, tiling


def as_stored(new: CheckedEnsemble, keys: Collection[str], stored_ids: Sequence[str] = ()) -> CheckedEnsemble:
    """The runs in the order that gives one of these keys, if any does.

    Runs are stored in the order of their ids, but the first release kept that of the table.
    """
    for ids in ([], new.table_order, stored_ids):
        ordered = new.in_order(ids)
        if ordered.key in keys:
            return ordered
    return new


def extends(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether these are all the ensemble's runs, unchanged, with further runs or with other outputs."""
    rows = {id_key(item): row for row, item in enumerate(new.design.index)}
    if new.space.names != held.space.names or new.runs.cells.sizes != held.cells.sizes:
        return False
    if new.space.labels != held.space.labels or len(new.others) != len(held.others):
        return False
    if any(id_key(item) not in rows for item in held.ids):
        return False
    same = [rows[id_key(item)] for item in held.ids]
    ingested = len(held.ids) - sum(len(batch["ids"]) for batch in held.attrs.get("added", []))
    if len(rows) == ingested:
        with_old_outputs = replace(new.in_order(held.ids), outputs=held.outputs)
        return with_old_outputs.key == held.key and not _changed(new.outputs.iloc[same], held.outputs).any()
    if _changed(new.design.iloc[same], held.design).any():
        return False
    pairs = zip((new, *new.others), held.maps.values(), strict=False)
    return all([one.reports[row].digest for row in same] == stored_digests(own) for one, own in pairs)


def differs_only_in_layout(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether the same files and settings give the same values, on cells that are described otherwise.

    The first release read less of what files declare: no EPSG codes, bounds or elements, and few times.
    """
    now = plain(new.runs.settings.recorded())
    before = held.attrs["settings"]
    if any(now.get(key) != before.get(key) for key in MapOptions.model_fields if key != "variable"):
        return False
    if new.runs.cells.sizes != held.cells.sizes:
        return False
    cells = replace(new.runs.cells, coords=held.cells.coords, attrs=held.cells.attrs)
    as_before = replace(new.in_order(held.ids), runs=replace(new.runs, cells=cells))
    return new.runs.cells.attrs.get("units") == held.cells.attrs.get("units") and as_before.key == held.key


def lies_alike(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether the cells have the same places and weights, so that every result would be the same."""
    now = new.runs.cells
    same_places = np.array_equal(now.positions, held.cells.positions)
    return same_places and now.time_dim == held.cells.time_dim and np.allclose(now.weights, held.cells.weights)


def note_growth(new: CheckedEnsemble, held: Ensemble, where: str) -> None:
    """Tell of the runs or outputs that an ingest added, and of any runs that the bounds shut out of the prior."""
    added = new.design[~new.design.index.map(id_key).isin([id_key(item) for item in held.ids])]
    if len(added):
        note(f"{len(added)} runs are added to {where}. Its results are kept.")
    elif "added" not in held.attrs:
        note(f"The outputs of {where} are now {listing(new.outputs)}. Its results are kept; `fit` again to use them.")
    beyond = ((added < new.space.lower) | (added > new.space.upper)).any()
    if beyond.any():
        note(f"New runs lie beyond the bounds of {listing(added.columns[beyond])}. Widen `bounds` to calibrate there.")


def check_repeated(held: Ensemble, runs: Runs, table: Table) -> list[str]:
    """The table's ids of runs that the ensemble has already. They are refused if anything of them differs."""
    rows = {id_key(item): row for row, item in enumerate(held.ids)}
    known = [item for item in table.parameters.index if id_key(item) in rows]
    if not known:
        return known
    same = [rows[id_key(item)] for item in known]
    other = _changed(table.parameters.loc[known], held.design.iloc[same])
    if other.any():
        raise InputError(
            f"{table.where}: the ids {listing(np.array(known)[other])} belong to runs of the study that have other "
            "parameters. Give the new runs ids of their own."
        )
    remedy = "To replace them, and all results, `ingest` every run with overwrite=True (--overwrite)."
    outputs = table.outputs.loc[known]
    other = _changed(outputs, held.outputs.iloc[same])
    if other.any():
        raise InputError(
            f"{table.where}: the study already holds different outputs of the runs {listing(np.array(known)[other])}. "
            f"{remedy}"
        )
    if changed := _changed_maps(held, runs, table, {id_key(item): rows[id_key(item)] for item in known}):
        raise InputError(
            f"{runs.where}: the study already holds different maps of the runs {listing(changed)}. {remedy}"
        )
    if (outputs.count() > held.outputs.iloc[same].count()).any():
        note(f"{table.where} has outputs that the study's runs lack. To take them in, `ingest` every run.")
    return known


def _changed(now: pd.DataFrame, before: pd.DataFrame) -> np.ndarray:
    """Which rows (n,) differ where both tables have a value."""
    names = [name for name in before if name in now]
    first = now[names].to_numpy()
    second = before[names].to_numpy()
    both = ~np.isnan(first) & ~np.isnan(second)
    return (both & ~np.isclose(first, second, rtol=1e-9, atol=0)).any(axis=1)


def _changed_maps(held: Ensemble, runs: Runs, table: Table, rows: dict[str, int]) -> list[str]:
    """Which of some stored runs, whose `rows` are given by id, have another map among these."""
    if isinstance(runs, RunFiles):
        runs = replace(runs, files=[file for file in runs.files if id_key(file.id) in rows])
    ids = table.all_ids if runs.ids is None else runs.ids
    if len(ids) != runs.count or not any(id_key(item) in rows for item in ids):
        return []
    digests = stored_digests(held)
    reports = survey(runs, tiling(runs), None)
    return [
        item
        for item, report in zip(ids, reports, strict=True)
        if id_key(item) in rows and not report.error and report.digest != digests[rows[id_key(item)]]
    ]
