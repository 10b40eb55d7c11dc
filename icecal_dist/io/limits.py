"""The largest inputs that are taken. Each is checked before the input is loaded."""

from ..errors import InputError

LIMITS = {
    "runs": 100_000,
    "rows": 100_000,
    "parameters": 100,
    "labels": 50,
    "columns": 2_000,
    "bytes of table": 100 * 10**6,
    "cells in a run": 50 * 10**6,
    "cells along a dimension": 50 * 10**6,
    "cells in an observation": 10**10,
    "cells off a regular grid": 20 * 10**6,
}


class OverLimit(InputError):
    """An input that is too large. No other problem is worth looking for."""


def within_limit(what: str, count: int, where: str, fix: str) -> None:
    if count > LIMITS[what]:
        raise OverLimit(f"{where} has {count:,} {what}, and the limit is {LIMITS[what]:,}. {fix}")
