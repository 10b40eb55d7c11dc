"""Made-up model error: what a run might look like if the simulator were wrong in some smooth way."""

from dataclasses import dataclass

import numpy as np

from ..emulator.transform import Transform

STRENGTH = 0.3  # the share of the difference between two runs that an error of size 1 amounts to
_WAVES = 192
_CELLS_AT_ONCE = 8192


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
class Disturber:
    positions: np.ndarray  # (c, k) in km
    lengths: np.ndarray  # (2,) from a cell's size to a good part of the map
    transform: Transform

    @classmethod
    def on(cls, positions: np.ndarray, cells: int, transform: Transform) -> "Disturber":
        """For some positions out of a map of so many cells."""
        extent = float(np.linalg.norm(np.ptp(positions, axis=0))) or 1.0
        return cls(positions, extent * np.array([min(0.5 / np.sqrt(cells), 0.1), 0.3]), transform)

    def size(self, maps: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The root mean square (m,) of an error of size 1, on the bulk scale, for (m, c) maps."""
        gaps = np.where((maps > 0) & (others > 0), self.transform.bulk(maps) - self.transform.bulk(others), 0)
        return STRENGTH * np.sqrt((gaps**2).sum(axis=1) / ((maps > 0) & (others > 0)).sum(axis=1).clip(1))

    def add(self, maps: np.ndarray, error: np.ndarray) -> np.ndarray:
        """As from a wrong bed: the error is added where something is present, and may remove it."""
        return np.where(maps > 0, self.transform.from_bulk((self.transform.bulk(maps) + error).clip(0)), maps)

    def blend(self, maps: np.ndarray, others: np.ndarray, share: np.ndarray) -> np.ndarray:
        """As from parameters that vary in space: each map moves toward or away from another, margin included."""
        gaps = self.transform.bulk(others) - self.transform.bulk(maps)
        swapped = np.where((np.abs(share) > 0.5) & (others >= 0) & (maps >= 0), others, maps)
        return np.where((maps > 0) & (others > 0), self.add(maps, share * gaps), swapped)

    def of_every_kind(self, maps: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """The maps with an added error, and blended, each of size 1 and of all lengths."""
        added, share = np.split(smooth_fields(self.positions, self.lengths, 2 * len(maps), rng), 2)
        return [self.add(maps, self.size(maps, others)[:, None] * added), self.blend(maps, others, STRENGTH * share)]

    def of_one_kind(self, one: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A (c,) map with an error of a size, length and mix of its own, as real error has, unknown to us."""
        length = np.exp(rng.uniform(*np.log(self.lengths)))
        added, share = smooth_fields(self.positions, length * np.array([0.7, 1.4]), 2, rng)
        size, mix = np.exp(rng.uniform(-0.5, 1)), rng.uniform(0, np.pi / 2)
        blended = self.blend(one, other, size * np.cos(mix) * STRENGTH * share)
        return self.add(blended, size * np.sin(mix) * self.size(one[None], other[None]) * added)
