"""Running tasks on the current dask client, or on local threads when there is none."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import distributed
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from tqdm.auto import tqdm

from .blas import one_blas_thread

T = TypeVar("T")
_FAN_IN = 8


def current_client() -> distributed.Client | None:
    try:
        return distributed.default_client()
    except ValueError:
        return None


def memory_per_thread() -> int | None:
    """The least that any worker has, in bytes, if there are workers and they have limits."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if (client := current_client()) else []
    return min((w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]), default=None)


class _Task:
    """A function with its constant arguments, opaque to dask's search for dependencies."""

    def __init__(self, function: Callable[..., Any], constants: dict[str, Any]) -> None:
        self.call = partial(function, **constants)
        self.__name__ = function.__name__.strip("_")

    def __call__(self, *args: Any) -> Any:
        with one_blas_thread():
            return self.call(*args)


def share(value: Any) -> Any:
    """Send a value to the cluster once, for use as an argument of `run_tasks`."""
    client = current_client()
    # A task, unlike scattered data, is rebuilt if the worker that holds it dies.
    return client.submit(_Task(_identity, {"value": value}), pure=False) if client else value


def _identity(value: T) -> T:
    return value


def run_tasks(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], label: str) -> list[T]:
    """Call a function on each tuple of arguments in parallel futures. Results keep their order."""
    client = current_client()
    task = _Task(function, {})
    with tqdm(desc=label, total=len(arguments), unit="task", leave=False, disable=None) as bar:
        if client:
            futures = [client.submit(task, *args, pure=False) for args in arguments]
            return _collect(futures, bar)
        with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
            return _collect([pool.submit(task, *args) for args in arguments], bar)


def _collect(futures: Sequence[Any], bar: Any) -> list[Any]:
    results = []
    try:
        for future in futures:
            results.append(future.result())
            bar.update()
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return results


def lazy(value: Any) -> Delayed:
    """A value that many blocks take, as one task."""
    return dask.delayed(_Task(_identity, {"value": value}), name=f"shared-{os.urandom(8).hex()}")()


def blocks_of(array: da.Array) -> list[Delayed]:
    """The blocks of an array that is chunked along its cells only."""
    return list(array.to_delayed().ravel())


def map_blocks(function: Callable[..., Any], *blocks: Sequence[Any], **constants: Any) -> list[Delayed]:
    """One lazy call for each block, with the same keyword arguments for all."""
    task = dask.delayed(_Task(function, constants), name=f"{function.__name__}-{os.urandom(8).hex()}")
    return [task(*args) for args in zip(*blocks, strict=True)]


def lazy_sum(parts: Sequence[Delayed]) -> Delayed:
    """Add up arrays, or tuples of arrays, in a fixed tree so that round-off repeats."""
    while len(parts) > 1:
        parts = [dask.delayed(_add)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def sum_blocks(function: Callable[..., Any], *blocks: Sequence[Any], **constants: Any) -> Any:
    """The sum of a function over blocks. Only the sum reaches the client."""
    return lazy_sum(map_blocks(function, *blocks, **constants)).compute()


def _add(*parts: Any) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(sum(terms) for terms in zip(*parts, strict=True))
    return sum(parts)


def join_blocks(blocks: Sequence[Delayed], sizes: Sequence[int], columns: int) -> da.Array:
    """Blocks of (size, columns) float64 values as one (p, columns) array."""
    return da.concatenate(
        [da.from_delayed(block, (size, columns), float) for block, size in zip(blocks, sizes, strict=True)]
    )


def compute(blocks: Sequence[Delayed]) -> list[Any]:
    return list(dask.compute(*blocks))
