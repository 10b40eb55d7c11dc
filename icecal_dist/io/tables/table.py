"""The parameter table: run ids, parameters and scalar outputs."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...data.cells import is_time
from ...data.inputs import Label, ParameterSpace, column_name, label_positions, label_text
from ...data.series import time_series
from ...errors import InputError, choices, listing, note
from ..limits import within_limit
from ..maps.files import describe
from ..options import IngestSettings, TableOptions
from ..refusals import Refusals
from .designs import DAKOTA_RESPONSE, is_log, sure_outputs
from .frames import ROW_NAMES, UNITS, read_text_frame
from .ids import id_key, id_rank, id_text, index_ids, is_id_name
from .labels import labels_of, spelling
from .numerals import MISSING, as_number
from .outcomes import outcome_column, unfinished

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Tables: TypeAlias = TableSource | list[TableSource] | None
EITHER_KIND = (
    "If its values are categories to calibrate, list it in `categorical`. If it is a scenario or forcing that you "
    "give, list it in `known`."
)
_LIKE_A_NUMBER = re.compile(r"(?!\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d+:\d\d)[-+<>~=(\u2212]?[.,]?\d")  # but no date or time


@dataclass(frozen=True)
class Table:
    """Parameters and outputs as floats, both indexed by run id."""

    parameters: pd.DataFrame
    outputs: pd.DataFrame
    where: str
    all_ids: list[str]  # with those of the rows that were left out
    layout: dict[str, Any]  # the `headers` as given, that of the `id`, the `constants`, all `columns`, their `units`
    passed: tuple[str, ...] = ()  # ids of runs that may lie beside the table's, and are not wanted
    labels: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)  # such columns hold positions in these
    known: tuple[str, ...] = ()
    unfinished: Mapping[str, str] = field(default_factory=dict)  # the status of the runs that are not done, by id
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)  # every row, as it is written

    def design_of(self, ids: Sequence[str], space: ParameterSpace) -> pd.DataFrame:
        """The inputs of any rows, even those left out, unless one is a gap or is beyond what the space can hold."""
        cells = _respelt(self.cells, space.names).reindex(index=ids, columns=list(space.names))
        design = cells.map(as_number).astype(float)
        for name, labels in space.labels.items():
            positions = {spelling(label): position for position, label in enumerate(labels)}
            design[name] = [
                positions.get(spelling(cell), positions.get(label_text(cell), np.nan)) for cell in cells[name]
            ]
        return design[(np.isfinite(design) & ((design > 0) | ~space.log)).all(axis=1)]

    def of_runs(self, ids: Sequence[str]) -> "Table":
        """Those rows alone, without the labels that none of them has."""
        parameters = self.parameters.loc[list(ids)].copy()
        labels = {}
        for name, all_labels in self.labels.items():
            used, positions = np.unique(parameters[name], return_inverse=True)
            parameters[name] = positions.astype(float)
            labels[name] = tuple(all_labels[int(position)] for position in used)
        return replace(self, parameters=parameters, outputs=self.outputs.loc[list(ids)], labels=labels)

    def in_labels_of(self, space: ParameterSpace) -> "Table":
        """With the positions that its labels have in a study."""
        where = f"{self.where} (a new label needs a new study)"
        columns = {
            name: space.encode(name, np.array(labels, object), where)[self.parameters[name].to_numpy(int)]
            for name, labels in self.labels.items()
            if name in space.labels
        }
        return replace(self, parameters=self.parameters.assign(**columns), labels=space.labels)


def spelt(name: str, known: Iterable[str]) -> str:
    """The known name that differs from this one in letter case and spaces alone, or else the name itself."""
    name, known = column_name(name), list(known)
    alike = [other for other in known if other.casefold().replace(" ", "_") == name.casefold().replace(" ", "_")]
    return alike[0] if len(alike) == 1 and name not in known else name


def _respelt(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The frame, with the user's own spelling of each column that they name."""
    wanted = [column_name(name) for name in names]
    changes = {spelt(name, frame.columns): name for name in wanted}
    return frame.rename(columns={old: new for old, new in changes.items() if old not in wanted})


def read_frame(source: TableSource, options: TableOptions) -> pd.DataFrame:
    """A table with tidy column names. A file's cells come as text."""
    return _tidied(_as_given(source, options), source)


def _as_given(source: TableSource, options: TableOptions) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame) and source.columns.nlevels > 1:  # EasyVVUQ has (name, position)
        counts = source.columns.get_level_values(0).value_counts()
        return source.set_axis(["_".join(map(str, n[: None if counts[n[0]] > 1 else 1])) for n in source], axis=1)
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | os.PathLike):
        return read_text_frame(os.fspath(source), options)
    raise InputError(f"A table must be a path or a pandas DataFrame, not a {type(source).__name__}.")


def _tidied(frame: pd.DataFrame, source: TableSource) -> pd.DataFrame:
    frame = frame.rename(columns=column_name)
    if ROW_NAMES not in frame:
        frame = frame.rename(columns={"Unnamed: 0": ROW_NAMES})
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise InputError(f"{describe(source)}: the column {listing(repeated)} appears twice. Rename one.")
    return frame


def _numbers(frame: pd.DataFrame, names: Sequence[str], where: str, with_gaps: Collection[str] = ()) -> pd.DataFrame:
    """The named columns as finite floats. In those `with_gaps`, empty cells become NaN."""
    columns = {}
    refusals = Refusals()
    for name in names:
        if name not in frame:
            refusals.add(f"{where} has no column '{name}'. {choices(name, frame.columns)}")
            continue
        columns[name] = np.array([as_number(cell) for cell in frame[name]], float)
        bad = ~np.isfinite(columns[name]) & ~(missing_cells(frame[name]) & (name in with_gaps))
        if bad.any():
            refusals.add(
                f"{where}: column '{name}' holds {listing(frame[name][bad], 3)} for run "
                f"{listing(frame.index[bad], 3)}, where a finite number is needed. Correct it, `skip` the run, "
                "or list the columns to use in `parameters` and `outputs`."
            )
    refusals.raise_any()
    return pd.DataFrame(columns, index=frame.index, dtype=float)


def missing_cells(column: pd.Series) -> np.ndarray:
    return np.array([str(cell).strip().lower() in MISSING for cell in column], bool)


def _is_text(column: pd.Series) -> bool:
    """Whether a column holds words or nothing, and no numbers, however badly typed."""
    return not any(np.isfinite(as_number(cell)) or _LIKE_A_NUMBER.match(str(cell).strip()) for cell in column)


def read_indexed(source: TableSource, settings: IngestSettings) -> pd.DataFrame:
    """A table's cells as they are, by run id."""
    return _indexed(read_by_rows(source, settings), settings, source)


def read_by_rows(source: TableSource, settings: IngestSettings) -> pd.DataFrame:
    return _tidied(_by_rows(_as_given(source, settings), settings), source)


def _by_rows(frame: pd.DataFrame, settings: IngestSettings) -> pd.DataFrame:
    """With a row for each run. It has a column for each if most of its headers count runs, and none is for ids."""
    stems = {name: match[1] for name in frame if (match := re.fullmatch(r"(\D*?)[-_ ]?\d+", id_text(name)))}
    others = [name for name in frame if name not in stems]
    has_ids = settings.id_column or settings.first_id is not None or any(map(is_id_name, others))
    if has_ids or len(set(stems.values())) != 1 or len(stems) <= len(others) or frame.columns.has_duplicates:
        return frame
    stem = stems[next(iter(stems))]
    is_of_runs = not stem or is_id_name(stem)
    for names in [frame[name] for name in others] or [frame.index.to_series()]:
        rows = list(map(column_name, names))
        if is_of_runs and is_time(names.name, {}) and len(settings.outputs) == 1:
            rows = [f"{settings.outputs[0]}_{id_text(time)}" for time in names]
        elif not (_is_text(names) and names.is_unique):
            continue
        wanted = _output_columns([*settings.outputs, *(settings.parameters or ())], rows)[0]
        if set(wanted) & set(rows) or (is_of_runs and len(others) < 2):
            return frame[list(stems)].set_axis(rows).T.reset_index(names="run")
    return frame


def statuses(frame: pd.DataFrame, settings: IngestSettings, expected: str | None) -> tuple[str | None, dict[str, str]]:
    """The column of the runs' outcomes, if there is one, and the status of each run that is not done."""
    inputs = [
        spelt(name, frame.columns) for name in (*settings.categorical, *settings.known, *(settings.parameters or ()))
    ]
    column = outcome_column(frame, inputs, expected)
    return column, unfinished(frame[column], column == expected) if column else {}


def read_table(
    tables: Tables,
    settings: IngestSettings,
    named: pd.DataFrame | None = None,
    *,
    gaps: bool = False,
    status: str | None = None,
) -> Table:
    """The table without the rows to skip or not done. Outputs may have gaps, and with `gaps` parameters may too.

    `named` holds parameters from the names of files, by run id. Of any further tables, only the columns that the
    settings name are taken. `status` names a column that is known to hold the runs' outcomes.
    """
    source, *further = each_table(tables) or [None]
    where = "the names of the files" if source is None else describe(source)
    if source is not None:
        given = _by_rows(_as_given(source, settings), settings)
        frame = _indexed(_tidied(given, source), settings, source)
    elif named is not None:
        given = frame = named
    else:
        raise InputError(
            "There is no `table`. Give one, or read the parameters from the files' names, with a pattern such as "
            "'melt_{melt}.nc'."
        )
    status, undone = statuses(frame, settings, status)
    layout = _layout(given, frame, settings, status)
    for other in further:
        frame = _with_columns_of(other, frame, settings, layout)
    all_ids = list(frame.index)
    if named is not None and source is not None:
        extra = named.set_axis(named.index.map(id_key)).reindex(frame.index.map(id_key)).set_axis(frame.index)
        extra = extra[[name for name in extra if spelt(name, frame.columns) not in frame]]
        frame = frame.join(extra)[extra.notna().all(axis=1)]
    cells = frame
    frame = frame.drop(index=list(undone), columns=status or [], errors="ignore")
    if settings.skipped_ids:
        frame = frame.loc[~frame.index.map(id_key).isin(map(id_key, settings.use("skip")))]
    kinds = [*settings.use("categorical"), *settings.use("known")]
    ranged = [*settings.use("bounds"), *settings.use("scale")]
    frame = _respelt(frame, [*ranged, *settings.use("outputs"), *(settings.use("parameters") or ()), *kinds])
    outputs, series = _output_columns(settings.outputs, list(frame))
    if series:
        layout["series"] = series
    frame, labels = _with_positions(frame, settings, where)
    if settings.parameters is None:
        outputs += [name for name in frame if DAKOTA_RESPONSE.fullmatch(name) and name not in outputs]
        words = [name for name in frame if name not in outputs and _is_text(frame[name])]
        if said := [name for name in words if name != "interface"]:
            note(f"{where}: the column {listing(said)} holds no numbers, so it is left out of the study. {EITHER_KIND}")
        logs = [name for name in frame if is_log(name) and name not in (*outputs, *words, *kinds, *ranged)]
        if logs:
            note(
                f"{where}: {listing(logs)} records how the runs went, and is left out. If it is a parameter, list it "
                "in `parameters`."
            )
        names = [name for name in frame if name not in outputs + words + logs]
    else:
        names = list(dict.fromkeys(spelt(name, frame.columns) for name in [*settings.parameters, *kinds]))
    known = tuple(name for name in names if name in map(column_name, settings.known))
    names = [name for name in names if name not in known] + list(known)
    if both := set(names) & set(outputs):
        raise InputError(f"{where}: {listing(sorted(both))} is listed as parameter and as output. Choose one.")
    if renamed := [name for name in names if "_per_" in name]:
        note(f"{where}: names cannot hold '/', so it is written '_per_', as in {listing(renamed)}.")
    values = _numbers(frame, [*names, *outputs], where, [*names, *outputs] if gaps else outputs)
    if settings.parameters is None and not gaps:
        if results := [name for name in sure_outputs(values[names]) if name not in (*kinds, *ranged)]:
            note(
                f"{where}: {listing(results)} follows from the other columns, so it is taken as a result of the runs. "
                "If it is a parameter, list it in `parameters`."
            )
        names = [name for name in names if name not in results]
        outputs += results
    varying = int((values[names].nunique() > 1).sum())
    within_limit("parameters", varying, where, "List those to calibrate in `parameters`.")
    return Table(values[names], values[outputs], where, all_ids, layout, (), labels, known, undone, cells)


def each_table(tables: Tables) -> list[Any]:
    if isinstance(tables, list | tuple):
        return list(tables)
    return [] if tables is None else [tables]


def _with_columns_of(
    source: TableSource, frame: pd.DataFrame, settings: IngestSettings, layout: dict[str, Any]
) -> pd.DataFrame:
    other = read_indexed(source, settings)
    layout["columns"] += list(other)
    layout["units"] = other.attrs.get(UNITS, {}) | layout["units"]
    if all(map(str.isdigit, frame.index)):  # a column for each run is often headed run_7
        other = other.rename(index=lambda run: re.sub(r"(?i)^(run|member)[_ -]?", "", run))
    if not set(other.index.map(id_key)) & set(frame.index.map(id_key)):
        raise InputError(f"{describe(source)} has none of the runs {listing(frame.index, 4)}. Check its ids.")
    named = [*settings.outputs, *(settings.parameters or ()), *settings.categorical, *settings.known]
    columns = [name for name in _output_columns(named, list(other))[0] if name in other and name not in frame]
    rows = other[columns].set_axis(other.index.map(id_key)).reindex(frame.index.map(id_key))
    return frame.join(rows.set_axis(frame.index))


def _output_columns(named: Sequence[str], columns: Sequence[str]) -> tuple[list[str], list[str]]:
    """The columns that some names stand for, and those of the names that are the stem of a series."""
    stems = [name for name in map(column_name, named) if name not in columns and time_series(name, columns)]
    outputs = []
    for name in map(column_name, named):
        outputs += list(time_series(name, columns)) if name in stems else [spelt(name, columns)]
    return list(dict.fromkeys(outputs)), stems


def _with_positions(
    frame: pd.DataFrame, settings: IngestSettings, where: str
) -> tuple[pd.DataFrame, dict[str, tuple[Label, ...]]]:
    """The frame with each label's position in its place, and the labels. A known input of words is categorical."""
    labels = {}
    for name in map(column_name, [*settings.categorical, *settings.known]):
        if name not in frame:
            raise InputError(f"{where} has no column '{name}'. {choices(name, frame.columns)}")
        if name in map(column_name, settings.categorical) or _is_text(frame[name]):
            labels[name] = labels_of(frame[name], where)
    return frame.assign(**{name: label_positions(labels[name], frame[name], name, where) for name in labels}), labels


def _layout(given: pd.DataFrame, indexed: pd.DataFrame, settings: IngestSettings, status: str | None) -> dict[str, Any]:
    headers = [str(name) for name in given if name not in (ROW_NAMES, "Unnamed: 0")]
    ids = next((name for name in headers if column_name(name) not in indexed), settings.id_column)
    constants = {}
    for name, column in indexed.items():
        values = set(map(_plain_cell, column))
        if len(values) == 1 and name != status and not missing_cells(column).any():
            constants[name] = values.pop()
    return {
        "headers": headers,
        "id": ids,
        "constants": constants,
        "status": status,
        "columns": list(indexed),
        "units": given.attrs.get(UNITS, {}),
    }


def _plain_cell(cell: object) -> int | float | str:
    number = as_number(cell)
    if number.is_integer() and abs(number) < 2**31:
        return int(number)
    return number if np.isfinite(number) else str(cell)


def _id_column(names: Sequence[str], hint: str | None) -> str | None:
    if hint is not None and spelt(hint, names) in names:
        return spelt(hint, names)
    ranked = [(rank, name) for name in names if (rank := id_rank(name)) is not None]
    return min(ranked)[1] if ranked else None


def _indexed(frame: pd.DataFrame, settings: IngestSettings, source: TableSource) -> pd.DataFrame:
    where = describe(source)
    names = list(frame.columns)
    told = settings.use("id_column")
    within_limit("runs", len(frame), where, "Use fewer.")
    column = _id_column(names, told or settings.run_dim)
    if told and column != spelt(told, names):
        if told != frame.index.name:
            raise InputError(f"{where} has no column '{told}' for its `id_column`. {choices(told, names)}")
        column = None
    ids: Iterable[object]
    if (first := settings.use("first_id")) is not None:
        ids = range(first, first + len(frame))
    elif column is not None or (ROW_NAMES in names and not told):
        ids = frame[column or ROW_NAMES]
    elif isinstance(source, pd.DataFrame):
        ids = frame.index
    elif _is_text(frame[names[0]]) and frame[names[0]].is_unique:
        column = names[0]
        ids = frame[column]
    else:
        raise InputError(
            f"{where} has no column of run ids; its columns are {listing(names)}. Name it with `id_column`. "
            "If the rows are in the order of the runs, give the first row's id as `first_id`."
        )
    index = pd.Index([id_text(item) for item in ids], name="run", dtype=object)
    if blank := [row + 1 for row, item in enumerate(index) if item.lower() in ("", "nan", "<na>")]:
        raise InputError(f"{where}: row {listing(blank)} of its data has no run id. Give it one, or remove it.")
    index_ids(index, where)
    return frame.drop(columns=[name for name in names if name in (column, ROW_NAMES)]).set_axis(index)


def read_points(source: TableSource | Mapping[str, Any], space: ParameterSpace, id_column: str | None) -> pd.DataFrame:
    """Parameter settings to predict at, indexed by their ids if they have any. Other columns are ignored."""
    where = describe(source)
    if isinstance(source, Mapping | pd.Series):
        try:
            columns = np.broadcast_arrays(*(np.atleast_1d(value) for _, value in source.items()))
            source = pd.DataFrame(dict(zip(source.keys(), columns, strict=True)))
        except ValueError:
            raise InputError(f"The columns of {where} differ in length. Give each the same number of values.") from None
    frame = _respelt(read_frame(source, TableOptions()), space.names)
    if frame.empty:
        raise InputError(f"{where} has no rows. Give one row for each map to predict.")
    ids = _id_column([name for name in frame if name not in space.names], id_column)
    if ids is not None:
        plain_integers = frame[ids].astype(str).str.fullmatch(r"0|[1-9]\d{0,17}").all()
        frame = frame.set_axis(pd.Index(frame[ids].astype(int) if plain_integers else frame[ids]))
    elif not isinstance(source, pd.DataFrame):
        frame = frame.reset_index(drop=True)
    labelled = [name for name in space.labels if name in frame]
    frame = frame.assign(**{name: space.encode(name, frame[name].to_numpy(), where) for name in labelled})
    points = _numbers(frame, space.names, where)
    bad = (points <= 0).any() & space.log
    if bad.any():
        raise InputError(f"{where}: {listing(points.columns[bad])} is on a log scale, so must be positive.")
    return points
