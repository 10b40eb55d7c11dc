"""Settings proposed from the files' layouts, before any map is read."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import xarray as xr

from ...data.units import split_units, units_in_name
from ...errors import InputError, listing, note
from ...io.ingest.members import Stacks
from ...io.ingest.patterns import find_files, is_pattern
from ...io.ingest.variables import series_in
from ...io.maps.files import is_zarr
from ...io.maps.times import span, time_dim
from ...io.observations.sources import is_table
from ...io.options import IngestSettings, MapOptions, TableOptions, is_vector
from ...io.refusals import Fixable
from ...io.tables.ids import id_key, is_id_name
from ...io.tables.table import read_frame, read_indexed, spelt
from .draft import ENSEMBLE, OBSERVATION, Draft
from .folders import best_patterns, map_files
from .variables import error_field, ice_mask, kind_of, main_field

_OBSERVED_COLUMNS = {
    "variable": re.compile(r"(value|obs|observed|observation)(?![a-z]|_?(err|sd|std|sigma|unc))"),
    "error": re.compile(r"((obs|observed)_?)?(error|err|sd|std|sigma|uncertainty)(?![a-z])"),
}


def propose_runs(draft: Draft, runs: str | None, table: str) -> list[str]:
    """Set the runs' pattern and how they join the table. Returns the paths of some runs."""
    try:
        ids = list(read_indexed(table, IngestSettings()).index)
    except InputError:  # the trial ingest reports it
        ids = None
    if runs is None:
        draft.put(ENSEMBLE, "table", table, "A row for each run. This study has no maps.")
        if ids is None:
            _propose_ids(draft, table, [])
        return []
    if os.path.isdir(runs) and not is_zarr(runs):
        paths = map_files(runs)
        pattern, *others = best_patterns(runs, paths, ids)
        why = "this pattern finds one file for most runs. {run} stands for the id."
        if others:
            why += f" So does {listing((os.path.relpath(other, runs) for other in others), 3)}."
        draft.guess(ENSEMBLE, "runs", pattern, why)
        if failed := [path for path in paths if re.search("fail|kill|crash|abort", path, re.IGNORECASE)]:
            note(f"{runs} also holds {listing(failed)}. If those runs crashed, list their ids in `skip`.")
    else:
        pattern = runs
        draft.put(ENSEMBLE, "runs", pattern)
    draft.put(ENSEMBLE, "table", table, "A row for each run, matched to its map by the run's id.")
    files = find_files(pattern) if is_pattern(pattern) else []
    if ids is None:
        _propose_ids(draft, table, [file.id for file in files])
    return [file.path for file in files[:: max(1, len(files) // 10)]] or [pattern]


def _propose_ids(draft: Draft, table: str, ids: Sequence[str]) -> None:
    try:
        frame = read_frame(table, TableOptions())
    except InputError:
        return
    if any(map(is_id_name, frame)):
        return
    first = frame.iloc[:, 0]
    wanted = set(map(id_key, ids))
    holding = [name for name in frame if wanted and frame[name].is_unique and wanted <= set(map(id_key, frame[name]))]
    if holding:
        draft.guess(ENSEMBLE, "id_column", str(holding[0]), "it holds the ids that are in the files' names.")
    elif first.str.fullmatch(r"[0-9]+").all() and first.astype(float).diff().dropna().eq(1).all():
        draft.guess(ENSEMBLE, "id_column", str(first.name), "the first column counts the rows.")
    else:
        lowest = min((int(item) for item in ids if item.isascii() and item.isdigit()), default=0)
        why = "the table has no ids, so its rows are taken to be in the order of the runs, from this id."
        draft.guess(ENSEMBLE, "first_id", lowest, why)


def propose_series(draft: Draft, variable: str | None) -> list[str]:
    """The series that is observed, if `variable` names one or the runs hold no maps. It is one of the outputs."""
    try:
        series, has_maps = series_in(draft.values[ENSEMBLE]["runs"])
    except InputError:  # other runs may be readable
        return []
    if not series or (variable not in series and (has_maps or variable)):
        return []
    if variable is None and len(series) > 1:
        raise InputError(f"The runs hold the series {listing(series, 40)}. Name the observed one with --variable.")
    name = variable or series[0]
    draft.put(ENSEMBLE, "variable", name, "It has one number at each time, so it is a time series and not a map.")
    return [name]


def propose_fields(
    draft: Draft, examples: Sequence[str], observation: str, variable: str | None, observed_variable: str | None
) -> None:
    """Set the variable, time and mask of the runs and of the observation."""
    with Stacks(quiet=True) as sources:
        example = _readable(sources, examples)
        other = _readable(sources, [*(path for path in examples[::-1] if path != example), example])
        run = _field(draft, sources, ENSEMBLE, example, variable, None, None if other == example else other)
        if is_table(observation) or is_vector(observation):
            return
        seen = _field(draft, sources, OBSERVATION, observation, observed_variable, run)
        if error := error_field(sources.content(observation), str(seen.name)):
            draft.guess(OBSERVATION, "error", error, f"it looks like the standard deviation of '{seen.name}'.")
        dim = time_dim(run)
        if dim and run.sizes[dim] > 1 and seen.sizes.get(time_dim(seen), 1) == 1:
            why = (
                f"{span(run[dim])}. If the observation was not made at the last one, give its time as a number or date."
            )
            draft.guess(ENSEMBLE, "time", "last", why)
        if kind_of(run) != "thickness":
            return
        grounded = "grounded" in str(run.attrs.get("long_name", "")).lower()
        if mask := ice_mask(sources.content(example), floating=False):
            draft.guess(ENSEMBLE, "mask", mask[0], f"only grounded ice counts. The file says: {mask[1]}.")
        grounded = grounded or mask is not None
        if mask := ice_mask(sources.content(observation), floating=not grounded):
            why = "only grounded ice counts, as in the runs." if grounded else "all ice counts, as in the runs."
            draft.guess(OBSERVATION, "mask", mask[0], f"{why} The file says: {mask[1]}.")
        elif grounded:
            note(f"The runs count grounded ice only. If {observation} has floating ice too, give it a `mask`.")


def _readable(sources: Stacks, paths: Sequence[str]) -> str:
    for path in paths[:-1]:
        with suppress(InputError):
            sources.content(path)
            return path
    return paths[-1]


def _field(
    draft: Draft,
    sources: Stacks,
    section: str,
    path: str,
    told: str | None,
    like: xr.DataArray | None,
    other_run: str | None = None,
) -> xr.DataArray:
    flag = "--variable" if section == ENSEMBLE else "--observed-variable"
    other = sources.content(other_run) if other_run else None
    name, why = main_field(sources.content(path), told, like, path, flag, other)
    (draft.guess if why else draft.put)(section, "variable", name, why)
    field = _laid_out(draft, sources, section, path, name)
    sizes = " x ".join(f"{size} {dim}" for dim, size in field.sizes.items())
    draft.found.append(f"{path}: '{name}' on {sizes}, in {field.attrs.get('units', 'no stated unit')}")
    return field


def _laid_out(draft: Draft, sources: Stacks, section: str, path: str, name: str) -> xr.DataArray:
    """The field, once the draft states all that its file leaves to be guessed."""
    chosen: dict[str, Any] = {}
    while True:
        sources.guessed.clear()
        try:
            field = sources.field(path, name, MapOptions(**chosen), measured=section == ENSEMBLE)
            break
        except Fixable as error:
            if error.fixes.keys() <= chosen.keys():
                raise
            chosen |= error.fixes
            for key, value in error.fixes.items():
                draft.guess(section, key, value, str(error))
    for key, value in sources.guessed.items():
        draft.guess(section, key, value, "the file does not declare it, and this fits.")
    return field


def propose_numbers(draft: Draft, observation: str) -> list[str]:
    """Set the columns of a table of observed numbers. Returns the outputs that it names."""
    frame = read_frame(observation, TableOptions())
    for key, words in _OBSERVED_COLUMNS.items():
        fitting = [name for name in frame if words.match(name.lower())]
        if len(fitting) == 1:
            draft.guess(OBSERVATION, key, fitting[0], "the column's name suggests it.")
    column = spelt("output", frame.columns)
    outputs = list(frame[column]) if column in frame else []
    units = split_units(draft.values[OBSERVATION].get("variable", ""))[1]
    if units and not any(map(units_in_name, outputs)):
        why = f"the runs' table states no units. This takes its outputs to be in '{units}', as the observed values are."
        draft.guess(OBSERVATION, "units", "runs", why)
    return outputs
