"""A stored ensemble: its parameter table in memory, and its n x p values lazy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ..parallel import cluster
from ..settings import Total
from ..storage.store import Record, Store
from .cells import Cells
from .datum import sums_by_group
from .inputs import Label, ParameterSpace


@dataclass(frozen=True)
class Ensemble:
    KIND: ClassVar[str] = "ensembles"

    key: str
    design: pd.DataFrame  # (n, d) in the user's units, indexed by run id
    outputs: pd.DataFrame  # (n, outputs)
    space: ParameterSpace
    cells: Cells
    present: np.ndarray  # (n,) positive cells in each run, or in a signed map those with a value
    total: np.ndarray  # (n,) the sum of each run's values
    stored: zarr.Array
    rows: np.ndarray  # (n,) the stored runs that belong to this ensemble
    attrs: dict[str, Any]
    others: tuple["Ensemble", ...] = ()  # the same runs' further variables, which have no outputs
    lift: float = 0.0  # is added to the stored values

    @property
    def variable(self) -> str:
        return self.attrs["settings"]["variable"] or "map"

    @property
    def maps(self) -> dict[str, "Ensemble"]:
        """By variable, this one first. Empty in a study of outputs alone."""
        return {one.variable: one for one in (self, *self.others) if one.cells.size}

    @property
    def ids(self) -> list[str]:
        return list(self.design.index)

    @property
    def left_out(self) -> dict[str, str]:
        """The runs that ingest went on without, and why, by id."""
        return dict(self.attrs.get("left_out", {}))

    @cached_property
    def unit(self) -> np.ndarray:
        """The design (n, d) in the unit cube."""
        return self.space.to_unit(self.design.to_numpy())

    @property
    def typical(self) -> float:
        """The mean positive value, which defaults scale with."""
        return float(self.total.sum() / max(self.present.sum(), 1))

    @cached_property
    def values(self) -> da.Array:
        """(n, p) float32, chunked by cells with all runs in each block. NaN is not observed."""
        whole = da.from_array(
            self.stored,
            chunks=(-1, self.stored.chunks[1]),
            name=f"runs-{self.key}-{self.stored.chunks[1]}",
            meta=np.empty((0, 0), np.float32),
            inline_array=True,
        )
        if self.lift:
            whole = whole + np.float32(self.lift)
        if len(self.rows) == len(whole):
            return whole
        chunks = ((len(self.rows),), whole.chunks[1])
        return whole.map_blocks(np.take, self.rows, axis=0, chunks=chunks, meta=whole._meta)

    def known_of(self, position: int) -> dict[str, Label]:
        """The values of one run's known inputs."""
        return {
            name: self.space.decode(name, self.design[name].to_numpy())[position].item() for name in self.space.known
        }

    def run(self, position: int) -> np.ndarray:
        """One run's values, (p,)."""
        return np.asarray(self.stored[int(self.rows[position])])

    def totals(self, groups: np.ndarray, areas: np.ndarray, total: Total) -> np.ndarray:
        """Each run's area or volume (n, m) in m groups of cells. `groups` (p,) is -1 for cells that do not count."""
        edges = np.cumsum(self.values.chunks[1])[:-1]
        blocks = cluster.blocks_of(self.values), np.split(groups, edges), np.split(areas, edges)
        return cluster.sum_blocks(sums_by_group, *blocks, count=int(groups.max()) + 1, total=total)

    def subset(self, positions: np.ndarray) -> "Ensemble":
        """Some of the runs, in their stored order."""
        positions = np.sort(positions)
        return replace(
            self,
            design=self.design.iloc[positions],
            outputs=self.outputs.iloc[positions],
            present=self.present[positions],
            total=self.total[positions],
            rows=self.rows[positions],
            others=tuple(other.subset(positions) for other in self.others),
        )

    def without(self, positions: Any) -> "Ensemble":
        return self.subset(np.setdiff1d(np.arange(len(self.rows)), positions))

    @staticmethod
    def record(
        design: pd.DataFrame,
        outputs: pd.DataFrame,
        space: ParameterSpace,
        cells: Cells,
        present: np.ndarray,
        total: np.ndarray,
        attrs: dict[str, Any],
    ) -> Record:
        names = {"ids": list(design.index), "parameters": space.names, "outputs": list(outputs)}
        table = xr.Dataset(
            {
                "columns": (("run", "column"), np.hstack([design.to_numpy(), outputs.to_numpy()])),
                "present": ("run", present),
                "total": ("run", total),
            },
            attrs={**names, "lower": space.lower, "upper": space.upper, "log": space.log, "ingest": attrs},
        )
        table.attrs |= space.kinds()
        flags = {"region": cells.region, "reached": cells.reached}
        grid = cells.coords.assign_attrs(
            dims=cells.dims, shape=cells.shape, field=cells.attrs, threshold=cells.threshold, signed=int(cells.signed)
        ).assign({f"cells_{name}": ("flat_cell", flag) for name, flag in flags.items() if flag is not None})
        # As coordinates, the flags come back with all the others: reading selects by data variable.
        return {"table": table, "grid": grid.set_coords(list(grid.data_vars))}

    @classmethod
    def load(cls, store: Store, key: str) -> "Ensemble":
        with store.reading(cls.KIND, key):
            return cls._read(store, key)

    @classmethod
    def _read(cls, store: Store, key: str, position: int = 0) -> "Ensemble":
        table = store.read(cls.KIND, key, part_name("table", position))
        grid = store.read(cls.KIND, key, part_name("grid", position))
        about = table.attrs
        box = [np.array(about[name]) for name in ("lower", "upper", "log")]
        labels = {name: tuple(labels) for name, labels in about.get("labels", {}).items()}
        space = ParameterSpace(
            tuple(about["parameters"]), box[0], box[1], box[2], labels, tuple(about.get("known", ()))
        )
        ids = pd.Index(about["ids"], name="run")
        columns = pd.DataFrame(table["columns"].values, ids, about["parameters"] + about["outputs"])
        variables = dict(grid.variables)
        region, reached = (
            variables.pop(name).values if name in variables else None for name in ("cells_region", "cells_reached")
        )
        coords = xr.Dataset(coords=variables)
        layout = tuple(grid.attrs["dims"]), tuple(grid.attrs["shape"]), coords, grid.attrs["field"]
        return cls(
            part_name(key, position),
            columns[about["parameters"]],
            columns[about["outputs"]],
            space,
            Cells(*layout, grid.attrs.get("threshold"), region, reached, bool(grid.attrs.get("signed"))),
            table["present"].values,
            table["total"].values,
            store.array(cls.KIND, key, part_name("values", position)),
            np.arange(len(columns)),
            about["ingest"],
            tuple(cls._read(store, key, 1 + other) for other in range(about.get("further_variables", 0))),
        )


def part_name(name: str, position: int) -> str:
    """That of the variable at some position. The first keeps the plain name."""
    return f"{name}-{position}" if position else name


def joined_records(records: Sequence[Record]) -> Record:
    """One record from those of an ensemble's variables."""
    if len(records) > 1:
        records[0]["table"].attrs["further_variables"] = len(records) - 1
    return {part_name(part, k): saved for k, record in enumerate(records) for part, saved in record.items()}
