"""A run's amount, which is its area or its volume, and its scores given that amount."""

import numpy as np
from scipy.special import ndtr

from ...data.transforms import Transform
from ..decoder import Forecast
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
    least = known.min()
    inputs = np.empty((len(unit), unit.shape[1] + 1))
    inputs[:, :-1] = unit
    inputs[:, -1] = ((amounts - least) / (known.max() - least or 1.0)).clip(-0.05, 1.1)
    return inputs


def wet_runs(unit: np.ndarray, amounts: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and targets of the score GPs, which see only the runs with something present."""
    wet = amounts > 0
    return score_inputs(unit[wet], amounts[wet], amounts[wet]), scores[wet]


def node_scores(amount: ScalarEmulator) -> np.ndarray:
    """The standard score (q,) of each slice."""
    return amount.standard_scores(ndtr(_CENTRES))


def forecast_at(gps: ScoreGPs, unit: np.ndarray, amounts: np.ndarray, known: np.ndarray) -> Forecast:
    """From the amount (k, q) of each slice at (k, d) points."""
    slices = amounts.shape[1]
    mean, variance = gps.predict(score_inputs(np.tile(unit, (slices, 1)), amounts.T.ravel(), known))
    shape = slices, len(unit), mean.shape[1]
    return Forecast(mean.reshape(shape), variance.reshape(shape), SHARES[:, None] * (amounts.T > 0))
