"""The fitted model of one map or series: both bases and the score GPs."""

from dataclasses import asdict, dataclass, replace
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ..data.ensemble import MapEnsemble
from ..data.transforms import Transform
from ..parallel import cluster
from ..settings import FitSettings
from ..storage.store import Record
from .base import FitDiagnostics, ScoreEmulator
from .decoder import FIELDS, Decoder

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
        wanted, back = np.unique(cells, return_inverse=True)
        return self.decoder(self.table[wanted].compute()[back.ravel()])

    def decoder_blocks(self) -> list[Delayed]:
        """The decoder of each block of cells."""
        constants = {"presence_components": self.presence_components, "transform": self.transform}
        return cluster.map_blocks(Decoder, cluster.blocks_of(self.table), **constants)

    def runs_present(self) -> np.ndarray:
        """In how many of its runs each cell (p,) is positive."""
        return np.asarray(self.decoder(cast(np.ndarray, self.table)).runs_present, np.int32)

    def runs_observed(self) -> np.ndarray:
        """In how many of its runs each cell (p,) has a value."""
        return np.asarray(self.decoder(cast(np.ndarray, self.table)).runs_observed, np.int32)

    def split(self, per_cell: np.ndarray) -> list[np.ndarray]:
        """An array (p, ...) cut into the same blocks."""
        return np.split(per_cell, np.cumsum(self.table.chunks[0])[:-1])

    def in_short_blocks(self) -> "FittedModel":
        pieces = []
        for size in self.table.chunks[0]:
            pieces += [min(_BLOCK_CELLS, size - start) for start in range(0, size, _BLOCK_CELLS)]
        return replace(self, table=self.table.rechunk({0: tuple(pieces)}))

    def predict(self, unit: np.ndarray) -> da.Array:
        """Lazy FIELDS (4, k, p) at (k, d) points of the unit cube."""
        decoders = self.decoder_blocks()
        rows = []
        for forecast in self.scores.forecasts(unit):
            blocks = cluster.map_blocks(Decoder.predict, decoders, forecast=forecast)
            rows.append(self._arrays(blocks, len(FIELDS), forecast.mean.shape[1]))
        return da.block(rows)

    def draw(self, unit: np.ndarray, seed: int) -> da.Array:
        """One lazy random map for each of (k, d) points, (k, p)."""
        decoders = self.decoder_blocks()
        rows = []
        for batch, forecast in enumerate(self.scores.forecasts(unit)):
            constants = {"forecast": forecast, "seed": [seed, batch]}
            blocks = cluster.map_blocks(Decoder.draw, decoders, range(len(decoders)), **constants)
            rows.append(self._arrays(blocks, forecast.mean.shape[1]))
        return da.block(rows)

    def _arrays(self, blocks: list[Delayed], *leading: int) -> list[da.Array]:
        sizes = self.table.chunks[0]
        return [da.from_delayed(block, (*leading, size), float) for block, size in zip(blocks, sizes, strict=True)]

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
