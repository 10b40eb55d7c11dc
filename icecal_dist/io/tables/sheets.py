"""A table file as rows of text cells, whatever its format and encoding."""

import csv
import io
import re
import warnings
import zipfile
from itertools import islice
from typing import NamedTuple

from charset_normalizer import from_bytes

from ...errors import InputError, choices, listing, note
from ..addresses import located, reaching
from ..limits import LIMITS, OverLimit, within_limit
from ..options import TableOptions
from .numerals import marks

# The first that fits is taken. A table has too few letters to tell more encodings apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_SEPARATORS = (";", "\t", "|", ",", " ")  # where two fit equally well, the first is taken
_SAVE_AS = "Save it as CSV or xlsx."
_MOST_ROWS = LIMITS["rows"] + 1000  # with room for titles and remarks


class TextRows(NamedTuple):
    rows: list[tuple[int, list[str]]]  # each row that is not empty, with its line number
    separator: str  # " " for any whitespace, and "" in a workbook
    quoted: bool = False  # whether the last row starts with a quote, as R's row names do


def read_sheets(path: str, options: TableOptions) -> list[TextRows]:
    """The readings of a file that fit it equally well, the likeliest first."""
    with reaching(path, "Give the path of the table."):
        filesystem, name = located(path)
        within_limit("bytes of table", filesystem.size(name) or 0, path, "Is it the right file?")
        raw = filesystem.cat_file(name)
    if raw.startswith(b"PK\x03\x04"):
        page = _workbook(raw, options.use("sheet"), path)
        _check_rows(len(page.rows), path)
        return [page]
    _check_rows(sum(1 for _ in islice(re.finditer(rb"[0-9][^\r\n]*", raw), _MOST_ROWS)), path)
    text = _decoded(raw, options.use("encoding"), path).translate(_INVISIBLE)
    if "\0" in text:
        raise InputError(f"{path} is neither text nor an xlsx workbook. {_SAVE_AS}")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    sample = "\n".join(text.split("\n", 300)[:300])[:200_000]
    fits = {separator: _digits_read(sample, separator) for separator in _SEPARATORS}
    best = [separator for separator, fit in fits.items() if fit == max(fits.values())]
    try:
        return [_split(text, separator) for separator in best if separator in text or separator == best[-1]]
    except csv.Error as error:
        raise InputError(f"{path}: cannot be read as a table ({error}). Is a quote left open?") from None


def _check_rows(count: int, path: str) -> None:
    """Rows are counted no further than this, since parsing a million takes a gigabyte."""
    if count >= _MOST_ROWS:
        raise OverLimit(f"{path} has over {_MOST_ROWS:,} rows, and the limit is {LIMITS['rows']:,} rows. Use fewer.")


def _decoded(raw: bytes, encoding: str | None, path: str) -> str:
    if encoding:
        try:
            return raw.decode(encoding)
        except (LookupError, ValueError) as error:
            raise InputError(f"{path}: cannot be read as {encoding} ({error}). Check `encoding`.") from None
    fitting = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=0.5, preemptive_behaviour=False)
    if not fitting:
        raise InputError(f"{path} is neither text nor an xlsx workbook. {_SAVE_AS} Or set `encoding`.")
    text = min(fitting, key=lambda match: _ENCODINGS.index(match.encoding))
    if not text.encoding.startswith("utf"):
        note(f"{path} is not UTF-8, and is read as {text.encoding}. If its names look wrong, set `encoding`.")
    return str(text)


def _split(text: str, separator: str) -> TextRows:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", re.sub(r"[ \t\xa0]+", " ", text))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, cells) for row in reader if (cells := _tidied(row))]
    return TextRows(rows, separator, text.rstrip().rpartition("\n")[2].startswith('"'))


def _tidied(row: list[str]) -> list[str]:
    # Spreadsheets write ="007" or '007 to keep an id as text, and '=a to keep it from being a formula.
    cells = [re.sub(r"""^="(.*)"$|^'([^']*)'?$|^'([-=+@].*)""", r"\1\2\3", cell.strip()) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _digits_read(sample: str, separator: str) -> int:
    """How many digits fall in numbers. A wrong separator leaves some stuck in text."""
    try:
        rows = _split(sample, separator).rows
    except csv.Error:
        return -1
    rows = rows[len(rows) // 2 :]  # below any title
    return sum(sum(map(str.isdigit, cell)) for _, row in rows if len(row) > 1 for cell in row if marks(cell))


def _workbook(raw: bytes, sheet: str | None, path: str) -> TextRows:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        within_limit("bytes of table", unpacked, f"{path}, unpacked,", "Save the table's sheet alone.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = {}
            for page in book.worksheets:
                page.reset_dimensions()  # the stated size is often wrong
                rows = ([_cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True))
                filled = ((line, cells) for line, row in enumerate(rows, 1) if (cells := _tidied(row)))
                pages[page.title] = list(islice(filled, _MOST_ROWS))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, XML or openpyxl, each in many ways
        raise InputError(f"{path}: cannot be read as an xlsx workbook ({error}). {_SAVE_AS}") from None
    if sheet is not None:
        name = next((name for name in pages if name.strip().lower() == sheet.strip().lower()), None)
        if name is None:
            raise InputError(f"{path} has no sheet '{sheet}'. {choices(sheet, pages)}")
        return TextRows(pages[name], "")
    tables = [name for name, rows in pages.items() if sum(len(r) > 1 and any(map(marks, r)) for _, r in rows) > 2]
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {listing(tables)}. Name one with `sheet`.")
    return TextRows(pages[tables[0]] if tables else next(iter(pages.values()), []), "")


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # A fourth decimal keeps 1.234 from passing for grouped thousands.
        return re.sub(r"(\.[0-9]{3})$", r"\g<1>0", repr(cell))
    return "" if cell is None else str(cell)
