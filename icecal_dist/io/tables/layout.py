"""The user's table as they laid it out, so that new rows can be written like the old."""

import io
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...data.inputs import column_name
from ...errors import InputError
from .ids import id_key
from .table import spelt

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def new_ids(taken: Sequence[str], count: int) -> list[str]:
    """Ids that go on from the highest number, with its prefix and padding."""
    numbered = [match for item in taken if (match := re.fullmatch(r"(.*?)([0-9]+)", item, re.DOTALL))]
    prefix, digits = max(numbered, key=lambda match: int(match[2])).groups() if numbered else ("run_", "0")
    ids = [f"{prefix}{int(digits) + step:0{len(digits)}d}" for step in range(1, count + 1)]
    assert not set(map(id_key, ids)) & set(map(id_key, taken))
    return ids


def laid_out(design: pd.DataFrame, outputs: Sequence[str], layout: Mapping[str, Any]) -> pd.DataFrame:
    """Runs' parameters, indexed by id, under the user's own headers. Other columns are empty unless constant."""
    ids = list(design.index)
    plain = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", item) for item in ids)
    id_header = layout.get("id") or "run"
    headers = layout.get("headers", [])
    constants = layout.get("constants", {})
    values: dict[str, Any] = {name: design[name].to_numpy() for name in design} | dict.fromkeys(outputs, float("nan"))
    columns: dict[str, Any] = {} if id_header in headers else {id_header: None}
    for header in headers:
        name = spelt(header, values)
        if name in values and header != id_header:
            columns[header] = values.pop(name)
        else:  # even an empty one keeps its place, so that the rows can be pasted under the old
            columns[header] = constants.get(column_name(header), float("nan"))
    columns[id_header] = [int(item) for item in ids] if plain else ids
    return pd.DataFrame(columns | values)


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool) -> None:
    """As CSV or xlsx, by the path's ending. No text becomes a formula in a spreadsheet."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{path}: a table is written as CSV or xlsx. End its name with .csv or .xlsx.")
    content = _csv(table) if path.suffix.lower() == ".csv" else _workbook(table)
    try:
        if path.exists() and not overwrite and not _holds(path, content):
            raise InputError(f"{path} already exists. Choose another path, or pass overwrite=True (--overwrite).")
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write the table ({error.strerror}). Choose another path.") from None


def _holds(path: Path, content: bytes) -> bool:
    """Whether the file is this very table. A workbook also records when it was written."""
    if not zipfile.is_zipfile(path) or not zipfile.is_zipfile(io.BytesIO(content)):
        return path.read_bytes() == content
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(io.BytesIO(content)) as new:
        sums = [
            {part.filename: part.CRC for part in book.filelist if "docProps" not in part.filename}
            for book in (old, new)
        ]
    return sums[0] == sums[1]


def _csv(table: pd.DataFrame) -> bytes:
    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell

    cells = table.astype(object).map(guarded).rename(columns=guarded)
    text = cells.to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to read UTF-8


def _workbook(table: pd.DataFrame) -> bytes:
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        table.to_excel(writer, sheet_name="runs", index=False)
        for row in writer.sheets["runs"].iter_rows():
            for cell in row:
                if cell.data_type == "f":
                    cell.data_type = "s"
    return content.getvalue()
