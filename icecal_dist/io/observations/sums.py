"""Observed numbers, series, and totals by basin and time."""

from collections.abc import Sequence

import numpy as np

from ...data.areas import cell_areas, total_units
from ...data.cells import Cells
from ...data.datum import Datum, Numbers, Totals
from ...data.inputs import label_text
from ...data.series import time_series
from ...data.units import compare_units, unit_factor
from ...errors import InputError, choices, listing, note
from ...settings import Total
from ..maps.times import labels
from ..tables.numerals import as_number
from ..tables.table import spelt
from .basins import read_basins
from .columns import Rows
from .observation import Observation


def read_numbers(observation: Observation, of: str | None, outputs: Sequence[str]) -> list[Datum]:
    """Of one output, of a series of them, or, with no `of`, of those that a column `output` names."""
    rows = Rows.of(observation)
    if of is None:
        names = [spelt(name, outputs) for name in rows.named("output")]
    else:
        names = [of] * len(rows.frame) if of in outputs else _at_times(rows, of, outputs)
    unknown = [name for name in names if name not in outputs]
    if len(unknown) == len(names):
        raise InputError(f"{rows.where}: '{unknown[0]}' is no output of the study. {choices(unknown[0], outputs)}")
    if unknown:
        note(f"{rows.where}: {listing(unknown, 20)} is no output of the study, and is not used.")
        rows.frame = rows.frame[~np.isin(names, unknown)]
        names = [name for name in names if name in outputs]
    if len(set(names)) < len(names):
        raise InputError(f"{rows.where} has {len(names)} values for {listing(dict.fromkeys(names))}. Give one each.")
    values, errors = _with_errors(rows, of)
    seen = np.flatnonzero(~np.isnan(values))
    groups = [seen] if of else seen[:, None]
    data: list[Datum] = []
    for group in groups:
        quantities = tuple(names[row] for row in group)
        subject = of or quantities[0]
        label = (observation.name or of) if of else subject
        data.append(
            Numbers(values[group], errors[group], rows.where, label, of=subject, kind="number", quantities=quantities)
        )
    return data


def _at_times(rows: Rows, stem: str, outputs: Sequence[str]) -> list[str]:
    by_time = {time: name for name, time in time_series(stem, outputs).items()}
    times = rows.times()
    if times is None or any(as_number(time) not in by_time for time in times):
        raise InputError(
            f"'{stem}' is a series, with the times {listing((f'{time:g}' for time in by_time), 20)}. "
            f"Give {rows.where} one of them as its `time`, or a column of them."
        )
    return [by_time[as_number(time)] for time in times]


def _with_errors(rows: Rows, of: str | None) -> tuple[np.ndarray, np.ndarray]:
    errors = rows.errors()
    values = rows.values(of)
    if np.isnan(values).all():
        raise InputError(f"{rows.where}: every value is NaN, so nothing is observed. Check `variable`.")
    if errors is None or not (errors[~np.isnan(values)] > 0).all():
        raise InputError(
            f"{rows.where} needs an `error`: a positive standard deviation, in the same units, for each of its values."
        )
    return values, errors


def read_series(observation: Observation, cells: Cells) -> Datum:
    """Of a variable that has one number at each time."""
    rows = Rows.of(observation)
    steps = rows.steps(cells)
    if len(set(steps)) < len(steps):
        raise InputError(f"{rows.where} has several values at one time. Give each time once.")
    units = observation.units or getattr(observation.source, "attrs", {}).get("units")
    if units:
        compare_units(units, cells.attrs.get("units"), rows.where)
    both = np.full((2, cells.size), np.nan, np.float32)
    both[:, steps] = np.array(_with_errors(rows, observation.of)) * unit_factor(units, cells.attrs.get("units"))
    label = observation._label(f"{observation.of}-{observation.time}" if observation.time else str(observation.of))
    return Datum(both[0], np.nan_to_num(both[1]), rows.where, label, kind="series")


def total_weights(cells: Cells, total: Total) -> tuple[np.ndarray, str]:
    """What each cell's presence or value (p,) is multiplied by, and the units of the sums."""
    if total == "area" and cells.signed:
        raise InputError('A signed map is present everywhere, so has no area. Its sum is its "volume".')
    areas, area_units = cell_areas(cells)
    if total == "area":
        return areas * cells.used, area_units
    factor, units = total_units(cells, area_units)
    return factor * areas * cells.used, units


def read_totals(observation: Observation, total: Total, cells: Cells) -> Totals:
    rows = Rows.of(observation)
    basins = None if observation.basins is None else read_basins(observation.basins, cells)
    column = rows.take(["basin", "region", "name", "code"])
    if basins is None and column is not None and column.nunique() > 1:
        raise InputError(f"{rows.where} has totals by '{column.name}'. Give their map or outlines as `basins`.")
    if basins is not None and column is None and len(basins.names) > 1:
        raise InputError(f"{rows.where} needs a column `basin`, with some of {listing(basins.names, 20)}.")
    positions = np.zeros(len(rows.frame), int)
    if basins is not None and column is not None:
        known = {label_text(code): k for k, code in enumerate(basins.codes)}
        known |= {label_text(name).casefold(): k for k, name in enumerate(basins.names)}
        if unknown := [name for name in column if label_text(name).casefold() not in known]:
            raise InputError(f"{rows.where}: `basins` has no basin '{unknown[0]}'. {choices(unknown[0], basins.names)}")
        positions = np.array([known[label_text(name).casefold()] for name in column])
    steps = rows.steps(cells)
    errors = rows.errors()
    values = rows.values(total, observation.of)

    names = basins.names if basins else ["the whole map"]
    pairs = steps * len(names) + positions
    if len(set(pairs)) < len(pairs):
        raise InputError(f"{rows.where} has several rows for one basin at one time. Give each once.")
    seen = np.array([row for row in np.argsort(pairs) if not np.isnan(values[row])], int)
    if not len(seen):
        raise InputError(f"{rows.where}: every value is NaN, so nothing is observed. Check `variable`.")
    if len(seen) == 1 and errors is None:
        raise InputError(f"{rows.where} needs an `error`: a standard deviation in the same units.")
    index = basins.index if basins else np.where(cells.used, 0, -1)
    group_of_pair = np.full((cells.time_index.max() + 1) * len(names), -1)
    group_of_pair[pairs[seen]] = np.arange(len(seen))
    groups = np.where(index >= 0, group_of_pair[cells.time_index * len(names) + index], -1)

    areas, units = total_weights(cells, total)
    plain_units = units.replace("²", "2").replace("³", "3")
    if observation.units:
        compare_units(observation.units, plain_units, rows.where)
    factor = unit_factor(observation.units, plain_units)
    times = [f", {time}" for time in labels(cells.blank()[cells.time_dim])] if cells.time_dim else [""]
    return Totals(
        factor * values[seen],
        None if errors is None else factor * np.nan_to_num(errors[seen]),
        rows.where,
        observation._label(total),
        kind="totals",
        quantities=tuple(names[positions[row]] + times[steps[row]] for row in seen),
        total=total,
        groups=groups,
        areas=areas,
        units=units,
    )
