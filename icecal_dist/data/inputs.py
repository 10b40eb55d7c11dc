"""The inputs of the simulator: the user's units outside, GP columns and the sampler's cube inside."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np


class Input(ABC):
    """One column of the design. The GPs and the sampler may see it in different ways."""

    @abstractmethod
    def gp_columns(self, values: np.ndarray) -> np.ndarray:
        """Values (...) in the user's units as GP inputs (..., columns), of about unit range."""

    @abstractmethod
    def from_cube(self, levels: np.ndarray) -> np.ndarray:
        """The values (...) at one axis (...) of the sampler's cube, on which the default prior is flat."""

    def gp_columns_at(self, levels: np.ndarray) -> np.ndarray:
        return self.gp_columns(self.from_cube(levels))


@dataclass(frozen=True)
class Continuous(Input):
    """A number between bounds, on a linear or a log scale."""

    lower: float
    upper: float
    log: bool

    def gp_columns(self, values: np.ndarray) -> np.ndarray:
        low, high = self._ends
        straight = np.log(values) if self.log else values
        return ((straight - low) / (high - low))[..., None]

    def from_cube(self, levels: np.ndarray) -> np.ndarray:
        low, high = self._ends
        straight = low + levels * (high - low)
        return np.exp(straight) if self.log else straight

    def gp_columns_at(self, levels: np.ndarray) -> np.ndarray:
        return levels[..., None]

    @property
    def _ends(self) -> np.ndarray:
        ends = np.array([self.lower, self.upper], float)
        return np.log(ends) if self.log else ends


@dataclass(frozen=True)
class ParameterSpace:
    """Names, bounds (d,) in the user's units, and which parameters (d,) are on a log scale."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray

    @cached_property
    def inputs(self) -> list[Input]:
        return [Continuous(*column) for column in zip(self.lower, self.upper, self.log, strict=True)]

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """(..., d) in the user's units to the GPs' columns, in which the bounds are 0 and 1."""
        values = np.asarray(values, float)
        return np.concatenate([one.gp_columns(values[..., k]) for k, one in enumerate(self.inputs)], axis=-1)

    def from_unit(self, levels: np.ndarray) -> np.ndarray:
        """(..., d) in the sampler's cube to the user's units."""
        return np.stack([one.from_cube(levels[..., k]) for k, one in enumerate(self.inputs)], axis=-1)
