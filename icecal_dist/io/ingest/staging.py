"""Checking runs and their table, and setting the runs aside for a study.

Each source value is read once, into a staging area beside the study's results. Only when all is found
sound are the runs rearranged from there into blocks of cells, so bad input never harms a study.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import fsspec
import numpy as np
import pandas as pd
import zarr

from ...data.ensemble import Ensemble
from ...data.inputs import ParameterSpace
from ...errors import listing, note
from ...parallel import cluster
from ...storage.store import Store, fingerprint
from ..problems import Problems
from ..tables.designs import doubtful_parameters, likely_outputs
from ..tables.ids import id_key, id_order
from ..tables.labels import with_few_levels
from ..tables.space import parameter_space
from ..tables.table import EITHER_KIND, Table, Tables, read_table, spelt
from .join import Join, join
from .patterns import is_pattern
from .review import review
from .runs import NoRuns, RunFiles, Runs, find_runs
from .survey import Report, survey, tiling
from .variables import Variable

MIN_RUNS = 7
BLOCK_BYTES = 16 * 2**20
_BLOCKS_IN_MEMORY = 48  # a task needs up to about ten times its block, and a worker has other needs too
_FILE_STAMP = attrgetter("st_size", "st_mtime_ns", "st_ctime_ns")
Staging = list[tuple[int, zarr.Array]]  # arrays (source runs, cells), each with its first cell


class Inputs(NamedTuple):
    """Runs and a table as found, before any map is read. Each is None if `problems` says why."""

    runs: Runs | None
    table: Table | None
    problems: Problems
    others: tuple["Inputs", ...] = ()  # of further variables


@dataclass(frozen=True)
class CheckedEnsemble:
    """Runs that have all been read and found usable."""

    runs: Runs
    positions: list[int]  # in `runs`, of each row of the design
    design: pd.DataFrame
    outputs: pd.DataFrame
    space: ParameterSpace
    reports: list[Report]
    left_out: dict[str, str]
    staging: Staging
    table_order: list[str]  # the ids as the table had them
    others: tuple["CheckedEnsemble", ...] = ()  # of further variables, with the same runs and no outputs

    def in_order(self, ids: Sequence[str]) -> "CheckedEnsemble":
        """With the runs that have these ids first, and in this order."""
        ranks = {id_key(item): rank for rank, item in enumerate(ids)}
        rows = np.argsort([ranks.get(id_key(item), len(ranks)) for item in self.design.index], kind="stable")
        return self._rows(rows, tuple(other.in_order(ids) for other in self.others))

    def with_others(self, others: Sequence["CheckedEnsemble"]) -> "CheckedEnsemble":
        """Of the runs that are usable in every variable."""
        left_out = {item: why for one in (*others, self) for item, why in one.left_out.items()}
        common = set(self.design.index).intersection(*(other.design.index for other in others))

        def cut(one: CheckedEnsemble, others: tuple[CheckedEnsemble, ...] = ()) -> CheckedEnsemble:
            return replace(one._rows(np.flatnonzero(one.design.index.isin(common)), others), left_out=left_out)

        return cut(self, tuple(cut(replace(other, outputs=other.outputs[[]], space=self.space)) for other in others))

    def _rows(self, rows: np.ndarray, others: tuple["CheckedEnsemble", ...]) -> "CheckedEnsemble":
        return replace(
            self,
            others=others,
            positions=[self.positions[row] for row in rows],
            design=self.design.iloc[rows],
            outputs=self.outputs.iloc[rows],
            reports=[self.reports[row] for row in rows],
        )

    @property
    def key(self) -> str:
        cells = self.runs.cells
        space = self.space
        further = [(other.runs.settings.variable, other.key) for other in self.others]
        coords = [cells.coords[name] for name in sorted(map(str, cells.coords.coords))]
        return fingerprint(
            [report.digest for report in self.reports],
            [list(self.design.index), space.names, list(self.outputs), cells.dims, cells.shape, cells.attrs],
            *(self.design.to_numpy(), self.outputs.to_numpy(), space.lower, space.upper, space.log),
            *(coord.values if coord.ndim else coord.attrs for coord in coords),
            *(cells.positions if cells.size else None, cells.threshold, cells.region),
            *(part for part in (space.kinds(), cells.signed, further) if part),
        )


def find_inputs(variables: Sequence[Variable], table_source: Tables) -> Inputs:
    """The table is read once, for all the variables."""
    problems = Problems()
    found: list[Runs | None] = [None] * len(variables)
    for position, variable in enumerate(variables):
        with problems.noted():
            found[position] = find_runs(*variable)
    runs, *others = found
    table = None
    if runs is not None or table_source is not None:
        with problems.noted():
            table = read_table(table_source, variables[0].settings, runs.named if runs else None)
    return Inputs(runs, table, problems, tuple(Inputs(other, table, problems) for other in others))


def stamp(inputs: Inputs) -> str | None:
    """A key that changes whenever the inputs do, without reading any map; None if there can be no such key."""
    stamps = [_stamp(one) for one in (inputs, *inputs.others)]
    if None in stamps:
        return None
    return fingerprint(stamps) if inputs.others else stamps[0]


def _stamp(inputs: Inputs) -> str | None:
    runs, table, problems, _ = inputs
    if runs is None or isinstance(runs, NoRuns) or table is None or problems.lines:
        return None
    settings = runs.settings
    sources: list[Any] = [file.path for file in runs.files] if isinstance(runs, RunFiles) else [runs.source]
    sources += [settings.grid, *(mask.source for mask in (settings.mask, settings.region) if mask)]
    paths = [source for source in sources if source is not None]
    if not all(isinstance(path, str) and not is_pattern(path) and os.path.isfile(path) for path in paths):
        return None
    files = [(path, *_FILE_STAMP(os.stat(path))) for path in paths]
    frames: list[Any] = [(list(frame), frame.to_numpy()) for frame in (table.parameters, table.outputs)]
    frames += [(name, labels) for name, labels in table.labels.items()]
    return fingerprint(files, table.all_ids, frames, settings.recorded(), runs.cells.positions)


@contextmanager
def checked_ensemble(
    inputs: Inputs, store: Store | None, space: ParameterSpace | None = None
) -> Iterator[CheckedEnsemble]:
    """Read every run, and raise all the problems found. The staged values last until the block is left.

    Runs that are to join an ensemble take its `space`, and may be few. Without a `store`, nothing is staged.
    """
    with ExitStack() as stack:
        first, *others = [stack.enter_context(_checked(one, store, space)) for one in (inputs, *inputs.others)]
        yield first.with_others(others)


@contextmanager
def _checked(inputs: Inputs, store: Store | None, space: ParameterSpace | None) -> Iterator[CheckedEnsemble]:
    """One variable."""
    runs, table, problems, _ = inputs
    if runs is None or isinstance(runs, NoRuns):
        problems.raise_any()
    assert runs is not None
    if isinstance(runs, NoRuns):
        assert table is not None
        rows = Join({item: row for row, item in enumerate(table.parameters.index)}, {}, {})
        yield _judged(runs, table, rows, [Report()] * len(rows.positions), [], problems, space)
        return
    joined = None
    if table is not None:
        with problems.noted():
            joined = join(runs, table, problems)
    tiles = tiling(runs)
    if store is None:
        yield _judged(runs, table, joined, survey(runs, tiles, None), [], problems, space)
        return
    area = f"staging-{os.urandom(6).hex()}"
    try:
        staging = []
        for index, span in enumerate(map(tiles.cells, [] if problems.lines else tiles.slabs)):
            shape = runs.count, span.stop - span.start
            chunks = tiles.runs, min(shape[1], block_cells(runs.count, runs.cells.size))
            staging.append((span.start, run_array(store, area, f"slab-{index}", shape, chunks)))
        reports = survey(runs, tiles, [array for _, array in staging] or None)
        yield _judged(runs, table, joined, reports, staging, problems, space)
    finally:
        store.discard(Ensemble.KIND, area)


def clear_staging(store: Store) -> None:
    """Remove what an ingest that was killed left behind."""
    filesystem, path = fsspec.url_to_fs(f"{store.url}/{Ensemble.KIND}")
    for name in (entry.rstrip("/").rpartition("/")[2] for entry in filesystem.ls(path, detail=False)):
        if name.startswith("staging-"):
            store.discard(Ensemble.KIND, name)


def _judged(
    runs: Runs,
    table: Table | None,
    joined: Join | None,
    reports: list[Report],
    staging: Staging,
    problems: Problems,
    space: ParameterSpace | None,
) -> CheckedEnsemble:
    settings = runs.settings
    joined = joined or Join({str(position): position for position in range(runs.count)}, {}, {})
    alone = space is None
    read = {position: reports[position] for position in joined.positions.values() if runs.cells.size}
    faults = review(runs, read, problems, alone)
    unusable = joined.doubled | {item: faults[at] for item, at in joined.positions.items() if at in faults}
    kept = {item: at for item, at in joined.positions.items() if item not in unusable}
    closing = ""
    if alone and table is not None and kept and set(kept) <= set(table.parameters.index):
        with problems.noted():
            space = parameter_space(table.of_runs(list(kept)), settings)
    needed = max(MIN_RUNS, len(space.names) + 2 if space else 0) if alone else 1
    if unusable and (settings.skip != "unusable" or len(kept) < needed):
        for reason in [*joined.missing.values(), *unusable.values()]:
            problems.add(reason, skip="unusable")
        closing = 'To go on without such runs, set skip="unusable", or list their ids in `skip`.'
    if len(kept) < needed:
        problems.add(f"{runs.where} has {len(kept)} usable runs. An emulator needs at least {needed}: add runs.")
    problems.raise_any(closing if len(kept) >= needed else "")
    assert table is not None
    assert space is not None
    ids = sorted(kept, key=id_order)  # so that the order of the table's rows changes nothing
    design = (table.of_runs(ids) if alone else table).parameters.loc[ids, list(space.names)]
    positions = [kept[item] for item in ids]
    plain = design[[name for name in space.calibrated if name not in space.labels]]
    if settings.parameters is None and plain.shape[1]:
        _note_doubts(plain, table.where)
    ranged = [spelt(name, plain.columns) for name in (*settings.bounds, *settings.scale)]
    if alone and (few := [name for name in with_few_levels(plain) if name not in ranged]):
        note(f"{table.where}: {listing(few)} has few levels, and is taken as continuous between them. {EITHER_KIND}")
    left_out = _left_out(runs, table, joined.missing, unusable)
    reports = [reports[at] for at in positions]
    outputs = table.outputs.loc[ids]
    return CheckedEnsemble(runs, positions, design, outputs, space, reports, left_out, staging, list(kept))


def _note_doubts(design: pd.DataFrame, where: str) -> None:
    doubts = doubtful_parameters(design)
    for reason in dict.fromkeys(doubts.values()):
        names = listing([name for name in doubts if doubts[name] == reason], 20)
        note(f"{where}: {names} is taken as a parameter, but {reason}. List those to calibrate in `parameters`.")
    if suspects := likely_outputs(design.drop(columns=list(doubts))):
        note(f"{where}: {listing(suspects)} is taken as a parameter, but looks like a result. See `outputs`.")


def _left_out(runs: Runs, table: Table, missing: dict[str, str], unusable: dict[str, str]) -> dict[str, str]:
    """Why the study goes without each run, by id. The user hears of all that they did not ask for."""
    skip = runs.settings.skipped_ids
    rows = {id_key(item): item for item in table.all_ids}
    listed = set(map(id_key, skip))
    unwanted = listed | set(map(id_key, table.passed))
    dropped = [item for key, item in rows.items() if key not in unwanted and item not in table.parameters.index]
    missing = missing | dict.fromkeys(dropped, "It has no file.")
    if missing:
        note(f"{table.where}: the ids {listing(missing, 40)} have no run in {runs.where}, and are left out.")
    for item, reason in unusable.items():
        note(f"Run {item} is left out. {reason}")
    if runs.named is None and (unknown := listed - set(rows)):
        note(f"`skip` names {listing(sorted(unknown))}, but {table.where} has no such row.")
    return {rows.get(id_key(item), item): "Listed in `skip`." for item in skip} | missing | unusable


def run_array(store: Store, key: str, name: str, shape: Sequence[int], chunks: Sequence[int]) -> zarr.Array:
    # With a fill value of 0, a run that was never written would look empty.
    form = {"dtype": "float32", "fill_value": np.nan, "dimension_names": ("run", "cell")}
    return store.create_array(Ensemble.KIND, key, name, shape=shape, chunks=chunks, **form)


def block_cells(runs: int, cells: int) -> int:
    """Equal blocks that the smallest worker can handle, and at least two so that small studies run in parallel too."""
    most = min(BLOCK_BYTES, (cluster.memory_per_thread() or 2**60) // _BLOCKS_IN_MEMORY)
    blocks = max(2, -(-4 * runs * cells // most))
    return -(-cells // blocks)
