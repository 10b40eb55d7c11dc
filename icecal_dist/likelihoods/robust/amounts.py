"""The one number, such as its area, by which a datum places each run."""

from typing import NamedTuple

import numpy as np

from ...data.datum import Datum
from ...emulators.model import FittedModel
from ...emulators.robust.scores import amount_sums, amounts_of
from ..subsample import Subsample
from . import constants
from .noise import noise_variance, observed_parts, presence_variance, scale_of, thin_shares
from .parts import additive_runs, reliability, without_gaps


class Amounts(NamedTuple):
    """They are positive, or 0 where nothing is present."""

    runs: np.ndarray  # (n,)
    observed: float
    raised: float  # the observed one, if its stated error were one standard deviation higher

    @classmethod
    def of(cls, model: FittedModel, datum: Datum, subsample: Subsample) -> "Amounts":
        """Area shows best how near a run is to collapse, so it is used where it varies and noise leaves it clear."""
        weights = subsample.weights * reliability(model, datum, subsample)
        shares = weights / weights.sum()
        values, presence = observed_parts(model, datum, subsample)
        error = np.sqrt(noise_variance(model, datum, subsample) @ shares**2)
        if not model.ensemble.cells.response.has_absence:
            runs = additive_runs(model, datum, subsample)
            means = lifted(without_gaps(np.vstack([runs, values]), len(runs)) @ shares, len(runs))
            return cls(means[:-1], float(means[-1]), float(means[-1] + error))

        amounts = amounts_of(amount_sums(subsample.runs.clip(0), weights, scale_of(model, datum)))
        area_varies = len(np.unique(amounts["area"])) >= constants.AREA_LEVELS
        is_clear = thin_shares(datum, subsample) @ shares <= constants.MOST_THIN * np.mean(amounts["area"] ** 2)
        kind = "volume"
        if datum.has_presence and ((area_varies and is_clear) or not datum.has_values):
            kind = "area"
            values = presence
            error = np.sqrt(presence_variance(datum, subsample) @ shares**2)
        seen = shares * ~np.isnan(values)
        mean = max(np.nan_to_num(values) @ seen / max(seen.sum(), np.finfo(float).tiny), 0.0)
        return cls(amounts[kind], float(np.sqrt(mean)), float(np.sqrt(mean + error)))


def lifted(means: np.ndarray, runs: int) -> np.ndarray:
    """Numbers of any sign as amounts: clear of 0 by the range of the first so many, which are the runs'."""
    span = np.ptp(means[:runs]) or 1.0
    return np.maximum(means - means[:runs].min() + span, 1e-3 * span)
