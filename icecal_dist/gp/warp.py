"""An increasing function of a scalar, learnt so that a collapse becomes a short step for a GP."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .folds import shortest_ranges
from .process import GaussianProcess, Kernel
from .search import fit_kernel

_SEGMENTS = 12
_ROUNDS = 3


@dataclass(frozen=True)
class Warp:
    """A piecewise linear increasing function, continued straight beyond its knots."""

    knots: tuple[float, ...]
    levels: tuple[float, ...]

    @classmethod
    def linear(cls, values: np.ndarray) -> "Warp":
        """With the range of (n,) values as the levels 0 to 1."""
        span = np.ptp(values) or abs(values[0]) or 1.0
        return cls((values.min(), values.min() + span), (0.0, 1.0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        knots, levels = self.knots, self.levels
        beyond = values - np.clip(values, knots[0], knots[-1])
        return np.interp(values, knots, levels) + beyond * (levels[-1] - levels[0]) / (knots[-1] - knots[0])

    @property
    def inverse(self) -> "Warp":
        return Warp(self.levels, self.knots)


def fit_warp(family: str, inputs: np.ndarray, values: np.ndarray) -> tuple[Warp, Kernel]:
    """The warp and kernel under which (n,) values at (n, d) inputs are most likely, fitted in turn."""
    segments = int(np.clip(len(values) // 20, 1, _SEGMENTS))
    quantiles = np.quantile(values, np.linspace(0, 1, segments + 1))
    knots = quantiles[np.diff(quantiles, prepend=-np.inf) > 1e-6 * np.ptp(values)]
    if len(knots) < 2:
        knots = knots[0] + np.arange(2.0)
    ramps = ((values[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
    counts = np.histogram(values, knots)[0] + 1.0
    rises = counts / counts.sum()
    trend = np.ones((len(values), 1))
    kernel = None
    for _ in range(_ROUNDS):
        kernel = fit_kernel(family, inputs, (ramps @ rises)[:, None], trend, kernel, shortest_ranges(inputs))
        rises = _best_rises(ramps.T @ GaussianProcess(kernel, inputs, ramps, trend).weights, counts, rises)
    assert kernel
    return Warp(tuple(knots.tolist()), (0.0, *rises.cumsum().tolist())), kernel


def _best_rises(roughness: np.ndarray, counts: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Minimise the profile likelihood of the warped values, with the warp's Jacobian."""

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        pull = np.exp(logs) * (roughness @ np.exp(logs))
        total = max(pull.sum(), 1e-300)
        return 0.5 * np.log(total) - counts @ logs / counts.sum(), pull / total - counts / counts.sum()

    best = np.exp(optimize.minimize(loss, np.log(rises), jac=True, method="L-BFGS-B", bounds=[(-9, 2)] * len(rises)).x)
    return best / best.sum()
