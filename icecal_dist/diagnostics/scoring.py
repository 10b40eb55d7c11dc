"""How well weighted draws hold a known truth."""

import numpy as np


def ranks(draws: np.ndarray, weights: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The weight (..., d) of (k, d) draws below a truth (d,), ties counting half, for weights (..., k)."""
    return weights @ ((draws < truth) + 0.5 * (draws == truth))


def joint_rank(draws: np.ndarray, weights: np.ndarray, truth: np.ndarray) -> float:
    """The weight of the smallest ellipsoid, shaped by the draws' covariance, that holds the truth."""
    gaps = np.vstack([draws, truth]) - weights @ draws
    precision = np.linalg.inv(gaps[:-1].T * weights @ gaps[:-1] + 1e-12 * np.eye(len(truth)))
    distances = np.einsum("kd,kd->k", gaps @ precision, gaps)
    return float(weights @ (distances[:-1] < distances[-1]))


def crps(draws: np.ndarray, weights: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (d,): E|X - truth| - E|X - X'| / 2. Lower is better."""
    order = draws.argsort(axis=0)
    gaps = np.take_along_axis(draws, order, axis=0) - truth
    shares = weights[order]
    return (shares * (np.abs(gaps) - gaps * (2 * shares.cumsum(axis=0) - shares - 1))).sum(axis=0)


def widths(draws: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The length (levels, d) of each central interval."""
    ends = [np.quantile(draws, 0.5 + s * levels / 2, axis=0, weights=weights, method="inverted_cdf") for s in (-1, 1)]
    return ends[1] - ends[0]


def label_scores(
    chances: np.ndarray, truth: int, levels: np.ndarray, rng: np.random.Generator
) -> tuple[float, np.ndarray, float]:
    """For the chances (L,) of labels: the level of the least set that holds the truth, the share of the labels
    (levels,) in each set, and half the Brier score. The level is drawn within the true label's own chance."""
    order = np.argsort(-chances, kind="stable")
    masses = chances[order].cumsum()
    level = masses[order == truth][0] - rng.uniform() * chances[truth]
    shares = (masses.searchsorted(levels) + 1).clip(1, len(chances)) / len(chances)
    return float(level), shares, float(((chances - np.eye(len(chances))[truth]) ** 2).sum() / 2)
