"""Observed maps, read and put on the study's cells."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..cells import Cells, is_time
from ..errors import InputError, listing, note
from ..observed import Observed
from ..settings import NanMeaning
from .files import MapSource, describe, open_field
from .grids import on_cells, usable, without_single_time
from .ids import find_ids
from .runs import run_dimension
from .table import ID_NAMES


@dataclass(frozen=True, eq=False)
class Observation:
    """An observed map, with how to read it.

    Parameters
    ----------
    source
        A path or an xarray object.
    variable
        The field to read. By default the runs' variable, or else the only field.
    nan
        What NaN means: "unobserved" (the default; those cells leave the likelihood) or "absent".
    error
        The standard deviation of its error, in its own units: a number, a map, or the name of a
        variable in `source`. Only the robust method uses it.
    time
        The time to take from `source`, or the time of the runs that a single map belongs to.
    run
        The id of the map to take from a source that stacks several.
    name
        What to call it in the names of results. By default its file's name.
    """

    source: MapSource
    variable: str | None = None
    _: KW_ONLY
    nan: NanMeaning | None = None
    error: float | str | xr.DataArray | None = None
    time: Any = None
    run: str | int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.nan not in (None, "absent", "unobserved"):
            raise InputError(f"An observation's nan is {self.nan!r}. Choose 'absent' or 'unobserved'.")


ObservationLike = Observation | MapSource


def read_observations(
    given: ObservationLike | Sequence[ObservationLike], cells: Cells, variable: str | None
) -> Observed:
    """One or several observations as one vector of cells. `variable` is the name that the runs use."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError("The list of observations is empty. Give at least one map.")
    parts = [_read(item if isinstance(item, Observation) else Observation(item), cells, variable) for item in items]
    return parts[0] if len(parts) == 1 else Observed.merge(parts)


def _read(observation: Observation, cells: Cells, usual_variable: str | None) -> Observed:
    where = describe(observation.source)
    variable = observation.variable or _default_variable(observation.source, usual_variable)
    with open_field(observation.source, variable) as field:
        values, covered = _flatten(field, observation, cells, where)
        attrs = dict(field.attrs)
    values = usable(values, where)
    gaps = np.isnan(values) & covered
    if observation.nan == "absent":
        values[gaps] = 0
    if np.isnan(values).all():
        raise InputError(f'{where}: every value is NaN, so nothing is observed. Should nan be "absent"?')
    if observation.nan is None and gaps.any():
        note(f'{where}: {gaps.sum()} NaN cells count as not observed. Set nan="absent" if nothing is there.')
    stem = Path(where).stem if isinstance(observation.source, str | os.PathLike) else "observation"
    error = _error(observation, cells, where)
    return Observed(values, error, where, observation.name or attrs.get("label", stem), attrs.get("source_run"))


def _default_variable(source: MapSource, usual: str | None) -> str | None:
    try:
        with open_field(source, usual):
            return usual
    except InputError:
        return None


def _error(observation: Observation, cells: Cells, where: str) -> np.ndarray | None:
    error = observation.error
    if error is None:
        return None
    if isinstance(error, str | xr.DataArray):
        source, variable = (observation.source, error) if isinstance(error, str) else (error, None)
        if isinstance(error, str) and isinstance(source, xr.DataArray):
            raise InputError(f"error='{error}' names a variable, but {where} has only one. Pass the map itself.")
        with open_field(source, variable) as field:
            values = _flatten(field, observation, cells, f"The error of {where}")[0]
    elif isinstance(error, int | float | np.number):
        values = np.full(cells.size, error)
    else:
        raise InputError(f"The error of {where} must be a number, a variable's name or a DataArray.")
    return np.nan_to_num(usable(values, f"The error of {where}"))


def _flatten(field: xr.DataArray, observation: Observation, cells: Cells, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Values (p,), and which cells (p,) lie at the times that the field covers."""
    if observation.run is not None:
        dim = run_dimension(field, None, where)
        field = field.isel({dim: find_ids([observation.run], list(field[dim].values), where)[0]})
    field = field.squeeze([dim for dim in field.dims if dim in ID_NAMES and field.sizes[dim] == 1])
    own_time = next((str(dim) for dim in field.dims if is_time(dim, field.coords)), None)
    if own_time and observation.time is not None:
        field = field.isel({own_time: _find_times(field[own_time], observation.time, where)})
    if cells.time_dim is None:
        return on_cells(without_single_time(field), cells, where), np.ones(cells.size, bool)
    return _at_times(field, own_time, observation.time, cells, where)


def _at_times(
    field: xr.DataArray, own_time: str | None, time: Any, cells: Cells, where: str
) -> tuple[np.ndarray, np.ndarray]:
    dim = str(cells.time_dim)
    steps = cells.shape[cells.dims.index(dim)]
    axis = cells.coords[dim] if dim in cells.coords else xr.DataArray(np.arange(steps), dims=dim)
    if own_time is None:
        if time is None and dim not in field.coords:
            raise InputError(f"The runs have the times {listing(axis.values)}. Give {where} a `time`.")
        time = field[dim].values if time is None else time
        field, own_time = field.drop_vars(dim, errors="ignore").expand_dims({dim: np.atleast_1d(time)}), dim
    positions = _find_times(axis, field[own_time].values, "The ensemble")
    values = xr.DataArray(np.full(cells.shape, np.nan, np.float32), dims=cells.dims)
    covered = xr.zeros_like(values, bool)
    one_map = Cells.of(cells.to_maps(values.values.ravel()).isel({dim: 0}))
    for step, position in enumerate(positions):
        values[{dim: position}] = on_cells(field.isel({own_time: step}), one_map, where).reshape(one_map.shape)
        covered[{dim: position}] = True
    return values.values.ravel(), covered.values.ravel()


def _find_times(axis: xr.DataArray, wanted: Any, where: str) -> list[int]:
    positions = []
    for time in np.atleast_1d(wanted):
        try:
            if axis.dtype.kind in "fiu":
                same = np.isclose(axis.values, float(time), rtol=2e-7, atol=0)
            else:
                same = axis.values == np.asarray(time).astype(axis.dtype)
        except (TypeError, ValueError):
            same = np.zeros(axis.size, bool)
        if not same.any():
            raise InputError(f"{where} has no time {time}. Its times are {listing(axis.values)}.")
        positions.append(int(same.argmax()))
    return positions
