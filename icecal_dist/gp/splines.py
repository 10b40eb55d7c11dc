"""Additive natural cubic splines: the paper's mean function for the thickness scores (its eq. 9)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

MAX_DEGREES = 5


@dataclass(frozen=True)
class AdditiveSplines:
    """An intercept plus a natural spline in each covariate, with orthonormal columns on the training data."""

    curves: tuple[CubicSpline, ...]
    rotation: np.ndarray

    @classmethod
    def of(cls, covariates: np.ndarray, degrees: int) -> "AdditiveSplines":
        """Knots at quantiles of (n, k) covariates. With 0 degrees of freedom only the intercept is left."""
        curves = tuple(_cardinal(column, degrees) for column in covariates.T) if degrees else ()
        _, singular, right = np.linalg.svd(_columns(curves, covariates), full_matrices=False)
        kept = singular > 1e-6 * singular[0]
        return cls(curves, right[kept].T / singular[kept])

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        """The columns (m, q) at (m, k) covariates, from all the curves at once."""
        if not self.curves:
            return np.tile(self.rotation, (len(covariates), 1))
        starts, polynomials = self._pieces
        piece = (covariates[:, :, None] >= starts[:, 1:]).sum(axis=2)
        curve = np.arange(len(starts))
        offsets = covariates - starts[curve, piece]
        powers = np.zeros((len(covariates), *starts.shape, 4))
        cubic = np.vander(offsets.ravel(), 4).reshape(*offsets.shape, 4)
        powers[np.arange(len(covariates))[:, None], curve, piece] = cubic
        return self.rotation[0] + powers.reshape(len(covariates), len(polynomials)) @ polynomials

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each curve's pieces start (k, pieces), and their rotated coefficients (k * pieces * 4, q)."""
        most = max(len(curve.x) for curve in self.curves) - 1
        starts = np.full((len(self.curves), most), np.inf)
        polynomials = np.zeros((*starts.shape, 4, self.rotation.shape[1]))
        row = 1
        for k, curve in enumerate(self.curves):
            _, pieces, width = curve.c.shape
            starts[k, :pieces] = curve.x[:-1]
            polynomials[k, :pieces] = curve.c.swapaxes(0, 1) @ self.rotation[row : row + width]
            row += width
        return starts, polynomials.reshape(-1, self.rotation.shape[1])


def _cardinal(values: np.ndarray, degrees: int) -> CubicSpline:
    knots = np.quantile(values, np.linspace(0, 1, degrees + 1))
    # Scores pile up where many runs share a pattern; knots there would coincide.
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-3 * np.ptp(values)]
    if len(knots) < 2:
        knots = knots[0] + np.arange(2.0)
    curve = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    # Straight pieces on both sides: a natural spline is linear beyond its knots.
    for end, beyond in ((knots[-1], knots[-1] + 1), (knots[0], knots[0] - 1)):
        slope, start = curve(end, 1), min(end, beyond)
        piece = np.array([0 * slope, 0 * slope, slope, curve(end) + slope * (start - end)])
        curve.extend(piece[:, None], np.array([beyond]))
    return curve


def _columns(curves: tuple[CubicSpline, ...], covariates: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(covariates)), *(f(covariates[:, k]) for k, f in enumerate(curves))])


def choose_degrees(covariates: np.ndarray, predicted: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The degrees of freedom (m,) with the least leave-one-out error for each of (n, m) targets.

    A left-out run is scored at its `predicted` covariates (n, k), since a new run has no others.
    """
    errors = []
    for degrees in range(MAX_DEGREES + 1):
        if degrees and 1 + degrees * covariates.shape[1] > len(targets) / 3:
            break
        splines = AdditiveSplines.of(covariates, degrees)
        fitted = splines(covariates)
        used = splines(predicted)
        coefficients = fitted.T @ targets
        freedom = (1 - (fitted**2).sum(axis=1)).clip(1e-9)
        own_pull = ((used * fitted).sum(axis=1) / freedom)[:, None] * (targets - fitted @ coefficients)
        errors.append(((targets - used @ coefficients + own_pull) ** 2).mean(axis=0))
    return np.argmin(errors, axis=0)
