"""From the runs' maps to their scores: one basis for presence, and one for thickness where present."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from ..basis.sweep import Basis, Extension, presence_basis, thickness_basis
from ..data.cell_sample import runs_present, subsample_cells
from ..data.ensemble import MapEnsemble
from ..data.transforms import Transform
from ..errors import note
from ..parallel import blockwise, cluster
from ..settings import FitSettings

PARTS = ("presence", "thickness")
MAX_RESIDENT_VALUES = 2**25  # a larger ensemble's scores come from a sample of its cells, half this size
_RESIDENT_BLOCKS = 8  # of that sample: with more, a sweep's messages cost as much as its work


class Resident(NamedTuple):
    """The cells that the sweeps hold in memory."""

    values: da.Array  # (n, c)
    weights: np.ndarray  # (c,)


@dataclass(frozen=True)
class MapEncoder:
    """Fits the bases of an ensemble's maps, each of which holds the runs' scores."""

    ensemble: MapEnsemble
    settings: FitSettings
    transform: Transform

    @property
    def is_sampled(self) -> bool:
        return self.ensemble.values.size > MAX_RESIDENT_VALUES

    @cached_property
    def resident(self) -> Resident:
        values = self.ensemble.values
        weights = self.ensemble.cells.weights
        if not self.is_sampled:
            return Resident(values, weights)
        sample = subsample_cells(weights, runs_present(values), MAX_RESIDENT_VALUES // 2 // len(values))
        pieces = np.array_split(sample.cells, min(_RESIDENT_BLOCKS, len(sample.cells)))
        blocks = blockwise.persist(blockwise.map_blocks(_on_cells, pieces, values=values))
        chunks = (len(values),), tuple(map(len, pieces))
        return Resident(blockwise.join_blocks(blocks, chunks, values.dtype), sample.weights)

    def basis(self, part: str, components: int, penalty: float) -> Basis:
        values, weights = self.resident
        # Single precision halves the time, and its round-off is far below a sample's own error.
        options = components, penalty, self.settings.seed, weights, np.float32 if self.is_sampled else float
        if part == "presence":
            return presence_basis(values, *options)
        return thickness_basis(values, self.transform.forward, *options)

    def bases(self, chosen: Mapping[str, tuple[int, float]]) -> list[Basis]:
        """One for each of PARTS, given its number of components and its penalty."""
        _ = self.resident  # once for both
        return cluster.side_by_side([partial(self.basis, part, *chosen[part]) for part in PARTS])

    def table(self, bases: list[Basis]) -> da.Array:
        """The lazy table of all the cells, with the bases side by side."""
        values = self.ensemble.values
        if not self.is_sampled:
            blocks = blockwise.map_blocks(_joined, *(basis.tables for basis in bases))
        else:
            extensions = [basis.extension() for basis in bases]
            blocks = blockwise.map_blocks(_extended, blockwise.blocks_of(values), extensions=extensions)
        return blockwise.join_blocks(blocks, (values.chunks[1], (sum(basis.columns for basis in bases),)))

    def most_components(self, part: str) -> int:
        runs = len(self.ensemble.ids) if part == "presence" else int((self.ensemble.present > 0).sum())
        return max(1, runs // 3)

    def components(self, part: str, default: int | None = None) -> int | None:
        wanted = getattr(self.settings, f"{part}_components") or default
        most = self.most_components(part)
        if wanted and wanted > most:
            note(f"{len(self.ensemble.ids)} runs are too few for {wanted} {part} components, so {most} are used.")
        return wanted and min(wanted, most)


def _on_cells(cells: np.ndarray, values: da.Array) -> np.ndarray:
    return blockwise.take_cells(values, cells, axis=1)


def _joined(*tables: np.ndarray) -> np.ndarray:
    return np.hstack(tables)


def _extended(values: np.ndarray, extensions: list[Extension]) -> np.ndarray:
    return np.hstack([extension(values) for extension in extensions])
