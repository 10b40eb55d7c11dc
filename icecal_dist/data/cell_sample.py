"""A sample of cells that stands for the whole map, so that a step's cost need not grow with the grid."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from ..parallel import blockwise


@dataclass(frozen=True)
class CellSample:
    cells: np.ndarray  # (c,) positions in the whole map
    weights: np.ndarray  # (c,) the area that each stands for, with mean 1


def runs_present(values: da.Array) -> np.ndarray:
    """In how many runs each cell (p,) is positive."""
    return np.concatenate(blockwise.each_block(_count, blockwise.blocks_of(values)))


def subsample_cells(weights: np.ndarray, counts: np.ndarray, most: int) -> CellSample:
    """At most `most` of the cells whose `counts` (p,) are positive. Cells that are often present are likelier.

    The sample is systematic along the map, and does not depend on the blocks.
    """
    chances = _chances(np.sqrt(counts) * weights, most)
    cells = np.flatnonzero(chances)
    if len(cells) > most:
        # Shuffling short stretches keeps a regular step from lining up with the grid's rows.
        cells = cells[np.argsort(np.arange(len(cells)) // 64 + np.random.default_rng(0).uniform(size=len(cells)))]
        cells = np.sort(cells[np.diff(np.floor(chances[cells].cumsum() + 0.5), prepend=0) > 0])
    stands_for = weights[cells] / chances[cells]
    return CellSample(cells, stands_for / stands_for.mean())


def _count(values: np.ndarray) -> np.ndarray:
    return (values > 0).sum(axis=0, dtype=np.int32)


def _chances(sizes: np.ndarray, total: int) -> np.ndarray:
    """Probabilities in proportion to the sizes, capped at 1, that add up to `total` if they can."""
    if np.count_nonzero(sizes) <= total:
        return (sizes > 0).astype(float)
    certain = np.zeros(len(sizes), bool)
    while True:
        chances = np.where(certain, 1.0, sizes * (total - certain.sum()) / sizes[~certain].sum())
        if chances.max() <= 1:
            return chances
        certain = chances >= 1
