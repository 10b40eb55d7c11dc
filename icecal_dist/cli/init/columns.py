"""Settings proposed from the table: which columns are what, and the parameters' scales and bounds."""

import re
from collections.abc import Sequence

import pandas as pd

from ...errors import InputError, listing
from ...io.options import IngestSettings
from ...io.tables.designs import doubtful_parameters, is_log, likely_outputs, looks_logarithmic, round_bounds
from ...io.tables.numerals import MISSING, as_number
from ...io.tables.outcomes import outcome_column
from ...io.tables.table import read_by_rows, read_table, spelt
from .draft import BOUNDS, ENSEMBLE, SCALE, Draft
from .known import looks_given, propose_known

_MOST_LABELS = 20
_RUNS_PER_LABEL = 3
_REMARK = re.compile(r"note|remark|comment|status|host|node|machine|user|author|date|interface|result|outcome")


def propose_columns(draft: Draft, outputs: Sequence[str] | None, observed: Sequence[str] = ()) -> None:
    """Set the table's outputs and labels, and each parameter's scale and bounds. `observed` names known outputs."""
    given = draft.values[ENSEMBLE]
    frame = read_by_rows(given["table"], IngestSettings(outputs=list(outputs or ())))
    _propose_labels(draft, frame)
    named = [*(outputs or ()), *(name for name in observed if spelt(name, frame.columns) in frame)]
    reading = {key: given[key] for key in ("id_column", "first_id", "categorical", "known") if key in given}
    table = read_table(given["table"], IngestSettings(outputs=named, **reading), gaps=True)
    columns = table.parameters.drop(columns=list(table.labels))
    doubts = doubtful_parameters(columns.loc[:, columns.nunique() > 1])
    columns = columns.drop(columns=list(doubts))
    logs = [name for name in frame if is_log(name) and name not in (*table.outputs, table.layout["status"])]
    doubts |= dict.fromkeys(logs, "records how the runs went")
    guessed = likely_outputs(columns)
    if outputs is not None:
        doubts |= dict.fromkeys(guessed, "looks like a result, and --outputs does not name it")
        columns, guessed = columns.drop(columns=guessed), []
    if guessed:
        why = "these columns look like results of the runs, and are forecast. The others are inputs."
        draft.guess(ENSEMBLE, "outputs", [*guessed, *table.outputs], why)
    else:
        draft.put(
            ENSEMBLE, "outputs", list(table.outputs), "Columns that are results of the runs. The rest are inputs."
        )
    design = columns.drop(columns=guessed)
    varying = list(design.columns[design.nunique() > 1])
    if doubts:
        why = " ".join(f"'{name}' is left out: it {reason}." for name, reason in doubts.items())
        draft.guess(ENSEMBLE, "parameters", varying, why)
    for name in design.columns[design.isna().any()]:
        raise InputError(
            f"{table.where}: the runs {listing(design.index[design[name].isna()])} lack the parameter '{name}'. "
            "Fill it in, `skip` them, or if it is a result, list it in `outputs`."
        )
    forcings = [name for name in varying if looks_given(name)]
    if forcings == varying and "categorical" not in given:  # something must be left to calibrate
        forcings = []
    for name in varying:
        if looks_logarithmic(design[name].to_numpy()):
            why = "its values are spread more evenly on a log scale. Its default prior is then log-uniform."
            draft.guess(SCALE, name, "log", why)
        if name not in forcings:
            _propose_bounds(draft, name, design[name])
    propose_known(draft, {name: table.labels[name] for name in table.known}, forcings)


def _propose_labels(draft: Draft, frame: pd.DataFrame) -> None:
    """Columns of a few words that many runs share."""
    labelled = [name for name in frame if name and _holds_labels(frame[name]) and not _REMARK.search(name.lower())]
    labelled = [name for name in labelled if not is_log(name) and outcome_column(frame[[name]]) is None]
    known = [name for name in labelled if looks_given(name)]
    if categorical := [name for name in labelled if name not in known]:
        why = (
            "these columns hold a few different words, so calibration chooses among them. "
            "If you know which one applies, as with a scenario, move the column to `known`."
        )
        draft.guess(ENSEMBLE, "categorical", categorical, why)
    if known:
        draft.put(ENSEMBLE, "known", known)


def _holds_labels(column: pd.Series) -> bool:
    labels = set(column)
    if not 1 < len(labels) <= min(_MOST_LABELS, len(column) / _RUNS_PER_LABEL):
        return False
    return all(pd.isna(as_number(label)) and label.lower() not in MISSING - {"none"} for label in labels)


def _propose_bounds(draft: Draft, name: str, column: pd.Series) -> None:
    values = column.to_numpy()
    bounds = round_bounds(values, log=name in draft.values[SCALE])
    own = (values.min(), values.max())
    if bounds == own:
        draft.put(BOUNDS, name, bounds)
    else:
        draft.guess(BOUNDS, name, bounds, f"rounded outwards from the runs' range, {own[0]:.5g} to {own[1]:.5g}.")
