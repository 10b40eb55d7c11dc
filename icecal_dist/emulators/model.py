"""The fitted two-part model: both bases, the score GPs and the output GPs."""

from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ..data.ensemble import Ensemble
from ..parallel import cluster
from ..responses.semicontinuous import FIELDS, SemiContinuousMap
from ..responses.transform import Transform
from ..settings import FitSettings
from ..storage.store import Record
from .base import Diagnostics, ScoreEmulator
from .outputs import Output, known_runs

_BLOCK_CELLS = 2**14  # blocks of a small ensemble are long, and many more maps are made here than it has runs


@dataclass(frozen=True)
class FittedModel:
    ensemble: Ensemble  # the runs that it was fitted to
    settings: FitSettings
    transform: Transform
    table: da.Array  # (p, columns), chunked as the ensemble is; `Loadings` names the columns
    scores: ScoreEmulator
    outputs: dict[str, Output]
    diagnostics: Diagnostics

    @property
    def presence_components(self) -> int:
        return self.scores.presence.shape[1]

    @property
    def additive_units(self) -> str:
        """The units of the scale on which maps are compared."""
        return "1" if self.transform.name == "log" else self.ensemble.cells.attrs.get("units", "")

    def response(self, table: np.ndarray) -> SemiContinuousMap:
        """The response on the cells that have these rows of the table."""
        return SemiContinuousMap(table, self.presence_components, self.transform)

    def response_at(self, cells: np.ndarray) -> SemiContinuousMap:
        """Only these rows of the table reach the client."""
        wanted, back = np.unique(cells, return_inverse=True)
        return self.response(self.table[wanted].compute()[back.ravel()])

    def response_blocks(self) -> list[Delayed]:
        """The response on each block of cells."""
        constants = {"presence_components": self.presence_components, "transform": self.transform}
        return cluster.map_blocks(SemiContinuousMap, cluster.blocks_of(self.table), **constants)

    def runs_present(self) -> np.ndarray:
        """In how many of its runs each cell (p,) is positive."""
        return np.asarray(self.response(cast(np.ndarray, self.table)).runs_present, np.int32)

    def runs_observed(self) -> np.ndarray:
        """In how many of its runs each cell (p,) has a value."""
        return np.asarray(self.response(cast(np.ndarray, self.table)).runs_observed, np.int32)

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
        responses = self.response_blocks()
        rows = []
        for forecast in self.scores.forecasts(unit):
            blocks = cluster.map_blocks(SemiContinuousMap.predict, responses, forecast=forecast)
            rows.append(self._arrays(blocks, len(FIELDS), forecast.mean.shape[1]))
        return da.block(rows)

    def draw(self, unit: np.ndarray, seed: int) -> da.Array:
        """One lazy random map for each of (k, d) points, (k, p)."""
        responses = self.response_blocks()
        rows = []
        for batch, forecast in enumerate(self.scores.forecasts(unit)):
            constants = {"forecast": forecast, "seed": [seed, batch]}
            blocks = cluster.map_blocks(SemiContinuousMap.draw, responses, range(len(responses)), **constants)
            rows.append(self._arrays(blocks, forecast.mean.shape[1]))
        return da.block(rows)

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
            "diagnostics": self.diagnostics.to_json(),
        }
        scores = np.hstack([self.scores.presence, self.scores.thickness])
        runs = xr.Dataset({"scores": (("run", "score"), scores), "row": ("run", self.ensemble.rows)}, attrs=attrs)
        return {"runs": runs, "cells": xr.Dataset({"table": (("cell", "column"), self.table)})}

    @classmethod
    def from_record(cls, record: Record, whole: Ensemble) -> "FittedModel":
        attrs = record["runs"].attrs
        ensemble = whole.subset(record["runs"]["row"].values)
        settings = FitSettings(**attrs["settings"])
        method = ScoreEmulator.kinds[settings.method]
        presence, thickness = np.hsplit(record["runs"]["scores"].values, [attrs["presence_components"]])
        scores = method.from_json(attrs["score_model"], ensemble, presence, thickness)
        outputs = outputs_from_json(attrs["outputs"], settings, ensemble)
        transform = Transform(**attrs["transform"])
        diagnostics = method.diagnostics_kind(**attrs["diagnostics"])
        return cls(ensemble, settings, transform, record["cells"]["table"].data, scores, outputs, diagnostics)


def outputs_from_json(saved: dict[str, Any], settings: FitSettings, ensemble: Ensemble) -> dict[str, Output]:
    kind = ScoreEmulator.kinds[settings.method].output_kind
    return {name: kind.from_json(output, known_runs(ensemble, name)) for name, output in saved.items()}
