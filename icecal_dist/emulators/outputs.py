"""An emulator for each scalar output, such as sea-level rise."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..data.ensemble import Ensemble

Runs = tuple[np.ndarray, np.ndarray]  # a unit design (n, d), and an output's values there (n,)
_POINTS_AT_ONCE = 2048


class Output(ABC):
    @classmethod
    @abstractmethod
    def fit_each(cls, data: Mapping[str, Runs], seed: int) -> Sequence[Self]:
        """One emulator for each output, in order."""

    @abstractmethod
    def quantile(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(k,) at (k, d) points, each at its own level (k,)."""

    def median(self, unit: np.ndarray) -> np.ndarray:
        return self.quantile(unit, np.array(0.5))

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, saved: dict[str, Any], runs: Runs) -> Self: ...


def draw_output(output: Output, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw (k,) at each of (k, d) points, emulator error included."""
    levels = rng.uniform(1e-9, 1 - 1e-9, len(unit))
    parts = np.array_split(np.arange(len(unit)), len(unit) // _POINTS_AT_ONCE + 1)
    return np.concatenate([output.quantile(unit[part], levels[part]) for part in parts])


def time_series(stem: str, names: Iterable[str]) -> dict[str, float]:
    """The names that are the stem and a number, with those numbers, in order."""
    found = [re.fullmatch(rf"{re.escape(stem)}[_ ]?(-?\d+(\.\d+)?)", name) for name in names]
    return dict(sorted(((match[0], float(match[1])) for match in found if match), key=lambda item: item[1]))


def known_runs(ensemble: Ensemble, output: str) -> Runs:
    values = ensemble.outputs[output].to_numpy()
    known = ~np.isnan(values)
    return ensemble.unit[known], values[known]
