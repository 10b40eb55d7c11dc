"""The covariance of the robust method's residual: the emulator's error, and an allowance for the model's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

_SHRINKAGE = (0.05, 0.15)  # toward the diagonal, for the emulator's error and the model's
_SIZES = 2.0 ** np.arange(-7, 7, 0.25)
_TAIL = 30.0  # degrees of freedom with which sizes are weighed


class Allowance(NamedTuple):
    size: float  # of the model's error, as a multiple of the made-up one
    margin_trusted: bool = False  # whether the error lies in the values alone


class Widths(NamedTuple):
    """What each covariance is multiplied by."""

    emulator: float
    model: float


@dataclass(frozen=True)
class Errors:
    """The second moments of the residual near one observation."""

    emulator: np.ndarray  # (k, k)
    model: np.ndarray  # (2, k, k) at size 1: error of every kind, and error in the values alone
    fragile: np.ndarray  # (k,) the fine detail of the margin, which is used only if the margin is trusted

    @classmethod
    def of(cls, errors: np.ndarray, disturbances: np.ndarray, weights: np.ndarray, fragile: np.ndarray) -> "Errors":
        """From left-out residuals (m, k), what made-up errors add to them (2, r, m, k), and weights (m,)."""

        def moment(draws: np.ndarray, shrinkage: float) -> np.ndarray:
            plain = (draws.mT * weights @ draws).mean(axis=0) / weights.sum()
            # With few runs for each summary, little is known of the correlations.
            shrinkage = max(shrinkage, min(1, (len(plain) / np.count_nonzero(weights)) ** 2))
            return (1 - shrinkage) * plain + np.diag(shrinkage * plain.diagonal() + 1e-12)

        model = [moment(draws, _SHRINKAGE[1]) for draws in disturbances]
        return cls(moment(errors[None], _SHRINKAGE[0]), np.array(model), fragile)

    def whitener(self, widths: Widths, allowance: Allowance) -> np.ndarray:
        """W (k, .) for which Q is the squared length of `residual @ W`."""
        used = ~self.fragile | allowance.margin_trusted
        total = widths.emulator * self.emulator
        total = total + widths.model * allowance.size**2 * self.model[int(allowance.margin_trusted)]
        return np.eye(len(used))[:, used] @ np.linalg.inv(np.linalg.cholesky(total[np.ix_(used, used)])).T

    def allowance(self, residuals: np.ndarray) -> Allowance:
        """From the misfit of the best of some points (., k)."""
        if self.fragile.any():
            margin = np.arange(len(self.fragile)) <= np.flatnonzero(self.fragile)[-1]
            # The margin is trusted if it shows less error than the error in the values would give it.
            if self._size(residuals, margin, 1) < self._size(residuals, ~margin, 1):
                return Allowance(self._size(residuals, np.ones_like(margin), 1), True)
        return Allowance(self._size(residuals, ~self.fragile, 0))

    def _size(self, residuals: np.ndarray, used: np.ndarray, kind: int) -> float:
        """The root mean square under a log-uniform prior, so that error too small to show is not ruled out."""
        ratios, axes = linalg.eigh(self.model[kind][np.ix_(used, used)], self.emulator[np.ix_(used, used)])
        variances = 1 + _SIZES[:, None] ** 2 * ratios.clip(0)
        least = ((residuals[:, used] @ axes) ** 2 @ (1 / variances).T).min(axis=0)
        logs = -0.5 * ((_TAIL + len(ratios)) * np.log1p(least / _TAIL) + np.log(variances).sum(axis=1))
        return float(np.sqrt(np.average(_SIZES**2, weights=np.exp(logs - logs.max()))))


def misfits(residuals: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Q (..., points) for residuals (points, k) and whiteners (..., k, .)."""
    white = residuals @ whitener
    return np.einsum("...k,...k->...", white, white)
