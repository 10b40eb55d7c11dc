"""A run's amount, which is its area or its volume, and its scores given that amount."""

import numpy as np
from scipy.special import ndtr

from ...responses.semicontinuous import Forecast
from ...responses.transform import Transform
from ..scalar import ScalarEmulator
from ..score_gps import ScoreGPs

AMOUNTS = ("area", "volume")
# The amount's distribution is cut into slices, of equal width for a Gaussian.
_CENTRES = np.linspace(-2.4, 2.4, 9)
SHARES = np.diff(ndtr([-np.inf, *(_CENTRES[1:] + _CENTRES[:-1]) / 2, np.inf]))


def amount_sums(values: np.ndarray, weights: np.ndarray, transform: Transform) -> np.ndarray:
    """Area, volume and the area observed (3, n), over one block's (n, c) values."""
    terms = [values > 0, np.nan_to_num(transform.additive(values)), ~np.isnan(values)]
    return np.array([term @ weights for term in terms])


def amounts_of(sums: np.ndarray) -> dict[str, np.ndarray]:
    """Each of AMOUNTS (n,). Square roots grow about linearly from nothing."""
    return dict(zip(AMOUNTS, np.sqrt(sums[:2] / sums[2].clip(1e-300)), strict=True))


def score_inputs(unit: np.ndarray, amounts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(k, d + 1) inputs of the score GPs. The range of the `known` amounts becomes 0 to 1."""
    scaled = (amounts - known.min()) / (np.ptp(known) or 1.0)
    return np.column_stack([unit, np.broadcast_to(scaled.clip(-0.05, 1.1), len(unit))])


def wet_runs(unit: np.ndarray, amounts: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and targets of the score GPs, which see only the runs with something present."""
    wet = amounts > 0
    return score_inputs(unit[wet], amounts[wet], amounts[wet]), scores[wet]


def node_scores(amount: ScalarEmulator) -> np.ndarray:
    """The standard score (q,) of each slice."""
    return amount.standard_scores(ndtr(_CENTRES))


def forecast_at(gps: ScoreGPs, unit: np.ndarray, amounts: np.ndarray, known: np.ndarray) -> Forecast:
    """From the amount (k, q) of each slice at (k, d) points."""
    moments = np.array([gps.predict(score_inputs(unit, column, known)) for column in amounts.T])
    return Forecast(moments[:, 0], moments[:, 1], SHARES[:, None] * (amounts.T > 0))
