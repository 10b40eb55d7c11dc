"""Synthetic discrepancy for `check`: what a run might look like if the simulator were wrong in some smooth way.

No likelihood knows of these fields, so they are a fair test of any.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..data.transforms import Transform

STRENGTH = 0.3  # the share of the difference between two runs that a usual discrepancy amounts to
_WAVES = 192
_CELLS_AT_ONCE = 8192
_LARGEST = 20.0  # times the difference between two runs


def smooth_fields(positions: np.ndarray, lengths: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian fields (count, c) of variance 1, with waves spread evenly over correlation `lengths` (low, high)."""
    scales = np.exp(rng.uniform(np.log(lengths[0]), np.log(lengths[1]), _WAVES))
    frequencies = (rng.standard_normal((positions.shape[1], _WAVES)) / scales).astype(np.float32)
    amplitudes = rng.standard_normal((2, count, _WAVES), np.float32) / np.float32(np.sqrt(_WAVES))
    fields = []
    for part in np.array_split(positions - positions.mean(axis=0), len(positions) // _CELLS_AT_ONCE + 1):
        phases = (part.astype(np.float32) @ frequencies).T
        fields.append(amplitudes[0] @ np.cos(phases) + amplitudes[1] @ np.sin(phases))
    return np.hstack(fields)


def similar_runs(amounts: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of `rows`, another run with something present, whose amount is not too different."""
    order = np.flatnonzero(amounts > 0)[np.argsort(amounts[amounts > 0], kind="stable")]
    rank = amounts[order].searchsorted(amounts[rows])
    shift = rng.integers(1, max(2, len(order) // 2), len(rows)) * rng.choice([-1, 1], len(rows))
    shift = np.where((rank + shift < 0) | (rank + shift >= len(order)), -shift, shift)
    return order[(rank + shift).clip(0, len(order) - 1)]


@dataclass(frozen=True)
class SyntheticDiscrepancy:
    positions: np.ndarray  # (p, k) in km
    transform: Transform
    measured: np.ndarray  # (p,) the cells over which sizes are root mean squares
    pattern: np.ndarray | float = 1.0  # (p,) where it is larger and smaller

    def apply(
        self, run: np.ndarray, other: np.ndarray, rng: np.random.Generator, at_least: float, exactly: bool
    ) -> np.ndarray:
        """A (p,) run with a discrepancy of a random size, correlation length and mix of two kinds.

        `at_least` is a root mean square on the additive scale. With `exactly`, it is the size.
        """
        extent = float(np.linalg.norm(np.ptp(self.positions, axis=0))) or 1.0
        shortest = min(0.5 / np.sqrt(len(run)), 0.1)
        length = extent * np.exp(rng.uniform(np.log(shortest), np.log(0.3)))
        added, share = self.pattern * smooth_fields(self.positions, length * np.array([0.7, 1.4]), 2, rng)
        size = STRENGTH * np.exp(rng.uniform(-0.5, 1))
        mix = rng.uniform(0, np.pi / 2)
        gaps = self._gaps(run, other)[(run > 0) & (other > 0)]
        difference = np.sqrt((gaps**2).sum() / max(len(gaps), 1))

        def of_size(size: float) -> np.ndarray:
            blended = self._blend(run, other, size * np.cos(mix) * share)
            return self._add(blended, size * np.sin(mix) * difference * added)

        def surplus(size: float) -> float:
            return np.sqrt(np.nanmean(self._gaps(run, of_size(size))[self.measured] ** 2)) - at_least

        if not exactly and surplus(size) >= 0:
            return of_size(size)
        # Margins move in jumps, so the root mean square is not in proportion to the size.
        if surplus(_LARGEST) <= 0:
            return of_size(_LARGEST)
        return of_size(optimize.brentq(surplus, 0, _LARGEST, xtol=1e-3))

    def _gaps(self, run: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.transform.additive(other) - self.transform.additive(run)

    def _add(self, run: np.ndarray, error: np.ndarray) -> np.ndarray:
        """As from a wrong bed: the error is added where something is present, and may remove it."""
        return np.where(run > 0, self.transform.from_additive((self.transform.additive(run) + error).clip(0)), run)

    def _blend(self, run: np.ndarray, other: np.ndarray, share: np.ndarray) -> np.ndarray:
        """As from parameters that vary in space: the run moves toward or away from another, margin included."""
        swapped = np.where((np.abs(share) > 0.5) & ~np.isnan(other + run), other, run)
        return np.where((run > 0) & (other > 0), self._add(run, share * self._gaps(run, other)), swapped)
