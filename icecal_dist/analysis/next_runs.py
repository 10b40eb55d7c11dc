"""Where to run next: the points that most reduce the emulator's variance where the posterior lies."""

from collections.abc import Callable, Iterator

import numpy as np

from ..emulators.study_model import StudyModel
from ..gp.process import GaussianProcess, Kernel

_POINTS = 512  # at least; each is both a candidate and a place where variance counts
_POINTS_PER_RUN = 4
_BLUR = 0.3  # of the posterior's spread: it may be too narrow, and runs around it pin down slopes
_EDGE = 0.1  # of a parameter's range
_BEYOND = (0.1, 0.6)  # the least and the greatest share of the points that lie in a wider range


def next_points(
    fitted: StudyModel,
    draws: np.ndarray,
    box: np.ndarray,
    count: int,
    snap: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Up to (count, d) new points, the most useful first, for posterior draws (k, d).

    All are on the scale of the unit cube, which the `box` (2, d) may exceed. `snap` moves points to
    values that can be run.
    """
    points = snap(_candidates(draws, box, max(_POINTS, _POINTS_PER_RUN * count), rng))
    known = fitted.ensemble.unit
    firsts = np.unique(np.vstack([known, points]).round(9), axis=0, return_index=True)[1]
    points = points[np.sort(firsts[firsts >= len(known)]) - len(known)]
    if not len(points):
        return points
    covariances = np.array([_covariance(*gp) for gp in _main_kernels(fitted, points)])
    return points[most_informative(covariances, min(count, len(points)))]


def _main_kernels(fitted: StudyModel, unit: np.ndarray) -> Iterator[tuple[Kernel, np.ndarray, np.ndarray]]:
    """Those of every map or, where there is none, of the outputs."""
    for model in fitted.maps.values():
        yield from model.scores.main_kernels(unit)
    for output in () if fitted.maps else fitted.outputs.values():
        yield output.main_gp.kernel, output.main_gp.inputs, output.main_inputs(unit)[0]


def most_informative(covariances: np.ndarray, count: int) -> list[int]:
    """Greedily, the points whose values remove most of the variance at all k, under several GPs (g, k, k).

    This is Cohn's criterion, which needs no values: a GP's variance depends only on where it has been
    told them. Each point counts by the share of its own variance that goes. Counting the variance
    itself would spend the runs on the posterior's far tails, where it is largest.
    """
    left = covariances / np.einsum("gkk->g", covariances)[:, None, None]
    chosen: list[int] = []
    for _ in range(count):
        variances = np.einsum("gkk->gk", left).clip(1e-15)
        precisions = 1 / variances
        precisions[:, chosen] = 0  # all that is left of their variance is round-off
        gains = (np.einsum("gjk,gjk,gj->gk", left, left, precisions) * precisions).sum(axis=0)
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
