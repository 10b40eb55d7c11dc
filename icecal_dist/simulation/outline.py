"""What tells a simulator that is a Python function from an edited one."""

import inspect
import os
from collections.abc import Mapping
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def outline(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Its code, and the values and the functions of its own module that it uses, as arrays and JSON values.

    Its pickle would not do: that holds only the name of a function that can be imported, and the path of any other.
    """
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame | xr.DataArray):
        array = np.asarray(value)
        return array if array.dtype.kind in "biuf" else array.astype(str).tolist()
    parts = None if id(value) in within else _parts(value)
    if parts is None:
        return type(value).__name__
    return [outline(part, (*within, id(value))) for part in parts]


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.iscode(value):
        return [value.co_code.hex(), value.co_names, value.co_consts]
    if inspect.ismethod(value):
        return [value.__func__, getattr(value.__self__, "__dict__", None)]
    if inspect.isfunction(value):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _used_by(value)]
    if callable(value) and not inspect.isclass(value) and inspect.isfunction(type(value).__call__):
        return [type(value).__call__, getattr(value, "__dict__", None)]
    return None


def _used_by(function: FunctionType) -> dict[str, Any]:
    found = inspect.getclosurevars(function)
    used = dict(found.nonlocals)
    for name, value in found.globals.items():
        if not callable(value) or getattr(value, "__module__", None) == function.__module__:
            used[name] = value
    return used
