"""Maps under a posterior, summed up on the workers: by cell, and by group of cells."""

from functools import partial

import dask.array as da
import numpy as np

from ..data.areas import sums_by_group
from ..emulators.model import FittedModel


def posterior_maps(model: FittedModel, draws: np.ndarray) -> np.ndarray:
    """The mean, standard deviation and probability of presence (3, p) over (k, d) draws, emulator error included."""
    _, mean, sd, probability = model.in_short_blocks().predict(draws)
    moments = da.stack([mean.mean(axis=0), (sd**2 + mean**2).mean(axis=0), probability.mean(axis=0)]).compute()
    moments[1] = np.sqrt((moments[1] - moments[0] ** 2).clip(0))
    return moments


def group_totals(maps: np.ndarray, groups: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    """Area and volume (2, k, count) of (k, c) maps. `groups` (c,) is -1 for cells that do not count."""
    return np.array([sums_by_group(maps, groups, areas, count, total) for total in ("area", "volume")])


def posterior_totals(
    model: FittedModel, draws: np.ndarray, groups: np.ndarray, areas: np.ndarray, count: int
) -> np.ndarray:
    """`group_totals` of one random map for each of (k, d) draws."""
    return model.summed_over_draws(partial(group_totals, count=count), draws, groups, areas)
