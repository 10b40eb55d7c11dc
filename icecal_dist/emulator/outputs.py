"""A GP for each scalar output, such as sea-level rise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .gp import GaussianProcess, Kernel, fit_kernel

MIN_VALUES = 4


@dataclass(frozen=True)
class OutputEmulator:
    kernel: Kernel
    design: np.ndarray  # (n, d)
    values: np.ndarray  # (n,), NaN where a run has none

    @classmethod
    def fit(cls, design: np.ndarray, values: np.ndarray, family: str) -> "OutputEmulator":
        inputs, targets, trend = _known(design, values)
        kernel = fit_kernel(family, inputs, targets, trend) if np.ptp(targets) else Kernel(family, (1.0,), 1.0)
        return cls(kernel, design, values)

    @cached_property
    def _gp(self) -> GaussianProcess:
        return GaussianProcess(self.kernel, *_known(self.design, self.values))

    def draw(self, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw (k,) at each of (k, d) points, emulator error included."""
        parts = [
            self._gp.predict(part, np.ones((len(part), 1))) for part in np.array_split(unit, len(unit) // 2048 + 1)
        ]
        mean, variance = (np.concatenate(moment)[:, 0] for moment in zip(*parts, strict=True))
        return rng.normal(mean, np.sqrt(variance))


def _known(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    known = ~np.isnan(values)
    return design[known], values[known, None], np.ones((known.sum(), 1))
