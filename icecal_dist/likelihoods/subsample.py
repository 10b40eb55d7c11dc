"""The runs as an observation sees them: on a sample of the cells that it covers."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..data.cell_sample import subsample_cells
from ..data.datum import Datum
from ..emulators.study_model import StudyModel
from ..errors import InputError
from ..parallel import blockwise

MAX_CELLS = 4096
_MOST_VALUES = 2**24  # so that very many runs still fit in one task


@dataclass(frozen=True)
class Subsample:
    """Totals and numbers are few, so each of their values stands as a cell."""

    cells: np.ndarray  # (c,) positions in the whole map
    weights: np.ndarray  # (c,)
    runs: np.ndarray  # (n, c)
    table: np.ndarray  # (c, columns), as `Loadings` names them
    ever: np.ndarray  # (p,) whether any run has something there

    @classmethod
    def of(cls, fitted: StudyModel, observed: Datum) -> "Subsample":
        if not observed.on_cells:
            runs = observed.of_runs(fitted.ensemble)
            count = runs.shape[1]
            return cls(np.arange(count), np.ones(count), runs, np.zeros((count, 0)), np.ones(count, bool))
        model = fitted.map(observed.of)
        counts = model.runs_present()
        used = counts * observed.covered
        if not used.any():
            hint = 'Use data="full".' if observed.data == "positive" else "Check its region, and what NaN means in it."
            wanted = "positive value" if observed.data == "positive" else "value"
            raise InputError(f"{observed.where} has no {wanted} where any run has one. {hint}")
        most = min(MAX_CELLS, _MOST_VALUES // len(model.ensemble.ids))
        sample = subsample_cells(model.ensemble.cells.weights, used, most)
        runs = blockwise.take_cells(model.ensemble.values, sample.cells, axis=1)
        return cls(sample.cells, sample.weights, runs, model.decoder_at(sample.cells).table, counts > 0)

    def on(self, kept: np.ndarray) -> "Subsample":
        """On some of its cells, given as a mask (c,) or as positions."""
        some = {name: getattr(self, name)[kept] for name in ("cells", "weights", "table")}
        return replace(self, runs=self.runs[:, kept], **some)

    def to_dataset(self) -> xr.Dataset:
        dims = {"cells": "cell", "weights": "cell", "runs": ("run", "cell"), "table": ("cell", "column"), "ever": "map"}
        return xr.Dataset({name: (dims[name], values) for name, values in vars(self).items()})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> "Subsample":
        return cls(**{str(name): values.values for name, values in saved.items()})
