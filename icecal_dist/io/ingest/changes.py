"""How runs that were just read stand to the ensemble that a study holds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.ensemble import Ensemble
from ...errors import InputError, listing, note
from ..tables.ids import id_key
from ..tables.table import Table
from .checked import CheckedEnsemble
from .runs import FoundRuns, RunFiles
from .survey import stored_digests, survey, tiling


def extends(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether these are all the ensemble's runs, unchanged, with further runs or with other outputs."""
    rows = {id_key(item): row for row, item in enumerate(new.design.index)}
    stored = (held, *held.others)
    if new.space.names != held.space.names or new.space.labels != held.space.labels:
        return False
    if [one.runs.cells.sizes for one in new.variables.values()] != [own.cells.sizes for own in stored]:
        return False
    if any(id_key(item) not in rows for item in held.ids):
        return False
    same = [rows[id_key(item)] for item in held.ids]
    ingested = len(held.ids) - sum(len(batch["ids"]) for batch in held.attrs.get("added", []))
    if len(rows) == ingested:
        with_old_outputs = replace(new, outputs=held.outputs)
        return with_old_outputs.key == held.key and not _changed(new.outputs.iloc[same], held.outputs).any()
    if _changed(new.design.iloc[same], held.design).any():
        return False
    pairs = zip(new.variables.values(), held.maps.values(), strict=False)
    return all([one.reports[row].digest for row in same] == stored_digests(own) for one, own in pairs)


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


def check_repeated(held: Ensemble, runs: FoundRuns, table: Table) -> list[str]:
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


def _changed_maps(held: Ensemble, runs: FoundRuns, table: Table, rows: dict[str, int]) -> list[str]:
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
