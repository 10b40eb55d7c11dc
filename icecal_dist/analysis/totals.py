"""Maps under a posterior, summed up on the workers: by cell, and by group of cells."""

from dataclasses import replace

import dask.array as da
import numpy as np
from scipy import sparse

from .. import cluster
from ..cells import Cells, km_per_unit, plane_axes, sphere_axes
from ..emulator.model import Model

_BLOCK_CELLS = 2**14  # blocks of a small ensemble are long, and many more maps are made here than it has runs
_SQUARE_KM = {"m2": 1e-6, "km2": 1.0}


def some_draws(draws: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of (k, d) draws, the same ones every time."""
    return draws[np.random.default_rng(0).permutation(len(draws))[:count]]


def posterior_maps(model: Model, draws: np.ndarray) -> np.ndarray:
    """The mean, standard deviation and probability of presence (3, p) over (k, d) draws, emulator error included."""
    _, mean, sd, probability = in_short_blocks(model).predict(draws)
    moments = da.stack([mean.mean(axis=0), (sd**2 + mean**2).mean(axis=0), probability.mean(axis=0)]).compute()
    moments[1] = np.sqrt((moments[1] - moments[0] ** 2).clip(0))
    return moments


def cell_areas(cells: Cells) -> tuple[np.ndarray, str]:
    """Each cell's area (p,), and its unit: km² where the coordinates tell, or else cells of mean size."""
    coords = cells.coords.coords
    if "cell_area" in coords:
        unit = "".join(letter for letter in str(coords["cell_area"].attrs.get("units")) if letter.isalnum())
        if unit in _SQUARE_KM:
            return cells.spread(coords["cell_area"]) * _SQUARE_KM[unit], "km²"
    spatial = [axis for axis, dim in enumerate(cells.dims) if dim != cells.time_dim]
    plane = plane_axes(coords)
    measured = all(map(km_per_unit, plane)) if plane else sphere_axes(coords) is not None
    if not measured or len(spatial) != 2 or min(cells.shape[axis] for axis in spatial) < 2:
        return cells.weights, "cells"
    down, across = np.gradient(cells.positions.reshape(*cells.shape, -1), axis=tuple(spatial))
    squares = (down**2).sum(axis=-1) * (across**2).sum(axis=-1) - (down * across).sum(axis=-1) ** 2
    return cells.weights * np.sqrt(squares.clip(0)).ravel()[cells.used].mean(), "km²"


def total_units(cells: Cells, area_units: str) -> tuple[float, str]:
    """The factor and unit in which to state a sum of values times areas."""
    units = cells.attrs.get("units", "")
    return (1e-3, "km³") if (units, area_units) == ("m", "km²") else (1.0, f"{units} {area_units}".strip())


def group_totals(maps: np.ndarray, groups: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    """Area and volume (2, k, count) of (k, c) maps. `groups` (c,) is -1 for cells that do not count."""
    cells = np.flatnonzero(groups >= 0)
    members = sparse.csr_array((areas[cells], (cells, groups[cells])), shape=(len(groups), count))
    return np.array([(maps > 0).astype(float) @ members, np.nan_to_num(maps) @ members])


def posterior_totals(model: Model, draws: np.ndarray, groups: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    """`group_totals` of one random map for each of (k, d) draws."""
    model = in_short_blocks(model)
    blocks = cluster.blocks_of(model.draw(draws, seed=0).rechunk({0: -1}))
    return cluster.sum_blocks(group_totals, blocks, model.split(groups), model.split(areas), count=count)


def in_short_blocks(model: Model) -> Model:
    pieces = [min(_BLOCK_CELLS, size - at) for size in model.table.chunks[0] for at in range(0, size, _BLOCK_CELLS)]
    return replace(model, table=model.table.rechunk({0: tuple(pieces)}))
