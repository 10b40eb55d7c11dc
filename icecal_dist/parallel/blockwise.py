"""Operations on the blocks of dask arrays that are chunked along their cells only."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from . import cluster
from .parcels import packed

_FAN_IN = 16
_FEW_TASKS = 16  # each of which is sent its own copy of the constants
_BLOCKS_PER_TASK = 4  # of a pass whose results are gathered: the scheduler takes as long as a light one on a block


@dataclass(frozen=True)
class Blocks:
    """Those of an array, as an argument of the functions below.

    Unless the workers hold them already, each task reads its own, which spares the scheduler a task for every read.
    """

    array: da.Array
    convert: Callable[[np.ndarray], Any]

    def __len__(self) -> int:
        return self.array.npartitions

    @cached_property
    def is_held(self) -> bool:
        return bool(distributed.client.futures_of(self.array))


Column = Blocks | Sequence[Any]  # one argument for each block


def blocks_of(array: da.Array, convert: Callable[[np.ndarray], Any] = np.asarray) -> Blocks:
    """The blocks of an array, each passed through `convert`."""
    return Blocks(array, convert)


@dataclass(frozen=True)
class _BlockCall:
    function: Callable[..., Any]
    sources: list[tuple[da.Array | None, Callable[[Any], Any]]]  # for each argument, its array unless it is given

    @classmethod
    def of(cls, function: Callable[..., Any], columns: Sequence[Column], constants: dict[str, Any]) -> "_BlockCall":
        sources: list[Any] = [(None, _itself)] * len(columns)
        for position, column in enumerate(columns):
            if isinstance(column, Blocks):
                sources[position] = None if column.is_held else column.array, column.convert
        return cls(partial(function, **constants), sources)

    def __call__(self, position: int, *given: Any) -> Any:
        rest = iter(given)
        arguments = []
        for array, convert in self.sources:
            if array is None:
                arguments.append(convert(next(rest)))
            else:
                block = array.blocks[np.unravel_index(position, array.numblocks)]
                arguments.append(convert(block.compute(scheduler=dask.get)))
        return self.function(*arguments)


def _given(columns: Sequence[Column]) -> list[Sequence[Any]]:
    """Those that the tasks do not read for themselves."""
    given = []
    for column in columns:
        if not isinstance(column, Blocks):
            given.append(column)
        elif column.is_held:
            given.append(list(column.array.to_delayed(optimize_graph=False).ravel()))
    return given


def _is_lazy(column: Sequence[Any]) -> bool:
    return any(isinstance(argument, Delayed) for argument in column[:1])


def map_blocks(function: Callable[..., Any], *columns: Column, **constants: Any) -> list[Delayed]:
    """One lazy call for each block, with the same keyword arguments for all."""
    count = len(columns[0])
    name = f"{getattr(function, '__name__', 'block').strip('_')}-{os.urandom(8).hex()}"
    task = dask.delayed(_as_task, name=name)
    (call,) = _arguments([_BlockCall.of(function, columns, constants)])
    if count > _FEW_TASKS:
        call = task(_Plain(_itself), call, dask_key_name=f"shared-{name}")
    given = [column if _is_lazy(column) else _arguments(column) for column in _given(columns)]
    return [task(call, *own, dask_key_name=(name, own[0])) for own in zip(range(count), *given, strict=True)]


class _Plain:
    """Keeps dask from searching a value for dependencies."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _arguments(values: Sequence[Any]) -> list[Any]:
    parcels = packed(cluster.current_client(), values)
    return [one if isinstance(one, distributed.Future) else _Plain(one) for one in parcels]


def _as_task(*arguments: Any) -> Any:
    return cluster.as_task(*(one.value if isinstance(one, _Plain) else one for one in arguments))


def _itself(value: Any) -> Any:
    return value


def each_block(function: Callable[..., Any], *columns: Column, **constants: Any) -> list[Any]:
    """A function's result on each block."""
    if any(map(_is_lazy, _given(columns))):
        return compute(map_blocks(function, *columns, **constants))
    return [result for group in _by_groups(list, function, columns, constants) for result in group]


def sum_blocks(function: Callable[..., Any], *columns: Column, **constants: Any) -> Any:
    """The sum of a function over the blocks, in a fixed order so that round-off repeats."""
    if any(map(_is_lazy, _given(columns))):
        return computed(lazy_sum(map_blocks(function, *columns, **constants)))
    return _added(_by_groups(_added, function, columns, constants))


def _by_groups(
    combine: Callable[[list[Any]], Any], function: Callable[..., Any], columns: Sequence[Column], constants: dict
) -> list[Any]:
    rows = list(zip(range(len(columns[0])), *_given(columns), strict=True))
    step = min(_BLOCKS_PER_TASK, len(rows) // _FEW_TASKS + 1)
    call = _BlockCall.of(function, columns, constants)
    shared = cluster.share(call) if len(rows) > 1 else call
    return cluster.run_tasks(_group, [(combine, shared, rows[k : k + step]) for k in range(0, len(rows), step)])


def _group(combine: Callable[[list[Any]], Any], call: _BlockCall, rows: list[tuple[Any, ...]]) -> Any:
    return combine([call(*row) for row in rows])


def lazy_sum(parts: Sequence[Delayed], item: int | None = None) -> Delayed:
    """Add up arrays or tuples of arrays, or one `item` of each part, in a fixed tree."""
    while len(parts) > 1 or item is not None:
        parts = [dask.delayed(_add)(item, *parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
        item = None
    return parts[0]


def _add(item: int | None, *parts: Any) -> Any:
    return _added([part if item is None else part[item] for part in parts])


def _added(parts: list[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(sum(terms) for terms in zip(*parts, strict=True))
    return sum(parts)


def take_cells(array: da.Array, cells: np.ndarray, axis: int) -> np.ndarray:
    """The values at some cells (c,), in any order. Only these reach the client."""
    wanted, back = np.unique(cells, return_inverse=True)
    starts = np.cumsum([0, *array.chunks[axis][:-1]])
    picks = [
        part - start for part, start in zip(np.split(wanted, wanted.searchsorted(starts[1:])), starts, strict=True)
    ]
    if len(used := np.flatnonzero([len(pick) for pick in picks])):
        array = array.blocks[(slice(None),) * axis + (used,)] if len(used) < len(picks) else array
        picks = [picks[k] for k in used]
    return np.concatenate(each_block(np.take, blocks_of(array), picks, axis=axis), axis).take(back.ravel(), axis)


def join_blocks(blocks: Sequence[Any], chunks: tuple[tuple[int, ...], ...], dtype: Any = float) -> da.Array:
    """The results of one `map_blocks` as one array."""
    name = f"joined-{os.urandom(8).hex()}"
    places = np.ndindex(*map(len, chunks))
    aliases: dict[Any, Any] = {(name, *place): block.key for place, block in zip(places, blocks, strict=True)}
    graph = HighLevelGraph.from_collections(name, aliases, blocks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def compute(collections: Sequence[Any]) -> list[Any]:
    return list(dask.compute(*collections, **_scheduler()))


def computed(collection: Any) -> Any:
    return compute([collection])[0]


def persist(collections: Sequence[Any]) -> list[Any]:
    return list(dask.persist(*collections, **_scheduler()))


def held(persisted: Delayed) -> Any:
    """The value of something that `persist` gave. Unlike `computed`, it sends no further graph."""
    futures = distributed.client.futures_of(persisted)
    return futures[0].result() if futures else persisted.compute(scheduler=dask.get)


def _scheduler() -> dict[str, Any]:
    return {"scheduler": dask.get} if cluster.is_in_task() else {}
