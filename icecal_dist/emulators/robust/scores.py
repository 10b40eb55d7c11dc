"""The robust score model: the amount first, then the scores given the amount."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...gp.process import Kernel
from ...responses.semicontinuous import Forecast
from ...responses.transform import Transform
from ..scalar import ScalarEmulator
from ..score_gps import ScoreGPs

AMOUNTS = ("area", "volume")
# The amount's distribution is cut into slices, of equal width for a Gaussian.
_CENTRES = np.linspace(-2.4, 2.4, 9)
_SHARES = np.diff(ndtr([-np.inf, *(_CENTRES[1:] + _CENTRES[:-1]) / 2, np.inf]))


def amount_sums(values: np.ndarray, weights: np.ndarray, transform: Transform) -> np.ndarray:
    """Area, volume and the area observed (3, n), over one block's (n, c) values."""
    return np.array(
        [(values > 0) @ weights, np.nan_to_num(transform.additive(values)) @ weights, (values >= 0) @ weights]
    )


def amounts_of(sums: np.ndarray) -> dict[str, np.ndarray]:
    """Each of AMOUNTS (n,). Square roots grow about linearly from nothing."""
    return dict(zip(AMOUNTS, np.sqrt(sums[:2] / sums[2].clip(1e-300)), strict=True))


def score_inputs(unit: np.ndarray, amounts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(k, d + 1) inputs of the score GPs. The range of the `known` amounts becomes 0 to 1."""
    scaled = (amounts - known.min()) / (np.ptp(known) or 1.0)
    return np.column_stack([unit, np.broadcast_to(scaled.clip(-0.05, 1.1), len(unit))])


def node_scores(amount: ScalarEmulator) -> np.ndarray:
    """The standard score (q,) of each slice."""
    return amount.standard_scores(ndtr(_CENTRES))


def forecast_at(shape: ScoreGPs, unit: np.ndarray, amounts: np.ndarray, known: np.ndarray) -> Forecast:
    """From the amount (k, q) of each slice at (k, d) points."""
    moments = np.array([shape.predict(score_inputs(unit, column, known)) for column in amounts.T])
    return Forecast(moments[:, 0], moments[:, 1], _SHARES[:, None] * (amounts.T > 0))


@dataclass(frozen=True)
class RobustScores:
    """Presence scores (n, Jw) and thickness scores (n, Ju). The GPs see only runs with something present."""

    presence: np.ndarray
    thickness: np.ndarray
    kind: str  # one of AMOUNTS
    amounts: np.ndarray  # (n,)
    amount: ScalarEmulator
    shape: ScoreGPs
    sharpness: float = 1.0
    inflation: float = 1.0

    @property
    def converged(self) -> bool:
        return all(kernel.converged for kernel in [*self.shape.kernels, *(m.kernel for m in self.amount.members)])

    def forecast(self, unit: np.ndarray) -> Forecast:
        amounts = self.amount.quantiles(unit, node_scores(self.amount))
        forecast = forecast_at(self.shape, unit, amounts, self.amounts[self.amounts > 0])
        return forecast._replace(sharpness=self.sharpness, inflation=self.inflation)

    def to_json(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("kind", "amounts", "sharpness", "inflation")}
        kernels = [asdict(kernel) for kernel in self.shape.kernels]
        return {**plain, "amount": self.amount.to_json(), "groups": self.shape.groups, "kernels": kernels}

    @classmethod
    def from_json(
        cls, saved: dict[str, Any], design: np.ndarray, presence: np.ndarray, thickness: np.ndarray
    ) -> "RobustScores":
        amounts = np.array(saved["amounts"])
        wet = amounts > 0
        inputs, scores = score_inputs(design[wet], amounts[wet], amounts[wet]), np.hstack([presence, thickness])[wet]
        shape = ScoreGPs(inputs, scores, saved["groups"], [Kernel(**kernel) for kernel in saved["kernels"]])
        amount = ScalarEmulator.from_json(saved["amount"])
        return cls(presence, thickness, saved["kind"], amounts, amount, shape, saved["sharpness"], saved["inflation"])
