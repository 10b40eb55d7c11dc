"""Values at points, such as radar soundings or high-water marks, put in the cells that hold them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import Cells, axis_role, plane_axes, sphere_axes
from ...data.datum import Datum, Extent
from ...data.units import compare_units, unit_factor
from ...errors import InputError, listing, note
from ..geometry.layout import Geometry
from ..maps.files import describe
from ..maps.grids import without_time
from ..maps.presence import Cleaner
from ..maps.scattered import cells_holding, geometry_of, points_at
from ..maps.vectors import Features
from .columns import Rows
from .observation import Observation, is_extent, review_values

_MESH_WORDS = ("node", "face", "cell", "vert", "elem", "mesh", "nele")


def are_points(field: xr.DataArray, cells: Cells) -> bool:
    """Whether values along one dimension are scattered, and not those of a mesh, which would be regridded by area."""
    if field.ndim != 1 or not (plane_axes(field.coords) or sphere_axes(field.coords)):
        return False
    declared = {"mesh", "cell_measures"} & set(field.attrs) or "cell_area" in field.coords
    named = any(word in str(field.dims[0]).lower() for word in _MESH_WORDS)
    return not (declared or named or field.shape == without_time(cells.blank()).shape)


def points_of_table(observation: Observation, cells: Cells) -> Datum:
    rows = Rows.of(observation)
    options = observation._options()
    runs = geometry_of(without_time(cells.blank()), rows.where)
    roles = {axis_role(name.split("(")[0].strip(), xr.Variable("point", [0.0])): name for name in rows.frame}
    angles = not options.x_variable and {"lon", "lat"} <= set(roles)
    if angles and {"x", "y"} <= set(roles):  # with both, those that need no projection that the runs may lack
        angles = bool(runs.spherical or runs.projection) and not options.crs
    names = (
        (roles["lon"], roles["lat"])
        if angles
        else (options.x_variable or roles.get("x"), options.y_variable or roles.get("y"))
    )
    if None in names:
        raise InputError(
            f"{rows.where} has the columns {listing(rows.frame.columns)}, and points need x and y, or lon and lat. "
            "Name them with `x_variable` and `y_variable`, or set `total` if it holds totals."
        )
    first, second = (rows.numbers(rows.named(str(name))) for name in names)
    rows.frame = rows.frame.drop(columns=[name for role, name in roles.items() if role], errors="ignore")
    points = points_at(first, second, runs, options, rows.where, angles)
    return _gridded(rows, points, runs, cells, options.units)


def points_of_features(features: Features, observation: Observation, cells: Cells) -> Datum:
    runs = geometry_of(without_time(cells.blank()), features.where)
    points, owners = features.vertices(runs, observation._options())
    fields = features.fields.iloc[owners]
    places = [name for name in fields if axis_role(name, xr.Variable("point", [0.0]))]
    rows = Rows(fields.drop(columns=places), observation, features.where)
    return _gridded(rows, points, runs, cells, observation.units)


def points_of_field(field: xr.DataArray, errors: Any, observation: Observation, cells: Cells) -> Datum:
    """From values along one dimension, and their `errors` if those are too."""
    where = describe(observation.source)
    runs = geometry_of(without_time(cells.blank()), where)
    points = Geometry.of(field, where)
    assert points is not None
    if not (points.has_units or points.projection):
        points = points_at(points.pair[0].values, points.pair[1].values, runs, observation._options(), where)
    frame = pd.DataFrame({"value": field.values})
    if "time" in field.coords:
        frame["time"] = field["time"].values
    rows = Rows(frame, replace(observation, variable=None, error=errors), where)
    return _gridded(rows, points, runs, cells, field.attrs.get("units"))


def _gridded(rows: Rows, points: Geometry, runs: Geometry, cells: Cells, units: str | None) -> Datum:
    """Points that share a cell are averaged, and so are their errors."""
    observation = rows.observation
    options = observation._options()
    if options.mask or options.coverage:
        raise InputError(f"{rows.where} holds points, which take no `mask` or `coverage`. Leave out rows instead.")
    steps = rows.steps(cells)
    errors = rows.errors()
    raw = rows.values(observation.of)
    if units:
        compare_units(units, cells.attrs.get("units"), rows.where)
    factor = unit_factor(units, cells.attrs.get("units"))
    clean = Cleaner(cells.threshold, options.fill, factor, options.nan == "absent", cells.signed)
    values = clean(raw)
    extent = is_extent(clean, options, cells)
    if extent:
        values = Cleaner(fill=options.fill, absent=options.nan == "absent")(raw)
    review_values(values, clean, options, rows.where)

    places = _places(points, runs, steps, cells, rows.where)
    kept = (places >= 0) & ~np.isnan(values)
    present = kept & cells.present(values)
    seen = np.bincount(places[kept], minlength=cells.size)
    counts = np.bincount(places[present], minlength=cells.size)

    def means(per_point: np.ndarray) -> np.ndarray:
        return np.bincount(places[present], per_point[present], cells.size) / counts.clip(1)

    gridded = np.where(seen > 0, means(values) * (counts > options.min_fraction * seen), np.nan)
    error = None
    if errors is not None:
        errors = np.nan_to_num(errors) * factor
        error = np.where(counts > 0, means(errors), errors.mean()).astype(np.float32)
    kind = Extent if extent else Datum
    return kind(gridded.astype(np.float32), error, rows.where, observation._label("points"), kind="points")


def _places(points: Geometry, runs: Geometry, steps: np.ndarray, cells: Cells, where: str) -> np.ndarray:
    """Each point's cell (m,) among those of all times, or -1."""
    holders = cells_holding(points, runs)
    by_time = np.arange(cells.size).reshape(cells.shape)
    if cells.time_dim:
        by_time = np.moveaxis(by_time, cells.dims.index(cells.time_dim), 0)
    places = by_time.reshape(-1, runs.size)[steps, holders]
    spans = f"The points span {points.box()}, and the runs {runs.box()}. Check `crs` and `axis_units`."
    off = holders < 0
    if 2 * off.sum() > len(off):
        raise InputError(f"{where}: {off.sum()} of its {len(off)} points lie off the runs' grid. {spans}")
    if len(set(holders)) == 1 and len(np.unique(points.points, axis=0)) > 4:
        raise InputError(f"{where}: all its points lie in one cell. {spans}")
    unused = off | ~cells.used[places]
    if unused.all():
        raise InputError(f"{where}: none of its points lies in the study's `region`. {spans}")
    if unused.any():
        note(f"{where}: {unused.sum()} of its {len(off)} points lie off the runs' grid or region, and are not used.")
    return np.where(unused, -1, places)
