"""Several observations at once. Each has its own density, and counts for as much as it adds to those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ...data.inputs import ParameterSpace
from ...sampling.importance import importance_sample
from . import constants
from .best_fit import least_squares, neighbours
from .density import (
    FLAT_PRECISION,
    DryDensity,
    StudentDensity,
    informed_directions,
    search_batch,
    search_density,
    student_log_likelihood,
    whitened,
)
from .values import ValuesDensity

_SPARE_RUNS = 8  # beyond the columns of a regression, from which its error is estimated
_TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True)
class Factor:
    """The density of one observation, or of all the numbers of one event."""

    density: StudentDensity | DryDensity | ValuesDensity
    runs: np.ndarray  # (n, K) what it compares, as the runs have it
    space: ParameterSpace  # with the known inputs of its event
    covariances: tuple[np.ndarray, ...] | None = None  # of the emulator, the stated errors and the discrepancy

    @property
    def has_discrepancy(self) -> bool:
        if isinstance(self.density, ValuesDensity):
            return bool(self.density.discrepancies.any())
        return self.covariances is not None

    def with_discrepancy_times(self, factor: float) -> Self:
        if isinstance(self.density, ValuesDensity):
            return replace(self, density=self.density.with_discrepancy_times(factor))
        if self.covariances is None or isinstance(self.density, DryDensity):
            return self
        emulated, noise, hidden = self.covariances
        covariance = emulated + noise + factor**2 * hidden
        density = StudentDensity.of(self.density.residuals, covariance, self.space.continuous, noise)
        return replace(self, density=density)


@dataclass(frozen=True)
class JointDensity:
    """The maps' weighted misfits add up under one Student's t. A product of several would have too light tails."""

    maps: Sequence[tuple[float, StudentDensity]] = ()  # each with its weight
    others: Sequence[tuple[float, DryDensity | ValuesDensity]] = ()
    tension: float = 0.0  # the least sum of the maps' misfits

    @classmethod
    def of(cls, factors: Sequence[Factor]) -> Self:
        maps = [(1.0, one.density) for one in factors if isinstance(one.density, StudentDensity)]
        others = [(1.0, one.density) for one in factors if not isinstance(one.density, StudentDensity)]
        if len(factors) < 2:
            return cls(maps, others)
        movable = factors[0].space.continuous
        best = cls(maps, others)._best_point(len(movable))
        maps = []
        others = []
        for factor, weight, of_rows in _weights(factors, best):
            density = factor.density
            if isinstance(density, StudentDensity):
                maps.append((weight, density))
            elif isinstance(density, ValuesDensity):
                others.append((1.0, replace(density, weights=density.weights * of_rows)))
            else:
                others.append((weight, density))
        return cls(maps, others, _tension(maps, best, movable))

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        """Where maps disagree by more than chance, their variances grow in proportion (Birge's ratio)."""
        misfit, of_others = self._terms(cube).T
        excess = (misfit - self.tension) / max(1.0, self.tension / cube.shape[1])
        return student_log_likelihood(excess, self.informed) + of_others

    @cached_property
    def informed(self) -> float:
        if not self.maps:
            return 0.0
        return informed_directions(np.sum([weight * one.precision for weight, one in self.maps], axis=0))

    def _terms(self, cube: np.ndarray) -> np.ndarray:
        """The maps' misfit, and the others' log likelihood, (k, 2)."""
        terms = np.zeros((len(cube), 2))
        for weight, of_map in self.maps:
            terms[:, 0] += weight * of_map.excess(cube)
        for weight, other in self.others:
            terms[:, 1] += weight * other(cube)
        return terms

    def _best_point(self, parameters: int) -> np.ndarray:
        def log_density(terms: np.ndarray) -> np.ndarray:
            return search_density(terms[:, 0] - terms[:, 0].min(), parameters) + terms[:, 1]

        rng = np.random.default_rng(0)
        sample = importance_sample(self._terms, log_density, parameters, search_batch(parameters), rng)
        return sample.points[log_density(sample.features).argmax()]


def _tension(maps: Sequence[tuple[float, StudentDensity]], start: np.ndarray, movable: np.ndarray) -> float:
    if len(maps) < 2:
        return 0.0

    def residuals(cube: np.ndarray) -> np.ndarray:
        each = [np.sqrt(weight / one.inflation) * whitened(one.residuals(cube), one.whitener) for weight, one in maps]
        return np.hstack(each)

    separately = sum(weight * one.least.within / one.inflation for weight, one in maps)
    return least_squares(residuals, start, movable).within - separately


def _weights(factors: Sequence[Factor], best: np.ndarray) -> list[tuple[Factor, float, np.ndarray]]:
    """Each factor with its weight, and with one (m,) for each of its signals. The most telling map has 1."""
    points, steps = neighbours(best, factors[0].space.continuous)
    flat = FLAT_PRECISION * np.eye(len(best))
    slopes = []
    for factor in factors:
        signals = factor.density.signals(points)
        slopes.append((signals[1:] - signals[0]) / steps[:, None])

    def rank(position: int) -> tuple[bool, float]:
        information = np.linalg.slogdet(flat + slopes[position] @ slopes[position].T)[1]
        return isinstance(factors[position].density, ValuesDensity), -information

    found = []
    earlier: list[tuple[Factor, np.ndarray]] = []  # each with the precision that it was given
    for position in sorted(range(len(factors)), key=rank):
        factor = factors[position]
        own = slopes[position]
        shared, sizes = said_before(own, sum((precision for _, precision in earlier), 0 * flat))
        shared *= constants.SHARED
        for other, precision in earlier:
            if _fits(factor, best) and _fits(other, best):  # what contradicts another was not worked out from it
                shared = np.maximum(shared, _contained(factor, other) * said_before(own, precision)[0])
        weight = 1 - float(np.average(shared, weights=sizes + _TINY))
        of_rows = 1 - shared if isinstance(factor.density, ValuesDensity) else np.full(len(shared), weight)
        found.append((factor, weight, of_rows))
        earlier.append((factor, own * of_rows @ own.T))
    return found


def said_before(slopes: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share (m,) of what each signal says that a (d, d) precision says as well, and how much (m,) each says.

    `slopes` (d, m) are the signals'. Both are compared along the directions in which these say most and least.
    """
    own = slopes @ slopes.T
    said, directions = linalg.eigh(own, own + precision + FLAT_PRECISION * np.eye(len(own)))
    before = np.einsum("di,de,ei->i", directions, precision, directions)
    along = (directions.T @ slopes) ** 2
    sizes = along.sum(axis=0)
    return (before / said.clip(_TINY)).clip(0, 1) @ along / (sizes + _TINY), sizes


def _fits(factor: Factor, point: np.ndarray) -> bool:
    return bool(factor.density.tail_probability(point[None], constants.DETECTABLE)[0] > constants.CONTRADICTED)


def _contained(factor: Factor, other: Factor) -> np.ndarray | bool:
    """Whether each of its signals may have been worked out from the other's data, as a volume is from a map."""
    if factor.space.event != other.space.event:
        return False
    unexplained = _unexplained(factor.runs, other.runs)
    if isinstance(factor.density, ValuesDensity):
        return unexplained < constants.CONTAINED
    return bool(min(unexplained.mean(), _unexplained(other.runs, factor.runs).mean()) < constants.CONTAINED)


def _unexplained(targets: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """The share (m,) of the variance of each column of the runs (n, m) that is no linear function of others (n, K)."""
    targets = np.nan_to_num(targets - np.nanmean(targets, axis=0))
    predictors = np.nan_to_num(predictors - np.nanmean(predictors, axis=0))[:, : max(len(targets) - _SPARE_RUNS, 1)]
    predictors /= predictors.std(axis=0) + _TINY
    coefficients, _, rank, _ = np.linalg.lstsq(predictors, targets)
    left = ((targets - predictors @ coefficients) ** 2).sum(axis=0) / max(len(targets) - 1 - rank, 1)
    return left / (targets.var(axis=0, ddof=1) + _TINY)
