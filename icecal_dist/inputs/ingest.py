"""Joining runs with their table and copying them into the store, a batch of runs at a time.

The runs are read twice: once to check and fingerprint them, so that bad input never touches a
study, and once to write them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import zarr

from .. import cluster
from ..ensemble import Ensemble
from ..errors import InputError, listing, note
from ..parameters import ParameterSpace
from ..settings import NanMeaning
from ..store import Store, fingerprint
from .files import MapSource
from .ids import index_ids
from .options import IngestSettings
from .runs import Runs, find_runs, ids_of
from .table import Table, TableSource, parameter_space, read_table

MIN_RUNS = 8
BATCH_BYTES = 64 * 2**20
BLOCK_BYTES = 16 * 2**20


class _Summary(NamedTuple):
    digest: str
    present: int
    total: float
    gaps: int


@dataclass(frozen=True)
class CheckedEnsemble:
    """Runs that have all been read once and found usable."""

    runs: Runs
    positions: list[int]  # in `runs`, of each row of the table
    design: pd.DataFrame
    outputs: pd.DataFrame
    space: ParameterSpace
    summaries: pd.DataFrame
    settings: IngestSettings

    @property
    def key(self) -> str:
        cells, space = self.runs.cells, self.space
        return fingerprint(
            self.summaries["digest"].tolist(),
            [list(self.design.index), space.names, list(self.outputs), cells.dims, cells.shape, cells.attrs],
            *(self.design.to_numpy(), self.outputs.to_numpy(), space.lower, space.upper, space.log),
            *(cells.coords[name].values for name in sorted(map(str, cells.coords.coords))),
            cells.positions,
        )


def check_ensemble(runs_source: MapSource, table_source: TableSource, settings: IngestSettings) -> CheckedEnsemble:
    table = read_table(table_source, settings)
    runs = find_runs(runs_source, settings, settings.id_column)
    rows, positions = _join(runs, table)
    space = parameter_space(table.parameters.iloc[rows], settings, table.where)
    needed = max(MIN_RUNS, len(space.names) + 2)
    if len(rows) < needed:
        raise InputError(f"{runs.where} has {len(rows)} runs. An emulator needs at least {needed}: add runs.")
    tasks = [(batch, settings.nan) for _, batch in _batches(positions, runs)]
    summaries = pd.DataFrame([item for part in _run(_summarise, runs, tasks, "check runs") for item in part])
    _review(summaries, [runs.name(position) for position in positions], runs, settings.nan)
    design = table.parameters.iloc[rows][list(space.names)]
    return CheckedEnsemble(runs, positions, design, table.outputs.iloc[rows], space, summaries, settings)


def write_ensemble(checked: CheckedEnsemble, store: Store, attrs: dict[str, Any]) -> None:
    """Write under the ensemble's key. The caller enters it in the catalogue."""
    runs, key, count = checked.runs, checked.key, len(checked.positions)
    batches = _batches(checked.positions, runs)
    values = store.create_array(
        Ensemble.KIND,
        key,
        "values",
        shape=(count, runs.cells.size),
        chunks=(len(batches[0][1]), checked.settings.chunk_cells or _block_cells(count, runs.cells.size)),
        dtype="float32",
        fill_value=np.nan,  # with 0, a run that was never written would look empty
        dimension_names=("run", "cell"),
    )
    tasks = [(batch, checked.settings.nan, values, start) for start, batch in batches]
    _run(_write, runs, tasks, "store runs")
    present, total = checked.summaries["present"].to_numpy(), checked.summaries["total"].to_numpy()
    record = Ensemble.record(checked.design, checked.outputs, checked.space, runs.cells, present, total, attrs)
    store.write(Ensemble.KIND, key, record)


def _join(runs: Runs, table: Table) -> tuple[list[int], list[int]]:
    """The table's rows that have a run, and where those runs are."""
    table_ids = list(table.parameters.index)
    in_table = index_ids(table_ids, table.where)
    in_runs = index_ids(ids_of(runs, table_ids, table.where), runs.where)
    if unknown := [key for key in in_runs if key not in in_table]:
        raise InputError(
            f"{runs.where} holds the runs {listing(unknown)}, which have no row in {table.where}; its ids are "
            f"{listing(table_ids, 4)}. Add their rows, or name the column of ids with `id_column`."
        )
    if missing := [key for key in in_table if key not in in_runs]:
        note(f"{table.where}: the ids {listing(missing)} have no run in {runs.where}, and are left out.")
    shared = [key for key in in_table if key in in_runs]
    return [in_table[key] for key in shared], [in_runs[key] for key in shared]


def _review(summaries: pd.DataFrame, names: Sequence[str], runs: Runs, nan: NanMeaning | None) -> None:
    blank = np.flatnonzero(summaries["gaps"] == runs.cells.size)
    if len(blank) and nan != "absent":
        raise InputError(
            f"{listing([names[int(row)] for row in blank], 4)}: every value is NaN. Remove runs that failed, "
            'or set nan="absent" if NaN means that nothing is there.'
        )
    if not summaries["present"].any():
        raise InputError(f"{runs.where}: no run has a positive value anywhere. Check `variable`.")
    if summaries["digest"].nunique() == 1:
        raise InputError(f"{runs.where}: every run holds the same map. Check `variable`.")
    if nan is None and summaries["gaps"].any():
        note(f'{runs.where}: NaN is read as absent. Set nan="unobserved" if those cells are gaps in the output.')


def _batches(positions: list[int], runs: Runs) -> list[tuple[int, list[int]]]:
    size = int(np.clip(BATCH_BYTES // (4 * runs.cells.size), 1, 128))
    return [(start, positions[start : start + size]) for start in range(0, len(positions), size)]


def _block_cells(runs: int, cells: int) -> int:
    """Equal blocks of at most BLOCK_BYTES, and at least two so that small studies run in parallel too."""
    blocks = max(2, -(-4 * runs * cells // BLOCK_BYTES))
    return -(-cells // blocks)


def _run(function: Callable[..., Any], runs: Runs, tasks: list[tuple[Any, ...]], label: str) -> list[Any]:
    if runs.in_files:
        shared = cluster.share(runs)
        return cluster.run_tasks(function, [(shared, *task) for task in tasks], label)
    return [function(runs, *task) for task in tasks]  # the client's own arrays are not worth sending


def _read(runs: Runs, batch: list[int], nan: NanMeaning | None) -> tuple[np.ndarray, np.ndarray]:
    values = runs.read(batch)
    gaps = np.isnan(values)
    values[gaps] = np.nan if nan == "unobserved" else 0
    return values, gaps.sum(axis=1)


def _summarise(runs: Runs, batch: list[int], nan: NanMeaning | None) -> list[_Summary]:
    return [
        _Summary(fingerprint(run), int((run > 0).sum()), float(np.nansum(run, dtype=float)), int(gaps))
        for run, gaps in zip(*_read(runs, batch, nan), strict=True)
    ]


def _write(runs: Runs, batch: list[int], nan: NanMeaning | None, values: zarr.Array, start: int) -> None:
    values[start : start + len(batch)] = _read(runs, batch, nan)[0]
