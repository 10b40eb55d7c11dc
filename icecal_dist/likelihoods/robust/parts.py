"""Observations as plain vectors, beside what each run would have shown."""

from dataclasses import dataclass

import numpy as np

from ...emulator.model import Model
from ...observed import Observed
from ..subsample import View
from . import constants

_KINDS = {"full": ("values", "presence"), "positive": ("values",), "binary": ("presence",)}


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


def parts_of(model: Model, datum: Observed, view: View) -> list[Part]:
    maps = np.vstack([view.runs, datum.values[view.cells]]).astype(float)
    values = _without_gaps(model.transform.bulk(maps), len(view.runs))
    presence = _without_gaps(np.where(np.isnan(maps), np.nan, maps > 0), len(view.runs))
    noise = noise_variance(model, datum, view)
    weights = cell_weights(model, datum, view) * _varies(values)
    if not weights.any():
        return []
    weights /= weights.sum()
    spread = values[:-1].var(axis=0) @ weights
    given = None
    if datum.model_error is not None:
        given = float(_model_error_variance(datum, view) @ weights)

    parts = []
    if "values" in _KINDS[datum.data]:
        parts.append(_weighted("values", values, weights, noise, given, 1.0))
        given = None  # presence has no units, so it follows a given size only where it stands alone
    if "presence" in _KINDS[datum.data] and _varies(presence).any():
        weights = view.weights * _varies(presence) * _time_weights(model, view, presence[:-1])
        weights /= weights.sum()
        in_data_units = spread / (presence[:-1].var(axis=0) @ weights)
        given = None if given is None else given / in_data_units
        parts.append(_weighted("presence", presence, weights, 0 * noise, given, in_data_units))
    return parts


def cell_weights(model: Model, datum: Observed, view: View) -> np.ndarray:
    """Each cell's area (c,), discounted where the stated errors are larger than in the best quarter of the map."""
    runs = _without_gaps(model.transform.bulk(view.runs.astype(float)), len(view.runs))
    doubt = noise_variance(model, datum, view)
    if isinstance(datum.model_error, np.ndarray):
        doubt = doubt + _model_error_variance(datum, view)
    floor = max(np.quantile(doubt, 0.25), constants.LEAST_ERROR * runs.var(axis=0).mean(), np.finfo(float).tiny)
    return view.weights * _time_weights(model, view, runs) * floor / np.maximum(doubt, floor)


def noise_variance(model: Model, datum: Observed, view: View) -> np.ndarray:
    """The variance (c,) of the observation's error on the additive scale, at each cell's usual positive value."""
    if datum.error is None or datum.data == "binary":
        return np.zeros(len(view.cells))
    present = view.runs > 0
    usual = np.where(present, view.runs, 0).sum(axis=0, dtype=float) / present.sum(axis=0)
    raised = usual + np.nan_to_num(datum.error[view.cells])
    return (model.transform.bulk(raised) - model.transform.bulk(usual)) ** 2


def _model_error_variance(datum: Observed, view: View) -> np.ndarray:
    return np.broadcast_to(np.asarray(datum.model_error, float), datum.values.shape)[view.cells] ** 2


def _time_weights(model: Model, view: View, runs: np.ndarray) -> np.ndarray:
    """Weights (c,) under which runs differ as much at every time of a series. Errors grow as runs drift apart."""
    times = model.ensemble.cells.time_index[view.cells]
    variance = np.bincount(times, view.weights * runs.var(axis=0))[times] / np.bincount(times, view.weights)[times]
    return 1 / (variance + constants.LEAST_ERROR * variance.mean() + np.finfo(float).tiny ** 0.5)


def _weighted(
    kind: str, maps: np.ndarray, weights: np.ndarray, noise: np.ndarray, given: float | None, in_data_units: float
) -> Part:
    used = weights > 0
    scaled = maps[:, used] * np.sqrt(weights[used])
    return Part(kind, scaled[:-1], scaled[-1], (noise * weights)[used], given, in_data_units)


def _without_gaps(maps: np.ndarray, runs: int) -> np.ndarray:
    """With the mean of the first so many rows, which are the runs, in place of NaN."""
    return np.where(np.isnan(maps), np.nanmean(maps[:runs], axis=0), maps)


def _varies(maps: np.ndarray) -> np.ndarray:
    return np.ptp(maps[:-1], axis=0) > 0
