"""Observations as plain vectors, beside what each run would have shown."""

from dataclasses import dataclass, replace

import numpy as np

from ...data.datum import Datum
from ...emulators.model import FittedModel
from ..subsample import Subsample
from . import constants
from .noise import discounts, noise_variance, observed_parts, presence_variance, scale_of, speckle, thin_shares

_TINY = np.finfo(float).tiny ** 0.5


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
    unmeasured: float = constants.UNMEASURED["cells"]  # the discrepancy that few values cannot show, over their spread


def parts_of(model: FittedModel, datum: Datum, subsample: Subsample) -> list[Part]:
    observed_values, observed_presence = observed_parts(model, datum, subsample)
    runs = additive_runs(model, datum, subsample)
    weights = cell_weights(model, datum, subsample) * _varies(runs)
    if not weights.any():
        return []
    weights /= weights.sum()
    spread = _variances(model, datum, subsample) @ weights
    given = None
    if datum.model_error is not None:
        given = float(model_error_variance(datum, subsample) @ weights)

    parts = []
    if datum.has_values:
        part = _weighted("values", runs, observed_values, weights, noise_variance(model, datum, subsample), given, 1.0)
        parts.append(part if datum.on_cells else replace(part, unmeasured=constants.UNMEASURED["totals"]))
        given = None  # presence has no units, so it follows a given size only where it stands alone
    if not datum.has_presence:
        return parts
    presence = subsample.shared("presence", lambda: without_gaps(np.sign(subsample.runs).astype(float), len(runs)))
    variances = subsample.shared("variances of presence", lambda: presence.var(axis=0))
    noise = presence_variance(datum, subsample)
    weights = subsample.weights * _varies(presence) * _time_weights(model, subsample, variances)
    weights *= discounts(noise, variances.mean()) * (reliability(model, datum, subsample) > 0)
    if weights.any():
        weights /= weights.sum()
        thin = thin_shares(datum, subsample)
        noise += speckle(datum, subsample) * thin * thin.sum()  # all that is thin is lost in it together
        in_data_units = spread / (variances @ weights)
        given = None if given is None else given / in_data_units
        parts.append(_weighted("presence", presence, observed_presence, weights, noise, given, in_data_units))
    return parts


def additive_runs(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """The runs (n, c) on the scale on which they are compared with a datum, with no gaps."""
    scale = scale_of(model, datum)
    runs = subsample.runs
    return subsample.shared(("additive", scale), lambda: without_gaps(scale.additive(runs.astype(float)), len(runs)))


def _variances(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """Those (c,) of the `additive_runs`."""
    runs = additive_runs(model, datum, subsample)
    return subsample.shared(("variances", scale_of(model, datum)), lambda: runs.var(axis=0))


def cell_weights(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """Each cell's area (c,), discounted by its errors."""
    variances = _variances(model, datum, subsample)
    if datum.on_cells:
        weights = subsample.weights * _time_weights(model, subsample, variances)
    else:  # a small basin tells as much as a large one
        weights = _varies(additive_runs(model, datum, subsample)) / (variances + _TINY)
    return weights * reliability(model, datum, subsample)


def reliability(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """Weights (c,) up to 1, which are less where a stated error or a map of `model_error` is large."""
    variances = _variances(model, datum, subsample)
    doubt = noise_variance(model, datum, subsample)
    if not datum.on_cells:
        return discounts(1 + doubt / (variances + _TINY**0.5), 1.0)
    if isinstance(datum.model_error, np.ndarray):
        doubt = doubt + model_error_variance(datum, subsample)
    return discounts(doubt, variances.mean())


def model_error_variance(datum: Datum, subsample: Subsample) -> np.ndarray:
    """That (c,) which the user gave, or 0."""
    given = 0.0 if datum.model_error is None else datum.model_error
    return np.broadcast_to(np.asarray(given, float), datum.values.shape)[subsample.cells] ** 2


def _time_weights(model: FittedModel, subsample: Subsample, variances: np.ndarray) -> np.ndarray:
    """Weights (c,) under which runs differ as much at every time of a series. Errors grow as runs drift apart."""
    times = model.ensemble.cells.time_index[subsample.cells]
    variance = np.bincount(times, subsample.weights * variances)[times] / np.bincount(times, subsample.weights)[times]
    return 1 / (variance + constants.LEAST_ERROR * variance.mean() + _TINY)


def _weighted(
    kind: str,
    runs: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    given: float | None,
    in_data_units: float,
) -> Part:
    used = weights > 0
    roots = np.sqrt(weights[used])
    observed = np.where(np.isnan(observed), runs.mean(axis=0), observed)
    return Part(kind, runs[:, used] * roots, observed[used] * roots, (noise * weights)[used], given, in_data_units)


def without_gaps(maps: np.ndarray, runs: int) -> np.ndarray:
    """With the mean of the first so many rows, which are the runs, in place of NaN."""
    gaps = np.isnan(maps)
    return np.where(gaps, np.nanmean(maps[:runs], axis=0), maps) if gaps.any() else maps


def _varies(runs: np.ndarray) -> np.ndarray:
    return np.ptp(runs, axis=0) > 0
