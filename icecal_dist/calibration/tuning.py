"""The width of the robust likelihood: the least at which left-out runs are covered as often as claimed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import cluster
from ..emulator.amount import FoldAmount
from ..emulator.shape import Shape
from . import scoring
from .lessons import Lessons
from .residual import misfits
from .robust import log_likelihood, search, widths_for

LEVEL = 0.9
# Inner levels still flatter a factorial, so no design gets less than space-filling ones need.
_WIDTHS = 2.0 ** np.arange(2, 8.1, 0.5)
_SLACK = 0.01  # of coverage, so that noise on a flat curve is not chased
_SLACK_OF_ONE = 0.04  # for a single parameter or the joint region, which are counted less often


class Exercise(NamedTuple):
    """Some runs that a fold left out, and the emulator without that fold."""

    fold: int
    rows: np.ndarray  # (m,)
    maps: np.ndarray  # (m, c), with the observation's noise
    amount: FoldAmount
    shape: Shape


def tune_width(lessons: Lessons, exercises: Sequence[Exercise], unit: np.ndarray) -> float:
    shared = cluster.share(lessons)
    tasks = [(shared, exercise, unit[exercise.rows]) for exercise in exercises]
    levels = np.concatenate(cluster.run_tasks(_levels, tasks, "tuning the width"))
    return least_width(levels, np.vstack([truths for _, _, truths in tasks]))


def _levels(lessons: Lessons, exercise: Exercise, truths: np.ndarray) -> np.ndarray:
    """The level (m, widths, d + 1) of the least interval that holds each parameter, then of the joint region."""
    cases, dimensions = lessons.cases, truths.shape[1]
    levels = np.full((len(truths), len(_WIDTHS), dimensions + 1), np.nan)
    for case, (row, one) in enumerate(zip(exercise.rows, exercise.maps, strict=True)):
        allowed = (cases.folds != exercise.fold) & (cases.rows != row)
        if not allowed.any():
            continue
        errors = lessons.errors(lessons.nearness(lessons.amounts[row], allowed), 1.0)
        residuals = lessons.residuals(one, exercise.amount.latent, exercise.shape)
        cloud, allowance = search(residuals, errors, dimensions, 0.0, int(row))
        whiteners = np.array([errors.whitener(widths_for(width, dimensions), allowance) for width in _WIDTHS])
        misfit = misfits(cloud.features, whiteners)
        weights = cloud.weights(log_likelihood(misfit - misfit.min(axis=1, keepdims=True), dimensions))
        levels[case, :, :-1] = np.abs(2 * scoring.ranks(cloud.points, weights, truths[case]) - 1)
        levels[case, :, -1] = [scoring.joint_rank(cloud.points, each, truths[case]) for each in weights]
    return levels


def least_width(levels: np.ndarray, truths: np.ndarray) -> float:
    """Covers LEVEL on average, and nearly that for each parameter and jointly, or as near as any width does."""
    inner = (truths > 0) & (truths < 1)  # no interval can hold a value on a face of the box
    counted = np.column_stack([inner, inner.all(axis=1)]) & ~np.isnan(levels[:, 0])
    trials = counted.sum(axis=0)
    if not trials.any():
        return float(np.median(_WIDTHS))
    hits = ((levels <= LEVEL) * counted[:, None]).sum(axis=0)
    average = hits[:, :-1].sum(axis=1, keepdims=True) / trials[:-1].sum()
    each = hits[:, trials > 0] / trials[trials > 0]
    surplus = np.hstack(
        [average - min(LEVEL, average.max() - _SLACK), each - np.minimum(LEVEL, each.max(axis=0)) + _SLACK_OF_ONE]
    ).min(axis=1)
    first = int(np.minimum(surplus, 0).argmax())
    if not first or surplus[first] < 0:
        return float(_WIDTHS[first])
    return float(np.exp(np.interp(0, surplus[first - 1 : first + 1], np.log(_WIDTHS[first - 1 : first + 1]))))
