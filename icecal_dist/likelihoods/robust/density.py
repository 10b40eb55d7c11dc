"""The robust log likelihood of one map, in NumPy.

    Q(theta) = min over t in [0, 1] of r' C^-1 r,    r = (1 - t) r_observed + t r_emulated
    log L    = -(nu + d') / 2 * log(1 + (Q - min Q) / (nu c s)),    s = 1 + 4 min Q / k

d' is the number of directions that the data inform, and (nu, c) is `constants.POSTERIOR_SHAPE`.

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

FLAT_PRECISION = 12.0  # of a uniform variable on the unit interval
_SEARCH_POINTS = 96  # in each batch, for each parameter
_POINTS_PER_SLOPE = 8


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
        latent, expected = emulator.expected(unit)
        gap, none = emulator.amount.warp(amount) - latent, np.zeros(len(unit))
        at_observed = [gap, self.scores - emulator.scores(unit, amount), none]
        at_emulated = [none, self.scores - expected, gap]
        return np.column_stack([*at_observed, *at_emulated])


def emulator_covariance(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The second moment (1 + K, 1 + K) of held-out residuals (m, 1 + K), shrunk and inflated."""
    moment = residuals.T * weights @ residuals
    # With few runs for each summary, little is known of the correlations.
    shrinkage = np.clip((len(moment) / np.count_nonzero(weights)) ** 2, constants.SHRINKAGE, 1)
    shrunk = (1 - shrinkage) * moment + shrinkage * np.diag(moment.diagonal())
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


def student_log_likelihood(excess: np.ndarray, informed: float) -> np.ndarray:
    """Of (Q - min Q) / s. It goes on straight for a point that turns out to be better than the best one found."""
    freedom, scale = constants.POSTERIOR_SHAPE
    excess = excess / (freedom * scale)
    return -(freedom + informed) / 2 * (np.log1p(excess.clip(0)) + np.minimum(excess, 0))


def informed_directions(precision: np.ndarray) -> float:
    """In how many directions a (d, d) precision outweighs that of the flat prior.

    Counting the others too would thin the tails of Student's t, since the bounds cut those directions short.
    """
    strengths = np.linalg.eigvalsh(precision).clip(0)
    return float((strengths / (strengths + FLAT_PRECISION)).sum())


def search_density(excess: np.ndarray, parameters: int) -> np.ndarray:
    """The log density by which the best fit is sought, before it is known how many directions are informed."""
    return -(constants.DEGREES_OF_FREEDOM + parameters) / 2 * np.log1p(excess / constants.DEGREES_OF_FREEDOM)


def _mean_slopes(points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those (d, m) of values (k, m) at weighted (k, d) points. Weights are capped, so that enough points count."""
    weights = np.minimum(weights, np.sort(weights)[-_POINTS_PER_SLOPE * points.shape[1]])
    weights = weights / weights.sum()
    roots = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(roots * (points - weights @ points), roots * (values - weights @ values))[0]


def search_batch(parameters: int) -> int:
    return _SEARCH_POINTS * max(parameters, constants.REFERENCE_PARAMETERS)


@dataclass(frozen=True)
class StudentDensity:
    residuals: Callable[[np.ndarray], np.ndarray]
    whitener: np.ndarray  # (K + 2, K + 2)
    least: LeastSquares  # min Q
    curvature: np.ndarray  # (d, d) of Q / 2, on average over the posterior
    from_noise: float  # the part of Q that the stated errors are expected to give

    @classmethod
    def of(
        cls,
        residuals: Callable[[np.ndarray], np.ndarray],
        covariance: np.ndarray,
        movable: np.ndarray,
        noise: np.ndarray | float = 0.0,
    ) -> "StudentDensity":
        """Searches the unit cube for min Q. Its axes (d,) that are not `movable` are those of labels.

        `noise` is the part of the covariance that comes from stated errors.
        """
        parameters = len(movable)
        whitener = whitener_of(covariance)

        def vectors(cube: np.ndarray) -> np.ndarray:
            return whitened(residuals(cube), whitener)

        def log_prob(found: np.ndarray) -> np.ndarray:
            distances = (found**2).sum(axis=1)
            inflation = 1 + constants.MISFIT_INFLATION * distances.min() / len(whitener)
            return search_density((distances - distances.min()) / inflation, parameters)

        sample = importance_sample(vectors, log_prob, parameters, search_batch(parameters), np.random.default_rng(0))
        log_probs = log_prob(sample.features)
        least = least_squares(vectors, sample.points[log_probs.argmax()], movable)
        slopes = _mean_slopes(sample.points, sample.features, sample.weights(log_probs))
        return cls(residuals, whitener, least, slopes @ slopes.T, float((whitener @ whitener.T * noise).sum()))

    @property
    def precision(self) -> np.ndarray:
        return self.curvature / self.inflation

    @property
    def inflation(self) -> float:
        """s. A misfit that wider bounds would mend, or that was foretold, is no reason to doubt the covariance."""
        return 1 + constants.MISFIT_INFLATION * max(self.least.beyond - self.from_noise, 0) / len(self.whitener)

    def distance(self, cube: np.ndarray) -> np.ndarray:
        return (whitened(self.residuals(cube), self.whitener) ** 2).sum(axis=1)

    def excess(self, cube: np.ndarray) -> np.ndarray:
        """(Q - min Q) / s, (k,)."""
        return (self.distance(cube) - self.least.within) / self.inflation

    def signals(self, cube: np.ndarray) -> np.ndarray:
        """Vectors (k, K + 2) whose slopes are the roots of the precision of a Gaussian with about its 90% interval."""
        return whitened(self.residuals(cube), self.whitener) / np.sqrt(self.inflation)

    def tail_probability(self, cube: np.ndarray, cutoff: float) -> np.ndarray:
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
    def of(cls, errors: ErrorModel, space: ParameterSpace, overlooked: float) -> "DryDensity":
        """`overlooked` is the amount that its stated error could hide."""
        exact = cls._exact(errors, space)
        if not overlooked:
            return exact
        nothing, hidden = errors.emulator.amount.warp(np.array([0, overlooked]))
        scale = np.hypot(exact.scale, (hidden - nothing) / 2)
        return replace(exact, threshold=max(exact.threshold, float(hidden)), scale=float(scale))

    @classmethod
    def _exact(cls, errors: ErrorModel, space: ParameterSpace) -> "DryDensity":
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

    def signals(self, cube: np.ndarray) -> np.ndarray:
        return (self.threshold - self.latent(self.space.unit_at(cube)))[:, None] / self.scale

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        return _log_student_cdf(self.signals(cube)[:, 0])

    def tail_probability(self, cube: np.ndarray, cutoff: float) -> np.ndarray:
        return np.exp(self(cube))


def _log_student_cdf(scores: np.ndarray) -> np.ndarray:
    return np.log(stdtr(constants.DEGREES_OF_FREEDOM, scores).clip(np.finfo(float).tiny))
