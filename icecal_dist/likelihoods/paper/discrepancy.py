"""The paper's two discrepancy bases (section 4.2), and an observation's reduction to its likelihoods, by blocks."""

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from ...data.cells import spread_points
from ...emulators.decoder import Decoder
from ...emulators.model import FittedModel
from ...parallel import blockwise
from .densities import BinaryLikelihood, ThicknessLikelihood

# The paper's 400 km over the diagonal of its 1,700 x 720 km region.
PAPER_RANGE_SHARE = 400 / np.hypot(1700, 720)
MAX_BINARY_CELLS = 2**16  # every step reads each distinct cell, so a larger map is sampled


def mismatch_basis(runs_present: np.ndarray, runs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """K_v (c,) of eq. 11: the logit of the ensemble's mismatch with the observation, where most runs share it."""
    limit = 1 - 0.5 / runs  # the paper's formula is infinite where every run is wrong
    mismatch = (runs_present / runs - present).clip(-limit, limit)
    return np.where(np.abs(mismatch) > 0.5, np.log((1 + mismatch) / (1 - mismatch)), 0.0)


def binary_likelihood(model: FittedModel, values: np.ndarray) -> BinaryLikelihood:
    """The likelihood of an observation's (p,) presence in x = (presence scores, v)."""
    weights = model.ensemble.cells.weights
    share = MAX_BINARY_CELLS / max(int((~np.isnan(values)).sum()), 1)
    if share < 1:
        weights = weights * (np.random.default_rng(0).uniform(size=len(weights)) < share) / share
    blocks = model.decoder_blocks(), model.split(values), model.split(weights)
    parts = blockwise.each_block(_binary_rows, *blocks)
    rows, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
    return BinaryLikelihood(rows[:, 0], np.ascontiguousarray(rows[:, 1:]), counts.astype(float))


def _binary_rows(decoder: Decoder, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    runs = decoder.runs_observed
    used = ~np.isnan(values) & (runs > 0) & (weights > 0)
    present = values[used] > 0
    mismatch = mismatch_basis(decoder.runs_present[used], runs[used], present)
    rows = np.column_stack([decoder.logit_mean[used], decoder.presence[used], mismatch])
    rows, row_of_cell = np.unique(rows * np.where(present, 1.0, -1.0)[:, None], axis=0, return_inverse=True)
    return rows, np.bincount(row_of_cell.ravel(), weights[used], len(rows))


def thickness_likelihood(
    model: FittedModel, values: np.ndarray, knots: int, components: int, range_km: float
) -> ThicknessLikelihood:
    """The likelihood of an observation's (p,) positive values in c = (thickness scores, r).

    K_r of eq. 10 is the leading left singular vectors of the kernel matrix times their singular values.
    """
    positions = model.ensemble.cells.positions
    gram, cells = blockwise.sum_blocks(
        _thickness_gram,
        model.decoder_blocks(),
        model.split(values),
        model.split(positions),
        model.split(model.ensemble.cells.weights),
        knots=spread_points(positions[model.ensemble.cells.used], knots),
        range_km=range_km,
    )
    scores = model.scores.thickness.shape[1]
    vectors = np.linalg.eigh(gram[scores:-1, scores:-1])[1][:, ::-1][:, :components]
    vectors = vectors * np.where(vectors[0] < 0, -1, 1)
    reduce = block_diag(np.eye(scores), vectors)
    return ThicknessLikelihood(reduce.T @ gram[:-1, :-1] @ reduce, reduce.T @ gram[:-1, -1], gram[-1, -1], cells)


def _thickness_gram(
    decoder: Decoder,
    values: np.ndarray,
    positions: np.ndarray,
    weights: np.ndarray,
    knots: np.ndarray,
    range_km: float,
) -> tuple[np.ndarray, float]:
    # Where no run has a value, the emulator has no thickness to compare.
    used = (values > 0) & (decoder.runs_present > 0)
    latent = decoder.transform.forward(values[used].astype(float)) - decoder.thickness_mean[used]
    columns = np.column_stack([decoder.thickness[used], np.exp(-cdist(positions[used], knots) / range_km), latent])
    columns *= np.sqrt(weights[used, None])
    return columns.T @ columns, float(weights[used].sum())
