"""Which parameters matter: to the area, the volume, each output and each cell."""

import numpy as np
import xarray as xr

from ..data.cell_sample import subsample_cells
from ..emulators.base import ScoreEmulator
from ..emulators.decoder import Decoder
from ..emulators.model import FittedModel
from ..emulators.outputs import Output
from ..emulators.study_model import StudyModel
from ..parallel import blockwise, cluster
from ..settings import SensitivitySettings
from .sobol import first_order, sobol_points, total_order

_SUM_CELLS = 4096  # that stand for the map in its area and volume
_MAP_VALUES = 2**28  # emulated for the map of indices, unless that leaves too few samples
_LEAST_SAMPLES = 64
_VALUES_AT_ONCE = 2**19


def sensitivity_of(fitted: StudyModel, model: FittedModel | None, settings: SensitivitySettings) -> xr.Dataset:
    """Of every output, and of one map if there is one."""
    space = fitted.ensemble.space
    points = space.unit_at(sobol_points(len(space.names), settings.samples, settings.seed))
    shared = cluster.share(fitted.outputs)
    values = np.array(cluster.run_tasks(_outputs, [(shared, part) for part in points], "sensitivity of outputs"))
    quantities = list(fitted.outputs)
    maps = xr.Dataset()
    if model is not None:
        sums, maps = _of_map(model, points, settings)
        totals = model.ensemble.cells.response.totals
        values = np.dstack([*(sums[name] for name in totals), values])
        quantities[:0] = [f"{name} of the map" if name in fitted.outputs else name for name in totals]
    indices = {"first_order": first_order(values).T, "total": total_order(values[:-1]).T}
    figures = xr.Dataset(
        {name: (("quantity", "parameter"), shares) for name, shares in indices.items()},
        {"quantity": quantities, "parameter": list(space.names)},
    )
    return figures.merge(maps).assign_attrs(settings.model_dump(), **maps.attrs)


def _of_map(model: FittedModel, points: np.ndarray, settings: SensitivitySettings) -> tuple[dict, xr.Dataset]:
    """Its area and its volume (sets, k) at Sobol's points (sets, k, d), and the maps of the leading parameter."""
    ensemble = model.ensemble
    shared = cluster.share(model.scores)
    medians = cluster.run_tasks(_medians, [(shared, part) for part in points], "sensitivity")
    scores, anything = map(np.array, zip(*medians, strict=True))

    counts = model.runs_present()
    sample = subsample_cells(ensemble.cells.weights, counts, _SUM_CELLS)
    decoder = model.decoder_at(sample.cells)
    sums = cluster.on_worker(_sums, decoder, scores, anything, sample.weights)

    # Any leading power of two of a Sobol sequence is balanced.
    affordable = 2 ** int(np.log2(max(_MAP_VALUES / (np.count_nonzero(counts) * (len(points) - 1)), _LEAST_SAMPLES)))
    few = np.s_[:-1, :affordable]
    blocks = blockwise.each_block(_leading, model.decoder_blocks(), scores=scores[few], anything=anything[few])
    leading, share = np.hstack(blocks)

    def as_map(flat: np.ndarray, long_name: str) -> xr.DataArray:
        return ensemble.cells.to_maps(flat).assign_attrs(units="1", long_name=long_name)

    maps = {
        "leading": as_map(leading, "position of the parameter that matters most"),
        "leading_total": as_map(share, "total index of the parameter that matters most"),
    }
    totals = {"area": sums[..., 0], "volume": sums[..., 1]}
    return totals, xr.Dataset(maps, attrs={"map_samples": min(affordable, settings.samples)})


def _medians(scores: ScoreEmulator, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scores.median(unit)


def _outputs(outputs: dict[str, Output], unit: np.ndarray) -> np.ndarray:
    """Their medians (k, outputs) at (k, d) points."""
    return np.column_stack([unit[:, :0], *(output.median(unit) for output in outputs.values())])


def _maps(decoder: Decoder, scores: np.ndarray, anything: np.ndarray) -> np.ndarray:
    maps = decoder.decode(scores)
    maps[~anything] = 0
    return maps


def _sums(decoder: Decoder, scores: np.ndarray, anything: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The area and volume (sets, k, 2) of the maps of scores (sets, k, J), up to a factor."""
    sums = []
    for pair in zip(scores, anything, strict=True):
        maps = _maps(decoder, *pair)
        sums.append(np.column_stack([(maps > 0) @ weights, maps @ weights]))
    return np.array(sums)


def _leading(decoder: Decoder, scores: np.ndarray, anything: np.ndarray) -> np.ndarray:
    """For one block: the parameter with the largest total index, and that index, (2, c). NaN where nothing varies."""
    found = np.full((2, len(decoder.table)), np.nan, np.float32)
    live = np.flatnonzero(decoder.runs_present)
    step = max(1, _VALUES_AT_ONCE // anything.size)
    for start in range(0, len(live), step):
        cells = live[start : start + step]
        maps = _maps(decoder.on(cells), scores.reshape(anything.size, -1), anything.ravel())
        totals = total_order(maps.reshape(*anything.shape, -1))
        found[:, cells] = np.where(np.isnan(totals[0]), np.nan, totals.argmax(axis=0)), totals.max(axis=0)
    return found
