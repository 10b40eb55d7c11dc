"""Observed numbers, series, and totals by basin and time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...data.areas import UNSTATED, total_weights
from ...data.cells import Cells
from ...data.datum import Datum, Numbers, Totals
from ...data.inputs import label_text
from ...data.series import time_series
from ...data.units import units_in_name
from ...errors import InputError, choices, listing, note
from ..maps.presence import ValueScale
from ..maps.times import labels
from ..tables.table import spelt
from .basins import Basins, read_basins
from .row_times import row_steps
from .rows import AMOUNTS, Rows
from .values import CleanValues


def read_outputs(rows: Rows, of: str | None, outputs: Sequence[str], layout: Mapping[str, Any]) -> list[Datum]:
    """Of one output, of a series of them, or, with no `of`, of those that a column `output` names."""
    if of is None or of in outputs:
        names = np.array(
            [spelt(name, outputs) for name in rows.named("output")] if of is None else [of] * len(rows.frame)
        )
        steps = row_steps(rows, None, may_differ=of is None)
    else:
        series = time_series(of, outputs)
        try:
            steps = row_steps(rows, xr.DataArray(list(series.values())))
        except InputError as refusal:
            times = listing(f"{time:g}" for time in series.values())
            raise InputError(f"'{of}' is a series, with the times {times}. {refusal}") from None
        names = np.array(list(series))[steps]
    known = np.isin(names, outputs)
    # A name that the runs' table lacks too may be meant for an output that has no row.
    unobserved = [name for name in outputs if name not in names]
    for name in names[~known] if unobserved else ():
        if name not in layout.get("columns", ()) or not known.any():
            raise InputError(
                f"{rows.where}: '{name}' is not an output of the study. {choices(name, unobserved)} Or remove its row."
            )
    if not known.all():
        note(f"{rows.where}: {listing(names[~known], 20)} is not an output of the study, and is not used.")
        rows.frame, names, steps = rows.frame[known], names[known], steps[known]
    written = rows.measured(of)
    kept = steps >= 0
    _check_once(names[kept], rows, "output")
    # Each output of a table has units of its own, and a gap leaves that one out.
    stated = kept & ~np.isnan(ValueScale(None).cleaner(rows.options, None)(written.numbers[AMOUNTS])).all(axis=0)
    subjects = [of] if of else names[stated if stated.any() else kept].tolist()
    data: list[Datum] = []
    for subject in subjects:
        own = kept if of else kept & (names == subject)
        scale = ValueScale(units_in_name(subject) or layout.get("units", {}).get(names[own][0]))
        read = _with_errors(rows.cleaned(written, own, scale), rows.where)
        values, error, _, bounds = _at(read, read.covered)
        if rows.options.units not in (None, "runs") and not scale.units:  # the table's other outputs may have taken it
            raise InputError(
                f"'{subject}' has no known unit to convert {rows.options.units} to. Leave `units` out, or put the "
                f"output's unit in the header of its column in the runs' table, as in '{subject} (m)'."
            )
        name = rows.options.name
        label = (name or of) if of else " ".join(filter(None, [name, subject]))
        quantities = tuple(names[own][read.covered].tolist())
        data.append(
            Numbers(values, error, rows.where, label, of=subject, kind="number", quantities=quantities, bounds=bounds)
        )
    rows.options.use("cutoff")  # history matching takes it from the datum
    return data


def _check_once(labels: np.ndarray, rows: Rows, what: str) -> None:
    if len(set(labels)) < len(labels):
        raise InputError(f"{rows.where} has several values for one {what}. Give each once.")


def _with_errors(read: CleanValues, where: str) -> CleanValues:
    """Each value needs an error, and bounds need none."""
    errors = np.full(len(read.values), np.nan) if read.errors is None else read.errors
    if not (errors[read.measured] > 0).all():
        raise InputError(
            f"{where} needs an `error`: a positive standard deviation, in the same units, for each of its values."
        )
    if read.errors is None or np.isnan(errors[read.covered]).all():
        return read._replace(errors=None)
    return read._replace(errors=np.nan_to_num(errors))


def _at(read: CleanValues, rows: np.ndarray) -> CleanValues:
    errors, bounds = (None if part is None else part[..., rows] for part in (read.errors, read.bounds))
    return CleanValues(read.values[rows], errors, False, bounds)


def read_series(rows: Rows, of: str, cells: Cells) -> CleanValues:
    """On the cells (p,) of a variable that has one number at each time."""
    steps = row_steps(rows, cells.blank()[cells.time_dim])
    kept = steps >= 0
    _check_once(steps[kept], rows, "time")
    read = _with_errors(rows.cleaned(rows.measured(of), kept, ValueScale.of(cells)), rows.where)

    def spread(part: np.ndarray) -> np.ndarray:
        along_time = np.full((*part.shape[:-1], cells.size), np.nan, np.float32)
        along_time[..., steps[kept]] = part
        return along_time

    errors = None if read.errors is None else np.nan_to_num(spread(read.errors))
    return CleanValues(spread(read.values), errors, False, None if read.bounds is None else spread(read.bounds))


def read_totals(rows: Rows, of: str, cells: Cells, label: str) -> Totals:
    total = rows.options.use("total")
    basins = None if rows.options.basins is None else read_basins(rows.options.use("basins"), cells)
    names = basins.names if basins else ["the whole map"]
    positions = _basin_of_rows(rows, basins)
    axis = cells.blank()[cells.time_dim] if cells.time_dim else None
    steps = row_steps(rows, axis)
    kept = steps >= 0
    pairs = (steps * len(names) + positions)[kept]
    _check_once(pairs, rows, "basin at one time")
    areas, units = total_weights(cells, total)
    if (UNSTATED in units or "cells" in units) and rows.options.units != "runs":
        raise InputError(
            f"The runs lack a unit or coordinates, so their {total} is in '{units}' and cannot be compared with "
            f"{rows.where}. Give the ensemble its `units` or a `grid`, or if the observation is in those units too, "
            'set units="runs".'
        )
    scale = ValueScale(units.replace("²", "2").replace("³", "3"))
    read = rows.cleaned(rows.measured(total, of), kept, scale)
    seen = np.array([row for row in np.argsort(pairs) if read.covered[row]])
    values, errors, _, bounds = _at(read, seen)
    if len(seen) == 1 and errors is None and bounds is None:
        raise InputError(f"{rows.where} needs an `error`: a standard deviation in the same units.")

    index = basins.index if basins else np.where(cells.used, 0, -1)
    times = [""] if axis is None else [f", {time}" for time in labels(axis)]
    quantities = [name + time for time in times for name in names]
    group_of_pair = np.full(len(quantities), -1)
    group_of_pair[pairs[seen]] = np.arange(len(seen))
    return Totals(
        values,
        errors,
        rows.where,
        label,
        of=of,
        kind="totals",
        bounds=bounds,
        quantities=tuple(quantities[pair] for pair in pairs[seen]),
        total=total,
        groups=np.where(index >= 0, group_of_pair[cells.time_index * len(names) + index], -1),
        areas=areas,
        units=units,
    )


def _basin_of_rows(rows: Rows, basins: Basins | None) -> np.ndarray:
    """Each row's position (m,) among the basins."""
    column = rows.take(["basin", "region", "name", "code"])
    if basins is None and column is not None and column.nunique() > 1:
        raise InputError(f"{rows.where} has totals by '{column.name}'. Give their map or outlines as `basins`.")
    if basins is not None and column is None and len(basins.names) > 1:
        raise InputError(f"{rows.where} needs a column `basin`, with some of {listing(basins.names, 20)}.")
    if basins is None or column is None:
        return np.zeros(len(rows.frame), int)
    known = {label_text(code): k for k, code in enumerate(basins.codes)}
    known |= {label_text(name).casefold(): k for k, name in enumerate(basins.names)}
    if unknown := [name for name in column if label_text(name).casefold() not in known]:
        raise InputError(f"{rows.where}: `basins` has no basin '{unknown[0]}'. {choices(unknown[0], basins.names)}")
    return np.array([known[label_text(name).casefold()] for name in column])
