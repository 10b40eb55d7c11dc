"""Observations as plain vectors, beside what each run would have shown."""

from dataclasses import dataclass

import numpy as np

from ...data.datum import Datum
from ...data.transforms import Transform, Unchanged
from ...emulators.model import FittedModel
from ..subsample import Subsample
from . import constants


@dataclass(frozen=True)
class Part:
    """The values or the presence of one datum, on the c cells in which runs differ.

    Cells are multiplied by the roots of their weights, so that a squared length is a weighted mean square.
    """

    kind: str
    runs: np.ndarray  # (n, c)
    observed: np.ndarray  # (c,)
    noise: np.ndarray  # (c,) the variance of the observation's stated error
    model_error: float | None  # the mean square discrepancy, if the user gave it
    in_data_units: float  # takes a mean square of this part to one of the values


def parts_of(model: FittedModel, datum: Datum, subsample: Subsample) -> list[Part]:
    maps = np.vstack([subsample.runs, datum.values[subsample.cells]]).astype(float)
    values = without_gaps(scale_of(model, datum).additive(maps), len(subsample.runs))
    weights = cell_weights(model, datum, subsample) * _varies(values)
    if not weights.any():
        return []
    weights /= weights.sum()
    spread = values[:-1].var(axis=0) @ weights
    noise = noise_variance(model, datum, subsample)
    given = None
    if datum.model_error is not None:
        given = float(_model_error_variance(datum, subsample) @ weights)

    parts = []
    if datum.has_values:
        parts.append(_weighted("values", values, weights, noise, given, 1.0))
        given = None  # presence has no units, so it follows a given size only where it stands alone
    if not datum.has_presence:
        return parts
    presence = without_gaps(np.sign(datum.operator(maps, subsample.cells)), len(subsample.runs))
    if _varies(presence).any():
        weights = subsample.weights * _varies(presence) * _time_weights(model, subsample, presence[:-1])
        weights /= weights.sum()
        in_data_units = spread / (presence[:-1].var(axis=0) @ weights)
        given = None if given is None else given / in_data_units
        parts.append(_weighted("presence", presence, weights, 0 * noise, given, in_data_units))
    return parts


def scale_of(model: FittedModel, datum: Datum) -> Transform:
    """That on which a datum is compared with the runs. Totals are sums already."""
    return model.transform if datum.on_cells else Unchanged()


def cell_weights(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """Each cell's area (c,), discounted where the stated errors are larger than in the best quarter of the map."""
    runs = without_gaps(scale_of(model, datum).additive(subsample.runs.astype(float)), len(subsample.runs))
    doubt = noise_variance(model, datum, subsample)
    if not datum.on_cells:  # a small basin tells as much as a large one
        return 1 / (runs.var(axis=0) + doubt + np.finfo(float).tiny ** 0.5) * (np.ptp(runs, axis=0) > 0)
    if isinstance(datum.model_error, np.ndarray):
        doubt = doubt + _model_error_variance(datum, subsample)
    floor = max(np.quantile(doubt, 0.25), constants.LEAST_ERROR * runs.var(axis=0).mean(), np.finfo(float).tiny)
    return subsample.weights * _time_weights(model, subsample, runs) * floor / np.maximum(doubt, floor)


def noise_variance(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """The variance (c,) of the observation's error on the additive scale, at each cell's usual positive value."""
    if datum.error is None or not datum.has_values:
        return np.zeros(len(subsample.cells))
    if not scale_of(model, datum).is_relative:
        return np.nan_to_num(datum.error[subsample.cells]).astype(float) ** 2
    present = subsample.runs > 0
    usual = np.where(present, subsample.runs, 0).sum(axis=0, dtype=float) / present.sum(axis=0)
    raised = usual + np.nan_to_num(datum.error[subsample.cells])
    return (model.transform.additive(raised) - model.transform.additive(usual)) ** 2


def _model_error_variance(datum: Datum, subsample: Subsample) -> np.ndarray:
    return np.broadcast_to(np.asarray(datum.model_error, float), datum.values.shape)[subsample.cells] ** 2


def _time_weights(model: FittedModel, subsample: Subsample, runs: np.ndarray) -> np.ndarray:
    """Weights (c,) under which runs differ as much at every time of a series. Errors grow as runs drift apart."""
    times = model.ensemble.cells.time_index[subsample.cells]
    variance = (
        np.bincount(times, subsample.weights * runs.var(axis=0))[times] / np.bincount(times, subsample.weights)[times]
    )
    return 1 / (variance + constants.LEAST_ERROR * variance.mean() + np.finfo(float).tiny ** 0.5)


def _weighted(
    kind: str, maps: np.ndarray, weights: np.ndarray, noise: np.ndarray, given: float | None, in_data_units: float
) -> Part:
    used = weights > 0
    scaled = maps[:, used] * np.sqrt(weights[used])
    return Part(kind, scaled[:-1], scaled[-1], (noise * weights)[used], given, in_data_units)


def without_gaps(maps: np.ndarray, runs: int) -> np.ndarray:
    """With the mean of the first so many rows, which are the runs, in place of NaN."""
    return np.where(np.isnan(maps), np.nanmean(maps[:runs], axis=0), maps)


def _varies(maps: np.ndarray) -> np.ndarray:
    return np.ptp(maps[:-1], axis=0) > 0
