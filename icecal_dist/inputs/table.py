"""The parameter table: run ids, parameters and scalar outputs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, choices, listing, note
from ..parameters import ParameterSpace
from .files import describe
from .ids import id_text
from .options import IngestSettings

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
ID_NAMES = ("run", "id", "run_id", "member", "realization", "ensemble_member", "sample")


@dataclass(frozen=True)
class Table:
    """Parameters and outputs as floats, both indexed by run id."""

    parameters: pd.DataFrame
    outputs: pd.DataFrame
    where: str


def column_name(name: object) -> str:
    """A column's name as xarray can hold it in a posterior."""
    text = str(name).strip().replace("/", "_per_")
    return f"{text}_" if text in ("chain", "draw") else text


def read_frame(source: TableSource) -> pd.DataFrame:
    """A table with tidy column names. A file's cells come as text."""
    if isinstance(source, pd.DataFrame):
        frame = source
    elif isinstance(source, str | os.PathLike):
        try:
            cells = pd.read_csv(source, dtype=str, header=None, encoding="utf-8-sig", keep_default_na=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{describe(source)}: cannot be read as CSV ({error}). Check the file.") from None
        frame = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1)
    else:
        raise InputError(f"A table must be a path or a pandas DataFrame, not a {type(source).__name__}.")
    frame = frame.rename(columns=column_name)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise InputError(f"{describe(source)}: the column {listing(repeated)} appears twice. Rename one.")
    return frame


def numbers(frame: pd.DataFrame, names: Sequence[str], where: str, *, gaps: bool = False) -> pd.DataFrame:
    """The named columns as finite floats; with `gaps`, empty cells become NaN."""
    columns = {}
    for name in names:
        if name not in frame:
            raise InputError(f"{where} has no column '{name}'. {choices(name, frame.columns)}")
        values = np.array([_number(cell) for cell in frame[name]])
        bad = ~np.isfinite(values)
        if gaps:
            bad &= ~(frame[name].isna() | frame[name].astype(str).str.strip().isin(["", "NA", "nan", "NaN"]))
        if bad.any():
            raise InputError(
                f"{where}: column '{name}' holds {listing(frame[name][bad], 3)} for run "
                f"{listing(frame.index[bad], 3)}, where a finite number is needed. Correct it, or "
                "list the columns to use in `parameters`."
            )
        columns[name] = values
    return pd.DataFrame(columns, index=frame.index, dtype=float)


def _number(cell: object) -> float:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


def read_table(source: TableSource, settings: IngestSettings) -> Table:
    where = describe(source)
    frame = _indexed(read_frame(source), settings, where, has_index=isinstance(source, pd.DataFrame))
    outputs = [column_name(name) for name in settings.outputs]
    if settings.parameters is None:
        names = [name for name in frame.columns if name not in outputs]
    else:
        names = [column_name(name) for name in settings.parameters]
    if both := set(names) & set(outputs):
        raise InputError(f"{where}: {listing(sorted(both))} is listed as parameter and as output. Choose one.")
    if renamed := [name for name in names if "_per_" in name]:
        note(f"{where}: names cannot hold '/', so it is written '_per_', as in {listing(renamed)}.")
    return Table(numbers(frame, names, where), numbers(frame, outputs, where, gaps=True), where)


def _indexed(frame: pd.DataFrame, settings: IngestSettings, where: str, has_index: bool) -> pd.DataFrame:
    by_lower = {name.lower(): name for name in frame.columns}
    wanted = [settings.id_column] if settings.id_column else [settings.run_dim or "run", *ID_NAMES]
    column = next((by_lower[name.lower()] for name in wanted if name.lower() in by_lower), None)
    if column is not None:
        frame = frame.set_index(column)
    elif not (has_index and settings.id_column in (None, frame.index.name)):
        raise InputError(
            f"{where} has no column of run ids named {listing(wanted, 3)}; its columns are "
            f"{listing(frame.columns)}. Name it with `id_column`, and separate columns with commas."
        )
    return frame.set_axis(pd.Index([id_text(item) for item in frame.index], name="run"))


def parameter_space(design: pd.DataFrame, settings: IngestSettings, where: str) -> ParameterSpace:
    """The box of the parameters that vary. Bounds default to the table's range."""
    bounds = {column_name(name): pair for name, pair in settings.bounds.items()}
    scales = {column_name(name): scale for name, scale in settings.scale.items()}
    for name in [*bounds, *scales]:
        if name not in design:
            raise InputError(f"{where} has no parameter '{name}' to bound or scale. {choices(name, design)}")
    constant = [name for name in design if design[name].nunique() == 1]
    if constant:
        note(f"{where}: {listing(constant)} is the same in every run, so it is left out of the study.")
    names = tuple(name for name in design if name not in constant)
    if not names:
        raise InputError(f"{where}: no parameter varies between the runs. Check `parameters` and `outputs`.")
    limits = np.array([bounds.get(name, (design[name].min(), design[name].max())) for name in names])
    log = np.array([scales.get(name) == "log" for name in names])
    for name, (low, high), is_log in zip(names, limits, log, strict=True):
        least, most = design[name].min(), design[name].max()
        if not (np.isfinite([low, high]).all() and low < high):
            raise InputError(f"The bounds of '{name}' are {low:g} and {high:g}. Give finite [lower, upper].")
        if low >= most or high <= least:
            raise InputError(
                f"The bounds of '{name}', {low:g} to {high:g}, miss its range in {where}, "
                f"{least:g} to {most:g}. Give them in the table's units."
            )
        if is_log and min(low, least) <= 0:
            raise InputError(f"{where}: '{name}' reaches {min(low, least):g}. A log scale needs it positive.")
    return ParameterSpace(names, limits[:, 0], limits[:, 1], log)


def read_points(source: TableSource | Mapping[str, Any], space: ParameterSpace, id_column: str | None) -> pd.DataFrame:
    """Parameter settings to predict at, indexed by their ids if they have any. Other columns are ignored."""
    where = describe(source)
    if isinstance(source, Mapping | pd.Series):
        try:
            columns = np.broadcast_arrays(*(np.atleast_1d(value) for _, value in source.items()))
            source = pd.DataFrame(dict(zip(source.keys(), columns, strict=True)))
        except ValueError:
            raise InputError(f"The columns of {where} differ in length. Give each the same number of values.") from None
    frame = read_frame(source)
    if frame.empty:
        raise InputError(f"{where} has no rows. Give one row for each map to predict.")
    ids = next((name for name in frame if name.lower() in (str(id_column).lower(), *ID_NAMES)), None)
    if ids is not None:
        plain_integers = frame[ids].astype(str).str.fullmatch(r"0|[1-9]\d{0,17}").all()
        frame = frame.set_axis(pd.Index(frame[ids].astype(int) if plain_integers else frame[ids]))
    elif not isinstance(source, pd.DataFrame):
        frame = frame.reset_index(drop=True)
    points = numbers(frame, space.names, where)
    if (bad := (points <= 0).any() & space.log).any():
        raise InputError(f"{where}: {listing(points.columns[bad])} is on a log scale, so must be positive.")
    return points
