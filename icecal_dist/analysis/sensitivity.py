"""Which parameters matter: to the area, the volume, each output and each cell."""

import numpy as np
import xarray as xr

from ..data.subsampling import subsample_cells
from ..emulators.base import ScoreEmulator
from ..emulators.model import FittedModel
from ..emulators.outputs import Output
from ..parallel import cluster
from ..responses.semicontinuous import SemiContinuousMap
from ..settings import SensitivitySettings
from .sobol import first_order, sobol_points, total_order

_SUM_CELLS = 4096  # that stand for the map in its area and volume
_MAP_VALUES = 2**28  # emulated for the map of indices, unless that leaves too few samples
_LEAST_SAMPLES = 64
_VALUES_AT_ONCE = 2**19


def sensitivity_of(model: FittedModel, settings: SensitivitySettings) -> xr.Dataset:
    ensemble = model.ensemble
    names = list(ensemble.space.names)
    points = sobol_points(len(names), settings.samples, settings.seed)
    shared = cluster.share((model.scores, model.outputs))
    medians = cluster.run_tasks(_medians, [(shared, part) for part in points], "sensitivity")
    scores, anything, outputs = map(np.array, zip(*medians, strict=True))

    counts = model.runs_present()
    sample = subsample_cells(ensemble.values, ensemble.cells.weights, counts, _SUM_CELLS)
    response = model.response_at(sample.cells)
    sums = [_sums(_maps(response, *pair), sample.weights) for pair in zip(scores, anything, strict=True)]
    values = np.concatenate([sums, outputs], axis=2)

    # Any leading power of two of a Sobol sequence is balanced.
    affordable = 2 ** int(np.log2(max(_MAP_VALUES / (np.count_nonzero(counts) * (len(names) + 1)), _LEAST_SAMPLES)))
    few = np.s_[:-1, :affordable]
    blocks = cluster.map_blocks(_leading, model.response_blocks(), scores=scores[few], anything=anything[few])
    leading, share = np.hstack(cluster.compute(blocks))

    def as_map(flat: np.ndarray, long_name: str) -> xr.DataArray:
        return ensemble.cells.to_maps(flat).assign_attrs(units="1", long_name=long_name)

    sum_names = [f"{name} of the map" if name in model.outputs else name for name in ("area", "volume")]
    return xr.Dataset(
        {
            "first_order": (("quantity", "parameter"), first_order(values).T),
            "total": (("quantity", "parameter"), total_order(values[:-1]).T),
            "leading": as_map(leading, "position of the parameter that matters most"),
            "leading_total": as_map(share, "total index of the parameter that matters most"),
        },
        {"quantity": [*sum_names, *model.outputs], "parameter": names},
        {**settings.model_dump(), "map_samples": min(affordable, settings.samples)},
    )


def _medians(parts: tuple[ScoreEmulator, dict[str, Output]], unit: np.ndarray) -> tuple[np.ndarray, ...]:
    """At (k, d) points: the scores (k, J), whether anything is present (k,), and the outputs (k, outputs)."""
    scores, outputs = parts
    columns = [output.median(unit) for output in outputs.values()]
    return *scores.median(unit), np.column_stack([unit[:, :0], *columns])


def _maps(response: SemiContinuousMap, scores: np.ndarray, anything: np.ndarray) -> np.ndarray:
    maps = response.decode(scores)
    maps[~anything] = 0
    return maps


def _sums(maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The area and volume (k, 2) of maps (k, c), up to a factor."""
    return np.column_stack([(maps > 0) @ weights, maps @ weights])


def _leading(response: SemiContinuousMap, scores: np.ndarray, anything: np.ndarray) -> np.ndarray:
    """For one block: the parameter with the largest total index, and that index, (2, c). NaN where nothing varies."""
    found = np.full((2, len(response.table)), np.nan, np.float32)
    live = np.flatnonzero(response.runs_present)
    step = max(1, _VALUES_AT_ONCE // anything.size)
    for start in range(0, len(live), step):
        cells = live[start : start + step]
        maps = _maps(response.on(cells), scores.reshape(anything.size, -1), anything.ravel())
        totals = total_order(maps.reshape(*anything.shape, -1))
        found[:, cells] = np.where(np.isnan(totals[0]), np.nan, totals.argmax(axis=0)), totals.max(axis=0)
    return found
