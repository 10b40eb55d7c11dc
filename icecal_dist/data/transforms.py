"""Transforms between a response's values and the real line on which they are emulated."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtr

# The paper's constants are in metres of an ice sheet of this mean thickness. Defaults keep its ratios.
PAPER_THICKNESS = 2117.0


@dataclass(frozen=True)
class Transform:
    """Each method leaves values as they are, unless a subclass says otherwise. A subclass is known by its `name`."""

    name: str = field(init=False)  # as it is stored
    switch: float = 1.0  # in the data's units: the size below which a value counts as thin

    has_switch: ClassVar[bool] = False  # whether `switch` makes any difference
    is_relative: ClassVar[bool] = False  # whether differences on its additive scale are ratios, with no units
    headroom: ClassVar[float] = np.inf  # how far a transformed value may rise above that of the highest run

    @staticmethod
    def named(name: str, switch: float = 1.0) -> "Transform":
        transforms = [kind(switch) for kind in Transform.__subclasses__()]
        return next(transform for transform in transforms if transform.name == name)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values

    def backward(self, latent: np.ndarray) -> np.ndarray:
        return latent

    def values(self, latent: np.ndarray, present: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
        """The paper's eq. 1 for (k, c) maps, under the `ceiling` (c,) of `latent`. It may overwrite `latent`."""
        return np.where(present, self.backward(np.minimum(latent, ceiling)), 0)

    def additive(self, values: np.ndarray) -> np.ndarray:
        """Values, zeros included, on a scale on which sums and differences make sense."""
        return values

    def from_additive(self, additive: np.ndarray) -> np.ndarray:
        return additive

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two raw moments of `backward(h)` for Gaussian h."""
        return mean, mean**2 + variance


class Unchanged(Transform):
    """The identity, for values of any sign."""

    name = "signed"


class CutAtZero(Transform):
    """The identity, for values that cannot be negative."""

    name = "identity"

    def backward(self, latent: np.ndarray) -> np.ndarray:
        return np.maximum(latent, 0)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _moments_above(0.0, mean, np.sqrt(variance).clip(1e-12 * self.switch))


class Q(Transform):
    """The paper's (section 5.1): the identity above `switch`, and logarithmic below it."""

    name = "q"
    has_switch = True

    def forward(self, values: np.ndarray) -> np.ndarray:
        latent = np.array(values)
        thin = latent < self.switch
        latent[thin] = self.switch * (1 + np.log(latent[thin] / self.switch))
        return latent

    def backward(self, latent: np.ndarray) -> np.ndarray:
        thin = self.switch * np.exp(np.minimum(latent / self.switch, 1) - 1)
        return np.where(latent > self.switch, latent, thin)

    def values(self, latent: np.ndarray, present: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
        thin = present & (latent < self.switch)  # few, and the others stay as they are
        latent[thin] = self.backward(latent[thin])
        return np.where(present, latent, 0)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd = np.sqrt(variance).clip(1e-12 * self.switch)
        z = (mean - self.switch) / sd
        moments = _moments_above(self.switch, mean, sd)
        for power, moment in enumerate(moments, start=1):
            slope = power * sd / self.switch
            moment += self.switch**power * np.exp(np.minimum(slope * z + slope**2 / 2 + log_ndtr(-z - slope), 0))
        return moments


class Log(Transform):
    name = "log"
    has_switch = True
    is_relative = True
    headroom = np.log(3.0)  # a cell that few runs cover can be extrapolated far, and exp would make that absurd

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    def backward(self, latent: np.ndarray) -> np.ndarray:
        return np.exp(latent)

    def additive(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values / self.switch)

    def from_additive(self, additive: np.ndarray) -> np.ndarray:
        return self.switch * np.expm1(additive)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(mean + variance / 2), np.exp(2 * mean + 2 * variance)


def _moments_above(knee: float, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the part of a Gaussian above the knee adds to its first two raw moments."""
    z = (mean - knee) / sd
    above = ndtr(z)
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    return mean * above + sd * density, (mean**2 + sd**2) * above + (mean + knee) * sd * density
