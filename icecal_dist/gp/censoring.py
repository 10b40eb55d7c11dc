"""Runs with nothing present lie somewhere below a threshold. Expectation propagation tells a GP just that."""

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr

from .process import GaussianProcess


def censor(gp: GaussianProcess, points: np.ndarray, trend: np.ndarray, ceiling: float) -> tuple[np.ndarray, np.ndarray]:
    """Pseudo-observations (m,) and their noise (m,), in sills, that say "below `ceiling`" at (m, d) points."""
    mean, covariance = gp.joint(points, trend)
    mean, sill = mean[:, 0] - ceiling, gp.sills[0]
    precision = np.full(len(points), 1e-8)
    shift = np.zeros(len(points))
    mean = mean / np.sqrt(sill)
    for _ in range(40):
        root = np.sqrt(precision)
        factor = linalg.cholesky(np.eye(len(root)) + root[:, None] * covariance * root, lower=True)
        white = linalg.solve_triangular(factor, root[:, None] * covariance, lower=True)
        posterior = covariance - white.T @ white
        variance = posterior.diagonal()
        centre = mean + posterior @ (shift - precision * mean)
        cavity_variance = 1 / (1 / variance - precision).clip(1e-9)
        cavity_mean = cavity_variance * (centre / variance - shift)
        z = -cavity_mean / np.sqrt(cavity_variance)
        hazard = np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))
        tilted_variance = cavity_variance * (1 - hazard * (hazard + z)).clip(1e-4, 1)
        tilted_mean = cavity_mean - np.sqrt(cavity_variance) * hazard
        change = 0.4 * (tilted_mean / tilted_variance - cavity_mean / cavity_variance - shift)
        precision += 0.4 * ((1 / tilted_variance - 1 / cavity_variance).clip(1e-8) - precision)
        shift += change
        if np.abs(tilted_mean - centre).max() < 1e-3 * np.sqrt(variance.mean()):
            break
    return ceiling + np.sqrt(sill) * shift / precision, 1 / precision
