"""Gaussian conditioning, in NumPy."""

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr, ndtri_exp

_JITTER = 1e-10  # of each variance, since two summaries may be the same


def conditioned(covariance: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For K + T variables, of which the first K are observed with independent `noise` variances (K,).

    Returns the gain (K, T) from their residuals to the others' means, and the others' covariance (T, T) given them.
    """
    count = len(noise)
    variances = covariance.diagonal()[:count] + noise
    scales = np.sqrt(variances.clip(np.finfo(float).tiny ** 0.5))[:, None]
    observed = (covariance[:count, :count] + np.diag(noise)) / scales / scales.T
    cross = covariance[:count, count:]
    gain = linalg.solve(observed + _JITTER * np.eye(count), cross / scales, assume_a="sym") / scales
    return gain, covariance[count:, count:] - cross.T @ gain


def gaussian_draws(covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (count, T) of mean 0. The covariance may be singular, and its variables of very different sizes."""
    scales = np.sqrt(covariance.diagonal().clip(np.finfo(float).tiny ** 0.5))
    variances, vectors = np.linalg.eigh((covariance / scales / scales[:, None]).clip(-1, 1))
    return rng.standard_normal((count, len(scales))) @ (vectors * np.sqrt(variances.clip(0))).T * scales


def beyond(limit: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Standard Gaussian `scores` (...) moved to the same quantiles of the part of that Gaussian above `limit` (...)."""
    return -ndtri_exp(log_ndtr(-limit) + log_ndtr(-scores))
