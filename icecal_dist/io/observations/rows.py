"""Observed values in rows, as points, series, totals and outputs are: which column holds what, and in what unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.inputs import label_text
from ...data.units import compare_units, split_units
from ...errors import InputError, choices, listing
from ..geometry.layout import Geometry
from ..maps.presence import Cleaner, ValueScale
from ..options import ObservationOptions
from ..tables.designs import name_words
from ..tables.frames import UNITS
from ..tables.ids import is_id_name
from ..tables.numerals import as_number
from ..tables.table import missing_cells, spelt
from .bounds import settled
from .values import CleanValues, clean_values, error_factor

AMOUNTS = [0, 2, 3]  # the rows of `Written` that are no errors
_VALUE_NAMES = ("value", "observed")
_ERROR_WORDS = re.compile(r"err(or)?s?|sd|se|std?(dev|err)|std|1?sigma|\u03c3|unc(ert(ainty)?)?|rmse")
_DOUBTFUL_WORDS = re.compile(r"variance|accuracy|precision|ci(9\d)?")  # of an error, but no standard deviation
_ONE_DEVIATION = re.compile(r"(?i)±?1? ?-?(sigma|\u03c3|sd|std)")
_COUNTERS = re.compile(r"(?i)(object|[fgo]|.*[_ ])?id|index|n[or]\.?|#")


class Written(NamedTuple):
    """A table's values, errors, lower bounds and upper bounds, as they are written."""

    numbers: np.ndarray  # (4, m), with NaN for an empty cell
    units: np.ndarray  # (4, m) what is declared, or ""
    has_errors: bool


@dataclass
class Rows:
    """An observation's table. Each column can be taken once: its places first, then its times, then its values."""

    frame: pd.DataFrame
    options: ObservationOptions
    where: str
    units: str | None = None  # of its values, as the source states them
    points: Geometry | None = None  # where the source places its rows itself
    labels: Mapping[Any, xr.DataArray] = field(default_factory=dict)  # the coordinates of an array
    whole: pd.DataFrame = field(init=False)  # with the columns that have been taken

    def __post_init__(self) -> None:
        self.whole = self.frame.copy()

    def take(self, names: Sequence[str | None]) -> pd.Series | None:
        """The first of these columns that it has, whatever their letter case, and any units after them."""
        bare = {split_units(name)[0]: name for name in self.frame}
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

    def units_of(self, column: Any) -> str | None:
        """Those in a column's header, in the row below it, or in an array's attributes."""
        if not isinstance(column, pd.Series):
            return getattr(column, "attrs", {}).get("units")
        units = split_units(str(column.name))[1] or self.whole.attrs.get(UNITS, {}).get(column.name)
        return None if _ONE_DEVIATION.fullmatch(units or "") else units

    def numbers(self, column: pd.Series, infinite: bool = False) -> np.ndarray:
        """(m,), with NaN for an empty cell."""
        values = np.array([as_number(cell) for cell in column], float)
        is_open = column.astype(str).str.fullmatch(r"(?i)[-+]?inf(inity)?").to_numpy() & infinite
        values[is_open] = np.nan
        if (bad := ~np.isfinite(values) & ~missing_cells(column) & ~is_open).any():
            raise InputError(
                f"{self.where}: column '{column.name}' holds {listing(column[bad], 3)}, where a finite number is "
                "needed. Correct it, or leave it empty."
            )
        return values

    def measured(self, *usual_names: str | None) -> Written:
        """Its values, with their errors and bounds. Where it has bounds, it needs no values."""
        options = self.options
        sides = [options.use("lower"), options.use("upper")]
        ends = [self.named(side) if isinstance(side, str) else side for side in sides]
        given = options.use("error")
        errors = self.named(given) if isinstance(given, str) else given
        values = self.named(options.use("variable")) if options.variable else self.take([*usual_names, *_VALUE_NAMES])
        likely = {name: self.frame.pop(name) for name in list(self.frame) if _words_beside_error(name) is not None}
        if values is None and not options.has_bounds:
            values = self._only_numbers()
        if errors is None and likely:
            errors = self._column_of_errors(likely, [*usual_names, getattr(values, "name", None)])
        columns = [values, errors, *ends]
        numbers = np.array([self._each(column, infinite=index > 1) for index, column in enumerate(columns)])
        if options.has_bounds and options.fill is None and not np.isnan(numbers[0]).any():
            raise InputError(
                f"{self.where} has a value in every row, so `lower` and `upper` have no use: they are for rows without "
                "one. Give either values or bounds."
            )
        units = np.full(numbers.shape, self.units or "", object)
        if (by_row := self.take(["units", "unit"])) is not None:
            units[:] = np.where(missing_cells(by_row), "", by_row.astype(str))
        # A column that is headed just as the runs' own is, unit and all, needs no converting.
        same = split_units(values.name)[1] if values is not None and values.name in usual_names else None
        for row, column in zip(units, columns, strict=True):
            if self.units_of(column) not in (None, same):
                row[:] = self.units_of(column)
        return Written(numbers, units, errors is not None)

    def cleaned(self, written: Written, kept: np.ndarray, scale: ValueScale) -> CleanValues:
        """The rows that are `kept` (m,) of what `measured` gave."""
        declared = written.units[:, kept]
        usual = next(filter(None, declared[AMOUNTS].flat), None)  # the values' unit, which `units` replaces
        units = self.options.units or usual

        def read(clean: Cleaner) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
            numbers = written.numbers[:, kept]
            gaps = clean.is_gap(numbers)
            for other in sorted(set(declared.flat) - {"", usual}):
                own = (declared == other) & ~gaps
                if own[AMOUNTS].any():
                    compare_units(other, scale.units or units, self.where)
                factor = error_factor(other, scale.units or units, numbers[0] * clean.factor, self.where)
                numbers = np.where(own, numbers * factor / clean.factor, numbers)
            values = clean(numbers[0])
            values[gaps[0] & ~gaps[2:].all(axis=0)] = np.nan  # it has a bound, whatever `nan` means
            errors = clean.errors(numbers[1], self.where) if written.has_errors else None
            bounds = np.where(gaps[2:], np.nan, numbers[2:] * clean.factor)
            return values, errors, bounds if self.options.has_bounds else None

        cleaned = clean_values(read, units, scale, self.options, self.where)
        return settled(cleaned, self.where, (scale.threshold or 0) if scale.has_absence else None)

    def _only_numbers(self) -> pd.Series:
        left = [name for name in self.frame if name and not (is_id_name(name) or _COUNTERS.fullmatch(name))]
        left = [name for name in left if np.isfinite([as_number(cell) for cell in self.frame[name]]).any()]
        if len(left) != 1:
            raise InputError(
                f"{self.where} has the columns {listing(left)} for its values. Name one with `variable`, or name "
                "columns of bounds with `lower` and `upper`."
            )
        return self.frame.pop(left[0])

    def _column_of_errors(self, likely: dict[str, pd.Series], of: list[Any]) -> pd.Series:
        """The one that is called an error and nothing else, or an error of the values."""
        own = {word for name in [*of, *_VALUE_NAMES, "standard", "obs"] for word in _words(str(name))}
        sure = [name for name in likely if own.issuperset(_words_beside_error(name) or ())]
        if len(sure) != 1:
            raise InputError(
                f"{self.where}: {listing(likely)} may hold the errors of its values. Name the column of their "
                "standard deviations with `error`, or give a number."
            )
        return likely[sure[0]]

    def _each(self, given: Any, infinite: bool = False) -> np.ndarray:
        """(m,) from a column, an array of errors, a number or None."""
        if isinstance(given, pd.Series):
            return self.numbers(given, infinite)
        if isinstance(given, xr.DataArray) and given.ndim:
            return self._by_label(given)
        return np.full(len(self.frame), np.nan if given is None else float(given))

    def _by_label(self, errors: xr.DataArray) -> np.ndarray:
        """Each row's error (m,), by the coordinates that the errors share with the table."""
        columns = {str(name): spelt(str(name), self.whole) for name in errors.coords if errors[name].ndim}
        shared = {name: column for name, column in columns.items() if column in self.whole}
        if not shared and all(index.equals(pd.RangeIndex(len(index))) for index in errors.indexes.values()):
            return self.for_each_row(errors.values, "errors").astype(float)
        given = zip(*(map(label_text, errors[name].broadcast_like(errors).to_series()) for name in shared), strict=True)
        by_label = dict(zip(given, errors.values.ravel(), strict=False))
        rows = self.whole.loc[self.frame.index, list(shared.values())].to_numpy(object)
        wanted = [tuple(map(label_text, row)) for row in rows]
        if len(by_label) < errors.size or not set(wanted) <= set(by_label):
            raise InputError(
                f"The errors of {self.where} are labelled by {listing(columns)}, and those labels do not give each "
                "of its values one error. Give both the same labels."
            )
        return np.array([by_label[label] for label in wanted], float)

    def for_each_row(self, given: Any, what: str) -> np.ndarray:
        if np.size(given) not in (1, len(self.frame)):
            raise InputError(
                f"{self.where} has {len(self.frame)} values, and {np.size(given)} {what}. Give one for each value, or "
                "one for all."
            )
        return np.broadcast_to(np.ravel(given), len(self.frame))


def _words(name: str) -> list[str]:
    return name_words(split_units(name)[0])


def _words_beside_error(name: str) -> list[str] | None:
    """Those of a column's name but for any such as "std". None if it has no word for an error."""
    words = _words(name)
    others = [word for word in words if not _ERROR_WORDS.fullmatch(word) and word not in ("dev", "deviation")]
    return others if others != words or any(map(_DOUBTFUL_WORDS.fullmatch, words)) else None
