"""Numbers as people type them: decimal commas, grouped thousands and Fortran's exponents."""

import re
from collections.abc import Sequence

from ...errors import InputError, note

MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "-", "--"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_TIDY |= {0xFEE0 + code: chr(code) for code in b"+,-.0123456789"}  # full-width forms


def _form(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}][0-9]+|\.)?|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


def marks(cell: str) -> str:
    """The decimal marks under which a cell is a number: ".", ",", both or neither."""
    cell = cell.translate(_TIDY)
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(cell))


def as_number(cell: object) -> float:
    """A cell that has a decimal point, if any, as a float. Anything else is NaN."""
    try:
        return float(_pointed(cell.strip(), ".") if isinstance(cell, str) else cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return float("nan")


def _pointed(cell: str, mark: str) -> str:
    cell = cell.translate(_TIDY)
    if not _FORMS[mark].fullmatch(cell):
        raise ValueError(cell)
    return re.sub(f"[{',' if mark == '.' else '.'} ']", "", cell).replace(",", ".").lower().replace("d", "e")


def with_points(
    columns: Sequence[Sequence[str]], names: Sequence[str], decimal: str | None, usual: str | None, where: str
) -> list[list[str]]:
    """Columns of text, with decimal commas made points. `usual` is the mark to take where nothing tells.

    A cell such as 1,234 follows the rest of its column, or else the rest of the table.
    """
    possible = [[marks(cell) if "," in cell or "." in cell else "" for cell in column] for column in columns]
    evidence = [{found for found in column if len(found) == 1} for column in possible]
    overall = set().union(*evidence)
    result = []
    for name, column, options, own in zip(names, columns, possible, evidence, strict=True):
        cells = list(column)
        known = {decimal} if decimal else own or overall
        for row, (cell, mark) in enumerate(zip(column, options, strict=True)):
            if len(mark) == 2:
                if len(known) == 1:
                    (mark,) = known
                elif usual and "." in cell and not known:
                    mark = usual
                else:
                    raise InputError(
                        f"{where}: '{cell}' in column '{name}' could have a decimal mark or grouped thousands. "
                        'Set decimal="." or decimal=",".'
                    )
                if mark not in cell and not decimal and not own and cell is column[0]:
                    note(
                        f"{where}: '{cell}' in column '{name}' is read as {_pointed(cell, mark)}. If that is wrong, "
                        'set decimal="." or decimal=",".'
                    )
            if mark == "," or (mark and "," in cell):
                cells[row] = _pointed(cell, mark)
        result.append(cells)
    return result
