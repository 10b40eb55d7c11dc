"""The fitted model of one map or series: both bases and the score GPs."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ..data.ensemble import MapEnsemble
from ..data.transforms import Transform
from ..parallel import blockwise, cluster
from ..settings import FitSettings
from ..storage.store import Record
from .base import FitDiagnostics, ScoreEmulator, in_batches
from .decoder import FIELDS, Decoder, Forecast

_BLOCK_CELLS = 2**14  # blocks of a small ensemble are long, and many more maps are made here than it has runs


@dataclass(frozen=True)
class FittedModel:
    ensemble: MapEnsemble  # the runs that it was fitted to
    settings: FitSettings
    transform: Transform
    table: da.Array  # (p, columns), chunked as the ensemble is; `Loadings` names the columns
    scores: ScoreEmulator
    diagnostics: FitDiagnostics

    @property
    def presence_components(self) -> int:
        return self.scores.presence.shape[1]

    @property
    def additive_units(self) -> str:
        """The units of the scale on which maps are compared."""
        return "1" if self.transform.is_relative else self.ensemble.cells.attrs.get("units", "")

    def decoder(self, table: np.ndarray) -> Decoder:
        """The decoder of the cells that have these rows of the table."""
        return Decoder(table, self.presence_components, self.transform)

    def decoder_at(self, cells: np.ndarray) -> Decoder:
        """Only these rows of the table reach the client."""
        return self.decoder(blockwise.take_cells(self.table, cells, axis=0))

    def decoder_blocks(self) -> blockwise.Blocks:
        """The decoder of each block of cells."""
        convert = partial(Decoder, presence_components=self.presence_components, transform=self.transform)
        return blockwise.blocks_of(self.table, convert)

    def runs_present(self) -> np.ndarray:
        """In how many of its runs each cell (p,) is positive."""
        return self._tallies[0]

    def runs_observed(self) -> np.ndarray:
        """In how many of its runs each cell (p,) has a value."""
        return self._tallies[1]

    @cached_property
    def _tallies(self) -> np.ndarray:
        tallies = np.hstack(blockwise.each_block(_tallies, self.decoder_blocks()))
        tallies.flags.writeable = False
        return tallies

    def split(self, per_cell: np.ndarray) -> list[np.ndarray]:
        """An array (p, ...) cut into the same blocks."""
        return np.split(per_cell, np.cumsum(self.table.chunks[0])[:-1])

    def in_short_blocks(self) -> "FittedModel":
        if max(self.table.chunks[0]) <= _BLOCK_CELLS:
            return self
        pieces = []
        for size in self.table.chunks[0]:
            pieces += [min(_BLOCK_CELLS, size - start) for start in range(0, size, _BLOCK_CELLS)]
        return replace(self, table=self.table.rechunk({0: tuple(pieces)}))

    def predict(self, unit: np.ndarray) -> da.Array:
        """Lazy FIELDS (4, k, p) at (k, d) points of the unit cube."""
        decoders = self.decoder_blocks()
        rows = []
        for count, forecast in self._lazy_forecasts(unit):
            blocks = blockwise.map_blocks(Decoder.predict, decoders, [forecast] * len(decoders))
            rows.append(blockwise.join_blocks(blocks, ((len(FIELDS),), (count,), self.table.chunks[0])))
        return da.concatenate(rows, axis=1)

    def draw(self, unit: np.ndarray, seed: int) -> da.Array:
        """One lazy random map for each of (k, d) points, (k, p)."""
        decoders = self.decoder_blocks()
        rows = []
        for batch, (count, forecast) in enumerate(self._lazy_forecasts(unit)):
            columns = decoders, range(len(decoders)), [forecast] * len(decoders)
            blocks = blockwise.map_blocks(Decoder.draw, *columns, seed=[seed, batch])
            rows.append(blockwise.join_blocks(blocks, ((count,), self.table.chunks[0])))
        return da.concatenate(rows)

    def _lazy_forecasts(self, unit: np.ndarray) -> list[tuple[int, Delayed]]:
        batches = in_batches(unit)
        return list(zip(map(len, batches), blockwise.map_blocks(self.scores.forecast, batches), strict=True))

    def summed_over_draws(self, total: Callable[..., np.ndarray], unit: np.ndarray, *per_cell: np.ndarray) -> Any:
        """The sum over the blocks of `total(maps, *per_cell)`, for one random map (k, c) at each of (k, d) points."""
        model = self.in_short_blocks()
        decoders = model.decoder_blocks()
        forecasts = cluster.on_worker(self.scores.forecasts, unit)
        columns = range(len(decoders)), *map(model.split, per_cell)
        return blockwise.sum_blocks(_of_draws, decoders, *columns, total=total, forecasts=forecasts)

    def to_record(self) -> Record:
        attrs = {
            "settings": self.settings.model_dump(),
            "transform": asdict(self.transform),
            "presence_components": self.presence_components,
            "score_model": self.scores.to_json(),
            "diagnostics": self.diagnostics.to_json(),
        }
        scores = np.hstack([self.scores.presence, self.scores.thickness])
        runs = xr.Dataset({"scores": (("run", "score"), scores)}, attrs=attrs)
        return {"runs": runs, "cells": xr.Dataset({"table": (("cell", "column"), self.table)})}

    @classmethod
    def from_record(cls, record: Record, ensemble: MapEnsemble) -> "FittedModel":
        attrs = record["runs"].attrs
        settings = FitSettings(**attrs["settings"])
        method = ScoreEmulator.kinds[settings.method]
        presence, thickness = np.hsplit(record["runs"]["scores"].values, [attrs["presence_components"]])
        scores = method.from_json(attrs["score_model"], ensemble, presence, thickness)
        transform = Transform.named(**attrs["transform"])
        diagnostics = method.diagnostics_kind(**attrs["diagnostics"])
        return cls(ensemble, settings, transform, record["cells"]["table"].data, scores, diagnostics)


def _tallies(decoder: Decoder) -> np.ndarray:
    return np.array([decoder.runs_present, decoder.runs_observed], np.int32)


def _of_draws(
    decoder: Decoder, block: int, *per_cell: np.ndarray, total: Callable[..., np.ndarray], forecasts: list[Forecast]
) -> np.ndarray:
    maps = [decoder.draw(block, forecast, [0, batch]) for batch, forecast in enumerate(forecasts)]
    return total(np.vstack(maps), *per_cell)
