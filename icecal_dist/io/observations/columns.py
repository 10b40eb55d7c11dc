"""Tables of observed values: which column holds what."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import Cells, is_time
from ...errors import InputError, choices, listing, note
from ..addresses import located, reaching
from ..maps.files import describe
from ..maps.formats import START_BYTES, is_netcdf, raster_driver
from ..maps.times import find_times
from ..tables.frames import ROW_NAMES
from ..tables.ids import is_id_name
from ..tables.numerals import MISSING, as_number
from ..tables.table import read_frame, spelt
from .observation import Observation

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".xlsx")
_VALUE_NAMES = ("value", "observed")
_ERROR_NAMES = ("error", "sd", "sigma", "uncertainty")


def is_table(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, pd.DataFrame | pd.Series)
    if Path(source).suffix.lower() not in _TABLE_SUFFIXES:
        return False
    with reaching(os.fspath(source), "Check the path."):  # maps may have such endings too
        filesystem, path = located(os.path.expanduser(source))
        start = filesystem.cat_file(path, 0, START_BYTES)
    return not (raster_driver(start) or is_netcdf(start))


@dataclass
class Rows:
    """An observation's table. Each column can be taken once."""

    frame: pd.DataFrame
    observation: Observation
    where: str

    @classmethod
    def of(cls, observation: Observation) -> "Rows":
        source: Any = observation.source
        where = describe(source)
        if isinstance(source, int | float | np.number):
            return cls(pd.DataFrame({"value": [source]}), observation, f"The number {source:g}")
        if isinstance(source, xr.DataArray):
            source = source.to_series() if source.ndim else pd.Series([source.item()])
        if isinstance(source, pd.Series):
            source = source.rename("value").to_frame()
        if isinstance(source, pd.DataFrame):
            source = source.reset_index(drop=not any(source.index.names))
        return cls(read_frame(source, observation._options()), observation, where)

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
        empty = np.array([str(cell).strip().lower() in MISSING for cell in column], bool)
        if (bad := ~np.isfinite(values) & ~empty).any():
            raise InputError(
                f"{self.where}: column '{column.name}' holds {listing(column[bad], 3)}, where a finite number is "
                "needed. Correct it, or leave it empty."
            )
        return values

    def errors(self) -> np.ndarray | None:
        """The observation's `error`, which may name a column, or else a column that is called so."""
        given = self.observation.error
        column = self.named(given) if isinstance(given, str) else self.take(_ERROR_NAMES)
        if given is not None and not isinstance(given, str):
            if np.size(given) not in (1, len(self.frame)):
                raise InputError(f"{self.where} has {len(self.frame)} values, and {np.size(given)} errors.")
            return np.broadcast_to(np.ravel(given), len(self.frame)).astype(float)
        if column is None:
            return None
        errors = self.numbers(column)
        if (errors < 0).any():
            raise InputError(f"{self.where}: column '{column.name}' is negative. Give standard deviations.")
        return errors

    def values(self, *usual_names: str | None) -> np.ndarray:
        """The column that `variable` names, one of a usual name, or the only one left. Take the others first."""
        if self.observation.variable:
            return self.numbers(self.named(self.observation.variable))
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

    def times(self) -> list[Any] | None:
        """Each row's time, from its column or else from the observation's `time`."""
        names = [name for name in self.frame if is_time(name, {})]
        column = self.take([self.observation.time_variable, *names, "date"])
        if column is not None:
            return list(column)
        time = self.observation.time
        if time is not None and np.size(time) not in (1, len(self.frame)):
            raise InputError(f"{self.where} has {len(self.frame)} values, and {np.size(time)} times.")
        return None if time is None else list(np.broadcast_to(np.array(time, object), len(self.frame)))

    def steps(self, cells: Cells) -> np.ndarray:
        """Each row's position (m,) along the runs' time."""
        times = self.times()
        if cells.time_dim is None:
            if len(set(times or ())) > 1:
                note(f"{self.where} has several times, and the runs have one, to which all are taken to belong.")
            return np.zeros(len(self.frame), int)
        axis = cells.blank()[cells.time_dim]
        if times is None:
            raise InputError(
                f"The runs have the times {listing(axis.values)}. Give {self.where} a `time`, or a column."
            )
        distinct = list(dict.fromkeys(times))
        steps = dict(zip(distinct, find_times(axis, distinct, f"The ensemble, unlike {self.where},"), strict=True))
        return np.array([steps[time] for time in times])
