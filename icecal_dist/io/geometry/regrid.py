"""Area means of a source map over target cells, reading only the tiles that are needed.

Two rectilinear grids in one projection get exact overlaps. Any other pair is sampled at points spread
evenly over each target cell.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import product

import numpy as np
from scipy import sparse

from ..limits import within_limit
from .layout import Geometry, as_degrees
from .projections import Route

TILE_CELLS = 2**22
_POINTS_AT_ONCE = 2**20
_POINTS_IN_ALL = 2**25

# Reads a window of the source, or some flat positions in it, as k layers that are zero where they do not apply.
Read = Callable[[dict[str, slice], np.ndarray | None], list[np.ndarray]]


def area_means(route: Route, read: Read, layers: int, used: np.ndarray, chunks: Mapping[str, int]) -> np.ndarray:
    """(layers, p) means over the target's cells that are `used` (p,). Beyond the source, each layer is zero."""
    if route.move is None and route.source.rectilinear and route.target.rectilinear:
        return _by_overlap(route.source, route.target, read, layers, used, chunks)
    return _by_samples(route, read, layers, used, chunks)


def _by_overlap(
    source: Geometry, target: Geometry, read: Read, layers: int, used: np.ndarray, chunks: Mapping[str, int]
) -> np.ndarray:
    used = used.reshape(*target.sizes.values())
    shares, window = {}, {}
    for index in (0, 1):
        dim = str(source.pair[index].dims[0])
        axis = list(target.sizes).index(str(target.pair[index].dims[0]))
        turns = (-360, 0, 360) if source.spherical and index == 0 else (0,)
        edges = target.measure(index)
        matrix = sum(_overlaps(source.measure(index) + turn, edges) for turn in turns)
        matrix = sparse.csc_array(sparse.diags_array(used.any(axis=1 - axis) / np.abs(np.diff(edges))) @ matrix)
        needed = np.flatnonzero(matrix.sum(axis=0))
        shares[dim] = matrix
        window[dim] = slice(needed.min(initial=matrix.shape[1]), needed.max(initial=-1) + 1)
    rows, columns = source.sizes
    means = np.zeros((layers, shares[rows].shape[0], shares[columns].shape[0]))
    for tile in _tiles({dim: window[dim] for dim in source.sizes}, chunks):
        down, across = shares[rows][:, tile[rows]], shares[columns][:, tile[columns]]
        for total, layer in zip(means, read(tile, None), strict=True):
            total += down @ layer @ across.T
    same_order = (source.pair[0].dims[0] == rows) == (target.pair[0].dims[0] == next(iter(target.sizes)))
    return (means if same_order else means.transpose(0, 2, 1)).reshape(layers, -1)


def _overlaps(source: np.ndarray, target: np.ndarray) -> sparse.csr_array:
    """The lengths (target cells, source cells) that the cells between two sets of edges share."""
    cuts = np.union1d(source, target)
    middles = (cuts[1:] + cuts[:-1]) / 2
    rows, columns = _between(target, middles), _between(source, middles)
    both = (rows >= 0) & (columns >= 0)
    return sparse.csr_array((np.diff(cuts)[both], (rows[both], columns[both])), (len(target) - 1, len(source) - 1))


def _between(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The cell of each value along rising or falling edges, or -1."""
    sign = np.sign(edges[-1] - edges[0])
    cell = np.searchsorted(sign * edges, sign * values, side="right") - 1
    return np.where(cell < len(edges) - 1, cell, -1)


def _tiles(window: dict[str, slice], chunks: Mapping[str, int]) -> Iterator[dict[str, slice]]:
    """Pieces of a window that fit in memory, along the file's own chunks so that each is unpacked once."""
    if any(part.start >= part.stop for part in window.values()):
        return
    *first, last = window
    tall = chunks.get(first[0], 1) if first else 1
    wide = chunks.get(last, 1)
    width = min(window[last].stop, wide * max(1, TILE_CELLS // (tall * wide)), TILE_CELLS)
    height = TILE_CELLS // width
    pieces = []
    for dim, part in window.items():
        step = width if dim == last else height // tall * tall or height
        starts = range(part.start - part.start % step, part.stop, step)
        pieces.append([slice(max(at, int(part.start)), min(at + step, int(part.stop))) for at in starts])
    for tile in product(*pieces):
        yield dict(zip(window, tile, strict=True))


def _by_samples(route: Route, read: Read, layers: int, used: np.ndarray, chunks: Mapping[str, int]) -> np.ndarray:
    source, target = route.source, route.target
    if not source.rectilinear:
        within_limit("cells off a regular grid", source.size, source.where, "Give it x and y axes and a `crs`.")
    cells = np.flatnonzero(used)
    # About four points in each source cell, as far as time allows.
    count = int(np.clip(4 * (target.spacing / source.spacing) ** 2, 256, 4096))
    count = max(16, min(count, _POINTS_IN_ALL // len(cells)))
    means = np.zeros((layers, target.size))
    for batch in np.array_split(cells, -(-len(cells) * count // _POINTS_AT_ONCE)):
        points, inside = target.samples(batch, count)
        owner = np.nonzero(inside)[0]
        indices = _locate(route, points[inside])
        found = np.all([index >= 0 for index in indices.values()], axis=0)
        owner = owner[found]
        indices = {dim: index[found] for dim, index in indices.items()}
        if not found.any():
            continue
        share = 1 / inside.sum(axis=1).clip(1)
        for tile in _tiles({dim: slice(index.min(), index.max() + 1) for dim, index in indices.items()}, chunks):
            here = np.all([(indices[dim] >= at.start) & (indices[dim] < at.stop) for dim, at in tile.items()], axis=0)
            if here.any():
                local = tuple(indices[dim][here] - at.start for dim, at in tile.items())
                flat = np.ravel_multi_index(local, [at.stop - at.start for at in tile.values()])
                distinct, repeat = np.unique(flat, return_inverse=True)
                for total, layer in zip(means, read(tile, distinct), strict=True):
                    total[batch] += share * np.bincount(owner[here], layer[repeat], len(batch))
    return means


def _locate(route: Route, points: np.ndarray) -> dict[str, np.ndarray]:
    """For the target's points (n, 2 or 3), the index (n,) along each dimension of the source, or -1."""
    source = route.source
    first, second = as_degrees(points) if route.target.spherical else points.T
    if route.move:
        first, second = route.move(first, second)
    if not source.rectilinear:
        with np.errstate(invalid="ignore"):
            cell = source.nearest(source.embed(first, second))
        indices = np.unravel_index(cell.clip(0), list(source.sizes.values()))
        return {dim: np.where(cell < 0, -1, index) for dim, index in zip(source.sizes, indices, strict=True)}
    if source.spherical:
        west = source.edges(0).min()
        with np.errstate(invalid="ignore"):
            first = (first - west) % 360 + west
    found = {source.pair[i].dims[0]: _between(source.edges(i), values) for i, values in enumerate((first, second))}
    return {dim: found[dim] for dim in source.sizes}
