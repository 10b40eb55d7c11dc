"""The fitted two-part model: both bases, the score GPs and the output GPs."""

from dataclasses import asdict, dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from .. import cluster
from ..basis.sweep import presence_basis, thickness_basis
from ..ensemble import Ensemble
from ..errors import InputError, note
from ..settings import FitSettings
from ..store import Record
from .gp import Kernel
from .maps import FIELDS, Loadings, predict_maps
from .outputs import MIN_VALUES, OutputEmulator
from .paper import FAMILY, PaperScores
from .transform import PAPER_THICKNESS, Transform

PAPER_COMPONENTS = (10, 20)
# The paper has no penalty. A larger one emulates a little better, but shrinks the runs' scores away
# from those that its likelihood finds for an observation, which biases the posterior.
PENALTY = 0.1
MIN_RUNS_PRESENT = 4
_RUNS_PER_BLOCK = 64


@dataclass(frozen=True)
class Model:
    ensemble: Ensemble  # the runs that it was fitted to
    settings: FitSettings
    transform: Transform
    table: da.Array  # (p, columns), chunked as the ensemble is; `Loadings` names the columns
    scores: PaperScores
    outputs: dict[str, OutputEmulator]
    diagnostics: dict[str, Any]

    @property
    def presence_components(self) -> int:
        return self.scores.presence.shape[1]

    def loadings(self) -> list[Delayed]:
        """The `Loadings` of each block of cells."""
        blocks = cluster.blocks_of(self.table)
        return cluster.map_blocks(Loadings, blocks, presence_components=self.presence_components)

    def split(self, per_cell: np.ndarray) -> list[np.ndarray]:
        """An array (p, ...) cut into the same blocks."""
        return np.split(per_cell, np.cumsum(self.table.chunks[0])[:-1])

    def predict(self, unit: np.ndarray) -> da.Array:
        """Lazy FIELDS (4, k, p) at (k, d) points of the unit cube."""
        loadings, rows = self.loadings(), []
        for start in range(0, len(unit), _RUNS_PER_BLOCK):
            mean, variance = self.scores.predict(unit[start : start + _RUNS_PER_BLOCK])
            blocks = cluster.map_blocks(predict_maps, loadings, mean=mean, variance=variance, transform=self.transform)
            shapes = [(len(FIELDS), len(mean), size) for size in self.table.chunks[0]]
            rows.append([da.from_delayed(*pair, float) for pair in zip(blocks, shapes, strict=True)])
        return da.block(rows)

    def to_record(self) -> Record:
        attrs = {
            "settings": self.settings.model_dump(),
            "transform": asdict(self.transform),
            "presence_components": self.presence_components,
            "score_model": self.scores.to_json(),
            "output_kernels": {name: asdict(output.kernel) for name, output in self.outputs.items()},
            "diagnostics": self.diagnostics,
        }
        scores = np.hstack([self.scores.presence, self.scores.thickness])
        runs = xr.Dataset({"scores": (("run", "score"), scores), "row": ("run", self.ensemble.rows)}, attrs=attrs)
        return {"runs": runs, "cells": xr.Dataset({"table": (("cell", "column"), self.table)})}

    @classmethod
    def from_record(cls, record: Record, whole: Ensemble) -> "Model":
        attrs, ensemble = record["runs"].attrs, whole.subset(record["runs"]["row"].values)
        presence, thickness = np.hsplit(record["runs"]["scores"].values, [attrs["presence_components"]])
        scores = PaperScores.from_json(attrs["score_model"], ensemble.unit, presence, thickness, ensemble.present > 0)
        outputs = {
            name: OutputEmulator(Kernel(**kernel), ensemble.unit, ensemble.outputs[name].to_numpy())
            for name, kernel in attrs["output_kernels"].items()
        }
        settings, transform = FitSettings(**attrs["settings"]), Transform(**attrs["transform"])
        return cls(
            ensemble,
            settings,
            transform,
            record["cells"]["table"].data,
            scores,
            outputs,
            attrs["diagnostics"],
        )


def fit_model(ensemble: Ensemble, settings: FitSettings) -> Model:
    has_thickness = ensemble.present > 0
    if has_thickness.sum() < MIN_RUNS_PRESENT:
        raise InputError(
            f"Only {has_thickness.sum()} of the runs to fit have a positive value, and an emulator needs "
            f"{MIN_RUNS_PRESENT}. Add runs, or leave fewer out."
        )
    transform = Transform(settings.transform, settings.switch or ensemble.typical / PAPER_THICKNESS)
    presence_count = _components(settings.presence_components or PAPER_COMPONENTS[0], len(has_thickness), "presence")
    thickness_count = _components(
        settings.thickness_components or PAPER_COMPONENTS[1], has_thickness.sum(), "thickness"
    )
    presence = presence_basis(ensemble.values, presence_count, PENALTY, settings.seed)
    thickness = thickness_basis(ensemble.values, transform.forward, thickness_count, PENALTY, settings.seed)
    scores = PaperScores.fit(ensemble.unit, presence.scores, thickness.scores, has_thickness)
    diagnostics: dict[str, Any] = {"gps_converged": scores.converged}
    for kind, basis in (("presence", presence), ("thickness", thickness)):
        diagnostics[kind] = {
            "components": basis.components,
            "sweeps": basis.sweeps,
            "converged": basis.converged,
        }
        if not basis.converged:
            note(f"The {kind} basis had not converged after {basis.sweeps} sweeps. Check the validation figures.")
    table = da.concatenate([presence.table, thickness.table], axis=1).rechunk({1: -1})
    return Model(ensemble, settings, transform, table, scores, _fit_outputs(ensemble), diagnostics)


def _components(wanted: int, runs: int, kind: str) -> int:
    most = max(1, int(runs) // 3)
    if wanted > most:
        note(f"{runs} runs are too few for {wanted} {kind} components, so {most} are used.")
    return min(wanted, most)


def _fit_outputs(ensemble: Ensemble) -> dict[str, OutputEmulator]:
    names = [name for name, known in ensemble.outputs.count().items() if known >= MIN_VALUES]
    tasks = [(ensemble.unit, ensemble.outputs[name].to_numpy(), FAMILY) for name in names]
    return dict(zip(names, cluster.run_tasks(OutputEmulator.fit, tasks, "output GPs"), strict=True))
