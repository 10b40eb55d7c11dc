"""The one way in which keys are made."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .datasets import plain

PATTERN = "[0-9a-f]{16}"


def key(kind: str, version: int, /, **inputs: Any) -> str:
    """Sixteen hexadecimal digits that change with the kind, with its algorithm's version, and with any input.

    Inputs are arrays and JSON values, nested in any way. Give every input, also one that has its default.
    """
    text = json.dumps([kind, version, _outline(inputs)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _outline(value: Any) -> Any:
    """A value as JSON, with a digest in the place of each array of numbers."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"dtype": str(value.dtype), "shape": value.shape, "sha256": _digest(value)}
    if isinstance(value, Mapping):
        return {str(name): _outline(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_outline(item) for item in value]
    return plain(value)


def _digest(array: np.ndarray) -> str:
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.nan, array + 0.0)  # NaN has many bit patterns, and zero has two
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
