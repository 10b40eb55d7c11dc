"""Checking further runs against an ensemble, and writing the ensemble of both."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.ensemble import Ensemble, joined_records
from ...data.inputs import ParameterSpace, column_name
from ...errors import InputError, choices, listing, note
from ...storage import keys
from ...storage.store import Store
from ..options import BY_VARIABLE, MapOptions
from ..tables.designs import is_log
from ..tables.ids import id_key
from ..tables.outcomes import has_failed
from ..tables.table import Table, Tables, spelt
from .blocks import write_values
from .changes import check_repeated
from .checked import CheckedEnsemble
from .inputs import Inputs, find_inputs
from .variables import RunsSource, VariableSource, split_variables

# What says how a file is read. The rest defines the study, and cannot change.
_OF_MAPS = (*MapOptions.model_fields, "run_dim", "id_column")
_OF_ONE_BATCH = ("skip", "first_id", "sheet", "decimal", "encoding")


def widened(space: ParameterSpace, bounds: Mapping[str, tuple[float, float]]) -> ParameterSpace:
    """The space with some bounds moved outward."""
    lower, upper = space.lower.astype(float), space.upper.astype(float)
    for given, (low, high) in bounds.items():
        name = spelt(given, space.names)
        if name not in space.names:
            raise InputError(f"There are bounds for '{given}', which is not a parameter. {choices(given, space.names)}")
        if name in space.labels:
            raise InputError(f"'{name}' is categorical, so has no bounds. Leave them out.")
        axis = space.names.index(name)
        slack = 1e-5 * (space.upper[axis] - space.lower[axis])  # for a bound that was copied with few digits
        if not (np.isfinite([low, high]).all() and low <= lower[axis] + slack and high >= upper[axis] - slack):
            raise InputError(
                f"The bounds of '{name}', {low:g} to {high:g}, must be finite and at least as wide as the study's, "
                f"{float(lower[axis])} to {float(upper[axis])}. To narrow a range, give `calibrate` a prior."
            )
        if space.log[axis] and low <= 0:
            raise InputError(f"'{name}' is on a log scale, so its lower bound must be positive, not {low:g}.")
        lower[axis], upper[axis] = min(low, lower[axis]), max(high, upper[axis])
    return replace(space, lower=lower, upper=upper)


def further_inputs(held: Ensemble, runs: RunsSource, table: Tables, options: Mapping[str, Any]) -> Inputs | None:
    """The runs that the ensemble lacks, to be read as its own were. None if it has them all."""
    variables = _variables(held, runs, options)
    inputs = find_inputs(variables, table, options, held.attrs["layout"].get("status"))
    inputs.refusals.raise_any()
    assert inputs.table is not None
    rows = inputs.table.in_labels_of(held.space)
    _check_other_columns(held, rows)
    placed = {}
    for own, found in zip(held.parts, inputs.runs.values(), strict=True):
        placed[own.variable] = replace(found, cells=own.cells)  # they are turned and converted as they are read
        known = check_repeated(held, own, placed[own.variable], rows)
    had = set(map(id_key, held.ids))
    undone = {item: status for item, status in rows.unfinished.items() if id_key(item) not in had}
    failed = rows.design_of([item for item, status in undone.items() if has_failed(status)], held.space)
    if len(known) == len(rows.parameters) and failed.index.isin(held.failed.index).all():
        return None
    # The study's own runs may lie in the same folder, with or without rows in this table.
    fresh = rows.parameters.drop(known)
    new = set(map(id_key, fresh.index))
    passed = [item for item in [*held.ids, *held.left_out] if id_key(item) not in new]
    rest = replace(rows, parameters=fresh, unfinished=undone, passed=(*passed, *variables[0].settings.skipped_ids))
    return Inputs(placed, rest, inputs.refusals)


def _variables(held: Ensemble, runs: RunsSource, options: Mapping[str, Any]) -> list[VariableSource]:
    if unknown := [key for key in options if key not in _OF_MAPS + _OF_ONE_BATCH]:
        raise InputError(f"add_runs has no option '{unknown[0]}'. {choices(unknown[0], _OF_MAPS + _OF_ONE_BATCH)}")
    if (runs is None) == bool(held.maps):
        advice = "Give the new runs' files too." if held.maps else "Give None for `runs`."
        raise InputError(f"The study's maps are: {listing(held.maps)}. {advice}")
    each = [one.attrs["settings"] for one in held.parts]
    masks = [(before["mask"] or {}).get("source") for before in each]
    if "mask" not in options and {"a DataArray", "a Dataset"} & set(masks):
        raise InputError("The study's runs were masked by a map in memory. Give the new runs' `mask` too.")
    space = held.space
    given = {key: each[0][key] for key in (*_OF_MAPS, "threshold") if key in each[0]}
    given |= {"parameters": space.names, "outputs": list(held.outputs)}
    given |= {"categorical": list(space.labels), "known": list(space.known)}
    if len(held.parts) > 1:
        by_name = {before["variable"]: before for before in each}
        inherited = [key for key in BY_VARIABLE if key != "region"]
        given |= {key: {name: before.get(key) for name, before in by_name.items()} for key in inherited}
        given["variable"] = list(by_name)
    variables = split_variables(runs, given | dict(options), "add_runs")
    if len(variables) != len(each):
        raise InputError(
            f"The study has the variables {listing(held.maps)}. In `variable`, name the new runs' field for each of "
            "them."
        )
    return variables


def _check_other_columns(held: Ensemble, table: Table) -> None:
    """Where every column is a parameter, one that changes only with the new runs cannot be passed over."""
    layout = held.attrs["layout"]
    if held.attrs["settings"].get("parameters") is not None or "headers" not in layout:
        return
    headers = [column_name(header) for header in table.layout["headers"] if header != table.layout["id"]]
    headers = [name for name in headers if name != table.layout["status"] and not is_log(name)]
    for name, value in layout.get("constants", {}).items():
        counts = name in headers and name not in held.outputs and not isinstance(value, str)
        if counts and table.layout["constants"].get(name) != value:
            raise InputError(
                f"{table.where}: '{name}' is {value} in all the study's runs, but not in these. To calibrate it, "
                "ingest all the runs as a new study; to ignore it, remove its column."
            )
    expected = {*map(column_name, layout["headers"]), *held.space.names, *held.outputs, *table.layout["constants"]}
    if varied := [name for name in headers if name not in expected]:
        raise InputError(
            f"{table.where}: the new runs vary {listing(varied)}, which the study's runs lack. To calibrate it, give "
            "every run its value and ingest them all as a new study; to ignore it, remove its column."
        )


def space_of_both(held: Ensemble, runs: CheckedEnsemble, bounds: Mapping[str, tuple[float, float]]) -> ParameterSpace:
    """The bounds given; for other parameters the study's, moved out to any new run that goes past all the old."""
    new = pd.concat([runs.design, runs.failed])
    space = widened(held.space, bounds)
    named = [spelt(name, held.space.names) for name in bounds]
    least = new.min().to_numpy()
    most = new.max().to_numpy()
    free = ~np.isin(space.names, named)
    bad = space.log & (least <= 0)
    if bad.any():
        raise InputError(f"{listing(new.columns[bad])} is on a log scale, so must be positive in the new runs.")
    below = free & (least < np.minimum(space.lower, held.design.min().to_numpy()))
    above = free & (most > np.maximum(space.upper, held.design.max().to_numpy()))
    space = replace(space, lower=np.where(below, least, space.lower), upper=np.where(above, most, space.upper))
    for axis in np.flatnonzero(below | above):
        note(
            f"The new runs widen the bounds of '{space.names[axis]}', and so its prior, to {space.lower[axis]:g} and "
            f"{space.upper[axis]:g}. Give `bounds` to choose them."
        )
    return space


def key_of_both(held: Ensemble, new: CheckedEnsemble, space: ParameterSpace) -> str:
    return keys.key(Ensemble.KIND, 1, held=held.key, added=new.key, bounds=(space.lower, space.upper))


def write_both(
    held: Ensemble, new: CheckedEnsemble, space: ParameterSpace, store: Store, about: dict[str, Any]
) -> None:
    """Write the old runs and then the new under their key. The caller enters it in the catalogue."""
    key = key_of_both(held, new, space)
    store.begin(Ensemble.KIND, key)
    design = pd.concat([held.design, new.design])
    kept = set(map(id_key, design.index))
    changes = {
        "added": [*held.attrs.get("added", []), about | {"ids": list(new.design.index)}],
        "added_to": held.attrs.get("added_to", held.key),
        "left_out": {item: why for item, why in (held.left_out | new.left_out).items() if id_key(item) not in kept},
    }
    failed = {id_key(run): (run, row) for part in (held, new) for run, row in Ensemble.failed_record(part.failed)}
    changes["failed"] = [row for run, row in failed.items() if run not in kept]
    outputs = pd.concat([held.outputs, new.outputs[list(held.outputs)]])
    records = []
    for position, (old, fresh) in enumerate(zip(held.parts, new.variables.values(), strict=True)):
        cells = replace(old.cells, reached=write_values(fresh, store, key, position, old.stored))
        present = np.append(old.present, np.array([report.present for report in fresh.reports], int))
        total = np.append(old.total, [report.total for report in fresh.reports])
        records.append(Ensemble.record(design, outputs, space, cells, present, total, old.attrs | changes))
    store.write(Ensemble.KIND, key, joined_records(records))
