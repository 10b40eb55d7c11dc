"""The one number, such as its area, by which the leading datum places each run."""

from typing import NamedTuple

import numpy as np

from ...data.datum import Datum
from ...emulators.model import FittedModel
from ...emulators.robust.scores import amount_sums, amounts_of
from ..subsample import Subsample
from . import constants
from .parts import noise_variance, scale_of, without_gaps


class Amounts(NamedTuple):
    """They are positive, or 0 where nothing is present."""

    runs: np.ndarray  # (n,)
    observed: float
    raised: float  # the observed one, if its stated error were one standard deviation higher

    @classmethod
    def of(cls, model: FittedModel, datum: Datum, subsample: Subsample) -> "Amounts":
        """Area shows best how near a run is to collapse, so it is used where it varies."""
        maps = np.vstack([subsample.runs, datum.values[subsample.cells]])
        shares = subsample.weights / subsample.weights.sum()
        error = np.sqrt(noise_variance(model, datum, subsample) @ shares**2)
        if not model.ensemble.cells.response.has_absence:
            means = without_gaps(maps.astype(float), len(subsample.runs)) @ shares
            span = np.ptp(means[:-1]) or 1.0
            means = np.maximum(means - means[:-1].min() + span, 1e-3 * span)
            return cls(means[:-1], float(means[-1]), float(means[-1] + error))

        amounts = amounts_of(amount_sums(maps.clip(0), subsample.weights, scale_of(model, datum)))
        area_varies = len(np.unique(amounts["area"][:-1])) >= constants.AREA_LEVELS
        if datum.has_presence and (area_varies or not datum.has_values):
            return cls(amounts["area"][:-1], float(amounts["area"][-1]), float(amounts["area"][-1]))
        observed = float(amounts["volume"][-1])
        return cls(amounts["volume"][:-1], observed, float(np.sqrt(observed**2 + error)))
