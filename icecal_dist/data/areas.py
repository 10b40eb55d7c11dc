"""The areas of cells, and totals over them."""

import numpy as np
from scipy import sparse

from ..errors import InputError, listing
from ..settings import Total
from .cells import Cells, only_counts, plane_axes, sphere_axes
from .units import unit_factor

UNSTATED = "value \u00d7"  # in a total's unit, stands for that of runs which state none


def cell_areas(cells: Cells) -> tuple[np.ndarray, str]:
    """Each cell's area (p,), and its unit: km² where the coordinates tell, or else cells of mean size."""
    coords = cells.coords.coords
    if "cell_area" in coords:
        factor = unit_factor(coords["cell_area"].attrs.get("units"), "km2", unknown=0)
        if factor:
            return cells.spread(coords["cell_area"]) * factor, "km²"
    spatial = [axis for axis, dim in enumerate(cells.dims) if dim != cells.time_dim]
    plane = plane_axes(coords)
    measured = not all(map(only_counts, plane)) if plane else sphere_axes(coords) is not None
    if not measured or len(spatial) != 2 or min(cells.shape[axis] for axis in spatial) < 2:
        return cells.weights, "cells"
    down, across = np.gradient(cells.positions.reshape(*cells.shape, -1), axis=tuple(spatial))
    return cells.weights * spanned(down, across).ravel()[cells.used].mean(), "km²"


def spanned(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The areas (...) of the parallelograms between vectors (..., k)."""
    return np.sqrt(((first**2).sum(-1) * (second**2).sum(-1) - (first * second).sum(-1) ** 2).clip(0))


def sums_by_group(maps: np.ndarray, groups: np.ndarray, areas: np.ndarray, count: int, total: Total) -> np.ndarray:
    """The areas or volumes (k, count) of (k, c) maps. `groups` (c,) is -1 for cells that do not count."""
    cells = np.flatnonzero(groups >= 0)
    members = sparse.csr_array((areas[cells], (cells, groups[cells])), shape=(len(groups), count))
    terms = maps > 0 if total == "area" else np.nan_to_num(maps)
    return terms.astype(float) @ members


def total_units(cells: Cells, area_units: str) -> tuple[float, str]:
    """The factor and unit in which to state a sum of values times areas."""
    units = cells.attrs.get("units", "")
    metres = unit_factor(units, "m", unknown=0) if area_units == "km²" else 0
    return (metres / 1e3, "km³") if metres else (1.0, f"{units or UNSTATED} {area_units}")


def total_weights(cells: Cells, total: Total) -> tuple[np.ndarray, str]:
    """What each cell's presence or value (p,) is multiplied by, and the units of the sums."""
    if total not in cells.response.totals:
        raise InputError(f"A {cells.response.noun} has no {total}. Its totals are: {listing(cells.response.totals)}.")
    areas, area_units = cell_areas(cells)
    if total == "area":
        return areas * cells.used, area_units
    factor, units = total_units(cells, area_units)
    return factor * areas * cells.used, units
