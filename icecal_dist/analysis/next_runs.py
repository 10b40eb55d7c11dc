"""The next runs: the points that most reduce the emulator's variance where the posterior and the forecasts lie."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..emulators.outputs import Output
from ..emulators.study_model import StudyModel
from ..gp.process import GaussianProcess, Kernel
from .failures import FailureModel

_POINTS = 512  # at least; each is both a candidate and a place where variance counts
_POINTS_PER_RUN = 4
_BLUR = 0.3  # of the posterior's spread: it may be too narrow, and runs around it pin down slopes
_EDGE = 0.1  # of a parameter's range
_BEYOND = (0.1, 0.6)  # the least and the greatest share of the points that lie in a wider range
_EXTRA_RISK = 0.05  # of failing, beyond that of the typical run that succeeded, since failures may strike anywhere
_RETREAT = np.linspace(0, 0.9, 10)[1:]  # shares of the way from a risky point to a run that succeeded


@dataclass(frozen=True)
class Aim:
    """Where the emulator is asked, as GP columns, and what is asked of it beside the maps."""

    past: Sequence[np.ndarray]  # the posterior's draws (k, d) under the known inputs of each observed event
    future: Sequence[np.ndarray]  # and under those of each forecast
    outputs: Sequence[Output]


def next_points(
    fitted: StudyModel,
    aim: Aim,
    box: np.ndarray,
    count: int,
    snap: Callable[[np.ndarray], np.ndarray],
    failures: FailureModel | None,
    tried: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Up to (count, d) points that have not been `tried` (n, d), the most useful first.

    All are on the scale of the unit cube, which the `box` (2, d) may exceed. `snap` moves points to
    values that can be run.
    """
    halves = [half for half in (aim.past, aim.future) if half]
    size = max(_POINTS, _POINTS_PER_RUN * count) / len(halves)
    parts = [_candidates(draws, box, int(np.ceil(size / len(half))), rng) for half in halves for draws in half]
    points = _untried(snap(np.vstack(parts)), tried)
    if not len(points):
        return points
    counted = np.ones(len(points))
    success = np.ones(len(points))
    if failures is not None:
        done = fitted.ensemble.unit
        limit = np.median(failures.chance(done)) + _EXTRA_RISK
        retreats = _untried(_retreats(points, done, failures, limit, snap), np.vstack([tried, points]))
        points = np.vstack([points, retreats])
        counted = np.append(counted, np.zeros(len(retreats)))
        risks = failures.chance(points)
        success = np.where(risks <= limit, 1 - risks, 0)
    gps = list(_main_kernels(fitted, aim.outputs, points))
    covariances = np.array([_covariance(*gp) for _, gp in gps])
    weights = np.outer([weight for weight, _ in gps], counted)
    return points[most_informative(covariances, min(count, int(np.count_nonzero(success))), weights, success)]


def _untried(points: np.ndarray, tried: np.ndarray) -> np.ndarray:
    firsts = np.unique(np.vstack([tried, points]).round(9), axis=0, return_index=True)[1]
    return points[np.sort(firsts[firsts >= len(tried)]) - len(tried)]


def _retreats(
    points: np.ndarray, done: np.ndarray, failures: FailureModel, limit: float, snap: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each point that is likely to fail, the first safe one on the way to the nearest safe run."""
    havens = done[failures.chance(done) <= limit]
    risky = points[failures.chance(points) > limit]
    found = [points[:0]]
    for share in _RETREAT:
        if not len(risky):
            break
        moved = snap(risky + share * (havens[cdist(risky, havens).argmin(axis=1)] - risky))
        is_safe = failures.chance(moved) <= limit
        found.append(moved[is_safe])
        risky = risky[~is_safe]
    return np.vstack(found)


def _main_kernels(
    fitted: StudyModel, outputs: Sequence[Output], unit: np.ndarray
) -> Iterator[tuple[float, tuple[Kernel, np.ndarray, np.ndarray]]]:
    """Each with its weight. The maps together count as much as the outputs together."""
    of_maps = [gp for model in fitted.maps.values() for gp in model.scores.main_kernels(unit)]
    of_outputs = [(one.main_gp.kernel, one.main_gp.inputs, one.main_inputs(unit)[0]) for one in outputs]
    for gps in (of_maps, of_outputs):
        for gp in gps:
            yield 1 / len(gps), gp


def most_informative(
    covariances: np.ndarray, count: int, weights: np.ndarray | float = 1.0, success: np.ndarray | float = 1.0
) -> list[int]:
    """Greedily, the points whose values remove most of the variance at all k, under several GPs (g, k, k).

    This is Cohn's criterion, which needs no values: a GP's variance depends only on where it has been
    told them. Each point counts by the share of its own variance that goes, times its `weights` (g, k). Counting the
    variance itself would spend the runs on the posterior's far tails, where it is largest. A run's gain is
    multiplied by its chance of `success` (k,), and one with none is never chosen.
    """
    left = covariances / np.einsum("gkk->g", covariances)[:, None, None]
    chosen: list[int] = []
    for _ in range(count):
        variances = np.einsum("gkk->gk", left).clip(1e-15)
        precisions = 1 / variances
        precisions[:, chosen] = 0  # all that is left of their variance is round-off
        gains = (np.einsum("gjk,gjk,gj->gk", left, left, weights * precisions) * precisions).sum(axis=0)
        gains = np.where(success, success * gains, -np.inf)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        for matrix, variance in zip(left, variances[:, best], strict=True):
            matrix -= np.outer(matrix[best], matrix[best] / variance)
    return chosen


def _candidates(draws: np.ndarray, box: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    own, first, second = draws[rng.integers(len(draws), size=(3, count))]
    points = own + _BLUR * (first - second) / np.sqrt(2)
    beyond = _beyond(draws, box, count, rng)
    points[: len(beyond)] = beyond
    # Reflection, unlike clipping, piles nothing on the faces.
    width = box[1] - box[0]
    return box[1] - np.abs((points - box[0]) % (2 * width) - width)


def _beyond(draws: np.ndarray, box: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the new parts of a wider box. With no runs there, the posterior at each face is carried outward."""
    faces = [(axis, side) for side in (0, 1) for axis in np.flatnonzero((box[side] - side) * (2 * side - 1) > 1e-9)]
    if not faces:
        return draws[:0]
    gaps = [np.abs(draws[:, axis] - side) for axis, side in faces]
    depths = np.array([abs(box[side, axis] - side) for axis, side in faces])
    masses = (depths * [(gap < _EDGE).mean() / _EDGE for gap in gaps]).clip(_BEYOND[0])
    total = count * np.clip(masses.sum() / (1 + masses.sum()), *_BEYOND)
    parts = []
    for (axis, side), gap, mass in zip(faces, gaps, masses, strict=True):
        nearest = draws[np.argsort(gap, kind="stable")[: len(draws) // 4 + 1]]
        size = int(total * mass / masses.sum())
        # The other parameters may have been making up for this one, so their spread is that of the whole posterior.
        own = nearest[rng.integers(len(nearest), size=size)]
        first, second = rng.choice(draws, (2, size))
        part = own + first - second
        part[:, axis] = side + (box[side, axis] - side) * rng.uniform(size=size)
        parts.append(part)
    return np.vstack(parts)


def _covariance(kernel: Kernel, known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What a GP is still unsure of, (k, k) at k points."""
    gp = GaussianProcess(kernel, known, np.zeros((len(known), 1)), np.ones((len(known), 1)))
    return gp.joint(points, np.ones((len(points), 1)))[1]
