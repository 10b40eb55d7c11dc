"""What travels to the workers. It is pickled once, so that the scheduler passes it on without opening it."""

from collections.abc import Sequence
from typing import Any

import dask
import distributed
from distributed.protocol import pickle

WAIT_KEY = "icecal.wait"  # in dask's configuration: seconds that a stage may be without workers
_DEFAULT_WAIT = 600.0
_MOST_IN_A_GRAPH = 2 * 2**20  # bytes; the scheduler would keep more for as long as the tasks live


class Parcel:
    def __init__(self, value: Any) -> None:
        self.content = pickle.dumps(value)

    def __sizeof__(self) -> int:
        return len(self.content)


def packed(client: distributed.Client | None, values: Sequence[Any]) -> Sequence[Any]:
    """Arguments of tasks that stand for these values. Large ones go straight to the workers, and not into a graph.

    Those are lost with their worker, and `watch.despite_lost_workers` then sends them again.
    """
    if client is None:
        return values
    parcels = [Parcel(value) for value in values]
    if sum(len(parcel.content) for parcel in parcels) <= _MOST_IN_A_GRAPH:
        return parcels
    return client.scatter(parcels, hash=False, direct=False, timeout=patience())


def opened(argument: Any) -> Any:
    return pickle.loads(argument.content) if isinstance(argument, Parcel) else argument


def patience() -> float:
    return float(dask.config.get(WAIT_KEY, _DEFAULT_WAIT))
