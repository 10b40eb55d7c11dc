"""Checking runs and their table, and setting the runs aside for a study.

Each source value is read once, into a staging area beside the study's results. Only when all is found
sound are the runs rearranged from there into blocks of cells, so bad input never harms a study.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import fsspec
import numpy as np
import pandas as pd
import zarr

from ...data.ensemble import Ensemble
from ...data.inputs import ParameterSpace
from ...errors import InputError, listing, note
from ...parallel import cluster
from ...storage.keys import key
from ...storage.store import Store
from ..refusals import Refusals
from ..tables.designs import doubtful_parameters, likely_outputs
from ..tables.ids import id_key, id_order
from ..tables.labels import with_few_levels
from ..tables.outcomes import has_failed
from ..tables.space import parameter_space, spanning
from ..tables.table import EITHER_KIND, Table, spelt
from .inputs import Inputs
from .join import Join, join
from .review import review
from .runs import FoundRuns
from .survey import RunSummary, survey, tiling

MIN_RUNS = 7
BLOCK_BYTES = 16 * 2**20
_BLOCKS_IN_MEMORY = 48  # a task needs up to about ten times its block, and a worker has other needs too
Staging = list[tuple[int, zarr.Array]]  # arrays (source runs, cells), each with its first cell


class CheckedVariable(NamedTuple):
    runs: FoundRuns
    positions: list[int]  # in `runs`, of each row of the design
    reports: list[RunSummary]  # on each row of the design
    staging: Staging

    @property
    def identity(self) -> dict[str, Any]:
        """All that tells its values and its cells from others."""
        cells = self.runs.cells
        coords = {name: coord.values if coord.ndim else coord.attrs for name, coord in cells.coords.coords.items()}
        return {
            "values": [report.digest for report in self.reports],
            "layout": (cells.dims, cells.shape, cells.attrs, coords),
            "places": cells.positions if cells.size else None,
            "weights": cells.weights,
            "faces": cells.faces,
            "region": cells.region,
            "threshold": cells.threshold,
            "response": cells.response.name,
        }


@dataclass(frozen=True)
class CheckedEnsemble:
    """Runs that have all been read and found usable in every variable, in the order of their ids."""

    variables: dict[str, CheckedVariable]
    design: pd.DataFrame
    outputs: pd.DataFrame
    space: ParameterSpace
    left_out: dict[str, str]
    failed: pd.DataFrame  # as `design`, of the runs that gave no result

    @property
    def key(self) -> str:
        space = self.space
        return key(
            Ensemble.KIND,
            2,
            ids=list(self.design.index),
            failed=(list(self.failed.index), self.failed.to_numpy()),
            parameters=(space.names, self.design.to_numpy()),
            outputs=(list(self.outputs), self.outputs.to_numpy()),
            bounds=(space.lower, space.upper),
            log=space.log,
            labels=space.labels,
            known=space.known,
            variables=[(name, variable.identity) for name, variable in self.variables.items()],
        )


@contextmanager
def checked_ensemble(
    inputs: Inputs, store: Store | None, space: ParameterSpace | None = None
) -> Iterator[CheckedEnsemble]:
    """Read every run, and raise all that is wrong. The staged values last until the block is left.

    Runs that are to join an ensemble take its `space`, and may be few. Without a `store`, nothing is staged.
    """
    found, table, refusals = inputs
    if not any(runs.cells.size for runs in found.values()):
        refusals.raise_any()
    joins, reports, staging = {}, {}, {}
    with ExitStack() as stack:
        for name, runs in found.items():
            joins[name] = Join({str(position): position for position in range(runs.count)}, {}, {})
            if table is not None:
                with refusals.noted():
                    joins[name] = join(runs, table, refusals)
            staging[name] = stack.enter_context(_staging_area(runs, None if refusals.lines else store))
            reports[name] = _reports(runs, joins[name], staging[name], refusals, alone=space is None)
        ids, space, left_out, failed = _usable(inputs, list(joins.values()), space)
        assert table is not None
        variables = {}
        for name, runs in found.items():
            positions = [joins[name].positions[item] for item in ids]
            variables[name] = CheckedVariable(runs, positions, [reports[name][at] for at in positions], staging[name])
        design = table.of_runs(ids).in_labels_of(space).parameters[list(space.names)]
        yield CheckedEnsemble(variables, design, table.outputs.loc[ids], space, left_out, failed)


@contextmanager
def _staging_area(runs: FoundRuns, store: Store | None) -> Iterator[Staging]:
    if store is None or not runs.cells.size * runs.count:
        yield []
        return
    area = f"staging-{os.urandom(6).hex()}"
    tiles = tiling(runs)
    try:
        staging = []
        for index, span in enumerate(map(tiles.cells, tiles.slabs)):
            shape = runs.count, span.stop - span.start
            chunks = tiles.runs, min(shape[1], block_cells(runs.count, runs.cells.size))
            staging.append((span.start, run_array(store, area, f"slab-{index}", shape, chunks)))
        yield staging
    finally:
        store.discard(Ensemble.KIND, area)


def _reports(runs: FoundRuns, joined: Join, staging: Staging, refusals: Refusals, alone: bool) -> dict[int, RunSummary]:
    """A report on each joined run, by position. The runs that cannot be used are entered in `joined`."""
    if not runs.cells.size:
        return dict.fromkeys(joined.positions.values(), RunSummary())
    surveyed = survey(runs, [array for _, array in staging])
    reports = {position: surveyed[position] for position in joined.positions.values()}
    faults = review(runs, reports, refusals, alone)
    joined.unusable.update({item: faults[at] for item, at in joined.positions.items() if at in faults})
    return reports


def clear_staging(store: Store) -> None:
    """Remove what an ingest that was killed left behind."""
    filesystem, path = fsspec.url_to_fs(f"{store.url}/{Ensemble.KIND}")
    for name in (entry.rstrip("/").rpartition("/")[2] for entry in filesystem.ls(path, detail=False)):
        if name.startswith("staging-"):
            store.discard(Ensemble.KIND, name)


def _usable(
    inputs: Inputs, joins: list[Join], space: ParameterSpace | None
) -> tuple[list[str], ParameterSpace, dict[str, str], pd.DataFrame]:
    """The ids of the runs that every variable can use, their space, why each other is left out, and the failed."""
    found, table, refusals = inputs
    runs = next(iter(found.values()))
    settings = runs.settings
    missing = {item: why for joined in joins for item, why in joined.missing.items()}
    unusable = {item: why for joined in joins for item, why in joined.unusable.items()}
    kept = [item for item in joins[0].positions if item not in unusable and item not in missing]
    kept.sort(key=id_order)  # so that the order of the table's rows changes nothing
    alone = space is None
    if alone and table is not None and kept and set(kept) <= set(table.parameters.index):
        with refusals.noted():
            space = parameter_space(table.of_runs(kept), settings)
    needed = max(MIN_RUNS, len(space.names) + 2 if space else 0) if alone else int(not (table and table.unfinished))
    closing = ""
    if unusable and (settings.skip != "unusable" or len(kept) < needed):
        for reason in [*missing.values(), *unusable.values()]:
            refusals.add(reason, skip="unusable")
        closing = 'To go on without such runs, set skip="unusable", or list their ids in `skip`.'
    if len(kept) < needed:
        refusals.add(f"{runs.where} has {len(kept)} usable runs. An emulator needs at least {needed}: add runs.")
        closing = ""
    refusals.raise_any(closing)
    assert table is not None
    assert space is not None
    failed = table.design_of(_failed_ids(runs, table, [*missing, *unusable]), space)
    plain = table.parameters.loc[kept, [name for name in space.calibrated if name not in space.labels]]
    ranged = [spelt(name, plain.columns) for name in (*settings.bounds, *settings.scale)]
    if settings.parameters is None and plain.shape[1]:
        _refuse_doubtful(plain, ranged, table.where)
    if alone:
        space = spanning(space, failed, settings.bounds)
    if alone and (few := [name for name in with_few_levels(plain) if name not in ranged]):
        note(
            f"{table.where}: {listing(few)} takes only a few values, and is treated as continuous between them. "
            f"{EITHER_KIND}"
        )
    return kept, space, _left_out(runs, table, missing, unusable), failed


def _failed_ids(runs: FoundRuns, table: Table, unsound: list[str]) -> list[str]:
    """Those whose status says so, and those that the user goes without because they have no sound file."""
    failed = {item for item, status in table.unfinished.items() if has_failed(status)}
    failed |= set(unsound if runs.settings.skip == "unusable" else ())
    if runs.ids and runs.cells.size:
        fileless = set(map(id_key, runs.settings.skipped_ids)) - {*runs.skipped, *map(id_key, runs.ids)}
        failed |= {item for item in table.all_ids if id_key(item) in fileless and item not in table.unfinished}
    return sorted(failed, key=id_order)


def _refuse_doubtful(design: pd.DataFrame, meant: list[str], where: str) -> None:
    """Columns that would be calibrated by default, and are unlikely to be parameters."""
    doubts = doubtful_parameters(design)
    results = likely_outputs(design.drop(columns=list(doubts)))
    doubts |= dict.fromkeys(results, "looks like a result, which belongs in `outputs`")
    reasons = [f"The column '{name}' {reason}." for name, reason in doubts.items() if name not in meant]
    if reasons:
        raise InputError(f"{where}: {' '.join(reasons)} List the columns to calibrate in `parameters`.")


def _left_out(runs: FoundRuns, table: Table, missing: dict[str, str], unusable: dict[str, str]) -> dict[str, str]:
    """Why the study goes without each run, by id. The user hears of all that they did not ask for."""
    skip = runs.settings.skipped_ids
    rows = {id_key(item): item for item in table.all_ids}
    listed = set(map(id_key, skip))
    unwanted = listed | set(map(id_key, [*table.passed, *table.unfinished]))
    undone = {item: status or "not run" for item, status in table.unfinished.items()}
    if undone:
        note(
            f"{table.where}: the runs {listing(undone, 40)} did not finish, according to the status column, and are "
            "left out."
        )
    dropped = [item for key, item in rows.items() if key not in unwanted and item not in table.parameters.index]
    missing = missing | dict.fromkeys(dropped, "It has no file.")
    if missing:
        note(f"{table.where}: the ids {listing(missing, 40)} have no run in {runs.where}, and are left out.")
    for item, reason in unusable.items():
        note(f"Run {item} is left out. {reason}")
    if runs.named is None and (unknown := listed - set(rows)):
        note(f"`skip` names {listing(sorted(unknown))}, but {table.where} has no such row.")
    return {rows.get(id_key(item), item): "Listed in `skip`." for item in skip} | undone | missing | unusable


def run_array(store: Store, key: str, name: str, shape: Sequence[int], chunks: Sequence[int]) -> zarr.Array:
    # With a fill value of 0, a run that was never written would look empty.
    form = {"dtype": "float32", "fill_value": np.nan, "dimension_names": ("run", "cell")}
    return store.create_array(Ensemble.KIND, key, name, shape=shape, chunks=chunks, **form)


def block_cells(runs: int, cells: int) -> int:
    """Equal blocks that the smallest worker can handle."""
    most = min(BLOCK_BYTES, (cluster.memory_per_thread() or 2**60) // _BLOCKS_IN_MEMORY)
    blocks = max(1, -(-4 * runs * cells // most))
    return -(-cells // blocks)
