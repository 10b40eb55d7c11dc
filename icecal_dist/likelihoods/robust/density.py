"""The robust log likelihood, in NumPy.

    Q(theta) = min over t in [0, 1] of r' C^-1 r,    r = (1 - t) r_observed + t r_emulated
    log L    = -(nu + d) / 2 * log(1 + (Q - min Q) / (nu s)),    s = 1 + 4 min Q / k

A residual holds the emulator's error in the warped amount, the errors of the K scores, and the simulator's
error in the amount. In r_observed a run at theta has the observed amount, and in r_emulated the emulated one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import fdtrc, stdtr

from ...data.inputs import ParameterSpace
from ...sampling.importance import importance_sample
from . import constants
from .best_fit import LeastSquares, least_squares
from .error_model import ErrorModel, SummaryEmulator

_SEARCH_POINTS = 96  # in each batch, for each parameter


@dataclass(frozen=True)
class Residuals:
    emulator: SummaryEmulator
    space: ParameterSpace
    amount: float  # observed
    scores: np.ndarray  # (K,) observed

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        """r_observed, then r_emulated, (k, 2 (K + 2)), at (k, d) points."""
        unit = self.space.unit_at(cube)
        emulator, amount = self.emulator, np.array([self.amount])
        latent = emulator.amount.latent(unit)
        gap, none = emulator.amount.warp(amount) - latent, np.zeros(len(unit))
        at_observed = [gap, self.scores - emulator.scores(unit, amount), none]
        at_emulated = [none, self.scores - emulator.scores(unit, emulator.amount.unwarp(latent)), gap]
        return np.column_stack([*at_observed, *at_emulated])


def emulator_covariance(residuals: np.ndarray, weights: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """The second moment (1 + K, 1 + K) of held-out residuals (m, 1 + K), shrunk and inflated.

    Shrinking makes a summary independent of its `repeats` (1 + K,), so that share is counted once for each.
    """
    moment = residuals.T * weights @ residuals
    # With few runs for each summary, little is known of the correlations.
    shrinkage = np.clip((len(moment) / np.count_nonzero(weights)) ** 2, constants.SHRINKAGE, 1)
    shrunk = (1 - shrinkage) * moment + shrinkage * np.diag(repeats * moment.diagonal())
    scales = np.sqrt(np.append(1, np.full(len(moment) - 1, constants.SCORE_INFLATION)))
    return shrunk * np.outer(scales, scales)


def whitener_of(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(linalg.cholesky(covariance))


def whitened(residuals: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Vectors (k, K + 2) of squared length Q, for pairs of residuals (k, 2 (K + 2)). C^-1 = whitener whitener'."""
    observed, emulated = (half @ whitener for half in np.hsplit(residuals, 2))
    along = emulated - observed
    share = -(observed * along).sum(axis=1) / ((along**2).sum(axis=1) + np.finfo(float).eps)
    return observed + share.clip(0, 1)[:, None] * along


@dataclass(frozen=True)
class StudentDensity:
    residuals: Callable[[np.ndarray], np.ndarray]
    whitener: np.ndarray  # (K + 2, K + 2)
    least: LeastSquares  # min Q
    best: np.ndarray  # (d,) a point near it

    @classmethod
    def of(
        cls, residuals: Callable[[np.ndarray], np.ndarray], covariance: np.ndarray, movable: np.ndarray
    ) -> "StudentDensity":
        """Searches the unit cube for min Q. Its axes (d,) that are not `movable` are those of labels."""
        parameters = len(movable)
        whitener = whitener_of(covariance)
        density = cls(residuals, whitener, LeastSquares(0.0, 0.0), np.zeros(parameters))

        def log_prob(found: np.ndarray) -> np.ndarray:
            best_so_far = LeastSquares(found.min(), found.min())
            return replace(density, least=best_so_far).log_likelihood(found[:, 0], parameters)

        batch = _SEARCH_POINTS * max(parameters, constants.REFERENCE_PARAMETERS)
        rng = np.random.default_rng(0)
        sample = importance_sample(lambda cube: density.distance(cube)[:, None], log_prob, parameters, batch, rng)
        start = sample.points[sample.features.argmin()]
        least = least_squares(lambda cube: whitened(residuals(cube), whitener), start, movable)
        return replace(density, least=least, best=start)

    @property
    def inflation(self) -> float:
        """s. A misfit that wider bounds would mend is no reason to doubt the covariance."""
        return 1 + constants.MISFIT_INFLATION * self.least.beyond / len(self.whitener)

    def distance(self, cube: np.ndarray) -> np.ndarray:
        return (whitened(self.residuals(cube), self.whitener) ** 2).sum(axis=1)

    def log_likelihood(self, distance: np.ndarray, parameters: int) -> np.ndarray:
        """It goes on straight for a point that turns out to be better than the best one found."""
        excess = (distance - self.least.within) / (self.inflation * constants.DEGREES_OF_FREEDOM)
        return -(constants.DEGREES_OF_FREEDOM + parameters) / 2 * (np.log1p(excess.clip(0)) + np.minimum(excess, 0))

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        return self.log_likelihood(self.distance(cube), cube.shape[1])

    def tail_probability(self, cube: np.ndarray) -> np.ndarray:
        """The chance (k,) of a fit as poor, at the true parameters: beside the best fit's, or outright."""
        distance, parameters, summaries = self.distance(cube), cube.shape[1], len(self.whitener)
        excess = (distance - self.least.within).clip(0) / self.inflation
        relative = fdtrc(parameters, constants.DEGREES_OF_FREEDOM, excess / parameters)
        return np.minimum(relative, fdtrc(summaries, constants.DEGREES_OF_FREEDOM, distance / summaries))


@dataclass(frozen=True)
class DryDensity:
    """For an observation with nothing present: the chance of that, regressed on the emulated amount."""

    latent: Callable[[np.ndarray], np.ndarray]
    space: ParameterSpace
    threshold: float
    scale: float

    @classmethod
    def of(cls, errors: ErrorModel, space: ParameterSpace) -> "DryDensity":
        """With the threshold and scale that best tell which held-out runs were dry."""
        amount, amounts = errors.emulator.amount, errors.emulator.amounts[errors.held_out]
        predicted = amount.warp(amounts) - errors.residuals[:, 0]
        least_scale = np.abs(errors.residuals[:, 0]) @ errors.nearness(0.0) + np.finfo(float).eps
        if amounts.all():
            return cls(amount.latent, space, float(predicted.min()), least_scale)
        thresholds = np.linspace(predicted.min(), predicted.max(), 200)
        scales = least_scale * np.geomspace(1, 45, 12)
        margins = (thresholds[:, None] - predicted) * np.where(amounts > 0, -1, 1)
        fits = np.array([_log_student_cdf(margins / scale).sum(axis=1) for scale in scales])
        scale, threshold = np.unravel_index(fits.argmax(), fits.shape)
        return cls(amount.latent, space, float(thresholds[threshold]), float(scales[scale]))

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        return _log_student_cdf((self.threshold - self.latent(self.space.unit_at(cube))) / self.scale)

    def tail_probability(self, cube: np.ndarray) -> np.ndarray:
        return np.exp(self(cube))


class FlatDensity:
    """For an observation of cells in which the runs do not differ."""

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        return np.zeros(len(cube))

    def tail_probability(self, cube: np.ndarray) -> np.ndarray:
        return np.ones(len(cube))


def _log_student_cdf(scores: np.ndarray) -> np.ndarray:
    return np.log(stdtr(constants.DEGREES_OF_FREEDOM, scores).clip(np.finfo(float).tiny))
