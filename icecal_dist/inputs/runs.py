"""Finding the runs, and reading a few at a time."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..cells import Cells
from ..errors import InputError, choices, note
from .files import MapSource, describe, open_field
from .grids import on_cells, usable, without_single_time
from .ids import id_text
from .options import IngestSettings
from .table import ID_NAMES


@dataclass(frozen=True)
class StackedRuns:
    """All runs in one file or object, along a dimension."""

    source: MapSource
    variable: str | None
    run_dim: str
    ids: list[str] | None  # None where the dimension has no labels
    count: int
    cells: Cells
    where: str

    @property
    def in_files(self) -> bool:
        return isinstance(self.source, str)

    def read(self, positions: Sequence[int]) -> np.ndarray:
        """(len(positions), p) checked values."""
        order = np.argsort(positions)
        with open_field(self.source, self.variable) as field:
            chosen = _maps_only(field, self.run_dim).isel({self.run_dim: np.asarray(positions)[order]})
            block = chosen.compute().transpose(self.run_dim, *self.cells.dims).values
        values = np.empty((len(positions), self.cells.size), np.float32)
        for row, run in zip(order, block, strict=True):
            values[row] = usable(run.ravel(), self.name(positions[row]))
        return values

    def name(self, position: int) -> str:
        return f"{self.where}, run {self.ids[position] if self.ids else position}"


@dataclass(frozen=True)
class RunFiles:
    """One file for each run."""

    paths: list[str]
    variable: str | None
    ids: list[str]
    cells: Cells
    where: str
    in_files = True

    @property
    def count(self) -> int:
        return len(self.paths)

    def read(self, positions: Sequence[int]) -> np.ndarray:
        """(len(positions), p) checked values."""
        values = np.empty((len(positions), self.cells.size), np.float32)
        for row, position in enumerate(positions):
            path = self.paths[position]
            with open_field(path, self.variable) as field:
                values[row] = usable(on_cells(without_single_time(field), self.cells, path), path)
        return values

    def name(self, position: int) -> str:
        return self.paths[position]


Runs = StackedRuns | RunFiles


def find_runs(source: MapSource, settings: IngestSettings, id_column: str | None = None) -> Runs:
    """Look at the runs' layout without reading their values."""
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        source = text if "://" in text else os.path.abspath(os.path.expanduser(text))
        if "{run}" in source:
            return _files(source, settings.variable)
    where = describe(source)
    with open_field(source, settings.variable) as field:
        dim = run_dimension(field, settings.run_dim, where, id_column)
        if not field.size or field.ndim < 2:
            raise InputError(f"{where}: '{field.name}' has the sizes {dict(field.sizes)}, so holds no maps.")
        ids = [id_text(item) for item in field[dim].values] if dim in field.coords else None
        cells = Cells.of(_maps_only(field, dim).isel({dim: 0}))
        return StackedRuns(source, settings.variable, dim, ids, field.sizes[dim], cells, where)


def run_dimension(field: xr.DataArray, named: str | None, where: str, hint: str | None = None) -> str:
    if named is not None:
        if named not in field.dims:
            raise InputError(f"{where} has no dimension '{named}'. {choices(named, field.dims)}")
        return named
    by_lower = {str(dim).lower(): str(dim) for dim in field.dims}
    for name in (hint or "run", *ID_NAMES):
        if name.lower() in by_lower:
            return by_lower[name.lower()]
    raise InputError(
        f"{where}: none of the dimensions {field.dims} looks like that of the runs. Name it with "
        "`run_dim`, or give a pattern such as 'runs/run_{run}.nc' for one file per run."
    )


def _maps_only(field: xr.DataArray, run_dim: str) -> xr.DataArray:
    return field if field.sizes[run_dim] == 1 else without_single_time(field)


def _files(pattern: str, variable: str | None) -> RunFiles:
    first, *rest = pattern.split("{run}")
    expression = re.compile(re.escape(first) + r"(?P<run>[^/\\]+)" + "(?P=run)".join(map(re.escape, rest)))
    paths = sorted(glob.glob("*".join(map(glob.escape, [first, *rest]))))
    found = {path: match["run"] for path in paths if (match := expression.fullmatch(path))}
    if not found:
        raise InputError(f"No file matches {pattern}. Check the folder, and that {{run}} stands for the id.")
    with open_field(next(iter(found)), variable) as field:
        cells = Cells.of(without_single_time(field))
    if not cells.dims:
        raise InputError(f"{next(iter(found))} holds a single number, not a map. Check `variable`.")
    return RunFiles(list(found), variable, list(found.values()), cells, pattern)


def ids_of(runs: Runs, table_ids: Sequence[str], table_name: str) -> Sequence[str]:
    """The runs' ids. Unlabelled runs take the table's, in order."""
    if runs.ids is not None:
        return runs.ids
    if runs.count != len(table_ids):
        raise InputError(
            f"{runs.where} has {runs.count} runs with no ids, and {table_name} has {len(table_ids)} rows. "
            "Give the run dimension a coordinate of ids."
        )
    note(f"{runs.where} has no run ids, so its runs are matched in order with the rows of {table_name}.")
    return table_ids
