"""Fitting a basis by sweeps over dask blocks of cells.

A sweep sends the (n, J) scores to every block. Each block updates its own loadings and returns its
part of every run's J x J normal equations, so nothing of size n x p or p x p reaches the client.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from tqdm.auto import tqdm

from ..parallel import cluster
from ..storage import checkpoint
from .algebra import Sums
from .alternate import Block, Factors, factorise, update
from .empca import ThicknessBlock
from .logistic import MEAN_RIDGE, PresenceBlock

_STARTS = 512  # fitted cells, from the nearest of which any other cell's search begins


@dataclass(frozen=True)
class Basis:
    """Fitted factors, and a lazy table with a row for each cell that they were fitted to.

    The table's columns are the mean, the J loadings, and the extras that `per_cell` names.
    """

    factors: Factors
    table: da.Array
    block_of: Callable[..., Block]

    @property
    def scores(self) -> np.ndarray:
        return self.factors.scores

    @property
    def components(self) -> int:
        return self.scores.shape[1]

    def extended(self, values: da.Array) -> da.Array:
        """The lazy table of any (n, p) values of the same runs. One pass, and nothing stays in memory."""
        examples = self.table[:: len(self.table) // _STARTS + 1, : self.components + 1].compute()
        starts = examples @ np.linalg.pinv(self.factors.remap)
        constants = {"factors": self.factors, "block_of": self.block_of, "starts": starts}
        tables = cluster.map_blocks(_extend, cluster.blocks_of(values), **constants)
        return cluster.join_blocks(tables, values.chunks[1], self.table.shape[1])


def presence_basis(
    values: da.Array, components: int, penalty: float, seed: int, weights: np.ndarray | None = None, **limits: Any
) -> Basis:
    """Logistic PCA of where (n, p) values are positive. Cells count by their `weights` (p,)."""
    return _fit("presence", PresenceBlock.of, values, weights, components, penalty, MEAN_RIDGE, seed, **limits)


def thickness_basis(
    values: da.Array,
    transform: Callable[[np.ndarray], np.ndarray],
    components: int,
    penalty: float,
    seed: int,
    weights: np.ndarray | None = None,
    **limits: Any,
) -> Basis:
    """EM-PCA of the transformed positive (n, p) values; the rest count as missing."""
    block_of = partial(ThicknessBlock.of, transform=transform)
    return _fit("thickness", block_of, values, weights, components, penalty, 0.0, seed, **limits)


def _fit(
    kind: str, block_of: Callable[..., Block], values: da.Array, weights: np.ndarray | None, *model: Any, **limits: Any
) -> Basis:
    runs, cells = values.shape
    weights_of_block = np.split(np.ones(cells) if weights is None else weights, np.cumsum(values.chunks[1])[:-1])
    blocks = dask.persist(*cluster.map_blocks(_block, cluster.blocks_of(values), weights_of_block, block_of=block_of))
    with tqdm(desc=f"{kind} basis", unit="sweep", leave=False, disable=None) as bar:
        factors, loadings = factorise(_DaskBlocks(blocks, bar), runs, *model, **limits)
    tables = dask.persist(*cluster.map_blocks(_table, blocks, loadings, factors=factors))
    return Basis(factors, cluster.join_blocks(tables, values.chunks[1], factors.scores.shape[1] + 3), block_of)


@dataclass(frozen=True)
class _DaskBlocks:
    """Blocks that stay on the workers. Each sweep persists its results, so graphs do not grow."""

    blocks: Sequence[Delayed]
    bar: Any

    def total(self, function: Callable[..., Any], **constants: Any) -> Any:
        return cluster.sum_blocks(function, self.blocks, **constants)

    def sweep(self, loadings: Any, remap: np.ndarray | None, scores: np.ndarray, ridge: float) -> tuple[Any, Sums]:
        loadings = loadings or [None] * len(self.blocks)
        results = cluster.map_blocks(update, self.blocks, loadings, remap=remap, scores=scores, ridge=ridge)
        pick = dask.delayed(getitem)
        total, *updated = dask.persist(
            cluster.lazy_sum([pick(result, 1) for result in results]), *[pick(result, 0) for result in results]
        )
        sums = Sums(*total.compute())
        self.bar.update()
        return updated, sums

    def checkpoints(self, *inputs: Any) -> checkpoint.Loop:
        return checkpoint.Loop(len(self.blocks), *inputs)


def _block(values: np.ndarray, weights: np.ndarray, block_of: Callable[..., Block]) -> Block:
    return block_of(values, weights=weights)


def _table(block: Block, loadings: np.ndarray, factors: Factors) -> np.ndarray:
    return factors.table(block, loadings)


def _extend(values: np.ndarray, factors: Factors, block_of: Callable[..., Block], starts: np.ndarray) -> np.ndarray:
    # Pieces that fit the processor's cache are faster, and keep the task's memory small.
    pieces = np.array_split(values, values.size // 2**21 + 1, axis=1)
    blocks = (block_of(piece) for piece in pieces)
    return np.vstack([factors.table(block, block.solve(factors.balanced, factors.ridge, starts)) for block in blocks])
