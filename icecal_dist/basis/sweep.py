"""Fitting a basis by sweeps over dask blocks of cells.

A sweep sends the (n, J) scores to every block. Each block updates its own loadings and returns its
part of every run's J x J normal equations, so nothing of size n x p or p x p reaches the client.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from tqdm.auto import tqdm

from ..parallel import blockwise
from ..storage import checkpoint
from .algebra import Sums
from .alternate import Block, Factors, OneBlock, Step, factorise, update
from .empca import ThicknessBlock
from .logistic import MEAN_RIDGE, PresenceBlock

_STARTS = 1024  # fitted cells, from the nearest of which any other cell's search begins
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Extension:
    """Gives the table of any cells of the same runs, from their (n, c) values."""

    factors: Factors
    block_of: Callable[..., Block]
    starts: np.ndarray  # (s, J + 1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        factors = self.factors
        tables = []
        # Pieces that fit the processor's cache are faster, and keep the task's memory small.
        for piece in np.array_split(values, values.size // _VALUES_AT_ONCE + 1, axis=1):
            block = self.block_of(piece)
            tables.append(factors.table(block, block.solve(factors.balanced, factors.ridge, self.starts)))
        return np.vstack(tables)


@dataclass(frozen=True)
class Basis:
    """Fitted factors, and a table with a row for each cell that they were fitted to.

    The table's columns are the mean, the J loadings, and the extras that `per_cell` names.
    """

    factors: Factors
    tables: Sequence[Delayed]  # its blocks
    sizes: tuple[int, ...]  # their rows
    block_of: Callable[..., Block]

    @property
    def scores(self) -> np.ndarray:
        return self.factors.scores

    @property
    def components(self) -> int:
        return self.scores.shape[1]

    @property
    def columns(self) -> int:
        return self.components + 3

    @property
    def table(self) -> da.Array:
        return blockwise.join_blocks(self.tables, (self.sizes, (self.columns,)))

    def extension(self) -> Extension:
        step = sum(self.sizes) // _STARTS + 1
        examples = np.vstack(blockwise.each_block(_every, self.tables, step=step))[:, : self.components + 1]
        return Extension(self.factors, self.block_of, examples @ np.linalg.pinv(self.factors.remap))


def presence_basis(
    values: da.Array,
    components: int,
    penalty: float,
    seed: int,
    weights: np.ndarray | None = None,
    precision: type = float,
    **limits: Any,
) -> Basis:
    """Logistic PCA of where (n, p) values are positive. Cells count by their `weights` (p,)."""
    block_of = partial(PresenceBlock.of, precision=precision)
    return _fit("presence", block_of, values, weights, components, penalty, MEAN_RIDGE, seed, **limits)


def thickness_basis(
    values: da.Array,
    transform: Callable[[np.ndarray], np.ndarray],
    components: int,
    penalty: float,
    seed: int,
    weights: np.ndarray | None = None,
    precision: type = float,
    **limits: Any,
) -> Basis:
    """EM-PCA of the transformed positive (n, p) values; the rest count as missing."""
    block_of = partial(ThicknessBlock.of, transform=transform, precision=precision)
    return _fit("thickness", block_of, values, weights, components, penalty, 0.0, seed, **limits)


def _fit(
    kind: str, block_of: Callable[..., Block], values: da.Array, weights: np.ndarray | None, *model: Any, **limits: Any
) -> Basis:
    runs, cells = values.shape
    weights_of_block = np.split(np.ones(cells) if weights is None else weights, np.cumsum(values.chunks[1])[:-1])
    blocks = blockwise.map_blocks(_block, blockwise.blocks_of(values), weights_of_block, block_of=block_of)
    if len(blocks) == 1:  # its sweeps need no messages
        fit: Any = blockwise.map_blocks(_fit_whole, blocks, arguments=(runs, *model), limits=limits)[0]
        held, *tables = blockwise.persist([fit[0], fit[1]])
        return Basis(blockwise.held(held), tables, values.chunks[1], block_of)
    blocks = blockwise.persist(blocks)
    with tqdm(desc=f"{kind} basis", unit="sweep", leave=False, disable=None) as bar:
        factors, updates = factorise(_DaskBlocks(blocks, bar), runs, *model, **limits)
    tables = blockwise.persist(blockwise.map_blocks(_table, blocks, updates, factors=factors))
    return Basis(factors, tables, values.chunks[1], block_of)


@dataclass(frozen=True)
class _DaskBlocks:
    """Blocks that stay on the workers. Each sweep persists its results, so graphs do not grow.

    What stands for a block's loadings is its whole last update, which spares a task to take them out.
    """

    blocks: Sequence[Delayed]
    bar: Any

    def total(self, function: Callable[..., Any], **constants: Any) -> Any:
        return blockwise.sum_blocks(function, self.blocks, **constants)

    def sweep(
        self, loadings: Any, remap: np.ndarray | None, scores: np.ndarray, ridge: float, finish: Callable[[Any], Step]
    ) -> tuple[Any, Step]:
        last = [loadings] if loadings else []
        updates = blockwise.map_blocks(_update, self.blocks, *last, remap=remap, scores=scores, ridge=ridge)
        (step,) = blockwise.map_blocks(finish, [blockwise.lazy_sum(updates, item=1)])
        step, *updates = blockwise.persist([step, *updates])
        found = blockwise.held(step)
        self.bar.update()
        return updates, found

    def checkpoints(self, *inputs: Any) -> checkpoint.Loop:
        return checkpoint.Loop(len(self.blocks), *inputs)


def _block(values: np.ndarray, weights: np.ndarray, block_of: Callable[..., Block]) -> Block:
    return block_of(values, weights=weights)


def _fit_whole(block: Block, arguments: tuple[Any, ...], limits: dict[str, Any]) -> tuple[Factors, np.ndarray]:
    factors, loadings = factorise(OneBlock(block), *arguments, **limits)
    return factors, factors.table(block, loadings)


def _update(block: Block, last: tuple[np.ndarray, Sums] | None = None, **constants: Any) -> tuple[np.ndarray, Sums]:
    return update(block, last[0] if last else None, **constants)


def _table(block: Block, last: tuple[np.ndarray, Sums], factors: Factors) -> np.ndarray:
    return factors.table(block, last[0])


def _every(table: np.ndarray, step: int) -> np.ndarray:
    return table[::step]
