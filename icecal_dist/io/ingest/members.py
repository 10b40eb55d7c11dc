"""The ids of stacked maps, where a variable other than their dimension's own holds them."""

from collections.abc import Hashable

import xarray as xr

from ...errors import InputError, listing
from ..maps.fields import Sources
from ..maps.files import MapSource, describe
from ..options import MapOptions
from ..tables.ids import ID_NAMES, id_key, id_rank

RUN_DIMS = (*ID_NAMES, "ens", "ensemble")


class Stacks(Sources):
    """Sources whose fields may stack the maps of many runs."""

    def field(
        self, source: MapSource, variable: str | None, options: MapOptions | None = None, *, measured: bool = False
    ) -> xr.DataArray:
        field = super().field(source, variable, options, measured=measured)
        run_dim, id_column = (getattr(options, key, None) for key in ("run_dim", "id_column"))
        return _with_run_ids(field, self.content(source), run_dim, id_column, describe(source))

    def stacks(self, field: xr.DataArray, options: MapOptions) -> list[Hashable]:
        named = [str(getattr(options, key, "")).lower() for key in ("run_dim", "id_column")]
        return [dim for dim in field.dims if str(dim).lower() in (*RUN_DIMS, *named)]


def _with_run_ids(
    field: xr.DataArray, content: xr.Dataset | xr.DataArray, run_dim: str | None, id_column: str | None, where: str
) -> xr.DataArray:
    """The field with ids such as `run(realization)` as the coordinate of their dimension."""
    variables = content.variables if isinstance(content, xr.Dataset) else content.coords.variables
    for dim in field.dims:
        if dim != run_dim and str(dim).lower() not in RUN_DIMS:
            continue
        along = {str(name): item for name, item in variables.items() if item.dims == (dim,)}
        name = _holder_of_ids(along, str(dim), id_column, where)
        if name not in (None, dim):
            field = field.assign_coords({dim: along[str(name)].values})
    return field


def _holder_of_ids(along: dict[str, xr.Variable], dim: str, id_column: str | None, where: str) -> str | None:
    """Which of the variables along a dimension labels it: the one that the user names, its own, or the most usual."""
    if named := [name for name in along if name.lower() == (id_column or "").strip().lower()]:
        return named[0]
    ranks = {name: rank for name in along if (rank := id_rank(name)) is not None}
    ranks |= {dim: -1} if dim in along else {}
    names = sorted(ranks, key=ranks.__getitem__)
    keys = [[id_key(item) for item in along[name].values] for name in names]
    # The join would pass with either of two orders of the same ids.
    if any(other != keys[0] and set(other) == set(keys[0]) for other in keys[1:]):
        raise InputError(
            f"{where}: {listing(names)} hold the same run ids in different orders. "
            "Keep only one in the file, or name the one that the table has with the ensemble's `id_column`."
        )
    return names[0] if names else None
