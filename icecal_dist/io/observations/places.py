"""Named places, at which a forecast is wanted."""

import numpy as np
import xarray as xr

from ...data.cells import Cells
from ...errors import InputError, listing
from ..maps.grids import without_time
from ..maps.scattered import cells_holding, geometry_of
from ..options import ObservationOptions
from ..tables.table import TableSource
from .points import points_in_columns
from .rows import Rows
from .sources import rows_or_map


def read_places(source: TableSource, cells: Cells) -> xr.DataArray:
    """The cell that holds each of a table's or a vector file's points, (place) or (time, place)."""
    rows = rows_or_map(ObservationOptions(source=source).afresh(), "", cells)
    if not isinstance(rows, Rows):
        raise InputError("`at` must be a table of places, with x and y or lon and lat, or a vector file of points.")
    runs = geometry_of(without_time(cells.blank()), rows.where)
    names = rows.take(["name", "place", "id"])
    points = rows.points or points_in_columns(rows, runs)
    holders = cells_holding(points, runs)
    labels = np.arange(len(holders)) if names is None else names.astype(str).to_numpy()
    by_time = cells.to_maps(np.arange(cells.size))
    if cells.time_dim:
        by_time = by_time.transpose(cells.time_dim, ...)
    found = by_time.values.reshape(-1, runs.size)[:, holders]
    if (outside := (holders < 0) | ~cells.used[found[0]]).any():
        raise InputError(
            f"{rows.where}: the places {listing(labels[outside])} lie off the runs' grid or region, which spans "
            f"{runs.box()}. Correct their coordinates, or leave them out."
        )
    if cells.time_dim is None:
        return xr.DataArray(found[0], {"place": labels})
    return xr.DataArray(found, {cells.time_dim: by_time[cells.time_dim].variable, "place": labels})
