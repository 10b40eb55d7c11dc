"""The fitted two-part model: both bases, the score GPs and the output GPs."""

from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ..data.ensemble import Ensemble
from ..parallel import cluster
from ..responses.semicontinuous import FIELDS, Forecast, Loadings, draw_maps, predict_maps
from ..responses.transform import Transform
from ..settings import FitSettings
from ..storage.store import Record
from .outputs import Output, output_from_json
from .paper import PaperScores
from .robust.scores import RobustScores

_RUNS_PER_BLOCK = 64
_BLOCK_CELLS = 2**14  # blocks of a small ensemble are long, and many more maps are made here than it has runs


@dataclass(frozen=True)
class FittedModel:
    ensemble: Ensemble  # the runs that it was fitted to
    settings: FitSettings
    transform: Transform
    table: da.Array  # (p, columns), chunked as the ensemble is; `Loadings` names the columns
    scores: PaperScores | RobustScores
    outputs: dict[str, Output]
    diagnostics: dict[str, Any]

    @property
    def presence_components(self) -> int:
        return self.scores.presence.shape[1]

    @property
    def additive_units(self) -> str:
        """The units of the scale on which maps are compared."""
        return "1" if self.transform.name == "log" else self.ensemble.cells.attrs.get("units", "")

    def loadings(self) -> list[Delayed]:
        """The `Loadings` of each block of cells."""
        blocks = cluster.blocks_of(self.table)
        return cluster.map_blocks(Loadings, blocks, presence_components=self.presence_components)

    def runs_present(self) -> np.ndarray:
        """In how many of its runs each cell (p,) is positive."""
        return np.asarray(self._lazy_columns.runs_present, np.int32)

    def runs_observed(self) -> np.ndarray:
        """In how many of its runs each cell (p,) has a value."""
        return np.asarray(self._lazy_columns.runs_observed, np.int32)

    @property
    def _lazy_columns(self) -> Loadings:
        return Loadings(cast(np.ndarray, self.table), self.presence_components)

    def split(self, per_cell: np.ndarray) -> list[np.ndarray]:
        """An array (p, ...) cut into the same blocks."""
        return np.split(per_cell, np.cumsum(self.table.chunks[0])[:-1])

    def in_short_blocks(self) -> "FittedModel":
        sizes = self.table.chunks[0]
        pieces = [min(_BLOCK_CELLS, size - start) for size in sizes for start in range(0, size, _BLOCK_CELLS)]
        return replace(self, table=self.table.rechunk({0: tuple(pieces)}))

    def predict(self, unit: np.ndarray) -> da.Array:
        """Lazy FIELDS (4, k, p) at (k, d) points of the unit cube."""
        loadings, rows = self.loadings(), []
        for forecast in self._forecasts(unit):
            blocks = cluster.map_blocks(predict_maps, loadings, forecast=forecast, transform=self.transform)
            rows.append(self._arrays(blocks, len(FIELDS), forecast.mean.shape[1]))
        return da.block(rows)

    def draw(self, unit: np.ndarray, seed: int) -> da.Array:
        """One lazy random map for each of (k, d) points, (k, p)."""
        loadings, rows = self.loadings(), []
        for batch, forecast in enumerate(self._forecasts(unit)):
            constants = {"forecast": forecast, "transform": self.transform, "seed": [seed, batch]}
            blocks = cluster.map_blocks(draw_maps, loadings, range(len(loadings)), **constants)
            rows.append(self._arrays(blocks, forecast.mean.shape[1]))
        return da.block(rows)

    def _forecasts(self, unit: np.ndarray) -> list[Forecast]:
        return [self.scores.forecast(unit[k : k + _RUNS_PER_BLOCK]) for k in range(0, len(unit), _RUNS_PER_BLOCK)]

    def _arrays(self, blocks: list[Delayed], *leading: int) -> list[da.Array]:
        sizes = self.table.chunks[0]
        return [da.from_delayed(block, (*leading, size), float) for block, size in zip(blocks, sizes, strict=True)]

    def to_record(self) -> Record:
        attrs = {
            "ensemble": self.ensemble.key,
            "settings": self.settings.model_dump(),
            "transform": asdict(self.transform),
            "presence_components": self.presence_components,
            "score_model": self.scores.to_json(),
            "outputs": {name: output.to_json() for name, output in self.outputs.items()},
            "diagnostics": self.diagnostics,
        }
        scores = np.hstack([self.scores.presence, self.scores.thickness])
        runs = xr.Dataset({"scores": (("run", "score"), scores), "row": ("run", self.ensemble.rows)}, attrs=attrs)
        return {"runs": runs, "cells": xr.Dataset({"table": (("cell", "column"), self.table)})}

    @classmethod
    def from_record(cls, record: Record, whole: Ensemble) -> "FittedModel":
        attrs, ensemble = record["runs"].attrs, whole.subset(record["runs"]["row"].values)
        presence, thickness = np.hsplit(record["runs"]["scores"].values, [attrs["presence_components"]])
        settings, transform = FitSettings(**attrs["settings"]), Transform(**attrs["transform"])
        saved = attrs["score_model"], ensemble.unit, presence, thickness
        paper = settings.method == "paper"
        scores = PaperScores.from_json(*saved, ensemble.present > 0) if paper else RobustScores.from_json(*saved)
        outputs = {
            name: output_from_json(output, ensemble.unit, ensemble.outputs[name])
            for name, output in attrs["outputs"].items()
        }
        return cls(
            ensemble,
            settings,
            transform,
            record["cells"]["table"].data,
            scores,
            outputs,
            attrs["diagnostics"],
        )
