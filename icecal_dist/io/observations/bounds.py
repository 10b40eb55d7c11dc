"""Values that are known only to lie between bounds, and water levels as depths above a terrain."""

import numpy as np

from ...data.cells import Cells
from ...errors import InputError
from .values import CleanValues


def settled(read: CleanValues, where: str, absent_up_to: float | None = None) -> CleanValues:
    """With bounds (2, m) as a `Datum` has them: only where there is no value, and infinite on an open side."""
    if read.bounds is None:
        return read
    lower, upper = np.where(np.isnan(read.bounds), [[-np.inf], [np.inf]], read.bounds)
    if (crossed := lower > upper).any():
        raise InputError(
            f"{where} has the lower bound {lower[crossed][0]:g} above its upper bound {upper[crossed][0]:g}. "
            "Check `lower` and `upper`."
        )
    exact = np.where(lower == upper, lower, np.nan)
    if absent_up_to is not None:
        exact[upper <= absent_up_to] = 0
        lower[lower < 0] = -np.inf
    values = np.where(np.isnan(read.values), exact, read.values).astype(read.values.dtype)
    bounded = np.isnan(values) & (np.isfinite(lower) | np.isfinite(upper))
    return read._replace(values=values, bounds=np.where(bounded, [lower, upper], np.nan) if bounded.any() else None)


def depths_of_marks(levels: CleanValues, terrain: np.ndarray, cells: Cells, where: str) -> CleanValues:
    """A mark shows that water was there, even where it lies below the terrain (p,), or the terrain has a gap."""
    least = cells.threshold or 0
    depths = levels.values - terrain
    bounds = np.full((2, cells.size), np.nan) if levels.bounds is None else levels.bounds - terrain
    bounds[0, np.isfinite(bounds[0]) & (bounds[0] < 0)] = 0
    only_wet = (levels.measured & ~(depths > least)) | ((bounds[0] == 0) & (bounds[1] <= least))
    depths[only_wet] = np.nan
    bounds[:, only_wet] = [[0], [np.inf]]
    return settled(levels._replace(values=depths, bounds=bounds), where, least)


def depths_of_map(heights: CleanValues, relief: np.ndarray, cells: Cells) -> CleanValues:
    """From the heights (p,) of the water, which are 0 where there is none, and of the terrain above one base."""
    depths = heights.values - relief
    depths[(heights.values == 0) | (depths <= (cells.threshold or 0))] = 0
    return heights._replace(values=depths)
