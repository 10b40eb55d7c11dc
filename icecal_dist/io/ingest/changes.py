"""How runs that were just read stand to the ensemble that a study holds."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from ...data.areas import cell_areas
from ...data.cells import Cells
from ...data.ensemble import Ensemble, MapEnsemble
from ...errors import InputError, listing, note
from ...storage import keys
from ..tables.ids import id_key
from ..tables.table import Table
from .checked import CheckedEnsemble
from .runs import FoundRuns
from .survey import stored_digests, survey


def extends(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether these are all the ensemble's runs, with the same parameters, outputs and values, and perhaps more."""
    if (new.space.names, new.space.labels) != (held.space.names, held.space.labels):
        return False
    return set(map(id_key, held.ids)) <= set(map(id_key, new.design.index)) and _agrees(new, held)


def corrects(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether these are the ensemble's runs, less rows, columns or labels that an earlier release took wrongly."""
    gone = held.design[~held.design.index.map(id_key).isin(new.design.index.map(id_key))]
    is_header = (gone == 0).all(axis=1)
    if not (is_header | gone.index.isin(new.left_out)).all() or not set(new.space.names) <= set(held.space.names):
        return False
    differs = len(gone) or (new.space.names, new.space.labels) != (held.space.names, held.space.labels)
    return bool(differs) and _agrees(new, held)


def _agrees(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether the runs that both have are the same in their maps, and in the columns that both read alike."""
    if [cells.sizes for cells in _layouts(new)] != [own.cells.sizes for own in held.maps.values()]:
        return False
    rows = new.design.index.map(id_key).get_indexer(held.design.index.map(id_key))
    both = rows >= 0
    relabelled = [name for name, labels in held.space.labels.items() if new.space.labels.get(name) != labels]
    pairs = [(new.design, held.design.drop(columns=relabelled)), (new.outputs, held.outputs)]
    if any(_changed(now.iloc[rows[both]], before[both]).any() for now, before in pairs):
        return False
    maps = zip(new.variables.values(), held.maps.values(), strict=False)
    return all(
        [one.reports[row].digest for row in rows[both]] == [*compress(stored_digests(own), both)] for one, own in maps
    )


def has_same_failures(new: CheckedEnsemble, held: Ensemble) -> bool:
    return Ensemble.failed_record(new.failed) == Ensemble.failed_record(held.failed)


def has_same_space(new: CheckedEnsemble, held: Ensemble) -> bool:
    now = new.space
    before = held.space
    same_box = np.array_equal([now.lower, now.upper, now.log], [before.lower, before.upper, before.log])
    return same_box and now.known == before.known


def has_same_cells(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Whether the cells have the same places, weights and meaning, so that every result would be the same."""
    pairs = zip(_layouts(new), held.maps.values(), strict=True)
    return all(_outline(cells) == _outline(own.cells) for cells, own in pairs)


def has_same_outputs(new: CheckedEnsemble, held: Ensemble) -> bool:
    return new.outputs.count().equals(held.outputs.count())  # `extends` has compared the values


def in_stored_order(new: CheckedEnsemble, table: xr.Dataset) -> CheckedEnsemble | None:
    """The runs in the order of a stored `table`, if they have its ids, its columns and its totals."""
    rows = new.design.index.get_indexer(table.attrs["ids"])
    if len(rows) != len(new.design) or (rows < 0).any():
        return None
    variables = {}
    for name, one in new.variables.items():
        reports = [one.reports[row] for row in rows]
        variables[name] = one._replace(positions=[one.positions[row] for row in rows], reports=reports)
    ordered = replace(new, variables=variables, design=new.design.iloc[rows], outputs=new.outputs.iloc[rows])
    totals = [report.total for report in next(iter(variables.values())).reports]
    same_columns = np.array_equal(np.hstack([ordered.design, ordered.outputs]), table["columns"], equal_nan=True)
    return ordered if same_columns and np.array_equal(totals, table["total"]) else None


def _layouts(new: CheckedEnsemble) -> list[Cells]:
    return [one.runs.cells for one in new.variables.values() if one.runs.cells.size]


def _outline(cells: Cells) -> str:
    meaning = [cells.response.noun, cells.threshold, cells.attrs.get("units"), cells.time_dim]
    times = cells.blank()[cells.time_dim].values if cells.time_dim else None
    sizes = {"places": cells.positions, "areas": cell_areas(cells), "used": cells.used, "faces": cells.faces}
    return keys.key("cells", 1, meaning=meaning, times=times, **sizes)


def note_growth(new: CheckedEnsemble, held: Ensemble, where: str) -> None:
    """Tell of the runs or outputs that an ingest added, and of any runs that the bounds shut out of the prior."""
    added = new.design[~new.design.index.map(id_key).isin([id_key(item) for item in held.ids])]
    if len(added):
        note(f"{len(added)} runs are added to {where}. Its results are kept.")
    elif new.space.labels != held.space.labels or new.design.shape != held.design.shape:
        note(
            f"The table of {where} now gives different inputs or labels. Earlier results are kept. Call `fit` again to "
            "update them."
        )
    elif not has_same_cells(new, held):
        note(
            f"The cells of {where} now have different coordinates or areas. Earlier results are kept. Call `fit` again "
            "to update them."
        )
    elif not has_same_outputs(new, held):
        note(f"The outputs of {where} are now {listing(new.outputs)}. Its results are kept; `fit` again to use them.")
    beyond = ((added < new.space.lower) | (added > new.space.upper)).any()
    if beyond.any():
        note(f"New runs lie beyond the bounds of {listing(added.columns[beyond])}. Widen `bounds` to calibrate there.")


def check_repeated(held: Ensemble, maps: MapEnsemble, runs: FoundRuns, table: Table) -> list[str]:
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
    if changed := _changed_maps(maps, runs, table, {id_key(item): rows[id_key(item)] for item in known}):
        raise InputError(
            f"{runs.where}: the study already holds different maps of the runs {listing(changed)}. {remedy}"
        )
    if (outputs.count() > held.outputs.iloc[same].count()).any():
        note(f"{table.where} has outputs that the study's runs lack. To include them, `ingest` all the runs again.")
    return known


def _changed(now: pd.DataFrame, before: pd.DataFrame) -> np.ndarray:
    """Which rows (n,) differ where both tables have a value."""
    names = [name for name in before if name in now]
    first = now[names].to_numpy()
    second = before[names].to_numpy()
    both = ~np.isnan(first) & ~np.isnan(second)
    return (both & ~np.isclose(first, second, rtol=1e-9, atol=0)).any(axis=1)


def _changed_maps(held: MapEnsemble, runs: FoundRuns, table: Table, rows: dict[str, int]) -> list[str]:
    """Which of some stored runs, whose `rows` are given by id, have another map among these."""
    if runs.files:
        runs = runs.of_files([file for file in runs.files if id_key(file.id) in rows])
    ids = table.all_ids if runs.ids is None else runs.ids
    if len(ids) != runs.count or not any(id_key(item) in rows for item in ids):
        return []
    digests = stored_digests(held)
    reports = survey(runs)
    return [
        item
        for item, report in zip(ids, reports, strict=True)
        if id_key(item) in rows and not report.error and report.digest != digests[rows[id_key(item)]]
    ]
