"""Writing checked runs into a study, in blocks of cells."""

from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from ...data.ensemble import Ensemble, joined_records, part_name
from ...data.responses import Response
from ...parallel import cluster
from ...storage.store import Store
from .checked import CheckedEnsemble, CheckedVariable, Staging, block_cells, run_array


def write_ensemble(checked: CheckedEnsemble, store: Store, key: str, attrs: dict[str, Any]) -> None:
    """Write under the ensemble's key. The caller enters it in the catalogue."""
    store.begin(Ensemble.KIND, key)
    records = []
    for position, one in enumerate(checked.variables.values()):
        cells = replace(one.runs.cells, reached=write_values(one, store, key, position))
        present = np.array([report.present for report in one.reports])
        total = np.array([report.total for report in one.reports])
        about = {**attrs, "settings": one.runs.settings.model_dump(), "left_out": checked.left_out}
        about["failed"] = Ensemble.failed_record(checked.failed)
        outputs = checked.outputs[[]] if position else checked.outputs  # they are stored once
        records.append(Ensemble.record(checked.design, outputs, checked.space, cells, present, total, about))
    store.write(Ensemble.KIND, key, joined_records(records))


def write_values(
    checked: CheckedVariable, store: Store, key: str, position: int, earlier: zarr.Array | None = None
) -> np.ndarray:
    """Write one variable's maps, after any `earlier` ones. Returns which cells (p,) are present in any run."""
    cells = checked.runs.cells
    size = cells.size
    count = len(checked.positions) + (0 if earlier is None else earlier.shape[0])
    width = max(1, min(size, checked.runs.settings.chunk_cells or block_cells(count, size)))
    values = run_array(store, key, part_name("values", position), (count, size), (count, width))
    shared = cluster.share((checked.staging, np.array(checked.positions, int), earlier, values))
    spans = [(shared, start, min(start + width, size), cells.response) for start in range(0, size, width)]
    return np.concatenate([np.zeros(0, bool), *cluster.run_tasks(_store_block, spans, "store runs")])


def _store_block(
    shared: tuple[Staging, np.ndarray, zarr.Array | None, zarr.Array], start: int, stop: int, response: Response
) -> np.ndarray:
    """Copy all runs of some cells. Returns which of those cells are present in any run."""
    staging, positions, earlier, values = shared
    parts = [
        np.asarray(array[:, max(start - first, 0) : stop - first])
        for first, array in staging
        if first < stop and start < first + array.shape[1]
    ]
    block = np.hstack(parts)[positions] if len(positions) else np.empty((0, stop - start), np.float32)
    if earlier is not None:
        block = np.vstack([np.asarray(earlier[:, start:stop]), block])
    values[:, start:stop] = block
    return np.any(response.present(block), axis=0)
