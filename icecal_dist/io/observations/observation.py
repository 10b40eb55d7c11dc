"""How to read an observation, and the reading of those that are maps."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import Cells
from ...data.datum import Datum, Extent
from ...data.units import compare_units, unit_factor
from ...errors import InputError, note
from ...settings import Data, NanMeaning, Total, checked
from ...storage.datasets import plain
from ..ingest.members import Stacks
from ..ingest.runs import run_dimension
from ..maps.codes import note_codes
from ..maps.fields import Sources, squeezed
from ..maps.files import MapSource, describe
from ..maps.grids import without_time
from ..maps.presence import Cleaner
from ..maps.vectors import Features, is_vector
from ..options import AxisUnits, MapOptions, MaskLike, ObservationOptions
from ..refusals import Refusals
from ..tables.ids import ID_NAMES, find_ids
from .basins import BasinsLike
from .model_error import ModelErrorLike
from .placing import placed
from .timing import maps_by_time

_DEFAULTS = ObservationOptions()
Source: TypeAlias = MapSource | pd.DataFrame | pd.Series | float


@dataclass(frozen=True, eq=False)
class Observation:
    """Something observed, with how to read it. See docs/observations.md.

    Nothing is read until it is given to a call such as `calibrate`.

    Parameters
    ----------
    source : path, xarray or pandas object, or float
        A map; a table of points, of totals or of a series; outlines or points in a vector file; or one number.
    variable : str, optional
        The field or column to read. By default the runs' variable, or else the only one.
    of : str, optional
        The study's variable or output that it observes, where more than one could be meant.
    data, model_error : optional
        Its own, in place of those given to `calibrate`.
    total : {"area", "volume"}, optional
        Its values are such sums over a map, in km² or km³, by the table's columns `basin` and `time`.
    basins : path, xarray.DataArray or dict, optional
        For totals: a map of codes, outlines, or a dict of `source`, `variable` and `names`.
    cutoff : float, optional
        For a number: the implausibility at which `history_match` rules out, in place of that of its `level`.
    nan : {"unobserved", "absent"}, optional
        What NaN means. By default "unobserved": those cells leave the likelihood.
    error : float, str or xarray.DataArray, optional
        The standard deviation of its error, in its own units: a number, a map, or the name of a
        variable or column in `source`. A number needs one. Only the robust method uses it.
    time : float, str or list, optional
        The time to take from `source`, or the time of the runs that a single map belongs to.
    run : str or int, optional
        The id of the map to take from a source that stacks several.
    name : str, optional
        What to call it in the names of results. By default its file's name.
    fill : float or list of float, optional
        Numbers that stand for NaN, though the file does not say so.
    mask, coverage : str, xarray.DataArray or dict, optional
        Where anything can be present (elsewhere it is absent), and where it was observed at all. Each is a
        variable's name, a map, or a dict of `variable`, `source` and one of `codes`, `at_least` and `bit`.
    min_fraction : float
        On another grid, the share of a cell's observed area that must be covered for it to be present.
    unreached : {"present", "unobserved"}
        What to make of cells that are present here and in no run.
    grid, axis_units, crs : str, optional
        A file with the coordinates that it lacks, the units of its x and y ("m", "km", "ft" or "degrees"), and
        its projection. For `grid` and `crs`, "runs" means the same as the runs'.
    units, x_variable, y_variable, area_variable, time_variable, elements_variable, origin : optional
        What the file does not declare, as for `ingest`.
    layer, sheet, decimal, encoding : str, optional
        The layer of a vector file, and how to read a table, where the file leaves them in doubt.

    Examples
    --------
    >>> survey = ic.Observation(observed, error=20, name="survey")
    >>> grounded = ic.Observation("bedmachine.nc", "thickness", mask={"variable": "mask", "codes": [2]})
    >>> mass = ic.Observation(1.3, of="volume", error=0.1)
    """

    source: Source
    variable: str | None = None
    _: KW_ONLY
    of: str | None = None
    data: Data | None = None
    model_error: ModelErrorLike | None = None
    total: Total | None = None
    basins: BasinsLike | None = None
    cutoff: float | None = None
    nan: NanMeaning | None = None
    error: float | str | xr.DataArray | None = None
    time: Any = None
    run: str | int | None = None
    name: str | None = None
    fill: float | Sequence[float] | None = None
    mask: MaskLike | None = None
    coverage: MaskLike | None = None
    min_fraction: float = _DEFAULTS.min_fraction
    unreached: Literal["present", "unobserved"] = _DEFAULTS.unreached
    grid: str | os.PathLike[str] | None = None
    axis_units: AxisUnits | None = None
    crs: str | None = None
    units: str | None = None
    x_variable: str | None = None
    y_variable: str | None = None
    area_variable: str | None = None
    time_variable: str | None = None
    elements_variable: str | None = None
    origin: tuple[float, float] | None = None
    layer: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        self._options()
        if not isinstance(self.error, int | float | np.number | str | xr.DataArray | None):
            raise InputError("An observation's error must be a number, a variable's name or a DataArray.")
        if isinstance(self.error, int | float | np.number) and not 0 <= self.error < np.inf:
            raise InputError(f"An observation's error is {self.error}. Give a finite number that is not negative.")

    def _options(self) -> ObservationOptions:
        given = {name: getattr(self, name) for name in ObservationOptions.model_fields}
        return checked(ObservationOptions, given | {"run": None if self.run is None else str(self.run)}, "Observation")

    def _label(self, otherwise: str) -> str:
        return self.name or (Path(self.source).stem if isinstance(self.source, str | os.PathLike) else otherwise)

    def _stated(self) -> dict[str, Any]:
        """The arguments that were given, as JSON."""
        others = {name: getattr(self, name) for name in ("error", "basins")}
        stated = {name: value for name, value in others.items() if isinstance(value, str | int | float | os.PathLike)}
        return plain(self._options().model_dump(exclude_defaults=True) | stated)


ObservationLike: TypeAlias = Observation | Source


def read_observations(given: ObservationLike, cells: Cells, variable: str | None) -> Datum:
    """An observed map as one vector of cells. `variable` is the name that the runs use."""
    return read_map(given if isinstance(given, Observation) else Observation(given), cells, variable)


def own_field(observation: Observation, sources: Sources, usual_variable: str | None) -> xr.DataArray:
    source: Any = observation.source
    content = sources.content(source)
    usual = usual_variable if isinstance(content, xr.Dataset) and usual_variable in content else None
    return sources.field(source, observation.variable or usual, observation._options())


def read_map(observation: Observation, cells: Cells, usual_variable: str | None, where: str | None = None) -> Datum:
    """One that holds only 0 and 1 is an `Extent`."""
    options = observation._options()
    where = where or describe(observation.source)
    absent = options.nan == "absent"
    with Stacks() as sources:
        field = own_field(observation, sources, usual_variable)
        note_codes(field, where)
        attrs = dict(field.attrs)
        factor = unit_factor(attrs.get("units"), cells.attrs.get("units"))
        clean = Cleaner(cells.threshold, options.fill, factor, absent, cells.signed)
        items = {"values": field, **_companions(observation, field, options, sources)}
        items = {name: _one_run(item, options, where, name == "values") for name, item in items.items()}
        values, errors = _on_cells(items, cells, clean, options, where)
        extent = is_extent(clean, options, cells)
        if extent and (cells.threshold or 0) >= factor:  # the threshold is one of values
            values = _on_cells(items, cells, Cleaner(fill=options.fill, absent=absent), options, where)[0]
    if not extent and options.data != "binary":
        compare_units(attrs.get("units"), cells.attrs.get("units"), where)
    review_values(values, clean, options, where, made_here="source_run" in attrs)
    if cells.reached is not None and not cells.signed:
        _treat_unreached(values, cells.reached, options, where)
    if isinstance(observation.error, int | float | np.number):
        errors = np.full(cells.size, observation.error * factor, np.float32)
    error = None if observation.error is None else np.nan_to_num(errors)
    label = observation.name or attrs.get("label", observation._label("observation"))
    return (Extent if extent else Datum)(values, error, where, label, attrs.get("source_run"))


def is_extent(clean: Cleaner, options: ObservationOptions, cells: Cells) -> bool:
    """Whether the numbers read were 0 and 1 alone, and the user has not said that they are values."""
    return clean.floor == clean.highest == 1 and options.data in (None, "binary") and not cells.signed


def _companions(
    observation: Observation, field: xr.DataArray, options: ObservationOptions, sources: Sources
) -> dict[str, xr.DataArray]:
    source: Any = observation.source
    found = {}
    for name, mask in (("mask", options.mask), ("coverage", options.coverage)):
        if mask and is_vector(mask.source):
            one_map = without_time(_one_run(field, options, describe(source), True))
            found[name] = Features.read(mask.source).inside(one_map, MapOptions())
        elif mask and mask.given:
            found[name] = sources.companion(mask.source, mask.variable, source, options)
    if isinstance(observation.error, str):
        found["error"] = sources.companion(None, observation.error, source, options)
    elif isinstance(observation.error, xr.DataArray):
        found["error"] = sources.companion(observation.error, None, source, options)
    return found


def _one_run(field: xr.DataArray, options: ObservationOptions, where: str, needed: bool) -> xr.DataArray:
    if options.run is None:
        field = squeezed(field)
        if dim := next((dim for dim in field.dims if str(dim).lower() in ID_NAMES), None):
            raise InputError(f"{where} stacks {field.sizes[dim]} maps along '{dim}'. Pick one with `run`.")
        return field
    try:
        dim = run_dimension(field, None, where)
    except InputError:
        if needed:
            raise InputError(f"{where} stacks no maps by id; it has {field.dims}. Leave `run` out.") from None
        return squeezed(field)
    return squeezed(field.isel({dim: find_ids([options.run], list(field[dim].values), where)[0]}))


def _on_cells(
    items: dict[str, xr.DataArray], cells: Cells, clean: Cleaner, options: ObservationOptions, where: str
) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors (p,), which are NaN at the times that the observation does not cover."""
    wanted = without_time(cells.blank())
    both = np.full((2, *cells.shape), np.nan, np.float32)
    for position, maps in maps_by_time(items, cells, options.time, where):
        at = tuple(position if dim == cells.time_dim else slice(None) for dim in cells.dims)
        if options.grid == "runs":
            maps = {name: _as_runs(item, wanted, where) for name, item in maps.items()}
        used = cells.used.reshape(cells.shape)[at].ravel()
        field = maps.pop("values")
        both[:, *at] = placed(field, maps, wanted, used, clean, options, where).reshape(2, *wanted.shape)
    return both[0].ravel(), both[1].ravel()


def _as_runs(field: xr.DataArray, wanted: xr.DataArray, where: str) -> xr.DataArray:
    if field.shape != wanted.shape:
        raise InputError(f'{where} has the shape {field.shape}, but grid="runs" needs {wanted.shape}. Check `grid`.')
    bare = field.variable.copy(deep=False)
    bare.dims, bare.attrs = wanted.dims, wanted.attrs
    return xr.DataArray(bare).assign_coords(wanted.coords)


def review_values(
    values: np.ndarray, clean: Cleaner, options: ObservationOptions, where: str, made_here: bool = False
) -> None:
    refusals = Refusals()
    for finding in clean.findings():
        if finding.fatal and not (made_here and "threshold" in finding.fixes):
            refusals.add(f"{where} {finding.text}", **finding.fixes)
        else:
            note(f"{where} {finding.text}")
    if np.isnan(values).all():
        refusals.add(f'{where}: every value is NaN, so nothing is observed. Should nan be "absent"?')
    refusals.raise_any()
    if options.nan is None and clean.gaps:
        note(f'{where}: {clean.gaps} NaN cells count as not observed. Set nan="absent" if nothing is there.')
    if options.mask and not (values > 0).any():
        note(f"{where} has nothing present where its `mask` allows it. Check the mask's codes.")


def _treat_unreached(values: np.ndarray, reached: np.ndarray, options: ObservationOptions, where: str) -> None:
    beyond = (values > 0) & ~reached
    if options.unreached == "unobserved":
        values[beyond] = np.nan
    elif beyond.sum() > 0.02 * (values > 0).sum():
        note(
            f"{where} is present in {beyond.sum():,} cells where no run is, which no parameters can fit. "
            'To leave them out, set unreached="unobserved".'
        )
