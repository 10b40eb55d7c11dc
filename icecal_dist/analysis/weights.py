"""How well runs and draws fit an observation, and weights for the runs."""

import numpy as np
from scipy.spatial import KDTree

from ..data.transforms import Transform
from ..emulators.model import FittedModel
from ..parallel import blockwise
from ..sampling.posterior import some_draws
from ..settings import Data

_TRIED_DRAWS = 128
_TRIED_CELLS = 1000


def posterior_weights(design: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The share (n,) of (k, d) draws to which each of (n, d) runs is nearest, both in the unit cube.

    Distances are in the posterior's own standard deviations, so that what it pins down counts most.
    """
    covariance = np.atleast_2d(np.cov(draws.T)) + 1e-9 * np.eye(design.shape[1])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
    nearest = KDTree(design @ whiten).query(draws @ whiten)[1]
    return np.bincount(nearest, minlength=len(design)) / len(draws)


def run_misfits(model: FittedModel, observed: np.ndarray, data: Data) -> np.ndarray:
    """Each run's root mean square misfit (n,) to an observation (p,), by area, on the additive scale."""
    per_cell = model.split(observed), model.split(model.ensemble.cells.weights)
    blocks = blockwise.blocks_of(model.ensemble.values.rechunk({1: model.table.chunks[0]}))
    squares, area = blockwise.sum_blocks(_squares, blocks, *per_cell, transform=model.transform, data=data)
    return np.sqrt(squares / np.where(area > 0, area, np.nan))


def best_draw(model: FittedModel, draws: np.ndarray, observed: np.ndarray, data: Data) -> np.ndarray:
    """Of a sample of (k, d) draws, the one (d,) with the least misfit to an observation (p,), on a sample of cells.

    The draw of highest density can fit poorly: the likelihood forgives much where the emulator is unsure.
    """
    layout = model.ensemble.cells
    tried = some_draws(draws, _TRIED_DRAWS)
    compared = _covered(observed, data) & (layout.reached is None or layout.reached)
    cells = np.sort(some_draws(np.flatnonzero(compared), _TRIED_CELLS))
    maps = model.decoder_at(cells).best(model.scores.forecast(tried))
    return tried[_squares(maps, observed[cells], layout.weights[cells], model.transform, data)[0].argmin()]


def misfit_weights(misfits: np.ndarray) -> np.ndarray:
    """exp(-M / median M) for mean square misfits M, adding up to 1. A run with no misfit has no weight."""
    weights = np.nan_to_num(np.exp(-(misfits**2) / (np.nanmedian(misfits**2) or 1e-300)))
    return weights / weights.sum()


def _covered(observed: np.ndarray, data: Data) -> np.ndarray:
    return observed > 0 if data == "positive" else ~np.isnan(observed)


def _squares(runs: np.ndarray, observed: np.ndarray, areas: np.ndarray, transform: Transform, data: Data) -> np.ndarray:
    compared = ~np.isnan(runs) & _covered(observed, data)
    gaps = (runs > 0) != (observed > 0) if data == "binary" else transform.additive(runs) - transform.additive(observed)
    return np.array([np.where(compared, gaps, 0.0) ** 2 @ areas, compared @ areas])
