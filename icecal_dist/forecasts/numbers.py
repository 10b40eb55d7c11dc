"""A forecast of T numbers: the emulator's draws, moved by the residuals and widened by the simulator's error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..emulators.score_gps import group_kernel
from ..gp.process import GaussianProcess, Kernel
from . import constants
from .conditioning import conditioned, gaussian_draws
from .summaries import Summaries

_TINY = np.finfo(float).tiny ** 0.5
_FEWEST_RUNS = 6  # that have all the numbers, for there to be covariances
_KERNEL_COLUMNS = 3  # of the summaries, and again of the numbers, that choose the joint emulator's kernel
_SAME = 1e-6  # one less the correlation over the runs, below which a number and a summary are one quantity
_UNMOVED = 0.02  # of its spread: a scenario that changes a number by less leaves it the quantity that was observed
_SOME_DRAWS = 512  # from which the size of an emulator's error is taken
_PAIRS = 32  # of points, from which the correlation of the emulator's errors between two scenarios is taken


@dataclass(frozen=True)
class Simulated:
    """What the simulator says of the numbers, at k draws of the parameters."""

    design: np.ndarray  # (n, d) the runs' GP columns
    runs: np.ndarray  # (n, T); NaN where a run lacks one
    draws: np.ndarray  # (k, T) from their own emulators, whose error they include
    median: Callable[[np.ndarray], np.ndarray]  # from (m, d) points to (m, T)
    past: np.ndarray  # (k, d) the parameters, with the known inputs of the calibration
    future: np.ndarray  # (k, d) the same, with those of the forecast
    known: int  # how many of the last columns are known inputs
    control: np.ndarray | None = None  # (k, d) the same, with those of a control that `draws` are less

    @property
    def is_difference(self) -> bool:
        return self.control is not None

    def expected(self, points: np.ndarray | None = None) -> np.ndarray:
        """The median (m, T) of what `draws` are of: at some draws, or at (m, d) points with its known inputs."""
        scenarios = [self.future] if self.control is None else [self.future, self.control]
        medians = []
        for scenario in scenarios:
            medians.append(
                self.median(_some(scenario, _SOME_DRAWS) if points is None else self.with_known(points, scenario))
            )
        return medians[0] - sum(medians[1:])

    def with_known(self, points: np.ndarray, like: np.ndarray) -> np.ndarray:
        """Points (m, d), with the typical known inputs of (k, d) others."""
        points = points.copy()
        first = points.shape[1] - self.known
        points[:, first:] = np.quantile(like[:, first:], 0.5, axis=0, method="nearest")
        return points


def real_draws(
    summaries: Summaries,
    simulated: Simulated,
    rng: np.random.Generator,
    unseen: bool = True,
    kernel: Kernel | None = None,
) -> np.ndarray:
    """Draws (k, T) of the real world's numbers. Without `unseen`, the error that no observation shows is left out."""
    twins = _twins(summaries, simulated)
    kept = ~summaries.is_total | twins.any(axis=0)
    summaries = summaries.select(kept)
    twins = twins[:, kept]
    rows = _usable_runs(summaries, simulated.runs)
    if len(rows) < _FEWEST_RUNS or not kept.any():
        return simulated.draws
    count = len(summaries.observed)
    design = simulated.design[rows]
    runs = np.hstack([summaries.runs, simulated.runs])[rows]
    kernel = kernel or kernel_for(summaries, simulated.design, simulated.runs)
    assert kernel is not None
    joint = GaussianProcess(kernel, design, runs, np.ones((len(rows), 1)))

    held = _under_scenarios(joint, summaries, simulated)
    weights = _nearness(summaries, held[:, :count])
    errors = _emulator_covariance(joint, weights, simulated, count)
    discrepancy = _discrepancy_covariance(summaries, held, weights, unseen)

    # The joint emulator's errors are known to go with the residuals, but a number's own emulator may be better still.
    left = conditioned(errors + discrepancy, summaries.noise)[1].diagonal()
    own_errors = np.var(_some(simulated.draws, _SOME_DRAWS) - simulated.expected(), axis=0)
    is_joint = np.append(np.ones(count, bool), np.zeros(len(left), bool))
    left_by_own = own_errors + conditioned(_only(errors, is_joint) + discrepancy, summaries.noise)[1].diagonal()
    is_joint[count:] = twins.any(axis=1) | (
        (left < constants.CLEARLY_BETTER * left_by_own) & (not simulated.is_difference)
    )

    covariance = _only(errors, is_joint) + discrepancy
    gain, unexplained = conditioned(covariance, summaries.noise)
    for number, summary in np.argwhere(twins):  # it answers to its own observation, whatever the others say
        variance = covariance[summary, summary]
        share = variance / (variance + summaries.noise[summary] + _TINY)
        gain[:, number] = share * twins[number]
        unexplained[number] = unexplained[:, number] = 0
        unexplained[number, number] = twins[number, summary] ** 2 * share * summaries.noise[summary]
    residuals = summaries.observed - _emulated_summaries(joint, summaries, simulated.past)
    centres = np.where(is_joint[count:], _mean(joint, simulated.future)[:, count:], simulated.draws)
    return centres + residuals @ gain + gaussian_draws(unexplained, len(centres), rng)


def kernel_for(summaries: Summaries, design: np.ndarray, numbers: np.ndarray) -> Kernel | None:
    """One for the summaries and the numbers (n, T) alike, so that their errors are as alike as they are themselves."""
    rows = _usable_runs(summaries, numbers)
    if len(rows) < _FEWEST_RUNS or not len(summaries.observed):
        return None
    times = np.unique(np.linspace(numbers.shape[1] - 1, 0, _KERNEL_COLUMNS).astype(int))
    columns = np.hstack([summaries.runs[rows, :_KERNEL_COLUMNS], numbers[rows][:, times]])
    design = design[rows]
    columns = columns[:, columns.std(axis=0) > 0]
    return group_kernel("matern32", design, (columns - columns.mean(axis=0)) / columns.std(axis=0))


def _usable_runs(summaries: Summaries, numbers: np.ndarray) -> np.ndarray:
    """The rows that have every summary and number. Of very many, those most like the data."""
    rows = np.flatnonzero(np.isfinite(np.hstack([summaries.runs, numbers])).all(axis=1))
    if len(rows) <= constants.MOST_RUNS:
        return rows
    return np.sort(rows[_distances(summaries, summaries.runs[rows]).argsort()[: constants.MOST_RUNS]])


def _twins(summaries: Summaries, simulated: Simulated) -> np.ndarray:
    """(T, K): where a number is the very quantity that a summary observed, its slope on that summary. Else 0."""
    slopes = np.zeros((simulated.runs.shape[1], len(summaries.observed)))
    rows = _usable_runs(summaries, simulated.runs)
    if simulated.is_difference or len(rows) < _FEWEST_RUNS:
        return slopes
    numbers = simulated.runs[rows] - simulated.runs[rows].mean(axis=0)
    observed = summaries.runs[rows] - summaries.runs[rows].mean(axis=0)
    lengths = np.linalg.norm(numbers, axis=0)[:, None] + _TINY
    ratios = lengths / (np.linalg.norm(observed, axis=0) + _TINY)
    correlations = numbers.T @ observed * ratios / lengths**2
    pairs = np.argwhere(np.abs(correlations) > 1 - _SAME)
    for number, summary in pairs[summaries.noise[pairs[:, 1]].argsort(kind="stable")]:
        then = _at_event(_some(simulated.past, _PAIRS), summaries.event[summary])
        change = simulated.median(_some(simulated.future, _PAIRS)) - simulated.median(then)
        if not slopes[number].any() and np.abs(change[:, number]).mean() <= _UNMOVED * numbers[:, number].std():
            slopes[number, summary] = np.sign(correlations[number, summary]) * ratios[number, summary]
    return slopes


def _some(draws: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced ones, since neighbours in a chain are alike."""
    return draws[:: max(1, len(draws) // count)]


def _mean(joint: GaussianProcess, points: np.ndarray) -> np.ndarray:
    parts = np.array_split(points, len(points) // 2048 + 1)
    return np.vstack([joint.mean(part, np.ones((len(part), 1))) for part in parts])


def _at_event(points: np.ndarray, event: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(event), points, event)


def _emulated_summaries(joint: GaussianProcess, summaries: Summaries, points: np.ndarray) -> np.ndarray:
    """(k, K) at (k, d) points, each summary under the known inputs of its own observation."""
    emulated = np.zeros((len(points), len(summaries.observed)))
    events, positions = np.unique(np.nan_to_num(summaries.event, nan=np.inf), axis=0, return_inverse=True)
    for position, event in enumerate(events):
        own = np.flatnonzero(positions.ravel() == position)
        emulated[:, own] = _mean(joint, np.where(np.isinf(event), points, event))[:, own]
    return emulated


def _under_scenarios(joint: GaussianProcess, summaries: Summaries, simulated: Simulated) -> np.ndarray:
    """The runs (n, K + T), had their summaries been of the observed events and their numbers of the forecast's."""
    if not simulated.known:
        return joint.targets
    past = _emulated_summaries(joint, summaries, simulated.with_known(joint.inputs, simulated.past))
    return np.hstack([past, simulated.expected(joint.inputs)])


def _distances(summaries: Summaries, runs: np.ndarray) -> np.ndarray:
    """How unlike the data each of the runs (n, K) is."""
    variances = summaries.by_group(runs.var(axis=0)) + summaries.noise + _TINY
    return (runs - summaries.observed) ** 2 @ (1 / variances)


def _nearness(summaries: Summaries, runs: np.ndarray) -> np.ndarray:
    """Weights (n,) that add up to 1. The less the data say, the more runs have one."""
    spread = runs.var(axis=0)
    usefulness = summaries.overall(np.ones(len(spread)), spread)
    ranks = _distances(summaries, runs).argsort().argsort()
    weights = (1 - (usefulness * ranks / constants.NEAR_RUNS) ** 2).clip(0)
    return weights / weights.sum()


def _emulator_covariance(joint: GaussianProcess, weights: np.ndarray, simulated: Simulated, count: int) -> np.ndarray:
    """That (K + T, K + T) of the joint emulator's errors, from leaving out each run in turn."""
    errors = joint.targets - joint.leave_one_out()[0]
    covariance = _shrunk(errors.T * weights @ errors, weights, count)
    points = np.vstack([_some(simulated.past, _PAIRS), _some(simulated.future, _PAIRS)])
    between = joint.joint(points, np.ones((len(points), 1)))[1]
    if not np.array_equal(simulated.past, simulated.future):
        correlation = np.mean(between.diagonal(len(points) // 2) / np.sqrt(between.diagonal().reshape(2, -1).prod(0)))
        covariance[:count, count:] *= correlation
        covariance[count:, :count] *= correlation
    return covariance


def _discrepancy_covariance(summaries: Summaries, runs: np.ndarray, weights: np.ndarray, unseen: bool) -> np.ndarray:
    """That (K + T, K + T) of the real world less the simulator, for runs (n, K + T) under the right known inputs."""
    count = len(summaries.observed)
    spread = runs.var(axis=0)
    anomalies = runs - weights @ runs
    between_runs = _shrunk(anomalies.T * weights @ anomalies, weights, count)
    near_spread = summaries.by_group(between_runs.diagonal()[:count]) + _TINY
    shares = (constants.LIKE_OTHER_RUNS * summaries.discrepancy / near_spread).clip(max=1)
    of_numbers = np.full(len(spread) - count, summaries.overall(shares, spread[:count]))
    scales = np.sqrt(np.append(shares, of_numbers))
    covariance = between_runs * np.outer(scales, scales)
    covariance[:count, :count] += np.diag(summaries.own_error)
    if unseen:
        relative = min(constants.UNSEEN_ERROR * summaries.relative_error(spread[:count]), constants.MOST_UNSEEN_ERROR)
        covariance[count:, count:] += relative**2 * np.atleast_2d(np.cov(runs[:, count:].T))
    return covariance


def _shrunk(covariance: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The first `count` variables get a variance of their own, since few runs cannot tell all their correlations."""
    share = np.clip((count * (weights**2).sum()) ** 2, constants.SHRINKAGE, 1)
    extra = np.zeros(len(covariance))
    extra[:count] = share * covariance.diagonal()[:count]
    return covariance + np.diag(extra)


def _only(covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return covariance * np.outer(kept, kept)
