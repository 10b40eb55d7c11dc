"""`model_error`: one number, or a map on the runs' cells."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import Cells
from ...data.units import compare_units, unit_factor
from ...errors import InputError
from ...settings import ModelError, Settings, checked
from ..maps.fields import Sources
from ..maps.files import MapSource, describe
from ..maps.grids import at_all_times
from ..options import MapOptions

ModelErrorLike = float | MapSource | Mapping[str, Any]


class ErrorMap(Settings):
    source: Any
    variable: str | None = None


class _Number(Settings):
    model_error: ModelError


def read_model_error(given: ModelErrorLike | None, cells: Cells) -> float | np.ndarray | None:
    """A root mean square, or one (p,) for each cell. A map serves every time of a series."""
    if isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset):
        given = {"source": given}
    if not isinstance(given, Mapping):
        return checked(_Number, {"model_error": given}, "calibrate").model_error
    options = checked(ErrorMap, {str(key): item for key, item in given.items()}, "model_error")
    where = f"The map of model error in {describe(options.source)}"
    with Sources() as sources:
        field = sources.field(options.source, options.variable, MapOptions())
        values = at_all_times(field, cells, where).astype(float)
    units = field.attrs.get("units"), cells.attrs.get("units")
    if units[0] != "1":  # a relative error, as under the log transform
        compare_units(*units, where)
    values *= unit_factor(*units)
    # Before ingest it is not known where the runs reach, and gaps elsewhere do no harm.
    needed = cells.used & (values < 0 if cells.reached is None else cells.reached)
    bad = np.count_nonzero(needed & (np.isnan(values) | np.isinf(values) | (values < 0)))
    if bad:
        raise InputError(
            f"{where} is missing or negative in {bad:,} cells where some run is present. Give the model's "
            "root-mean-square error in each of them."
        )
    return np.where(needed, values, 0.0)
