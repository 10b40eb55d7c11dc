"""The parameter box: the user's units outside, the unit cube inside."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ParameterSpace:
    """Names, bounds (d,) in the user's units, and which parameters (d,) are on a log scale."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """(..., d) in the user's units to (..., d) in which the bounds are 0 and 1."""
        low, high = self._straighten(self.lower), self._straighten(self.upper)
        return (self._straighten(values) - low) / (high - low)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        low, high = self._straighten(self.lower), self._straighten(self.upper)
        straight = low + unit * (high - low)
        return np.exp(straight, out=straight, where=self.log)

    def _straighten(self, values: np.ndarray) -> np.ndarray:
        straight = np.array(values, dtype=float)
        return np.log(straight, out=straight, where=self.log)
