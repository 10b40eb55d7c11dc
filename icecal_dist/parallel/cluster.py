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
import distributed
from dask.system import CPU_COUNT
from tqdm.auto import tqdm

from ..errors import collecting_notes, note
from .blas import one_blas_thread
from .parcels import opened, packed

T = TypeVar("T")
_MOST_STEPS = 16  # side by side: each has a thread on the client
_in_task = ContextVar("in_task", default=False)


def current_client() -> distributed.Client | None:
    try:
        return None if _in_task.get() else distributed.default_client()
    except ValueError:
        return None


def is_in_task() -> bool:
    return _in_task.get()


def memory_per_thread() -> int | None:
    """The least that any worker has, in bytes, if there are workers and they have limits."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if (client := current_client()) else []
    return min((w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]), default=None)


def as_task(function: Any, *arguments: Any) -> Any:
    """What every task does. The function and its arguments may be parcels."""
    token = _in_task.set(True)
    try:
        with one_blas_thread():
            return opened(function)(*map(opened, arguments))
    finally:
        _in_task.reset(token)


def _identity(value: T) -> T:
    return value


def share(value: Any) -> Any:
    """Send a value to the cluster once, for use as an argument of `run_tasks`."""
    client = current_client()
    return _submitted(client, _identity, [(value,)], "shared")[0] if client else value


def on_worker(function: Callable[..., T], *arguments: Any, whole: bool = True) -> T:
    """One call as one task. With no client, or if it is too large to run `whole`, it is made here."""
    if current_client() is None or not whole:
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
                return _collect([pool.submit(as_task, function, *own) for own in arguments], bar)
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
    return client.map(as_task, packed(client, calls), *shared, key=keys, pure=False)


def _with_shared(function: Callable[..., T], plain: list[Any], positions: list[int], *shared: Any) -> T:
    by_position = dict(enumerate(plain)) | dict(zip(positions, shared, strict=True))
    return function(*by_position.values())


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
