"""Transforms between positive values and the real line on which they are modelled."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

# The paper's constants are in metres of an ice sheet of this mean thickness. Defaults keep its ratios.
PAPER_THICKNESS = 2117.0


@dataclass(frozen=True)
class Transform:
    """`q` (the paper's section 5.1) is the identity above `switch`, in the data's units, and logarithmic below.

    That of a `signed` map leaves every value as it is.
    """

    name: str
    switch: float = 1.0

    def forward(self, positive: np.ndarray) -> np.ndarray:
        if self.name == "log":
            return np.log(positive)
        if self.name in ("identity", "signed"):
            return positive
        latent = np.array(positive)
        thin = latent < self.switch
        latent[thin] = self.switch * (1 + np.log(latent[thin] / self.switch))
        return latent

    def backward(self, latent: np.ndarray) -> np.ndarray:
        """Only a signed map can be negative: the identity is cut off at 0."""
        if self.name == "signed":
            return latent
        if self.name == "log":
            return np.exp(latent)
        if self.name == "identity":
            return np.maximum(latent, 0)
        thin = self.switch * np.exp(np.minimum(latent / self.switch, 1) - 1)
        return np.where(latent > self.switch, latent, thin)

    def additive(self, values: np.ndarray) -> np.ndarray:
        """Values, zeros included, on a scale on which sums and differences make sense."""
        return np.log1p(values / self.switch) if self.name == "log" else values

    def from_additive(self, additive: np.ndarray) -> np.ndarray:
        return self.switch * np.expm1(additive) if self.name == "log" else additive

    def paper_metre(self, typical: float) -> float:
        """What one of the paper's metres amounts to on this line, for data of a typical positive value."""
        return (1.0 if self.name == "log" else typical) / PAPER_THICKNESS

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two raw moments of `backward(h)` for Gaussian h."""
        if self.name == "signed":
            return mean, mean**2 + variance
        if self.name == "log":
            return np.exp(mean + variance / 2), np.exp(2 * mean + 2 * variance)
        knee = self.switch if self.name == "q" else 0.0
        sd = np.sqrt(variance).clip(1e-12 * self.switch)
        z = (mean - knee) / sd
        above = ndtr(z)
        density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
        first = mean * above + sd * density
        second = (mean**2 + sd**2) * above + (mean + knee) * sd * density
        if self.name == "q":
            for power, moment in ((1, first), (2, second)):
                slope = power * sd / knee
                moment += knee**power * np.exp(np.minimum(slope * z + slope**2 / 2 + log_ndtr(-z - slope), 0))
        return first, second
