"""Running tasks on the current dask client, or on local threads when there is none.

Inside a task, all of these run in that task. So any step can be sent to a worker whole.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import distributed
import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from tqdm.auto import tqdm

from ..errors import collecting_notes, note
from .blas import one_blas_thread
from .parcels import opened, packed

T = TypeVar("T")
_FAN_IN = 16
_MOST_STEPS = 16  # side by side: each has a thread on the client
_in_task = ContextVar("in_task", default=False)


def current_client() -> distributed.Client | None:
    try:
        return None if _in_task.get() else distributed.default_client()
    except ValueError:
        return None


def memory_per_thread() -> int | None:
    """The least that any worker has, in bytes, if there are workers and they have limits."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if (client := current_client()) else []
    return min((w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]), default=None)


def _call(function: Any, *arguments: Any) -> Any:
    """What every task does. The function and its arguments may be parcels."""
    token = _in_task.set(True)
    try:
        with one_blas_thread():
            return opened(function)(*map(opened, arguments))
    finally:
        _in_task.reset(token)


def _identity(value: T) -> T:
    return value


# Futures


def share(value: Any) -> Any:
    """Send a value to the cluster once, for use as an argument of `run_tasks`."""
    return start(_identity, value)


def start(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `share` of a call's result, which is made on a worker and never comes to the client."""
    client = current_client()
    if client is None:
        return function(*arguments)
    return _submitted(client, function, [arguments], function.__name__)[0]


def on_worker(function: Callable[..., T], *arguments: Any) -> T:
    """One call as one task. With no client it is made here, and what it calls may use the threads."""
    if current_client() is None:
        return function(*arguments)
    return run_tasks(function, [arguments])[0]


def run_tasks(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], label: str = "") -> list[T]:
    """Call a function on each tuple of arguments in parallel futures. Results keep their order."""
    if _in_task.get() or not arguments:
        return [function(*own) for own in arguments]
    client = current_client()
    with tqdm(desc=label, total=len(arguments), unit="task", leave=False, disable=None if label else True) as bar:
        if client is None:
            with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
                return _collect([pool.submit(_call, function, *own) for own in arguments], bar)
        name = getattr(function, "__name__", "task")
        results = _collect(_submitted(client, partial(_with_notes, function), arguments, name), bar)
    for result in results:
        for message in result.notes:
            note(message)
    return [result.value for result in results]


class _Noted(NamedTuple):
    value: Any
    notes: list[str]  # for the user, who does not see a worker's warnings


def _with_notes(function: Callable[..., Any], *arguments: Any) -> _Noted:
    with collecting_notes() as notes:
        return _Noted(function(*arguments), notes)


def _submitted(
    client: distributed.Client, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], name: str
) -> list[distributed.Future]:
    """As one graph. Every call has its shared arguments in the same positions."""
    positions = [k for k, argument in enumerate(arguments[0]) if isinstance(argument, distributed.Future)]
    calls = []
    for own in arguments:
        plain = [None if k in positions else argument for k, argument in enumerate(own)]
        calls.append(partial(_with_shared, function, plain, positions))
    shared = [[own[k] for own in arguments] for k in positions]
    keys = [f"{name.strip('_')}-{os.urandom(8).hex()}" for _ in arguments]
    return client.map(_call, packed(client, calls), *shared, key=keys, pure=False)


def _with_shared(function: Callable[..., T], plain: list[Any], positions: list[int], *shared: Any) -> T:
    by_position = dict(enumerate(plain)) | dict(zip(positions, shared, strict=True))
    return function(*by_position.values())


def _collect(futures: Sequence[Any], bar: Any) -> list[Any]:
    try:
        if bar.disable and isinstance(futures[0], distributed.Future):  # one request for all
            return futures[0].client.gather(futures)
        results = []
        for future in futures:
            results.append(future.result())
            bar.update()
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return results


def side_by_side(steps: Sequence[Callable[[], T]], *, wait: bool = True) -> list[T]:
    """Steps that each submit tasks and wait for them, so that the tasks of all are on the cluster together.

    The first error is raised once the others have ended, or without `wait`, at once.
    """
    if len(steps) < 2 or current_client() is None:
        return [step() for step in steps]
    pool = ThreadPoolExecutor(_MOST_STEPS)
    try:
        futures = [pool.submit(copy_context().run, step) for step in steps]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    except Exception:
        pool.shutdown(wait=wait, cancel_futures=True)
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


# Blocks


def lazy(value: Any) -> Delayed:
    """A value that many blocks take, as one task."""
    return map_blocks(_identity, [value])[0]


def blocks_of(array: da.Array) -> list[Delayed]:
    """The blocks of an array that is chunked along its cells only."""
    return list(array.to_delayed().ravel())


class _Opaque:
    """Keeps dask from searching a value for dependencies, and from hashing it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call_block(*arguments: Any) -> Any:
    return _call(*(one.value if isinstance(one, _Opaque) else one for one in arguments))


def map_blocks(function: Callable[..., Any], *blocks: Sequence[Any], **constants: Any) -> list[Delayed]:
    """One lazy call for each block, with the same keyword arguments for all."""
    client = current_client()
    columns = []
    for column in ([partial(function, **constants)], *blocks):
        if len(column) and not isinstance(column[0], Delayed):
            column = [one if isinstance(one, distributed.Future) else _Opaque(one) for one in packed(client, column)]
        columns.append(column)
    (call,), *columns = columns
    name = f"{function.__name__.strip('_')}-{os.urandom(8).hex()}"
    task = dask.delayed(_call_block, name=name)
    return [task(call, *own, dask_key_name=f"{name}{k:04x}") for k, own in enumerate(zip(*columns, strict=True))]


def lazy_sum(parts: Sequence[Delayed], item: int | None = None) -> Delayed:
    """Add up arrays or tuples of arrays, or one `item` of each part, in a fixed tree so that round-off repeats."""
    while len(parts) > 1 or item is not None:
        parts = [dask.delayed(_add)(item, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        item = None
    return parts[0]


def sum_blocks(function: Callable[..., Any], *blocks: Sequence[Any], **constants: Any) -> Any:
    """The sum of a function over blocks. Only the sum reaches the client."""
    return computed(lazy_sum(map_blocks(function, *blocks, **constants)))


def _add(item: int | None, *parts: Any) -> Any:
    if item is not None:
        parts = tuple(part[item] for part in parts)
    if isinstance(parts[0], tuple):
        return tuple(sum(terms) for terms in zip(*parts, strict=True))
    return sum(parts)


def join_blocks(blocks: Sequence[Delayed], sizes: Sequence[int], columns: int) -> da.Array:
    """Blocks of (size, columns) float64 values as one (p, columns) array."""
    name = f"joined-{os.urandom(8).hex()}"
    aliases = {(name, k, 0): block.key for k, block in enumerate(blocks)}
    graph = dask.highlevelgraph.HighLevelGraph.from_collections(name, aliases, blocks)
    return da.Array(graph, name, (tuple(sizes), (columns,)), meta=np.empty((0, 0)))


def compute(collections: Sequence[Any]) -> list[Any]:
    return list(dask.compute(*collections, **_scheduler()))


def computed(collection: Any) -> Any:
    return compute([collection])[0]


def persist(collections: Sequence[Any]) -> list[Any]:
    return list(dask.persist(*collections, **_scheduler()))


def _scheduler() -> dict[str, str]:
    return {"scheduler": "synchronous"} if _in_task.get() else {}
