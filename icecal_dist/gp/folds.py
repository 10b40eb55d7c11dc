"""Leaving runs out in a way that does not flatter the design.

A run of a factorial shares every level with its neighbours, and a run of a clustered design has near
twins, so either is far easier to predict than a new point. Whole levels or clusters go out together.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.stats import qmc

FOLDS = 6
SEARCH_POINTS = 1024
_ENOUGH_HELD_OUT = 1000  # runs: their mean error is then known to a few percent, and each further fold is a whole fit
_MAX_LEVEL_FOLDS = 8
_MAX_LEVELS = 12
_ROWS_AT_ONCE = 512  # of the distances between all runs
_TWIN_SHARE = 0.25  # of the usual distance from a new point to the nearest run


def new_points(dimensions: int, count: int = 256) -> np.ndarray:
    """Points (count, d) that fill the unit cube, where an emulator will really be asked."""
    return qmc.Sobol(dimensions, rng=0).random(count)


@cache
def search_points(dimensions: int) -> np.ndarray:
    """The points (SEARCH_POINTS, d) from which every search of the unit cube begins."""
    points = new_points(dimensions, SEARCH_POINTS)
    points.flags.writeable = False
    return points


def some_rows(runs: int, most: int | None) -> np.ndarray:
    """All the rows, or `most` of them at random, the same ones every time."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:most])


def has_levels(unit: np.ndarray) -> np.ndarray:
    """Which parameters (d,) take only a few values."""
    return np.array([len(np.unique(column.round(9))) for column in unit.T]) <= min(_MAX_LEVELS, len(unit) // 3)


def shortest_ranges(inputs: np.ndarray) -> np.ndarray:
    """The step (d,) between levels. A GP with a shorter range fits each level apart, and knows nothing between."""
    steps = [np.diff(np.unique(column), prepend=column.min()).max() for column in inputs.T]
    return np.where(has_levels(inputs), steps, 0.0)


def design_folds(unit: np.ndarray, seed: int, count: int = FOLDS) -> list[np.ndarray]:
    """The rows to leave out in each fold of an (n, d) design.

    Folds of a factorial overlap. A large design has only as many folds as hold out enough runs.
    """
    rng = np.random.default_rng(seed)
    if has_levels(unit).all() and (folds := _inner_levels(unit.round(9), rng)):
        return folds
    groups = _clusters(unit)
    if np.bincount(groups).max() > len(unit) / count:  # one-at-a-time designs hang together
        groups = np.arange(len(unit))
    fold_of_group = rng.permutation(groups.max() + 1) % count
    folds = [rows for fold in range(count) if len(rows := np.flatnonzero(fold_of_group[groups] == fold))]
    held_out = np.cumsum([len(rows) for rows in folds])
    return folds[: held_out.searchsorted(_ENOUGH_HELD_OUT) + 1]


def _inner_levels(unit: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Each parameter in turn gives up one of its inner levels."""
    levels = [rng.permutation(np.unique(column)[1:-1]) for column in unit.T]
    order = sorted((rank, axis, level) for axis, inner in enumerate(levels) for rank, level in enumerate(inner))
    folds = [np.flatnonzero(unit[:, axis] == level) for _, axis, level in order]
    return [rows for rows in folds if len(rows) <= len(unit) / 2][: max(_MAX_LEVEL_FOLDS, unit.shape[1])]


def _clusters(unit: np.ndarray) -> np.ndarray:
    """A label (n,) shared by runs that are very close, or equal in most of their continuous parameters."""
    usual = np.median(cdist(new_points(unit.shape[1]), unit).min(axis=1))
    continuous = unit[:, ~has_levels(unit)].round(9)
    repeated = (np.diff(np.sort(continuous, axis=0), axis=0) == 0).any(axis=0)
    may_share = continuous.shape[1] > 2 and repeated.mean() > 0.5
    twins = []
    for start in range(0, len(unit), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        close = cdist(unit[rows], unit) < _TWIN_SHARE * usual
        if may_share:
            close |= cdist(continuous[rows], continuous, "hamming") < 0.5
        twins.append(sparse.csr_array(close))
    return connected_components(sparse.vstack(twins), directed=False)[1]
