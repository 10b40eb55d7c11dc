"""An emulator for each scalar output, such as sea-level rise."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..data.ensemble import Ensemble
from ..gp.process import GaussianProcess

OutputData = tuple[np.ndarray, np.ndarray]  # a unit design (n, d), and an output's values there (n,)
_POINTS_AT_ONCE = 2048
_PAIRS_AT_ONCE = 64
_LEAST_LEVEL = 1e-9


class Output(ABC):
    is_log: ClassVar[bool] = False

    @abstractmethod
    def spread(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Quantiles (k, q) at (k, d) points, for levels (q,) or (k, q)."""

    @abstractmethod
    def median(self, unit: np.ndarray) -> np.ndarray:
        """(k,) at (k, d) points. Cheap: no variances."""

    @property
    @abstractmethod
    def main_gp(self) -> GaussianProcess:
        """The GP whose errors stand for its own."""

    @abstractmethod
    def main_inputs(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That GP's inputs and trend at (k, d) points."""

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """That (k,) of its errors between each pair of (k, d) points."""
        found = []
        for rows in np.array_split(np.arange(len(first)), len(first) // _PAIRS_AT_ONCE + 1):
            covariance = self.main_gp.joint(*self.main_inputs(np.vstack([first[rows], second[rows]])))[1]
            found.append(covariance.diagonal(len(rows)) / np.sqrt(covariance.diagonal().reshape(2, -1).prod(axis=0)))
        return np.concatenate(found)

    def held_out_scores(self) -> np.ndarray:
        """The standard residual (n,) of each of its runs, given the others."""
        gp = self.main_gp
        mean, variance = gp.leave_one_out()
        return ((gp.targets - mean) / np.sqrt(variance + np.finfo(float).tiny))[:, 0]

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...


class DirectOutput(Output):
    """One that emulates the very numbers that it is given. Each method has its own kind."""

    @classmethod
    @abstractmethod
    def fit_each(cls, data: Mapping[str, OutputData], seed: int) -> Sequence[Self]:
        """One emulator for each output, in order."""

    @classmethod
    @abstractmethod
    def from_json(cls, saved: dict[str, Any], runs: OutputData) -> Self: ...


@dataclass(frozen=True)
class LogOutput(Output):
    """A positive output, by way of its logarithm."""

    is_log = True

    logarithm: Output

    def spread(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.exp(self.logarithm.spread(unit, levels))

    def median(self, unit: np.ndarray) -> np.ndarray:
        return np.exp(self.logarithm.median(unit))

    @property
    def main_gp(self) -> GaussianProcess:
        return self.logarithm.main_gp

    def main_inputs(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.logarithm.main_inputs(unit)

    def to_json(self) -> dict[str, Any]:
        return {"log_of": self.logarithm.to_json()}


def draw_output(output: Output, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw (k,) at each of (k, d) points, emulator error included."""
    return quantiles_of(output, unit, random_levels(len(unit), rng))


def random_levels(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(_LEAST_LEVEL, 1 - _LEAST_LEVEL, count)


def quantiles_of(output: Output, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The quantile (k,) at each of any number of (k, d) points, each at its own level (k,)."""
    levels = levels.clip(_LEAST_LEVEL, 1 - _LEAST_LEVEL)
    parts = np.array_split(np.arange(len(unit)), len(unit) // _POINTS_AT_ONCE + 1)
    return np.concatenate([output.spread(unit[part], levels[part, None])[:, 0] for part in parts])


def output_data(ensemble: Ensemble, output: str, log: bool = False) -> OutputData:
    """The runs that have a value of the output."""
    values = ensemble.outputs[output].to_numpy()
    known = ~np.isnan(values)
    return ensemble.unit[known], np.log(values[known]) if log else values[known]
