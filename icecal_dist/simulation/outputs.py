"""Whether a run's output can be read, and the numbers in it."""

import json
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.maps.files import open_maps
from ..io.maps.formats import driver_of, first_bytes
from ..io.options import TableOptions
from ..io.tables.numerals import as_number
from ..io.tables.table import read_frame

_MAPS = (".nc", ".nc4", ".cdf", ".zarr", ".tif", ".tiff", ".asc")


def read_output(path: Path) -> dict[str, float]:
    """Its numbers, by name. Of a map every value is read, and of a file in an unknown format only the size."""
    suffix = path.suffix.lower()
    if not path.exists() or not path.stat().st_size:
        raise InputError(f"{path} was not written")
    try:
        if suffix == ".json":
            return _finite(json.loads(path.read_bytes()), path)
        if suffix == ".csv" and len(path.read_bytes().strip().splitlines()) <= 2:
            row = read_frame(path, TableOptions()).iloc[0]
            return _finite({name: as_number(cell) for name, cell in row.items()}, path)
        if suffix in _MAPS or (path.is_file() and driver_of(first_bytes(path))):
            _read_maps(path)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read ({error})") from None
    return {}


def _finite(given: dict[str, object], path: Path) -> dict[str, float]:
    """A number may be missing, as in any table of outputs, but not all of them."""
    numbers = {name: float(value) for name, value in given.items() if isinstance(value, int | float)}
    finite = {name: value for name, value in numbers.items() if np.isfinite(value)}
    if not finite:
        raise InputError(f"{path} holds no finite number")
    return finite


def _read_maps(path: Path) -> None:
    with ExitStack() as stack:
        variables = [one for one in open_maps(path, stack).data_vars.values() if one.ndim]
        if not variables or not all(one.size for one in variables):
            raise InputError(f"{path} holds no values")
        for variable in variables:
            for part in variable if variable.ndim > 2 else [variable]:  # a long series need not fit in memory
                part.load()
