"""The likelihood of values that are each compared with their own prediction: numbers, and bounds of any kind."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.special import exprel, log_ndtr, logsumexp, ndtr, ndtri, softmax

from ...gp.folds import search_points
from . import constants
from .best_fit import least_squares

_TINY = np.finfo(float).tiny ** 0.25
_QUARTILES_APART = 2 * ndtri(0.75)
_NUDGE = 0.1  # standard deviations, for a curvature
_LEAST_ACTIVITY = 1e-3
_LEAST_POSITIVE = 1e-3  # of its error: stands for a value of 0 or less, on a log scale


class Predictor(Protocol):
    """Of m values, at (k, d) points of the sampler's cube."""

    def sides(self, cube: np.ndarray) -> np.ndarray:
        """(3, k, m): the median, and the deviations below and above it. Of the logarithm, where that is emulated."""

    def moments(self, cube: np.ndarray) -> np.ndarray:
        """(2, k, m): the mean and the standard deviation, in the values' own units."""


@dataclass(frozen=True)
class ValuesDensity:
    """Gaussian, with the emulator's error larger on one side if need be. Arrays are (m,) unless they say otherwise."""

    predictor: Predictor
    movable: np.ndarray  # (d,) which axes are no labels
    edges: np.ndarray  # (2, m) the lower and upper bounds, which are the same for a measured value
    is_log: np.ndarray
    noise: np.ndarray  # standard deviations, in the values' own units
    stated: np.ndarray  # the same of a given discrepancy
    unknown: np.ndarray  # times the runs' spread, the unit of an unknown one; 0 where one is given
    cutoffs: np.ndarray  # for history matching; NaN where a value has none of its own
    at_places: bool  # whether they are bounds on the cells of a map, and not on numbers or totals
    # The rest is found by `settled`.
    spread: np.ndarray | float = 0.0  # over the prior, on the predictor's scale
    weights: np.ndarray | float = 1.0  # the power of each one's likelihood
    scales: np.ndarray | float = 1.0  # the root of each one's precision
    size: float = 0.0  # the root mean square of the unknown discrepancy, in its unit
    inflation: float = 1.0

    def settled(self) -> Self:
        """With the weights, and with every variance grown until the best fit is good (Birge's ratio)."""
        starts = search_points(len(self.movable))
        sides = self.predictor.sides(starts)
        quartiles = np.quantile(sides[0], [0.25, 0.75], axis=0)
        spread = np.ptp(quartiles, axis=0) / _QUARTILES_APART
        density = replace(self, spread=np.where(spread > 0, spread, sides[0].std(axis=0)), weights=1.0, inflation=1.0)
        density = density._weighed(sides)._weighed(sides)  # the first finds out where the posterior lies

        roots = np.sqrt(density.weights)
        start = starts[density._by_size(sides)[-1].argmax()]
        best = least_squares(lambda cube: roots * density._misfits(cube), start, self.movable)
        density = replace(density, inflation=max(1.0, best.beyond / max(np.sum(density.weights), 1)))
        chances = softmax(logsumexp(density._by_size(sides), axis=1))
        return replace(density, size=float(np.sqrt(chances @ density._sizes**2)))

    def with_discrepancy_times(self, factor: float) -> Self:
        return replace(self, stated=factor * self.stated, unknown=factor * self.unknown).settled()

    @property
    def discrepancies(self) -> np.ndarray:
        """Root mean squares, in the values' own units."""
        return np.hypot(self.stated, self.size * self.unknown * self.spread / self._slopes)

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        return logsumexp(self._by_size(self.predictor.sides(cube)), axis=0)

    def signals(self, cube: np.ndarray) -> np.ndarray:
        """Vectors (k, m) whose slopes are the roots of its precision."""
        return self.predictor.sides(cube)[0] * self.scales / np.sqrt(self.inflation)

    def tail_probability(self, cube: np.ndarray, cutoff: float) -> np.ndarray:
        """That of the largest implausibility, by history matching's usual rule. Each own cut-off becomes `cutoff`."""
        mean, deviation = self.predictor.moments(cube)
        discrepancy = self.discrepancies if self.at_places else self.stated
        gaps = np.abs(mean - mean.clip(*self.edges))
        implausibility = gaps / (np.sqrt(deviation**2 + self.noise**2 + discrepancy**2) + _TINY)
        return 2 * ndtr(-(implausibility * np.nan_to_num(cutoff / self.cutoffs, nan=1.0)).max(axis=1))

    @property
    def _sizes(self) -> np.ndarray:
        return np.array(constants.UNKNOWN_SIZES if self.unknown.any() else [0.0])

    @property
    def _is_measured(self) -> np.ndarray:
        return self.edges[0] == self.edges[1]

    @property
    def _slopes(self) -> np.ndarray:
        """Of the predictor's scale against the values' own, where they were observed."""
        finite = np.where(np.isfinite(self.edges), self.edges, 0).max(axis=0)
        return np.where(self.is_log, 1 / np.maximum(finite, self.noise + _TINY), 1.0)

    @property
    def _scaled_edges(self) -> np.ndarray:
        """(2, m) on the predictor's scale."""
        logarithms = np.log(np.maximum(self.edges, _LEAST_POSITIVE * self.noise + _TINY))
        logarithms[0, (self.edges[0] <= 0) & ~self._is_measured] = -np.inf
        return np.where(self.is_log, logarithms, self.edges)

    def _scores(self, sides: np.ndarray) -> np.ndarray:
        """Standard scores (2, sizes, k, m) of the edges."""
        median, below, above = sides
        edges = self._scaled_edges[:, None, None]
        gaps = np.where(np.isfinite(edges), edges - median, 0)
        # The chord of the logarithm leaves a stated error Gaussian in the value's own units.
        chords = np.exp(median * self.is_log) * exprel(gaps * self.is_log)
        unknown = self._sizes[:, None, None] * self.unknown * self.spread
        emulated = np.where(gaps < 0, below**2, above**2)
        variances = emulated + unknown**2 + (self.noise**2 + self.stated**2) / chords**2
        return np.where(np.isfinite(edges), gaps / np.sqrt(self.inflation * variances + _TINY**2), edges)

    def _variances(self, sides: np.ndarray) -> np.ndarray:
        """(sizes, k, m) on the predictor's scale, with both sides alike."""
        unknown = self._sizes[:, None, None] * self.unknown * self.spread
        return sides[1:].mean(axis=0) ** 2 + unknown**2 + (self.noise**2 + self.stated**2) * self._slopes**2 + _TINY**2

    def _log_terms(self, sides: np.ndarray) -> np.ndarray:
        """Each one's log likelihood (sizes, k, m)."""
        low, high = self._scores(sides)
        if self.at_places:  # such bounds are told after the event, and fit it closely: a wide margin is no better
            return -((low.clip(min=0) + high.clip(max=0)) ** 2) / 2
        measured = self._is_measured
        terms = np.empty(low.shape)
        terms[..., measured] = -(low[..., measured] ** 2 + np.log(self._variances(sides)[..., measured])) / 2
        terms[..., ~measured] = _log_between(low[..., ~measured], high[..., ~measured])
        return terms

    def _by_size(self, sides: np.ndarray) -> np.ndarray:
        return (self._log_terms(sides) * self.weights).sum(axis=-1)

    def _misfits(self, cube: np.ndarray) -> np.ndarray:
        """How far (k, m) each prediction lies outside its edges, at the largest size of discrepancy."""
        low, high = self._scores(self.predictor.sides(cube))[:, -1]
        return low.clip(min=0) + high.clip(max=0)

    def _weighed(self, sides: np.ndarray) -> Self:
        """Where others say the same of the parameters, a part of each one's systematic error is theirs too."""
        posterior = softmax(logsumexp(self._by_size(sides), axis=0))
        variances = np.median(self._variances(sides), axis=(0, 1))
        noise = (self.noise * self._slopes) ** 2
        is_first = ~self._repeats(sides[0], variances, noise)
        activity = self._activity(sides, posterior, variances) * is_first
        own = _own_shares(sides[0] / np.sqrt(variances), activity.clip(_LEAST_ACTIVITY))
        weights = is_first / (1 + constants.SHARED * (1 - noise / variances) * (1 / own - 1))
        return replace(self, weights=weights, scales=np.sqrt(weights * activity / variances))

    def _activity(self, sides: np.ndarray, posterior: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """1 for a measured value. For bounds, their curvature over that: it is 0 where they are easily met."""
        if self._is_measured.all():
            return np.ones(len(variances))
        nudge = np.array([1, 0, 0])[:, None, None] * _NUDGE * np.sqrt(variances)
        before, at, after = (self._log_terms(sides + step * nudge).mean(axis=0) for step in (-1, 0, 1))
        curvatures = ((2 * at - before - after) / _NUDGE**2).clip(0, 1)
        return np.where(self._is_measured, 1.0, posterior @ curvatures)

    def _repeats(self, medians: np.ndarray, variances: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Which have the quantity and the value of one that is at least as precise, perhaps in other units."""
        deviations = medians.std(axis=0) + _TINY
        standard = (medians - medians.mean(axis=0)) / deviations
        correlations = standard.T @ standard / len(standard)
        edges = np.nan_to_num((self._scaled_edges - medians.mean(axis=0)) / deviations, posinf=1e9, neginf=-1e9)
        tolerances = constants.SAME_VALUE * np.sqrt(np.where(noise > 0, noise, variances)) / deviations
        repeats = np.zeros(len(deviations), bool)
        order = np.argsort(variances / deviations**2, kind="stable")
        for rank, value in enumerate(order):
            better = order[:rank]
            theirs = np.sort(edges[:, better] * np.sign(correlations[value, better]), axis=0)
            is_same = np.abs(theirs - edges[:, [value]]).max(axis=0) <= tolerances[better]
            repeats[value] = (is_same & (correlations[value, better] ** 2 > constants.SAME_QUANTITY)).any()
        return repeats


def _own_shares(signals: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """The share (m,) of each one's information that the others lack, from predictions (k, m) in units of their error.

    It is 1 for a value that is alone in telling of some parameter, and 1 / m for each of m that are alike.
    """
    covariance = np.atleast_2d(np.cov(signals.T))
    alone = covariance.diagonal() + _TINY
    given_others = 1 / np.linalg.pinv(covariance + np.diag(1 / activity), hermitian=True).diagonal() - 1 / activity
    given_others = given_others.clip(0, alone)
    return (given_others / (1 + given_others) * (1 + alone) / alone).clip(1 / len(alone), 1)


def _log_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The log of a standard Gaussian's mass between two scores, accurate in either tail."""
    is_upper = low > -high
    near = log_ndtr(np.where(is_upper, -low, high))
    far = log_ndtr(np.where(is_upper, -high, low))
    return near + np.log(-np.expm1(np.minimum(far - near, -1e-12)))
