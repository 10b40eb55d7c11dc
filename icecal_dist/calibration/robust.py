"""The robust method's generalised likelihood.

The residual r(theta) is the observation's amount less the emulator's, then its scores less those
that the emulator gives for theta and the observed amount. With S0 the covariance of that residual on
similar left-out runs, and S1 what made-up model error of size 1 adds to it,

    Q = r' (w0 S0 + w1 a^2 S1)^-1 r,    log likelihood = -(4 + d) / 2 * log(1 + (Q - min Q) / 4)

where the size `a` comes from the misfit, and the widths w0 and w1 from left-out runs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from .importance import Cloud, explore
from .priors import Prior
from .residual import Allowance, Errors, Widths, misfits
from .sampler import PlainTarget

TAIL = 4.0
_SEARCH_WIDTHS = Widths(4, 4)
_BEST_POINTS = 48


def widths_for(emulator: float, dimensions: int) -> Widths:
    """Real model error never has the shape of the made-up one, so its width has a floor.

    More parameters hide more of it from the misfit. The rise was measured from 4 to 8, and is not extrapolated.
    """
    return Widths(emulator, max(emulator, 6 * (min(max(dimensions, 4), 8) / 4) ** 2))


def search(
    residuals: Callable[[np.ndarray], np.ndarray], errors: Errors, dimensions: int, size: float | None, seed: int
) -> tuple[Cloud, Allowance]:
    """Points around the best fit, whose features are their residuals, and the allowance unless its size is given."""
    allowance = Allowance(1.0 if size is None else size)

    def log_density(found: np.ndarray) -> np.ndarray:
        nonlocal allowance
        if size is None:
            misfit = misfits(found, errors.whitener(_SEARCH_WIDTHS, allowance))
            allowance = errors.allowance(found[misfit.argsort()[:_BEST_POINTS]])
        misfit = misfits(found, errors.whitener(_SEARCH_WIDTHS, allowance))
        return log_likelihood(misfit - misfit.min(), dimensions)

    cloud = explore(residuals, log_density, dimensions, 96 * min(max(dimensions, 4), 10), np.random.default_rng(seed))
    log_density(cloud.features)
    return cloud, allowance


def log_likelihood(excess: np.ndarray, dimensions: int) -> np.ndarray:
    """Of Q less its least value found. It goes on straight for a point that turns out to be better still."""
    return -(TAIL + dimensions) / 2 * (np.log1p(excess.clip(0) / TAIL) + np.minimum(excess, 0) / TAIL)


@dataclass(frozen=True)
class ResidualLikelihood:
    residuals: Callable[[np.ndarray], np.ndarray]
    whitener: np.ndarray
    least: float

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return log_likelihood(misfits(self.residuals(unit), self.whitener) - self.least, unit.shape[1])


@dataclass(frozen=True)
class DryLikelihood:
    """The chance that the amount is censored, for an observation with nothing present."""

    latent: Callable[[np.ndarray], np.ndarray]
    threshold: float
    scale: float

    def fitted(self, predicted: np.ndarray, dry: np.ndarray) -> "DryLikelihood":
        """With the threshold, and a scale no less, that best tell which left-out runs (m,) were dry."""
        if not dry.any():
            return self
        thresholds, scales = np.linspace(predicted.min(), predicted.max(), 200), self.scale * 2 ** np.arange(0, 6, 0.5)
        margins = (thresholds[:, None] - predicted) * np.where(dry, 1, -1)
        fits = np.array([np.log(stdtr(TAIL, margins / scale).clip(1e-300)).sum(axis=1) for scale in scales])
        scale, threshold = np.unravel_index(fits.argmax(), fits.shape)
        return DryLikelihood(self.latent, float(thresholds[threshold]), float(scales[scale]))

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return np.log(stdtr(TAIL, (self.threshold - self.latent(unit)) / self.scale).clip(1e-300))


def flat_likelihood(unit: np.ndarray) -> np.ndarray:
    return np.zeros(len(unit))


@dataclass(frozen=True)
class RobustTarget(PlainTarget):
    likelihood: Callable[[np.ndarray], np.ndarray]
    prior: Prior

    @property
    def parameters(self) -> int:
        return len(self.prior.space.names)

    def features(self, levels: np.ndarray) -> np.ndarray:
        return self.likelihood(self.prior.unit(levels))[:, None]
