"""Observed values in rows, as points, series, totals and outputs are: which column holds what, and at what time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import is_time
from ...errors import InputError, choices, listing, note
from ..geometry.layout import Geometry
from ..maps.presence import Cleaner, ValueScale
from ..maps.times import find_times, labels
from ..options import ObservationOptions
from ..tables.frames import ROW_NAMES
from ..tables.ids import is_id_name
from ..tables.numerals import as_number
from ..tables.table import missing_cells, spelt
from .values import CleanValues, clean_values

_VALUE_NAMES = ("value", "observed")
_ERROR_NAMES = ("error", "sd", "sigma", "uncertainty")


@dataclass
class Rows:
    """An observation's table. Each column can be taken once: its places first, then its times, then its values."""

    frame: pd.DataFrame
    options: ObservationOptions
    where: str
    units: str | None = None  # of its values, as the source states them
    points: Geometry | None = None  # where the source places its rows itself

    def take(self, names: Sequence[str | None]) -> pd.Series | None:
        """The first of these columns that it has, whatever their letter case, and units in brackets after them."""
        bare = {re.sub(r"\s*[\[(].*[\])]$", "", name): name for name in self.frame}
        for name in filter(None, names):
            for column in (spelt(name, self.frame.columns), bare.get(spelt(name, bare))):
                if column in self.frame:
                    return self.frame.pop(column)
        return None

    def named(self, name: str) -> pd.Series:
        columns = list(self.frame)
        if (column := self.take([name])) is None:
            raise InputError(f"{self.where} has no column '{name}'. {choices(name, columns)}")
        return column

    def numbers(self, column: pd.Series) -> np.ndarray:
        """(m,), with NaN for an empty cell."""
        values = np.array([as_number(cell) for cell in column], float)
        if (bad := ~np.isfinite(values) & ~missing_cells(column)).any():
            raise InputError(
                f"{self.where}: column '{column.name}' holds {listing(column[bad], 3)}, where a finite number is "
                "needed. Correct it, or leave it empty."
            )
        return values

    def steps(self, axis: xr.DataArray | None) -> np.ndarray:
        """Each row's position (m,) along the runs' times, if they have any. It is -1 where `time` leaves a row out."""
        name = self.options.use("time_variable")
        usual = [name for name in self.frame if is_time(name, {})]
        column = self.named(name) if name else self.take([*usual, "date"])
        wanted = np.ones(len(self.frame), bool)
        times = None if column is None else list(column)
        if column is not None and self.options.time is not None:
            wanted = _at_times(column, self.options.use("time"), self.where)
        elif axis is not None and self.options.time is not None:
            times = list(self._for_each_row(np.array(self.options.use("time"), object), "times"))
        distinct = list(dict.fromkeys(time for time, kept in zip(times or (), wanted, strict=False) if kept))
        if axis is None:
            if len(distinct) > 1:
                note(f"{self.where} has several times, and the runs have one, to which all are taken to belong.")
            return np.where(wanted, 0, -1)
        if times is None:
            raise InputError(
                f"The runs have the times {listing(labels(axis))}. Give {self.where} a `time`, or a column."
            )
        steps = dict(zip(distinct, find_times(axis, distinct, f"The ensemble, unlike {self.where},"), strict=True))
        return np.where(wanted, [steps.get(time, -1) for time in times], -1)

    def measured(self, *usual_names: str | None) -> tuple[np.ndarray, np.ndarray | None]:
        """The values (m,) and their errors as they are written."""
        given = self.options.use("error")
        column = self.named(given) if isinstance(given, str) else self.take(_ERROR_NAMES)
        errors = None
        if given is not None and not isinstance(given, str):
            errors = self._for_each_row(given, "errors").astype(float)
        elif column is not None:
            errors = self.numbers(column)
        return self._values(*usual_names), errors

    def cleaned(self, raw: np.ndarray, errors: np.ndarray | None, kept: np.ndarray, scale: ValueScale) -> CleanValues:
        """The rows that are `kept` (m,) of what `measured` gave."""

        def read(clean: Cleaner) -> tuple[np.ndarray, np.ndarray | None]:
            return clean(raw[kept]), None if errors is None else clean.errors(errors[kept], self.where)

        return clean_values(read, self.options.units or self.units, scale, self.options, self.where)

    def _values(self, *usual_names: str | None) -> np.ndarray:
        """The column that `variable` names, one of a usual name, or the only one left."""
        if name := self.options.use("variable"):
            return self.numbers(self.named(name))
        column = self.take([*usual_names, *_VALUE_NAMES])
        if column is None:
            left = [name for name in self.frame if name != ROW_NAMES and not is_id_name(name)]
            left = [name for name in left if np.isfinite([as_number(cell) for cell in self.frame[name]]).any()]
            if len(left) != 1:
                raise InputError(
                    f"{self.where} has the columns {listing(left)} for its values. Name one with `variable`."
                )
            column = self.frame.pop(left[0])
        return self.numbers(column)

    def _for_each_row(self, given: Any, what: str) -> np.ndarray:
        if np.size(given) not in (1, len(self.frame)):
            raise InputError(f"{self.where} has {len(self.frame)} values, and {np.size(given)} {what}.")
        return np.broadcast_to(np.ravel(given), len(self.frame))


def _at_times(column: pd.Series, time: Any, where: str) -> np.ndarray:
    """Which rows (m,) are of the chosen time or times."""
    own = np.array([as_number(cell) for cell in column])
    if np.isnan(own).any():
        own = pd.to_datetime(column, errors="coerce", format="ISO8601", utc=True).dt.tz_localize(None).to_numpy()
    axis = np.unique(own)
    return np.isin(own, axis[find_times(xr.DataArray(axis), time, where)])
