"""A stored ensemble: its parameter table in memory, and its n x p values lazy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ..errors import InputError, choices
from ..parallel import blockwise
from ..settings import Total
from ..storage.store import Record, Store
from .areas import sums_by_group
from .cells import Cells
from .inputs import Label, ParameterSpace
from .responses import Number, Response, SemiContinuous, SignedMap


@dataclass(frozen=True)
class RunTable:
    """The runs and their inputs, which all of a study's responses share."""

    key: str
    design: pd.DataFrame  # (n, d) in the user's units, indexed by run id
    space: ParameterSpace
    rows: np.ndarray  # (n,) the stored runs that these are
    attrs: dict[str, Any]  # how they were ingested

    @property
    def ids(self) -> list[str]:
        return list(self.design.index)

    @cached_property
    def unit(self) -> np.ndarray:
        """The design (n, d) in the unit cube."""
        return self.space.to_unit(self.design.to_numpy())

    def subset(self, positions: np.ndarray) -> Self:
        """Some of the runs, at ascending positions."""
        return replace(self, design=self.design.iloc[positions], rows=self.rows[positions])

    def without(self, positions: Any) -> Self:
        return self.subset(np.setdiff1d(np.arange(len(self.rows)), positions))


@dataclass(frozen=True)
class MapEnsemble(RunTable):
    """The runs of one map or series."""

    cells: Cells
    present: np.ndarray  # (n,) in how many cells each run has something
    total: np.ndarray  # (n,) the sum of each run's values
    stored: zarr.Array
    lift: float = 0.0  # is added to the stored values

    @property
    def variable(self) -> str:
        return self.attrs["settings"]["variable"] or "map"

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
        return whole.map_blocks(np.take, self.rows, axis=0, chunks=chunks, meta=np.empty((0, 0), np.float32))

    @property
    def is_small(self) -> bool:
        """Whether its values are one block, so that a step which reads them all is best one task."""
        return self.stored.chunks[1] >= self.stored.shape[1]

    def run(self, position: int) -> np.ndarray:
        """One run's values, (p,)."""
        return np.asarray(self.stored[int(self.rows[position])])

    def totals(self, groups: np.ndarray, areas: np.ndarray, total: Total) -> np.ndarray:
        """Each run's area or volume (n, m) in m groups of cells. `groups` (p,) is -1 for cells that do not count."""
        edges = np.cumsum(self.values.chunks[1])[:-1]
        blocks = blockwise.blocks_of(self.values), np.split(groups, edges), np.split(areas, edges)
        return blockwise.sum_blocks(sums_by_group, *blocks, count=int(groups.max()) + 1, total=total)

    def subset(self, positions: np.ndarray) -> Self:
        return replace(super().subset(positions), present=self.present[positions], total=self.total[positions])


@dataclass(frozen=True)
class Ensemble(RunTable):
    """The runs of all of a study's responses."""

    KIND: ClassVar[str] = "ensembles"

    outputs: pd.DataFrame  # (n, outputs)
    parts: tuple[MapEnsemble, ...]  # as they are stored. A study of outputs alone has one, with no cells.

    @property
    def maps(self) -> dict[str, MapEnsemble]:
        """The maps and series, by variable."""
        return {part.variable: part for part in self.parts if part.cells.size}

    @property
    def is_small(self) -> bool:
        return all(part.is_small for part in self.parts)

    @property
    def responses(self) -> dict[str, Response]:
        """The kind of each map, series and output, by name."""
        kinds = {variable: runs.cells.response for variable, runs in self.maps.items()}
        return kinds | {name: Number() for name in self.outputs if name not in kinds}

    def map(self, variable: str | None = None) -> MapEnsemble:
        """By default the first."""
        maps = self.maps
        if not maps:
            raise InputError("This needs a map, and the study has only outputs. Give `ingest` the runs' files.")
        if variable and variable not in maps:
            raise InputError(f"The study has no map '{variable}'. {choices(variable, maps)}")
        return maps[variable or next(iter(maps))]

    @property
    def left_out(self) -> dict[str, str]:
        """The runs that ingest went on without, and why, by id."""
        return dict(self.attrs.get("left_out", {}))

    @property
    def failed(self) -> pd.DataFrame:
        """The inputs (m, d) of the runs that gave no result, by id, as `design` holds those of the others."""
        rows = self.attrs.get("failed", [])
        ids = pd.Index([run for run, _ in rows], name="run", dtype=object)
        return pd.DataFrame([values for _, values in rows], ids, self.design.columns, dtype=float)

    @staticmethod
    def failed_record(failed: pd.DataFrame) -> list[Any]:
        return list(zip(failed.index, failed.to_numpy().tolist(), strict=True))

    def known_of(self, position: int) -> dict[str, Label]:
        """The values of one run's known inputs."""
        columns = self.space.labelled(self.design)
        return {name: columns[name].tolist()[position] for name in self.space.known}

    def subset(self, positions: np.ndarray) -> Self:
        parts = tuple(part.subset(positions) for part in self.parts)
        return replace(super().subset(positions), outputs=self.outputs.iloc[positions], parts=parts)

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
        return {"table": table, "grid": _grid_of(cells)}

    @classmethod
    def load(cls, store: Store, key: str) -> "Ensemble":
        with store.reading(cls.KIND, key):
            table = store.read(cls.KIND, key, "table")
            about = table.attrs
            ids = pd.Index(about["ids"], name="run")
            columns = pd.DataFrame(table["columns"].values, ids, about["parameters"] + about["outputs"])
            runs = columns[about["parameters"]], _space_of(about), np.arange(len(ids))
            parts = []
            for position in range(1 + about.get("further_variables", 0)):
                own = store.read(cls.KIND, key, part_name("table", position)) if position else table
                cells = _cells_of(store.read(cls.KIND, key, part_name("grid", position)))
                sums = own["present"].values, own["total"].values
                stored = store.array(cls.KIND, key, part_name("values", position))
                parts.append(MapEnsemble(part_name(key, position), *runs, own.attrs["ingest"], cells, *sums, stored))
            return cls(key, *runs, about["ingest"], columns[about["outputs"]], tuple(parts))


def _space_of(about: dict[Any, Any]) -> ParameterSpace:
    lower, upper, log = (np.array(about[name]) for name in ("lower", "upper", "log"))
    labels = {name: tuple(labels) for name, labels in about.get("labels", {}).items()}
    return ParameterSpace(tuple(about["parameters"]), lower, upper, log, labels, tuple(about.get("known", ())))


def _grid_of(cells: Cells) -> xr.Dataset:
    grid = cells.coords.assign_attrs(dims=cells.dims, shape=cells.shape, field=cells.attrs, threshold=cells.threshold)
    grid.attrs |= {"signed": int(not cells.response.has_absence), "response": cells.response.name}
    # As coordinates, the flags come back with all the others: reading selects by data variable.
    for name, flag in {"cells_region": cells.region, "cells_reached": cells.reached}.items():
        if flag is not None:
            grid = grid.assign_coords({name: ("flat_cell", flag)})
    if cells.faces is not None:
        grid = grid.assign_coords(cells_faces=(("cells_face", "cells_corner", "cells_axis"), cells.faces))
    return grid


def _cells_of(grid: xr.Dataset) -> Cells:
    about = grid.attrs
    variables = dict(grid.variables)
    names = [name for name in ("region", "reached", "faces") if f"cells_{name}" in grid]
    arrays = {name: variables.pop(f"cells_{name}").values for name in names}
    by_sign = SignedMap if about.get("signed") else SemiContinuous
    response = Response.kinds[about.get("response", by_sign.name)]()
    layout = tuple(about["dims"]), tuple(about["shape"]), xr.Dataset(coords=variables), about["field"]
    region, reached, faces = map(arrays.get, ("region", "reached", "faces"))
    return Cells(*layout, about.get("threshold"), region, reached, response, faces)


def part_name(name: str, position: int) -> str:
    """That of the variable at some position. The first keeps the plain name."""
    return f"{name}-{position}" if position else name


def joined_records(records: Sequence[Record]) -> Record:
    """One record from those of each variable. An ensemble's first table counts the further ones."""
    joined = {part_name(part, k): saved for k, record in enumerate(records) for part, saved in record.items()}
    if "table-1" in joined:
        joined["table"].attrs["further_variables"] = len(records) - 1
    return joined
