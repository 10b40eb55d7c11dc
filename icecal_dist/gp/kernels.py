"""Correlation functions, and their slopes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

_CACHED_VALUES = 2**14  # correlations at once: larger temporaries leave the processor's cache, at three times the cost
_MATERN_FACTORS = {"matern32": 3.0, "matern52": 5.0}


@dataclass(frozen=True)
class Kernel:
    """A correlation function: its family, a range for each input, and the nugget as a share of the sill."""

    family: str  # "exponential" (the paper's eq. 8, in city-block distance), "matern32" or "matern52"
    ranges: tuple[float, ...]
    nugget: float
    converged: bool = True
    rank: int | None = None  # a GP of more runs than this is sparse. Kernels stored without one stay exact

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Correlations (k, n) between (k, d) and (n, d) inputs."""
        return self.to(right)(left)

    def to(self, inputs: np.ndarray) -> "Correlations":
        ranges = np.array(self.ranges)
        if self.family == "exponential":
            return Correlations(self.family, ranges, inputs / ranges)
        scaled = (inputs - 0.5) / ranges
        lengths = np.einsum("nd,nd->n", scaled, scaled)
        return Correlations(self.family, ranges, np.vstack([-2 * scaled.T, np.ones(len(scaled)), lengths]))


@dataclass(frozen=True)
class Correlations:
    """A kernel with n fixed inputs on one side.

    Squared distances are |a|^2 - 2 a.b + |b|^2, which is one matrix product. A Matern function is flat at 0,
    so the round-off of that difference does not grow through the square root.
    """

    family: str
    ranges: np.ndarray
    fixed: np.ndarray  # (n, d) over the ranges for the exponential, and (d + 2, n) for a Matern

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(k, n) at (k, d) inputs."""
        if self.family == "exponential":
            matrix = cdist(inputs / self.ranges, self.fixed, "cityblock")
        else:
            terms = np.ones((len(inputs), len(self.fixed)))
            scaled = terms[:, :-2] = (inputs - 0.5) / self.ranges
            terms[:, -2] = np.einsum("kd,kd->k", scaled, scaled)
            matrix = terms @ self.fixed
        step = max(1, _CACHED_VALUES // max(matrix.shape[1], 1))
        for start in range(0, len(matrix), step):
            _correlate(self.family, matrix[start : start + step])
        return matrix


def _correlate(family: str, separation: np.ndarray) -> None:
    """In place, from city-block distances for the exponential and from squared ones for a Matern."""
    if family == "exponential":
        np.exp(np.negative(separation, out=separation), out=separation)
        return
    separation *= _MATERN_FACTORS[family]
    root = np.sqrt(np.abs(separation, out=separation), out=separation)
    falling = np.negative(root)
    np.exp(falling, out=falling)
    if family == "matern52":
        root *= 1 + root / 3
    root += 1
    root *= falling


def correlation_and_decay(family: str, separation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The decay is the correlation's derivative in a log range, over that input's share of the separation."""
    if family == "exponential":
        correlation = np.exp(-separation)
        return correlation, correlation
    root = np.sqrt(_MATERN_FACTORS[family] * separation)
    falling = np.exp(-root)
    linear = (1 + root) * falling
    if family == "matern32":
        return linear, 3 * falling
    return linear + 5 / 3 * separation * falling, 5 / 3 * linear
