"""Sobol indices, by the estimators of Saltelli (first order) and Jansen (total)."""

import numpy as np
from scipy.stats import qmc


def sobol_points(dimensions: int, samples: int, seed: int) -> np.ndarray:
    """(d + 2, samples, d) points of the unit cube: A, then A with each column in turn from B, then B."""
    first, second = np.hsplit(qmc.Sobol(2 * dimensions, rng=seed).random(samples), 2)
    return np.array([first, *(np.where(swap, second, first) for swap in np.eye(dimensions, dtype=bool)), second])


def first_order(values: np.ndarray) -> np.ndarray:
    """The share (d, ...) of the variance that each parameter explains alone, for values (d + 2, samples, ...)."""
    steps = values[1:-1] - values[0]
    other = values[-1] - values.mean(axis=(0, 1))
    return _share((other * steps).mean(axis=1), values)


def total_order(values: np.ndarray) -> np.ndarray:
    """The share (d, ...) in which each parameter has a part, for values (d + 1, samples, ...): B is not needed."""
    steps = values[1:] - values[0]
    return _share(np.einsum("ds...,ds...->d...", steps, steps) / (2 * values.shape[1]), values)


def _share(part: np.ndarray, values: np.ndarray) -> np.ndarray:
    """NaN for what does not vary beyond round-off."""
    mean = values.mean(axis=(0, 1), dtype=float)
    anomalies = values - mean.astype(values.dtype)
    variance = np.einsum("ds...,ds...->...", anomalies, anomalies) / (len(values) * values.shape[1])
    return (part / np.where(np.sqrt(variance) > 1e-6 * np.abs(mean), variance, np.nan)).clip(0, 1)
