"""The covariance of the robust method's residual: the emulator's error, and an allowance for the model's."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

_SHRINKAGE = (0.05, 0.15)  # toward the diagonal, for the emulator's error and the model's
_SIZES = 2.0 ** np.arange(-7, 7, 0.25)
_TAIL = 30.0  # degrees of freedom with which sizes are weighed
_EVIDENCE = 6.0  # the log Bayes factor that it takes to trust the margin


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
        """From the misfit of the best of some points (., k).

        The size is a root mean square under a log-uniform prior: error too small to show is not ruled out.
        """
        logs = _log_evidence(residuals[:, ~self.fragile], *self._axes[0])
        trusted = False
        if self.fragile.any():
            anywhere, in_values = (_log_evidence(residuals, *axes) for axes in self._axes[1:])
            if trusted := bool(in_values.max() > anywhere.max() + _EVIDENCE):
                logs = in_values
        return Allowance(float(np.sqrt(np.average(_SIZES**2, weights=np.exp(logs - logs.max())))), trusted)

    @cached_property
    def _axes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        sturdy = np.ix_(~self.fragile, ~self.fragile)
        pairs = [(self.model[0][sturdy], self.emulator[sturdy]), *((model, self.emulator) for model in self.model)]
        return [linalg.eigh(*pair) for pair in pairs]


def _log_evidence(residuals: np.ndarray, ratios: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """For each of _SIZES, along axes on which the emulator's error is white and the model's diagonal."""
    variances = 1 + _SIZES[:, None] ** 2 * ratios.clip(0)
    least = ((residuals @ axes) ** 2 @ (1 / variances).T).min(axis=0)
    return -0.5 * ((_TAIL + len(ratios)) * np.log1p(least / _TAIL) + np.log(variances).sum(axis=1))


def misfits(residuals: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Q (..., points) for residuals (points, k) and whiteners (..., k, .)."""
    white = residuals @ whitener
    return np.einsum("...k,...k->...", white, white)
