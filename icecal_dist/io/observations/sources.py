"""The first step for an observation: from a source of any format to rows, or to a map."""

import os
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from ...data.cells import Cells, axis_role, plane_axes, sphere_axes
from ...data.units import split_units
from ...errors import InputError
from ..addresses import suffix_of
from ..geometry.projections import GIVEN, axis_units_of
from ..ingest.members import Stacks
from ..maps.fields import Sources
from ..maps.files import describe
from ..maps.formats import driver_of, first_bytes
from ..maps.grids import without_time
from ..maps.scattered import geometry_of, points_at
from ..maps.vectors import Features
from ..options import ObservationOptions, is_number, is_vector
from ..tables.frames import UNITS
from ..tables.table import read_frame
from .rows import Rows

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".xlsx", ".rdb")
_MESH_WORDS = ("node", "face", "cell", "vert", "elem", "mesh", "nele")
_FOR_OUTLINES = ("time", "mask", "coverage", "unreached")  # the options that still act once an outline is a map


def is_table(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, pd.DataFrame | pd.Series)
    return suffix_of(source) in _TABLE_SUFFIXES and not driver_of(first_bytes(source))  # maps have them too


def is_one_number(source: Any) -> bool:
    """None stands for a number that has only bounds."""
    return source is None or is_number(source) or (isinstance(source, xr.DataArray) and not source.ndim)


def table_rows(options: ObservationOptions) -> Rows:
    """Those of a number, a table, or an array by time or basin."""
    source = options.source
    where = describe(source)
    units = getattr(source, "attrs", {}).get("units")
    if isinstance(source, pd.Series | xr.DataArray) and source.name != options.of:
        units = units or split_units(str(source.name))[1]
    if source is None:
        if not (is_number(options.lower) or is_number(options.upper)):
            raise InputError(
                "An observation with no source needs a number as `lower` or `upper`. Give a `source`, or a bound."
            )
        where, source = f"The range of {options.of or options.total or 'a number'}", pd.Series([np.nan])
    elif is_one_number(source):
        where = f"The number {float(source):g}"
        source = pd.Series([float(source)])
    labels = getattr(source, "coords", {})
    if isinstance(source, xr.DataArray):
        source = source.to_series()
    if isinstance(source, pd.Series):
        source = source.rename("value").to_frame()
    if isinstance(source, pd.DataFrame):
        source = source.reset_index(drop=not any(source.index.names))
    return Rows(read_frame(source, options), options, where, units, labels=labels)


def rows_or_map(options: ObservationOptions, of: str, cells: Cells) -> Rows | ObservationOptions:
    """The rows of an observation of the variable `of`, or the options with which to read it as a map."""
    if is_one_number(options.source) or is_table(options.source):
        return table_rows(options)
    if is_vector(options.source):
        return _of_features(options, cells)
    with Stacks(quiet=True) as sources:
        field = own_field(options.afresh(), sources, of)
        if _are_points(field, cells):
            return _of_scattered(options, sources, of, cells)
    return options


def own_field(options: ObservationOptions, sources: Sources, usual_variable: str) -> xr.DataArray:
    content = sources.content(options.source)
    if isinstance(content, xr.Dataset) or options.variable == content.name:
        options.use("variable")
    usual = usual_variable if isinstance(content, xr.Dataset) and usual_variable in content else None
    return sources.field(options.source, options.variable or usual, options)


def _of_features(options: ObservationOptions, cells: Cells) -> Rows | ObservationOptions:
    features = Features.read(options.source, options.use("layer"))
    one_map = without_time(cells.blank())
    if features.are_points:
        points, owners = features.vertices(geometry_of(one_map, features.where), options)
        places = [name for name in features.fields if axis_role(name, xr.Variable("point", [0.0]))]
        frame = features.fields.iloc[owners].drop(columns=places).reset_index(drop=True)
        heights = shapely.get_coordinates(features.shapes, include_z=True)[:, 2]
        if np.nan_to_num(heights).any() and not any(np.array_equal(frame[name], heights) for name in frame):
            units = axis_units_of({GIVEN: features.crs}) if features.crs else None
            frame["z" if units in (None, "degrees") else f"z ({units})"] = heights
        return Rows(frame, options, features.where, points=points)
    inside = (features.owners(one_map, options) >= 0).astype(np.float32)
    spent = {name: None for name in options.given if name not in _FOR_OUTLINES}
    return options.changed(**spent | {"source": inside, "data": "binary"})


def _are_points(field: xr.DataArray, cells: Cells) -> bool:
    """Whether values along one dimension are scattered, and not those of a mesh, which would be regridded by area."""
    if field.ndim != 1 or not (plane_axes(field.coords) or sphere_axes(field.coords)):
        return False
    declared = {"mesh", "cell_measures"} & set(field.attrs) or "cell_area" in field.coords
    named = any(word in str(field.dims[0]).lower() for word in _MESH_WORDS)
    return not (declared or named or field.shape == without_time(cells.blank()).shape)


def _of_scattered(options: ObservationOptions, sources: Sources, of: str, cells: Cells) -> Rows:
    """From values along one dimension."""
    where = describe(options.source)
    field = own_field(options, sources, of)
    points = geometry_of(field.load(), where)
    if not (points.has_units or points.projection):
        runs = geometry_of(without_time(cells.blank()), where)
        points = points_at(points.pair[0].values, points.pair[1].values, runs, options.changed(origin=None), where)
    labels = {name: coord.values for name, coord in field.coords.items() if coord.ndim or name == "time"}
    frame = pd.DataFrame(labels | {"value": field.values})
    for name in (options.error, options.lower, options.upper):
        if isinstance(name, str):
            frame[name] = column = sources.companion(None, name, options.source, options)
            frame.attrs.setdefault(UNITS, {})[name] = column.attrs.get("units")
    return Rows(
        frame, options.changed(variable=None, time_variable=None), where, field.attrs.get("units"), points, field.coords
    )
