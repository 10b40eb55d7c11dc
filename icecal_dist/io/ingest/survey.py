"""One pass over the runs, in parallel, that cleans them, sums them up and sets them aside for storing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from ...data.ensemble import MapEnsemble
from ...errors import InputError
from ...parallel import cluster
from ..maps.presence import Cleaner, ValueScale
from ..maps.times import End
from .runs import FoundRuns

BATCH_BYTES = 64 * 2**20
_MOST_FILES = 32  # in one task, so that a small ensemble is spread over the workers too


class Tiling(NamedTuple):
    """How the runs are cut into tasks: `runs` at a time, and in slabs of the maps' first dimension."""

    runs: int
    slabs: list[slice]
    row_cells: int

    def cells(self, slab: slice) -> slice:
        return slice(slab.start * self.row_cells, slab.stop * self.row_cells)


@dataclass
class RunSummary:
    """What was found in one run."""

    counts: Cleaner = field(default_factory=Cleaner)
    error: str | None = None
    units: str | None = None
    end: End | None = None
    digest: int = 0
    present: int = 0
    total: float = 0.0
    at_end: int = 0  # cells that have a value at the last time

    def absorb(self, part: "RunSummary") -> None:
        self.counts.absorb(part.counts)
        self.digest = (self.digest + part.digest) % 2**64
        self.present, self.total = self.present + part.present, self.total + part.total
        self.at_end += part.at_end


def tiling(runs: FoundRuns) -> Tiling:
    """Tiles follow the source's own chunks where memory allows, so that each is unpacked once."""
    rows = runs.cells.shape[0]
    size = runs.cells.size
    row_cells = size // rows
    fitting = max(1, BATCH_BYTES // (4 * size))
    if runs.run_dim is None:
        return Tiling(min(fitting, _MOST_FILES), [slice(0, rows)], row_cells)
    chunks = runs.chunks or {}
    deep = min(chunks.get(runs.run_dim, 1), runs.count)
    tall = chunks.get(runs.cells.dims[0], 1)
    if deep <= fitting:
        return Tiling(min(fitting // deep * deep, runs.count), [slice(0, rows)], row_cells)
    # A row of chunks may be twice the usual tile; past that, chunks are read more than once.
    most_rows = 2 * BATCH_BYTES // (4 * row_cells)
    height = min(rows, max(1, most_rows // 2 // deep // tall) * tall, max(1, most_rows))
    slabs = [slice(start, min(start + height, rows)) for start in range(0, rows, height)]
    return Tiling(max(1, min(deep, most_rows // height)), slabs, row_cells)


def survey(runs: FoundRuns, staging: Sequence[zarr.Array] = ()) -> list[RunSummary]:
    """A report on each run. `staging` takes the clean values: an array (runs, cells) for each slab."""
    tiles = tiling(runs)
    arrays: Sequence[zarr.Array | None] = staging or (None,) * len(tiles.slabs)
    tasks = [
        (slice(start, min(start + tiles.runs, runs.count)), slab, tiles.cells(slab), array)
        for slab, array in zip(tiles.slabs, arrays, strict=True)
        for start in range(0, runs.count, tiles.runs)
    ]
    if runs.files or isinstance(runs.stacked, str):
        shared = cluster.share(runs)
        parts = cluster.run_tasks(_try_tile, [(shared, *task) for task in tasks], "read runs")
    else:  # the client's own arrays are not worth sending
        parts = [_read_tile(runs, *task) for task in tasks]
    flat = []
    for part in parts:
        if isinstance(part, InputError):
            raise part
        flat += part
    for index, report in enumerate(flat[runs.count :]):
        flat[index % runs.count].absorb(report)
    return flat[: runs.count]


def _try_tile(*task: Any) -> list[RunSummary] | InputError:
    """Errors are returned, so that no task is still writing when the staging area is cleared."""
    try:
        return _read_tile(*task)
    except InputError as error:
        return error


def _read_tile(runs: FoundRuns, batch: slice, rows: slice, span: slice, staging: zarr.Array | None) -> list[RunSummary]:
    settings = runs.settings
    cells = runs.cells
    scale = ValueScale.of(cells)
    if settings.nan is None and scale.has_absence:
        settings = settings.changed(nan="absent")
    reports = []
    tile = np.full((batch.stop - batch.start, span.stop - span.start), np.nan, np.float32)
    inside = slice(None) if cells.region is None else cells.region[span]
    weights = _scrambled(span)[inside]
    last = None
    if dim := cells.time_dim:
        last = cells.spread(xr.DataArray(np.arange(cells.sizes[dim])[::-1] == 0, dims=dim))[span][inside]
    for row, reading in zip(tile, runs.read(batch, rows), strict=True):
        if isinstance(reading, InputError):
            reports.append(RunSummary(error=str(reading)))
            continue
        clean = scale.cleaner(settings, reading.units)
        raw = reading.values.ravel()[inside]
        row[inside] = clean(raw, None if reading.keep is None else reading.keep.ravel()[inside])
        values = row[inside]
        report = RunSummary(clean, units=reading.units, end=reading.end)
        report.digest = _digest(values, weights)
        report.present = int(np.count_nonzero(cells.response.present(values)))
        report.total = float(np.nansum(values, dtype=float))
        report.at_end = 1 if last is None else int(np.count_nonzero(~clean.is_gap(raw[last])))
        reports.append(report)
    if staging is not None:
        staging[batch] = tile
    return reports


def stored_digests(ensemble: MapEnsemble) -> list[int]:
    """The digest that each stored run had in its report."""
    width = ensemble.stored.chunks[1]
    used = ensemble.cells.used
    spans = [slice(start, min(start + width, len(used))) for start in range(0, len(used), width)]
    tasks = [(ensemble.stored, span, used[span]) for span in spans]
    parts = cluster.run_tasks(_block_digests, tasks, "compare runs")
    return [sum(part[row] for part in parts) % 2**64 for row in ensemble.rows]


def _block_digests(stored: zarr.Array, span: slice, inside: np.ndarray) -> list[int]:
    weights = _scrambled(span)[inside]
    return [_digest(run[inside], weights) for run in np.asarray(stored[:, span])]


def _digest(values: np.ndarray, weights: np.ndarray) -> int:
    plain = np.where(np.isnan(values), np.float32(np.nan), values)  # NaN has many bit patterns
    return int(plain.view(np.uint32) @ weights)


def _scrambled(span: slice) -> np.ndarray:
    """An odd 64-bit hash of each cell's position. Sums weighted by it tell maps apart, however they are tiled."""
    bits = np.arange(span.start + 1, span.stop + 1, dtype=np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return bits | np.uint64(1)
