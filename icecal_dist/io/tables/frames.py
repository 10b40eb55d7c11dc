"""Finding the header and the data among a table file's rows."""

import os
import re
from itertools import pairwise
from statistics import multimode

import pandas as pd

from ...data.inputs import column_name
from ...errors import InputError, listing, note
from ..limits import within_limit
from ..options import TableOptions
from .ids import is_id_name
from .numerals import MISSING, as_number, marks, with_points
from .sheets import TextRows, read_sheets

ROW_NAMES = ""  # the name of a first column that has none, as R and pandas write it
UNITS = "column_units"  # in a frame's `attrs`: what a row below the header gives, by column
_UNIT = re.compile(
    r"[\[(].*[\])]|-*|%|[kcm]?m[23]?|ft|feet|met(er|re)s|h|hours|days|[0-9]+[sdn]|[kM]?Pa|K|s|a|yr|years?|.*/.*|.*\^.*|.*[a-z]-[0-9].*|units?"
)
_NO_UNIT = re.compile(r"[-\[\]()]*|[0-9]+[sdn]")  # the USGS gives each column's width and type there


def read_text_frame(path: str, options: TableOptions) -> pd.DataFrame:
    """A file's table, with text in every cell and a decimal point in every number."""
    failures = []
    for sheet in read_sheets(os.path.expanduser(path), options):
        try:
            names, rows, units = _table(sheet, path)
            break
        except InputError as error:
            failures.append(error)
    else:
        raise failures[0]
    columns = [[row[index] if index < len(row) else "" for row in rows] for index in range(len(names))]
    # Semicolons come from countries where 1.234 may be a thousand and more.
    columns = with_points(columns, names, options.use("decimal"), None if sheet.separator == ";" else ".", path)
    kept = [index for index, name in enumerate(names) if name or any(columns[index])]
    labels = [names[index] or (ROW_NAMES if index == kept[0] else f"column_{index + 1}") for index in kept]
    frame = pd.DataFrame({index: columns[index] for index in kept}, dtype=object).set_axis(labels, axis=1)
    frame.attrs[UNITS] = units
    return frame


def _table(sheet: TextRows, path: str) -> tuple[list[str], list[list[str]], dict[str, str]]:
    """Its names, its rows, and the units in any row between them."""
    within_limit(
        "columns",
        max((len(row) for _, row in sheet.rows), default=0),
        path,
        "It needs a row for each run: is it transposed?",
    )
    at, first = _header(sheet, path)
    header = sheet.rows[at][1]
    names = _uncommented(header, sheet.separator)
    rows = [(line, row) for line, row in sheet.rows[at + 1 :] if row != header and not _is_comment(row)]
    with_values = [line for line, row in rows if _values(row)]
    data_lines = range(min(with_values[0], sheet.rows[first][0]), with_values[-1] + 1)
    units = {}
    if rows[0][0] not in data_lines and _is_units(rows[0][1]):
        below = zip(names, rows.pop(0)[1], strict=False)
        units = {column_name(name): cell.strip("[]()") for name, cell in below if not _NO_UNIT.fullmatch(cell)}
    if words := [line for line, _ in rows if line not in data_lines]:
        note(f"{path}: line {listing(words)} holds no numbers, and is skipped.")
    rows = [(line, row) for line, row in rows if line in data_lines]
    within_limit("rows", len(rows), path, "Use fewer.")
    rows = rows[_is_second_header(rows, path) :]
    if _has_row_names([row for _, row in rows], names, sheet):
        names = [ROW_NAMES, *names]
    start = next((index for index, name in enumerate(names) if name), 0)
    for line, row in rows:
        extra = row[len(names) :]
        if any(map(marks, extra)) or (sheet.separator == " " and len(row) != len(names)):
            raise InputError(
                f"{path}, line {line} has {len(row)} fields, but the header has {len(names)}: {listing(names)}. "
                "Name every column, and quote names with spaces and numbers with commas."
            )
        for name, cell in zip(names[start:], row[start:], strict=False):
            if not name and marks(cell):
                raise InputError(f"{path}, line {line}: '{cell}' is in a column with no name. Name it.")
    return names, [row for _, row in rows], units


def _is_second_header(rows: list[tuple[int, list[str]]], path: str) -> bool:
    """Whether the first row holds the positions, all 0, that pandas writes below names with two levels."""
    (line, first), *others = rows
    if len(first) < 3 or set(first[1:]) != {"0"} or first[0] not in ("", "0") or len(others) < 2:
        return False
    columns = zip(*([abs(as_number(cell)) for cell in row[1:]] for _, row in others), strict=False)
    if first[0] and any(3 * min(column) > max(column) for column in columns):  # zero is far from its values
        raise InputError(
            f"{path}, line {line} holds only zeros, as a second header row does. Remove it, or if it is a run, write "
            "one of its zeros as 0.0."
        )
    return not first[0]


def _has_row_names(rows: list[list[str]], names: list[str], sheet: TextRows) -> bool:
    """R leaves the row names out of the header. Bare decimal commas, or a last column with no name, look alike."""
    longer = sum(len(row) == len(names) + 1 for row in rows)
    firsts = [row[0] for row in rows]
    if 2 * longer <= len(rows) or len(set(firsts)) < len(rows):
        return False
    if sheet.quoted or sheet.separator != " ":
        return sheet.quoted
    if not any(map(is_id_name, names)):
        return True
    counting = firsts == [str(number + 1) for number in range(len(rows))]
    return counting and all(row[1].isdigit() or not marks(row[1]) for row in rows)


def _header(sheet: TextRows, path: str) -> tuple[int, int]:
    """The positions of the header, and of the first full row of data."""
    rows = [row for _, row in sheet.rows[:1000]]
    counts = [0 if _is_comment(row) else _values(row) for row in rows]
    if not any(counts):
        raise InputError(f"{path} has no rows of numbers. It needs a header, and then a row for each run.")
    usual = max(multimode(filter(None, counts)))
    wordy = [at for at, row in enumerate(rows) if not any(map(marks, row))]
    if 0 not in wordy and len(rows) > 1 and not marks(rows[0][0]) and _counts_on(rows[0][1:]):
        return 0, 1
    for first in (at for at, count in enumerate(counts) if count >= usual):
        width = _filled(rows[first])
        names = {at: _uncommented(rows[at], sheet.separator) for at in wordy if at < first}
        if fitting := [at for at in names if _filled(names[at]) >= max(1, usual - 1, min(width - 1, 2))]:
            return max(fitting, key=lambda at: (*_likeness(names[at], width), at)), first
    raise InputError(f"{path} has no header above its numbers. Add a row that names each column.")


def _counts_on(cells: list[str]) -> bool:
    """Whether these are the rising ids that head a column for each run."""
    return len(cells) > 2 and all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _likeness(names: list[str], width: int) -> tuple[bool, ...]:
    """How much a row looks like the header, and not like a title above it or the units below it."""
    return abs(_filled(names) - width) <= 1, any(map(is_id_name, names)), not _is_units(names)


def _is_units(row: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in row if cell) > _filled(row)


def _values(row: list[str]) -> int:
    return sum(bool(marks(cell)) or (cell.lower() in MISSING and cell.strip("-") != "") for cell in row)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "%", "//", "!")) and not re.fullmatch(r"#[0-9]+|#N/A", row[0])


def _uncommented(row: list[str], separator: str) -> list[str]:
    """A header without the sign that Dakota and NumPy put before it."""
    first = row[0].lstrip("#% ")
    return row[1:] if separator == " " and not first and row[0] else [first, *row[1:]]
