"""Basins: a map of whole-number codes on the runs' cells, or outlines."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.cells import Cells
from ...errors import InputError
from ...settings import Settings, checked
from ..maps.fields import Sources
from ..maps.files import MapSource, describe
from ..maps.grids import at_all_times, without_time
from ..maps.vectors import Features
from ..options import MapOptions, is_vector

MOST_BASINS = 60
BasinsLike = MapSource | Mapping[str, Any]


class BasinOptions(Settings):
    source: Any
    variable: str | None = None
    layer: str | None = None  # of a vector file
    names: dict[int, str] = {}


@dataclass(frozen=True)
class Basins:
    index: np.ndarray  # (p,) a position in `names`, or -1 outside every basin
    names: list[str]
    codes: list[Any]  # what the map or the outlines call them


def read_basins(given: BasinsLike | BasinOptions, cells: Cells) -> Basins:
    """NaN is outside every basin, and so are codes up to 0 unless they have a name."""
    if not isinstance(given, BasinOptions):
        several = isinstance(given, Mapping) and not isinstance(given, xr.Dataset)
        given = checked(BasinOptions, given if several else {"source": given}, "basins")  # type: ignore[arg-type]
    if is_vector(given.source):
        return _of_outlines(given, cells)
    where = f"The map of basins in {describe(given.source)}"
    if given.layer:
        raise InputError(f"{where} is not a vector file, so it has no `layer`. Leave it out.")
    with Sources() as sources:
        field = sources.field(given.source, given.variable, MapOptions())
        codes = at_all_times(field, cells, where).astype(float)
    flags = np.atleast_1d(field.attrs.get("flag_values", [])).tolist()
    names = dict(zip(flags, str(field.attrs.get("flag_meanings", "")).split(), strict=False)) | given.names
    inside = cells.used & ((codes > 0) | np.isin(codes, list(names)))
    found = np.unique(codes[inside])
    if not 0 < len(found) <= MOST_BASINS or (found % 1).any():
        raise InputError(
            f"{where} has {len(found)} different positive values. Give a map of 1 to {MOST_BASINS} whole-number "
            "codes, and check `variable`."
        )
    index = np.where(inside, found.searchsorted(codes), -1)
    return Basins(index, [names.get(int(code), f"basin {int(code)}") for code in found], found.astype(int).tolist())


def _of_outlines(given: BasinOptions, cells: Cells) -> Basins:
    """Outlines that agree in the attribute `variable`, by default their name or else their first, are one basin."""
    features = Features.read(given.source, given.layer)
    fields = features.fields
    usual = [name for name in fields if name.lower() in ("basin", "name")]
    column = given.variable or next(iter([*usual, *fields]), None)
    codes = features.attribute(column) if column else np.arange(1, len(fields) + 1)
    owners = at_all_times(features.owners(without_time(cells.blank()), MapOptions()), cells, features.where)
    inside = cells.used & (owners >= 0)
    index = np.full(cells.size, -1)
    index[inside], found = pd.factorize(codes[owners[inside]], sort=True, use_na_sentinel=False)
    if not 0 < len(found) <= MOST_BASINS:
        raise InputError(f"{features.where} has {len(found)} basins on the runs' cells. Give 1 to {MOST_BASINS}.")
    return Basins(index, [given.names.get(code, str(code)) for code in found.tolist()], found.tolist())
