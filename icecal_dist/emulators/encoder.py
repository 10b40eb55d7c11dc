"""From the runs' maps to their scores: one basis for presence, and one for thickness where present."""

from dataclasses import dataclass, replace
from functools import cached_property

import dask.array as da
import numpy as np

from ..basis.sweep import Basis, presence_basis, thickness_basis
from ..data.cell_sample import CellSample, runs_present, subsample_cells
from ..data.ensemble import MapEnsemble
from ..data.transforms import Transform
from ..errors import note
from ..settings import FitSettings

PARTS = ("presence", "thickness")
MAX_RESIDENT_VALUES = 2**25  # a larger ensemble's scores come from a sample of its cells, half this size


@dataclass(frozen=True)
class MapEncoder:
    """Fits the bases of an ensemble's maps, each of which holds the runs' scores."""

    ensemble: MapEnsemble
    settings: FitSettings
    transform: Transform

    @cached_property
    def resident(self) -> CellSample:
        """The cells that the sweeps hold in memory."""
        values = self.ensemble.values
        weights = self.ensemble.cells.weights
        if values.size <= MAX_RESIDENT_VALUES:
            return CellSample(values, np.arange(len(weights)), weights)
        sample = subsample_cells(values, weights, runs_present(values), MAX_RESIDENT_VALUES // 2 // len(values))
        return replace(sample, values=sample.values.persist())

    def basis(self, part: str, components: int, penalty: float) -> Basis:
        cells = self.resident
        if part == "presence":
            return presence_basis(cells.values, components, penalty, self.settings.seed, cells.weights)
        return thickness_basis(
            cells.values, self.transform.forward, components, penalty, self.settings.seed, cells.weights
        )

    def table(self, bases: list[Basis]) -> da.Array:
        values = self.ensemble.values
        tables = [basis.table if self.resident.values is values else basis.extended(values) for basis in bases]
        return da.concatenate(tables, axis=1).rechunk({1: -1})

    def most_components(self, part: str) -> int:
        runs = len(self.ensemble.ids) if part == "presence" else int((self.ensemble.present > 0).sum())
        return max(1, runs // 3)

    def components(self, part: str, default: int | None = None) -> int | None:
        wanted = getattr(self.settings, f"{part}_components") or default
        most = self.most_components(part)
        if wanted and wanted > most:
            note(f"{len(self.ensemble.ids)} runs are too few for {wanted} {part} components, so {most} are used.")
        return wanted and min(wanted, most)
