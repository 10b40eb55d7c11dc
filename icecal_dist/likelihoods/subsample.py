"""The runs as an observation sees them: on a sample of the cells that it covers."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..data.cell_sample import subsample_cells
from ..data.datum import Datum
from ..emulators.study_model import StudyModel
from ..errors import InputError
from ..parallel import blockwise

T = TypeVar("T")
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
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_shared": {}}

    def shared(self, name: Hashable, make: Callable[[], T]) -> T:
        """Something that is worked out from the runs alone, once for all the observations of these cells."""
        if name not in self._shared:
            self._shared[name] = make()
        return self._shared[name]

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
            raise _nothing_to_compare(observed)
        most = min(MAX_CELLS, _MOST_VALUES // len(model.ensemble.ids))
        sample = subsample_cells(model.ensemble.cells.weights, used, most)
        runs = blockwise.take_cells(model.ensemble.values, sample.cells, axis=1)
        return cls(sample.cells, sample.weights, runs, model.decoder_at(sample.cells).table, counts > 0)

    def on(self, kept: np.ndarray) -> "Subsample":
        """On some of its cells, given as a mask (c,) or as positions."""
        if kept.dtype == bool and kept.all():
            return self
        some = {name: getattr(self, name)[kept] for name in ("cells", "weights", "table")}
        return replace(self, runs=self.runs[:, kept], **some)

    def without(self, rows: np.ndarray) -> "Subsample":
        """Of the other runs."""
        return replace(self, runs=np.delete(self.runs, rows, axis=0))

    def seen_by(self, observed: Datum) -> "Subsample":
        """On those of its cells that an observation covers, and that a run reaches."""
        if not observed.on_cells:
            return self
        ever = self.ever.copy()
        if observed.zero_is_absent:
            ever[self.cells] = (self.runs > 0).any(axis=0)
        kept = (observed.covered & ever)[self.cells] & ~np.isnan(self.runs).all(axis=0)
        if not kept.any():
            raise _nothing_to_compare(observed)
        return replace(self.on(kept), ever=ever)

    def to_dataset(self) -> xr.Dataset:
        dims = {"cells": "cell", "weights": "cell", "runs": ("run", "cell"), "table": ("cell", "column"), "ever": "map"}
        return xr.Dataset({name: (dims[name], values) for name, values in vars(self).items() if name in dims})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> "Subsample":
        return cls(**{str(name): values.values for name, values in saved.items()})


def _nothing_to_compare(observed: Datum) -> InputError:
    hint = 'Use data="full".' if observed.data == "positive" else "Check its region, and what NaN means in it."
    wanted = "positive value" if observed.data == "positive" else "value"
    return InputError(f"{observed.where} has no {wanted} where any run has one. {hint}")
