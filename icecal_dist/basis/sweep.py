"""Fitting a basis by sweeps over dask blocks of cells.

A sweep sends the (n, J) scores to every block. Each block updates its own loadings and returns its
part of every run's J x J normal equations, so nothing of size n x p or p x p reaches the client.
Both bases minimise

    misfit + ridge / 2 * (|loadings|^2 + p / n * |scores|^2)

where p counts the cells that vary: a finer grid of the same maps then gives the same scores.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from .. import checkpoint, cluster, progress
from .algebra import Sums, rebalance, solve_each
from .empca import ThicknessBlock
from .logistic import MEAN_RIDGE, PresenceBlock

Block = PresenceBlock | ThicknessBlock
TOLERANCE = 1e-3
MAX_SWEEPS = 200
_OVERSAMPLING = 10
_POWER_ITERATIONS = 2


@dataclass(frozen=True)
class Basis:
    """Scores (n, J) with mean 0 and variance 1, and a lazy table with a row for each cell.

    The table's columns are the mean, the J loadings, and the extras that `per_cell` names.
    """

    scores: np.ndarray
    table: da.Array
    loss: float
    sweeps: int
    converged: bool

    @property
    def components(self) -> int:
        return self.scores.shape[1]


def presence_basis(values: da.Array, components: int, penalty: float, seed: int, **limits: Any) -> Basis:
    """Logistic PCA of where (n, p) values are positive."""
    blocks = cluster.map_blocks(PresenceBlock.of, cluster.blocks_of(values))
    return _fit(blocks, values, components, penalty, seed, "presence", **limits)


def thickness_basis(
    values: da.Array,
    transform: Callable[[np.ndarray], np.ndarray],
    components: int,
    penalty: float,
    seed: int,
    **limits: Any,
) -> Basis:
    """EM-PCA of the transformed positive (n, p) values; the rest count as missing."""
    blocks = cluster.map_blocks(ThicknessBlock.of, cluster.blocks_of(values), transform=transform)
    return _fit(blocks, values, components, penalty, seed, "thickness", **limits)


def _fit(
    blocks: Sequence[Delayed],
    values: da.Array,
    components: int,
    penalty: float,
    seed: int,
    kind: str,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
) -> Basis:
    runs = values.shape[0]
    blocks = dask.persist(*blocks)
    cells, count, squares = cluster.sum_blocks(_variation, blocks)
    spread = np.sqrt(squares / count) if cells else 1.0
    weights = _Weights(
        loadings=penalty * spread,
        ratio=max(cells, 1) / runs,
        mean=MEAN_RIDGE if kind == "presence" else 0.0,
        floor=1e-6 * spread * np.sqrt(runs * cells),
    )
    scores = _start(blocks, runs, min(components, int(cells)), seed) * np.sqrt(runs * spread)
    with progress.bar(f"{kind} basis", unit="sweep") as bar:
        fit = _alternate(blocks, scores, weights, tolerance, max_sweeps, bar)

    unit_scores, remap, singular = rebalance(fit.scores, fit.sums.gram, fit.scores.mean(axis=0), weights.floor)
    scores = unit_scores * np.sqrt(runs)
    remap[:, 1:] *= singular / np.sqrt(runs)
    tables = dask.persist(*cluster.map_blocks(_per_cell, blocks, fit.loadings, remap=remap, scores=scores))
    columns = scores.shape[1] + (3 if kind == "presence" else 2)
    table = cluster.join_blocks(tables, values.chunks[1], columns)
    return Basis(scores, table, fit.loss, fit.sweeps, fit.converged)


@dataclass(frozen=True)
class _Weights:
    loadings: float
    ratio: float  # of the penalty on the scores to that on the loadings
    mean: float
    floor: float  # components with a smaller singular value are dropped

    @property
    def scores(self) -> float:
        return self.loadings * self.ratio


@dataclass
class _Fit:
    scores: np.ndarray
    loadings: Sequence[Any]
    sums: Sums
    loss: float
    sweeps: int = 1
    converged: bool = False


def _start(blocks: Sequence[Delayed], runs: int, components: int, seed: int) -> np.ndarray:
    """Leading singular vectors (n, J) by a randomised SVD whose sketch does not depend on the blocks."""
    if not components:
        return np.zeros((runs, 0))
    product = np.random.default_rng(seed).standard_normal((runs, min(runs, components + _OVERSAMPLING)))
    for _ in range(_POWER_ITERATIONS + 1):
        frame = np.linalg.qr(product)[0]
        product = cluster.sum_blocks(_gram_times, blocks, frame=frame)
    vectors = np.linalg.eigh(frame.T @ product)[1]
    return frame @ vectors[:, ::-1][:, :components]


def _alternate(
    blocks: Sequence[Delayed],
    scores: np.ndarray,
    weights: _Weights,
    tolerance: float,
    max_sweeps: int,
    bar: Any,
) -> _Fit:
    """Newton steps in the scores, halved whenever the sweep that follows finds a higher loss."""
    loop = checkpoint.Loop(len(blocks), scores, vars(weights), tolerance, max_sweeps)
    if saved := loop.resume():
        (scores, sums, loss, done, length), loadings = saved
        best = _Fit(scores, loadings, Sums(*sums), loss, done)
    else:
        best, length = _sweep(blocks, [None] * len(blocks), None, scores, weights), 1.0
    for sweeps in range(best.sweeps + 1, max_sweeps + 1):
        gradient = best.sums.gradient + weights.scores * best.scores
        step = solve_each(best.sums.hessian, weights.scores, gradient)
        scores, remap = _balanced(best.scores - length * step, best.sums.gram, weights)
        trial = _sweep(blocks, best.loadings, remap, scores, weights)
        gain = best.loss - trial.loss
        if gain >= 0:
            best = trial
        best.sweeps = sweeps
        bar.update()
        if abs(gain) <= tolerance * length * best.loss + weights.floor**2:
            best.converged = True
            break
        length = min(1.0, 2 * length) if gain >= 0 else length / 2
        loop.reached((best.scores, best.sums, best.loss, sweeps, length), best.loadings)
    return best


def _balanced(scores: np.ndarray, gram: np.ndarray, weights: _Weights) -> tuple[np.ndarray, np.ndarray]:
    """The same fit with the least penalty. Plain alternation is slow to find it."""
    pull = weights.scores * len(scores)
    shift = np.linalg.solve(
        pull * np.eye(scores.shape[1]) + weights.mean * gram[1:, 1:],
        pull * scores.mean(axis=0) - weights.mean * gram[1:, 0],
    )
    unit_scores, remap, singular = rebalance(scores, gram, shift, weights.floor)
    remap[:, 1:] *= np.sqrt(singular) * weights.ratio**0.25
    return unit_scores * np.sqrt(singular) / weights.ratio**0.25, remap


def _sweep(
    blocks: Sequence[Delayed],
    loadings: Sequence[Any],
    remap: np.ndarray | None,
    scores: np.ndarray,
    weights: _Weights,
) -> _Fit:
    results = cluster.map_blocks(_update, blocks, loadings, remap=remap, scores=scores, ridge=weights.loadings)
    pick = dask.delayed(getitem)
    total, *updated = dask.persist(
        cluster.lazy_sum([pick(result, 1) for result in results]), *[pick(result, 0) for result in results]
    )
    sums = Sums(*total.compute())
    return _Fit(scores, updated, sums, float(sums.loss + 0.5 * weights.scores * (scores**2).sum()))


def _variation(block: Block) -> np.ndarray:
    return block.variation()


def _gram_times(block: Block, frame: np.ndarray) -> np.ndarray:
    centred = block.centred()
    return centred.T @ (centred @ frame)


def _update(
    block: Block, loadings: np.ndarray | None, remap: np.ndarray, scores: np.ndarray, ridge: float
) -> tuple[np.ndarray, Sums]:
    return block.update(None if loadings is None else loadings @ remap, scores, ridge)


def _per_cell(block: Block, loadings: np.ndarray, remap: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return block.per_cell(loadings @ remap, scores)
