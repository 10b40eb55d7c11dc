"""A global search of the unit cube, from which a chain starts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree
from scipy.stats import qmc

from .mixture import Peaks
from .moves import Proposals, inside_cube

LogDensity = Callable[[np.ndarray], np.ndarray]

_GRID_POINTS = 1024
_PARTICLES = 384
_MAX_STAGES = 80
_SCOUTS = 24
_SCOUT_STEPS = 12  # for each dimension
_NEGLIGIBLE = 8.0  # in log mass below the best peak


def initialise(density: LogDensity, dimensions: int, rng: np.random.RandomState) -> tuple[np.ndarray, Peaks]:
    """Particles (k, d) that follow the density, and its peaks.

    Tempering weighs broad modes well but can lose a narrow one, which the scouts then find.
    """
    evaluate = partial(_within_cube, density)
    grid = qmc.Sobol(dimensions, rng=rng.randint(2**31)).random(_GRID_POINTS)
    log_probs = evaluate(grid)
    peaks = _scout(evaluate, grid, log_probs, rng)
    return _temper(evaluate, grid, log_probs, peaks, rng), peaks


def highest_peak(density: LogDensity, grid: np.ndarray, log_probs: np.ndarray, rng: np.random.RandomState) -> float:
    """The greatest log density that scouts find, from a grid (k, d) with its log densities (k,)."""
    return float(density(_scout(partial(_within_cube, density), grid, log_probs, rng).centres).max())


def _within_cube(density: LogDensity, points: np.ndarray) -> np.ndarray:
    values = np.full(len(points), -np.inf)
    inside = np.flatnonzero(inside_cube(points))
    for start in range(0, len(inside), 256):
        values[inside[start : start + 256]] = density(points[inside[start : start + 256]])
    return values


def _scout(evaluate: LogDensity, grid: np.ndarray, log_probs: np.ndarray, rng: np.random.RandomState) -> Peaks:
    """Random walks from the grid's local maxima, an axis at a time, whose steps adapt to each peak's width."""
    dimensions = grid.shape[1]
    neighbours = KDTree(grid).query(grid, 2 * dimensions + 3)[1]
    summits = np.flatnonzero(log_probs >= log_probs[neighbours].max(axis=1))
    summits = summits[np.argsort(-log_probs[summits])[:_SCOUTS]]
    points, log_probs = grid[summits], log_probs[summits]
    steps = np.full(points.shape, 0.1)
    for step in range(_SCOUT_STEPS * dimensions):
        axis = step % dimensions
        trial = points.copy()
        trial[:, axis] += steps[:, axis] * rng.standard_normal(len(points))
        trial_log_probs = evaluate(trial)
        moved = -rng.standard_exponential(len(points)) < trial_log_probs - log_probs
        points[moved], log_probs[moved] = trial[moved], trial_log_probs[moved]
        steps[:, axis] = np.minimum(steps[:, axis] * np.where(moved, 1.4, 0.7), 0.5)
    mass = log_probs + np.log(steps).sum(axis=1)
    kept = mass >= mass.max() - _NEGLIGIBLE
    return Peaks(points[kept], 0.7 * steps[kept])


def _temper(
    evaluate: LogDensity, points: np.ndarray, log_probs: np.ndarray, peaks: Peaks, rng: np.random.RandomState
) -> np.ndarray:
    """Sequential Monte Carlo from the flat density to the whole one."""
    power = 0.0
    for _ in range(_MAX_STAGES):
        rise = _next_rise(log_probs, 1 - power)
        power += rise
        weights = np.cumsum(np.exp(rise * (log_probs - log_probs.max())))
        chosen = np.searchsorted(weights, (np.arange(_PARTICLES) + rng.uniform()) / _PARTICLES * weights[-1])
        points, log_probs = points[chosen], log_probs[chosen]
        proposals = Proposals.learn(points, peaks, rng)
        for _ in range(2 + points.shape[1] // 4):
            trial, log_ratio = proposals.propose(points, rng)
            trial_log_probs = evaluate(trial)
            moved = -rng.standard_exponential(_PARTICLES) < power * (trial_log_probs - log_probs) + log_ratio
            points[moved], log_probs[moved] = trial[moved], trial_log_probs[moved]
        if power >= 1 - 1e-12:
            break
    return points


def _next_rise(log_probs: np.ndarray, most: float) -> float:
    """The largest rise in the tempering power that keeps a third of the particles effective."""

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * (log_probs - log_probs.max()))
        return weights.sum() ** 2 / (weights**2).sum() - _PARTICLES / 3

    low, high = np.log([1e-15, most])
    return most if surplus(high) >= 0 or surplus(low) <= 0 else float(np.exp(optimize.brentq(surplus, low, high)))
