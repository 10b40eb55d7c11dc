"""Finding the runs, and reading a few at a time."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import Cells
from ...data.inputs import column_name
from ...data.responses import SemiContinuous, SignedMap
from ...errors import InputError, choices, note
from ...storage.keys import key
from ..addresses import Unreachable
from ..geometry.ground import with_areas
from ..geometry.layout import Geometry
from ..geometry.projections import check_same_projection
from ..limits import OverLimit, within_limit
from ..maps.fields import Sources, loaded, refuse_codes, squeezed, stored_chunks
from ..maps.files import MapSource, describe
from ..maps.grids import aligned, without_time
from ..maps.masks import mask_field, picked
from ..maps.times import End, at_time, end_of, time_dim
from ..options import IngestSettings, Mask
from ..refusals import Fixable
from ..tables.ids import find_ids, id_key, id_text
from .members import RUN_DIMS, Stacks
from .patterns import RunFile, filled, find_files, is_pattern
from .regions import region_cells

_PROBES = 7  # the grid is that of most of these files, so that one odd run is blamed and not all the others
# These act on all runs, but on the workers, and an unused option is to be refused before that long work.
_USED_IN_READING = ("variable", "nan", "fill", "mask", "units", "skip", "chunk_cells")


class RawRun(NamedTuple):
    """One run's numbers as they are in its file, with the dimensions of the study's maps."""

    values: np.ndarray
    keep: np.ndarray | None  # what its mask picks
    units: str | None
    end: End | None = None


@dataclass(frozen=True)
class FoundRuns:
    """Runs in a file each, or all in one file or object along `run_dim`. A study with no maps has neither."""

    settings: IngestSettings
    cells: Cells
    where: str
    ids: list[str] | None  # None where the stacked dimension has no labels
    count: int
    files: Sequence[RunFile] = ()
    stacked: MapSource | None = None
    run_dim: str | None = None
    chunks: dict[str, int] | None = None  # the sizes of the pieces in which `stacked` is stored
    skipped: Collection[str] = ()  # the keys of the ids whose files are there, and are not read

    @classmethod
    def none(cls, settings: IngestSettings) -> "FoundRuns":
        return cls(settings, Cells.none(), "the table", [], 0)

    def of_files(self, files: Sequence[RunFile]) -> "FoundRuns":
        return replace(self, files=files, ids=[file.id for file in files], count=len(files))

    @property
    def named(self) -> pd.DataFrame | None:
        """The parameters in the files' names, by run id."""
        names = [name for file in self.files[:1] for name in file.fields if name != "run"]
        if not names:
            return None
        files = {id_key(file.id): file for file in self.files}.values()
        rows = [[float(file.fields[name].replace("p", ".")) for name in names] for file in files]  # 0p5 is 0.5
        return pd.DataFrame(rows, pd.Index([file.id for file in files], name="run"), list(map(column_name, names)))

    def name(self, position: int) -> str:
        if self.files:
            return self.files[position].path
        return f"{self.where}, run {self.ids[position] if self.ids else position}"

    def read(self, runs: slice, rows: slice) -> Iterator[RawRun | InputError]:
        """Some runs, and if stacked only some rows of their maps. What is wrong with a run's file takes its place."""
        if self.stacked is not None:
            read = _read(self, self.stacked, self.settings.mask, {self.run_dim: runs, self.cells.dims[0]: rows})
            for row, values in enumerate(read.values):
                yield RawRun(values, None if read.keep is None else read.keep[row], read.units)
        for file in self.files[runs]:
            mask = self.settings.mask
            try:
                if mask and isinstance(mask.source, str):
                    mask = mask.model_copy(update={"source": filled(mask.source, file)})
                yield _read(self, file.path, mask, {})
            except (Fixable, OverLimit, Unreachable):
                raise
            except InputError as error:
                yield error


def _read(runs: FoundRuns, source: MapSource, mask: Mask | None, window: dict[Any, slice]) -> RawRun:
    """A window of the run in a source, turned to lie as the study's cells do. Stacked runs come along a first axis."""
    settings = runs.settings
    dim = runs.run_dim
    blank = runs.cells.blank()
    sizes = {dim: runs.count, **runs.cells.sizes} if dim else runs.cells.sizes
    where = describe(source)
    with (Stacks if dim else Sources)(quiet=True) as sources:
        series = sources.field(source, settings.variable, settings)
        field = _one_time(series, settings, where)
        stack = dim if dim in field.dims else None
        one_run = field.isel({stack: 0}, missing_dims="ignore")
        check_same_projection(Geometry.of(one_run, where), Geometry.of(blank, "The ensemble"))
        field = aligned(field, blank, where, "the study's runs" if dim else "the other runs", stack=stack)
        values = loaded(field, sizes, window, where)
        keep = None
        if mask and mask.given:
            where = f"The mask in {describe(source if mask.source is None else mask.source)}"
            codes = _one_time(mask_field(mask, blank, source, settings, sources), settings, where)
            stack = dim if dim in codes.dims else None
            if stack and mask.source is not None and stack in codes.coords and runs.ids:
                codes = codes.isel({stack: find_ids(runs.ids, list(codes[stack].values), where)})
            if codes.sizes.get(stack, runs.count) != runs.count:
                raise InputError(
                    f"{where} has {codes.sizes[stack]} runs, not {runs.count}. Give the mask and the runs a coordinate "
                    "of run ids, so that they can be matched."
                )
            codes = aligned(codes, blank if time_dim(codes) else without_time(blank), where, stack=stack)
            keep = picked(loaded(codes, sizes, window, where), mask, where)
        open_ended = not (dim or runs.cells.time_dim) and settings.time in (None, "last")
        return RawRun(values, keep, series.attrs.get("units"), end_of(series) if open_ended else None)


def _one_time(field: xr.DataArray, settings: IngestSettings, where: str) -> xr.DataArray:
    return squeezed(at_time(field, settings.time, where))


def find_runs(source: MapSource | None, settings: IngestSettings, undone: Collection[str] = ()) -> FoundRuns:
    """Look at the runs' layout without reading their values. The files of the ids in `undone` are never opened."""
    if source is None:
        if not settings.outputs:
            raise InputError(
                "There are neither `runs` nor `outputs`. Give the runs' files, or name columns of results."
            )
        return FoundRuns.none(settings)
    if isinstance(source, str | os.PathLike):
        source = _absolute(os.fspath(source))
    settings = settings.with_paths(_absolute)
    example: MapSource
    if isinstance(source, str) and is_pattern(source):
        runs, example = _files(source, settings, undone)
    else:
        runs = _stacked(source, settings)
        example = source
    for name in _USED_IN_READING:
        runs.settings.use(name)
    response = SignedMap() if settings.use("signed") else SemiContinuous()
    threshold = settings.use("threshold") if response.has_absence else None
    cells = replace(with_areas(runs.cells, runs.where), threshold=threshold, response=response)
    if region := settings.use("region"):
        cells = replace(cells, region=region_cells(region, cells, example, settings, runs.run_dim))
    return replace(runs, cells=cells)


def _absolute(path: str) -> str:
    """Workers have other working directories."""
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def _stacked(source: MapSource, settings: IngestSettings) -> FoundRuns:
    where = describe(source)
    with Stacks() as sources:
        field = sources.field(source, settings.variable, settings, measured=True)
        refuse_codes(field, settings, where)
        dim = _run_dimension(field, settings.use("run_dim"), where, settings.use("id_column"))
        count = field.sizes[dim]
        within_limit("runs", count, where, "Use fewer.")
        chunks = stored_chunks(field) or ({dim: count} if field.dims[-1] == dim else {})
        ids = [id_text(item) for item in field[dim].values] if dim in field.coords else None
        cells = _layout(field.isel({dim: 0}), settings, where)
    return FoundRuns(_naming(settings, field), cells, where, ids, count, stacked=source, run_dim=dim, chunks=chunks)


def _run_dimension(field: xr.DataArray, named: str | None, where: str, hint: str | None) -> str:
    if named is not None:
        if named not in field.dims:
            raise InputError(f"{where} has no dimension '{named}'. {choices(named, field.dims)}")
        return named
    by_lower = {str(dim).lower(): str(dim) for dim in field.dims}
    for name in (hint or "run", *RUN_DIMS):
        if name.lower() in by_lower:
            return by_lower[name.lower()]
    raise InputError(
        f"{where}: none of the dimensions {field.dims} looks like that of the runs. Name it with "
        "`run_dim`, or give a pattern such as 'runs/run_{run}.nc' for one file per run."
    )


def _files(pattern: str, settings: IngestSettings, undone: Collection[str]) -> tuple[FoundRuns, str]:
    """The runs, and the path of one that is like most."""
    every = find_files(pattern)
    skipped = set(map(id_key, [*settings.skipped_ids, *undone])) & {id_key(file.id) for file in every}
    files = [file for file in every if id_key(file.id) not in skipped]
    if not files:
        raise InputError(
            f"Every run of {pattern} is in `skip`, or did not finish according to the status column. Check both."
        )
    step = max(1, len(files) // _PROBES)
    probes = [file for start in range(step) for file in files[start::step]]
    layouts, failures = [], []
    for file in probes[: 10 * _PROBES]:
        try:
            with Sources(quiet=True) as sources:
                field = sources.field(file.path, settings.variable, settings, measured=True)
                cells = _layout(field, settings, file.path)
        except OverLimit:
            raise
        except InputError as error:
            failures.append(error)
            continue
        axes = [cells.coords[dim].values for dim in cells.dims if dim in cells.coords]
        axes = axes or [coord.values.ravel()[:100] for coord in cells.coords.coords.values() if coord.ndim]
        grid = key("grid", 1, dims=cells.dims, shape=cells.shape, units=cells.attrs.get("units"), axes=axes)
        times = cells.sizes.get(cells.time_dim or "", 1)
        layouts.append((times, grid, cells, file.path))
        if len(layouts) == _PROBES:
            break
    if not layouts:
        raise failures[0]
    votes = Counter(grid for _, grid, _, _ in layouts)
    _, grid, usual, path = max(layouts, key=lambda layout: (layout[0], votes[layout[1]]))
    with Sources() as sources:  # what was guessed is told once, of this file
        field = sources.field(path, settings.variable, settings, measured=True)
        refuse_codes(field, settings, path)
    if not all(_same_areas(cells, usual) for _, own_grid, cells, _ in layouts if own_grid == grid):
        note(
            f"{pattern}: the areas in the files differ between runs, so they may be wetted areas. They are not used as "
            "the cells' areas."
        )
        usual = replace(usual, coords=usual.coords.drop_vars("cell_area"))
    return FoundRuns(_naming(settings, field), usual, pattern, [], 0, skipped=skipped).of_files(files), path


def _same_areas(first: Cells, second: Cells) -> bool:
    if "cell_area" not in first.coords or "cell_area" not in second.coords:
        return True
    return np.allclose(first.weights, second.weights, rtol=1e-3, equal_nan=True)


def _layout(series: xr.DataArray, settings: IngestSettings, where: str) -> Cells:
    field = _one_time(series, settings, where)
    ends_checked = str(settings.time) in ("last", "own-last")
    if time_dim(series) or (ends_checked and end_of(series)):
        settings.use("time")
    if not field.ndim:
        raise InputError(f"{where}: '{field.name}' is a single number for each run, not a map. Check `variable`.")
    within_limit("cells in a run", field.size, where, "Pick a `time`, or use a coarser grid.")
    return Cells.of(field)


def _naming(settings: IngestSettings, field: xr.DataArray) -> IngestSettings:
    """The settings with the name of the field that was found, which observations are then looked up by."""
    return settings if settings.variable or field.name is None else settings.changed(variable=field.name)
