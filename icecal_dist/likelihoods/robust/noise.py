"""What an observation's stated error does to its values and to its presence, on the c cells of a subsample."""

import numpy as np

from ...data.datum import Datum
from ...data.transforms import Transform, Unchanged
from ...emulators.model import FittedModel
from ..subsample import Subsample
from . import constants

_MEAN_BELOW_ZERO = np.sqrt(2 / np.pi)  # of a standard Gaussian
_TINY = np.finfo(float).tiny ** 0.5


def scale_of(model: FittedModel, datum: Datum) -> Transform:
    """That on which a datum is compared with the runs. Totals are sums already."""
    return model.transform if datum.on_cells else Unchanged()


def stated_errors(datum: Datum, cells: np.ndarray) -> np.ndarray:
    """Standard deviations (c,), or 0."""
    if datum.error is None:
        return np.zeros(len(cells))
    return np.nan_to_num(datum.error[cells]).astype(float)


def noise_variance(model: FittedModel, datum: Datum, subsample: Subsample) -> np.ndarray:
    """That (c,) of its values on the additive scale, at each cell's usual positive value."""
    errors = stated_errors(datum, subsample.cells)
    if scale_of(model, datum).is_relative:
        errors = errors / (_usual_values(subsample) + model.transform.switch)
    return errors**2


def presence_variance(datum: Datum, subsample: Subsample) -> np.ndarray:
    """That (c,) of its presence. Where a cell usually holds v if anything, presence measures v with the same error."""
    return (stated_errors(datum, subsample.cells) / _usual_values(subsample)) ** 2


def thin_shares(datum: Datum, subsample: Subsample) -> np.ndarray:
    """The share (c,) of the runs whose value is positive, but could be mistaken for noise."""
    limits = constants.DETECTABLE * stated_errors(datum, subsample.cells)
    if not limits.any():
        return limits
    return ((subsample.runs > 0) & (subsample.runs < limits)).mean(axis=0)


def speckle(datum: Datum, subsample: Subsample) -> float:
    """1 if noise was added to the zeros too and then cut off at 0, and 0 if the zeros are clean.

    Such noise makes half of the empty cells positive. Those of the most similar runs are taken to be empty.
    """
    if datum.error is None or not (datum.on_cells and datum.has_values and datum.has_presence):
        return 0.0
    distances = np.nansum((subsample.runs - datum.values[subsample.cells]) ** 2, axis=1)
    similar = subsample.runs[distances.argsort()[: constants.SIMILAR_RUNS]]
    empty = ~subsample.ever
    empty[subsample.cells] = ~(similar > 0).any(axis=0)
    empty &= datum.values < constants.DETECTABLE * datum.error
    return min(2 * float(np.mean(datum.values[empty] > 0)), 1.0) if empty.any() else 0.0


def observed_parts(model: FittedModel, datum: Datum, subsample: Subsample) -> tuple[np.ndarray, np.ndarray]:
    """Its values (c,) on the additive scale and its presence (c,), both freed of the bias that speckle gives them."""
    values = datum.values[subsample.cells].astype(float)
    noise = speckle(datum, subsample) * stated_errors(datum, subsample.cells)
    clean = np.where((values > 0) & (values <= constants.DETECTABLE * noise), 0, values)
    presence = np.sign(datum.operator(clean, subsample.cells))
    scale = scale_of(model, datum)
    if scale.is_relative:
        return scale.additive(clean), presence
    return np.where(values == 0, -_MEAN_BELOW_ZERO * noise, values), presence


def discounts(doubt: np.ndarray, spread: float) -> np.ndarray:
    """Weights (c,) up to 1, which fall where the variances of error (c,) are larger than in the best quarter.

    They fall, too, where those exceed the runs' own variance, `spread`. A cell with next to no weight has none.
    """
    best_quarter = min(np.quantile(doubt, 0.25), max(spread, doubt.min()))
    floor = max(best_quarter, constants.LEAST_ERROR * spread, _TINY)
    weights = floor / np.maximum(doubt, floor)
    return weights * (weights > constants.LEAST_WEIGHT)


def _usual_values(subsample: Subsample) -> np.ndarray:
    def make() -> np.ndarray:
        present = subsample.runs > 0
        return np.where(present, subsample.runs, 0).sum(axis=0, dtype=float) / present.sum(axis=0).clip(1) + _TINY**0.5

    return subsample.shared("usual values", make)
