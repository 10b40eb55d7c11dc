"""Values at points, such as radar soundings or high-water marks, put in the cells that hold them."""

import re

import numpy as np
import xarray as xr

from ...data.cells import Cells, axis_role
from ...data.units import split_units
from ...errors import InputError, listing, note
from ..geometry.layout import Geometry
from ..maps.grids import without_time
from ..maps.presence import ValueScale
from ..maps.scattered import cells_holding, geometry_of, points_at
from ..tables.designs import name_words
from .bounds import depths_of_marks, settled
from .maps import read_terrain
from .row_times import row_steps
from .rows import Rows
from .values import CleanValues


def read_points(rows: Rows, of: str, cells: Cells) -> CleanValues:
    """On the cells (p,). Points that share a cell are averaged, and so are their errors and bounds."""
    runs = geometry_of(without_time(cells.blank()), rows.where)
    points = rows.points or points_in_columns(rows, runs)
    steps = row_steps(rows, cells.blank()[cells.time_dim] if cells.time_dim else None)
    terrain = read_terrain(rows.options, cells)
    scale = ValueScale.of(cells)
    if terrain is not None:  # a level may have either sign
        scale = scale._replace(has_absence=False, threshold=None)
    read = rows.cleaned(rows.measured(of), steps >= 0, scale)
    places = _places(points, runs, steps, cells, rows.where)[steps >= 0]

    def means(per_point: np.ndarray, among: np.ndarray) -> np.ndarray:
        among = among & (places >= 0) & ~np.isnan(per_point)
        with np.errstate(invalid="ignore"):
            sums = np.bincount(places[among], per_point[among], cells.size)
            return (sums / np.bincount(places[among], minlength=cells.size)).astype(np.float32)

    present = read.values > 0 if scale.has_absence else read.measured
    values = means(read.values, present)
    if scale.has_absence:
        values[means(present, read.measured) <= rows.options.use("min_fraction")] = 0
    bounds = None if read.bounds is None else np.array([means(side, read.covered) for side in read.bounds])
    gridded = CleanValues(values, None, read.is_extent, bounds)
    if read.errors is not None:
        errors = np.where(values > 0, means(read.errors, present), means(read.errors, read.covered))
        gridded = gridded._replace(errors=np.where(gridded.covered, errors, 0))
    if terrain is not None:
        return depths_of_marks(gridded, terrain, cells, rows.where)
    return settled(gridded, rows.where)


def points_in_columns(rows: Rows, runs: Geometry) -> Geometry:
    """The points that a table's columns give."""
    options = rows.options
    roles = {_role(name): name for name in rows.frame}
    angles = not options.x_variable and {"lon", "lat"} <= set(roles)
    if angles and {"x", "y"} <= set(roles):  # with both, those that need no projection that the runs may lack
        angles = bool(runs.spherical or runs.projection) and not options.crs
    if angles:
        names = [roles["lon"], roles["lat"]]
    else:
        names = [options.use("x_variable") or roles.get("x"), options.use("y_variable") or roles.get("y")]
    if None in names:
        raise InputError(
            f"{rows.where} has the columns {listing(rows.frame.columns)}, and points need x and y, or lon and lat. "
            "Name them with `x_variable` and `y_variable`, or set `total` if it holds totals."
        )
    x, y = (rows.named(str(name)) for name in names)
    units = {rows.units_of(axis) for axis in (x, y)} - {None}
    if (_role(x.name), _role(y.name)) == ("lat", "lon"):
        raise InputError(f"{rows.where}: `x_variable` names its latitudes and `y_variable` its longitudes. Swap them.")
    angles = (
        angles or "lon" in map(_role, name_words(str(x.name))) or any(re.match("deg|°", str(unit)) for unit in units)
    )
    if angles and re.search(r"(?i)rad|(?<![a-z])(w|s|west|south)\b", " ".join(map(str, units))):
        raise InputError(f"{rows.where} has the columns {listing(names)}. Give degrees east and north.")
    if len(units) > 1 and not angles:
        raise InputError(f"{rows.where} has x and y in different units, {listing(sorted(map(str, units)))}. Use one.")
    rows.frame = rows.frame.drop(columns=[name for role, name in roles.items() if role], errors="ignore")
    return points_at(
        rows.numbers(x), rows.numbers(y), runs, options, rows.where, angles, min(units, default=None, key=str)
    )


def _role(header: object) -> str | None:
    return axis_role(re.sub(r"(?i)_(deg(rees)?|dd)$", "", split_units(str(header))[0]), xr.Variable("point", [0.0]))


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
