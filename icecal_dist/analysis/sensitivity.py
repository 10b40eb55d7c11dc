"""Which parameters matter: to the area, the volume, each output and each cell."""

import numpy as np
import xarray as xr

from ..data.subsampling import subsample_cells
from ..emulators.model import FittedModel
from ..emulators.outputs import Output, RobustOutput
from ..emulators.paper import PaperScores
from ..emulators.robust.scores import RobustScores, score_inputs
from ..emulators.scalar import ScalarEmulator
from ..parallel import cluster
from ..responses.semicontinuous import Loadings
from ..responses.transform import Transform
from ..settings import SensitivitySettings
from .sobol import first_order, sobol_points, total_order

_SUM_CELLS = 4096  # that stand for the map in its area and volume
_MAP_VALUES = 2**28  # emulated for the map of indices, unless that leaves too few samples
_LEAST_SAMPLES = 64
_VALUES_AT_ONCE = 2**19


def sensitivity_of(model: FittedModel, settings: SensitivitySettings) -> xr.Dataset:
    ensemble, names = model.ensemble, list(model.ensemble.space.names)
    points = sobol_points(len(names), settings.samples, settings.seed)
    shared = cluster.share((model.scores, model.outputs))
    medians = cluster.run_tasks(_medians, [(shared, part) for part in points], "sensitivity")
    scores, anything, outputs = map(np.array, zip(*medians, strict=True))

    counts = model.runs_present()
    sample = subsample_cells(ensemble.values, ensemble.cells.weights, counts, _SUM_CELLS)
    loadings = Loadings(model.table[sample.cells].compute(), model.presence_components)
    sums = [
        _sums(_maps(loadings, *pair, model.transform), sample.weights) for pair in zip(scores, anything, strict=True)
    ]
    values = np.concatenate([sums, outputs], axis=2)

    # Any leading power of two of a Sobol sequence is balanced.
    affordable = 2 ** int(np.log2(max(_MAP_VALUES / (np.count_nonzero(counts) * (len(names) + 1)), _LEAST_SAMPLES)))
    few = np.s_[:-1, :affordable]
    constants = {"scores": scores[few], "anything": anything[few], "transform": model.transform}
    leading, share = np.hstack(cluster.compute(cluster.map_blocks(_leading, model.loadings(), **constants)))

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


def _medians(
    parts: tuple[PaperScores | RobustScores, dict[str, Output]], unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At (k, d) points: the scores (k, J), whether anything is present (k,), and the outputs (k, outputs)."""
    scores, outputs = parts
    columns = [
        _median(output.amount, unit) if isinstance(output, RobustOutput) else output.quantile(unit, np.array(0.5))
        for output in outputs.values()
    ]
    table = np.column_stack([unit[:, :0], *columns])
    if isinstance(scores, PaperScores):
        return scores.predict(unit)[0], np.ones(len(unit), bool), table
    amounts = _median(scores.amount, unit)
    return scores.shape.mean(score_inputs(unit, amounts, scores.amounts[scores.amounts > 0])), amounts > 0, table


def _median(amount: ScalarEmulator, unit: np.ndarray) -> np.ndarray:
    return np.mean([member.warp.inverse(member.mean(unit)) for member in amount.members], axis=0)


def _maps(loadings: Loadings, scores: np.ndarray, anything: np.ndarray, transform: Transform) -> np.ndarray:
    """The maps (k, c) that scores (k, J) stand for. Single precision halves the time."""
    presence, thickness = np.hsplit(scores.astype(np.float32), [loadings.presence_components])
    single = Loadings(loadings.table.astype(np.float32), loadings.presence_components)
    present = (presence @ single.presence.T > -single.logit_mean) & anything[:, None]
    heights = thickness @ single.thickness.T + single.thickness_mean
    if transform.name != "q":
        return transform.backward(np.minimum(heights, single.ceiling(transform))) * present
    low = present & (heights < transform.switch)  # few, and q leaves the others as they are
    heights[low] = transform.backward(heights[low])
    return heights * present


def _sums(maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The area and volume (k, 2) of maps (k, c), up to a factor."""
    return np.column_stack([(maps > 0) @ weights, maps @ weights])


def _leading(loadings: Loadings, scores: np.ndarray, anything: np.ndarray, transform: Transform) -> np.ndarray:
    """For one block: the parameter with the largest total index, and that index, (2, c). NaN where nothing varies."""
    found = np.full((2, len(loadings.table)), np.nan, np.float32)
    live, step = np.flatnonzero(loadings.runs_present), max(1, _VALUES_AT_ONCE // anything.size)
    for start in range(0, len(live), step):
        cells = live[start : start + step]
        part = Loadings(loadings.table[cells], loadings.presence_components)
        maps = _maps(part, scores.reshape(anything.size, -1), anything.ravel(), transform)
        totals = total_order(maps.reshape(*anything.shape, -1))
        found[:, cells] = np.where(np.isnan(totals[0]), np.nan, totals.argmax(axis=0)), totals.max(axis=0)
    return found
