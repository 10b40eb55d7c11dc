"""Picking a file's field, with the coordinates, areas and projection that belong to it."""

import os
import re
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from ...data.cells import axis_role, is_time
from ...errors import InputError, choices, listing, note
from ..limits import within_limit
from ..options import MapOptions
from .axes import is_placed
from .files import MapSource, describe, open_maps
from .locator import Locator
from .mappings import is_projection
from .measures import is_area
from .validity import valid_only

_NAMING = ("x_variable", "y_variable", "area_variable", "time_variable", "elements_variable")


class Sources(ExitStack):
    """Files and xarray objects, each opened once. Read what is needed before leaving the block.

    What had to be guessed is kept in `guessed`, by the setting that would state it, and told unless `quiet`.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        super().__init__()
        self.quiet = quiet
        self.guessed: dict[str, Any] = {}
        self._open: dict[object, xr.Dataset | xr.DataArray] = {}

    def content(self, source: MapSource) -> xr.Dataset | xr.DataArray:
        key = os.fspath(source) if isinstance(source, str | os.PathLike) else id(source)
        if key not in self._open:
            self._open[key] = open_maps(source, self)
        return self._open[key]

    def field(
        self, source: MapSource, variable: str | None, options: MapOptions | None = None, *, measured: bool = False
    ) -> xr.DataArray:
        """A lazy field, with all that places its cells as coordinates, and if `measured` with their `cell_area`."""
        where = describe(source)
        content = self.content(source)
        field = content if isinstance(content, xr.DataArray) else _pick(content, variable, where, options)
        if not field.size or not field.ndim:
            raise InputError(f"{where}: '{field.name}' has the sizes {dict(field.sizes)}, so holds no maps.")
        if field.dtype.kind not in "fiub":
            raise InputError(f"{where} holds {field.dtype} values, not numbers. Check `variable`.")
        within_limit("cells along a dimension", max(field.shape), where, "Use a coarser mesh.")
        told = options or MapOptions()
        field = valid_only(field, told.fill or (), where)
        grid = None if told.grid in (None, "runs") else _as_dataset(self.content(told.use("grid")))
        locator = Locator(_as_dataset(content), grid, told, self.stacks(field, told), where)
        field = locator.located(field, measured, measured or not self.quiet)
        self.guessed |= locator.guessed
        if options is not None and not self.quiet:
            _tell(locator)
        return field.assign_attrs(units=told.units) if told.units else field

    def stacks(self, field: xr.DataArray, options: MapOptions) -> list[Hashable]:
        """The field's dimensions along which maps of different runs are stacked."""
        return []

    def companion(self, source: Any, variable: str | None, own: MapSource, options: MapOptions) -> xr.DataArray:
        """A mask or an error map. It is in `own`, the source of the map itself, unless it has a `source`."""
        if source is None and isinstance(own, xr.DataArray):
            if variable not in own.coords:
                raise InputError(f"'{variable}' names a variable, but {describe(own)} has only one. Pass a Dataset.")
            source = own.coords[variable].reset_coords(variable, drop=True)
            variable = None
        elif source is None:
            source = own
        elif is_placed(field := self.field(source, variable)):
            return field
        # Of the variables that the user names, only those that this file has can be meant.
        names = {*_as_dataset(self.content(source)).variables}
        if options.grid not in (None, "runs"):
            names |= {*_as_dataset(self.content(str(options.grid))).variables}
        unset = [key for key in _NAMING if getattr(options, key) not in names]
        changes = dict.fromkeys([*unset, "units", "fill"])
        if not self._steps_with(source, variable, options.time_variable):
            changes["time_variable"] = None
        return self.field(source, variable, options.changed(**changes))

    def _steps_with(self, source: MapSource, variable: str | None, times: str | None) -> bool:
        """Whether a companion lies along the named times. A mask is often the same at all of them."""
        content = _as_dataset(self.content(source))
        if times not in content.variables:
            return False
        return set(content[times].dims) <= set(self.field(source, variable).dims)


def _as_dataset(content: xr.Dataset | xr.DataArray) -> xr.Dataset:
    return content if isinstance(content, xr.Dataset) else content.coords.to_dataset()


def _tell(locator: Locator) -> None:
    for remark in locator.remarks:
        note(f"{locator.where}: {remark}")
    if locator.guessed:
        settings = ", ".join(f"{key}={value!r}" for key, value in locator.guessed.items())
        note(
            f"{locator.where} does not declare all of its layout, so it is read with {settings}. Set any that is wrong."
        )


def refuse_codes(field: xr.DataArray, options: MapOptions, where: str) -> None:
    """Refuse a field that declares its values to be flags. One of 0 and 1 alone is a sound map of presence."""
    codes = np.atleast_1d(field.attrs.get("flag_values", field.attrs.get("flag_masks", [])))
    numbers = set(map(float, re.findall(r"-?\d+\.?\d*", " ".join(map(str, codes)))))
    if not (options.units or numbers <= {0, 1, *(options.fill or ())}):
        raise InputError(
            f"{where}: '{field.name}' declares that it holds the codes of {len(numbers)} classes (flags), not measured "
            "values. Pick another `variable`. If they only mark gaps, list them in `fill`; if they are measured values "
            'after all, state their `units`. For an extent, pick classes with `mask`, and set data="binary".'
        )


def loaded(field: xr.DataArray, sizes: Mapping[Any, int], window: Mapping[Any, Any], where: str) -> np.ndarray:
    """A window of a field, in the order of `sizes` and repeated along the dimensions that it lacks."""
    part = field.variable.isel(window, missing_dims="ignore")
    try:
        values = part.values
    except (OSError, RuntimeError, ValueError, EOFError) as error:
        raise InputError(f"{where}: cannot read its values ({error}). Is it truncated or damaged?") from None
    shape = {dim: len(range(size)[window.get(dim, slice(None))]) for dim, size in sizes.items()}
    return xr.Variable(part.dims, values).set_dims(shape).values


def stored_chunks(field: xr.DataArray) -> dict[str, int]:
    """The size of the pieces that a field is read in, along each dimension; empty if it is in one piece."""
    if field.chunks:
        return {str(dim): sizes[0] for dim, sizes in field.chunksizes.items()}
    return {dim: int(np.max(size)) for dim, size in field.encoding.get("preferred_chunks", {}).items()}


def squeezed(field: xr.DataArray) -> xr.DataArray:
    """A field without dimensions of one, such as a band, that are neither time nor place."""
    single = [dim for dim, size in field.sizes.items() if size == 1 and not is_time(dim, field.coords)]
    return field.squeeze([dim for dim in single if not axis_role(dim, field[dim])], drop=True)


def field_names(dataset: xr.Dataset) -> list[str]:
    """The variables that could be maps: no bounds, projections, coordinates or mesh tables."""
    edges = {str(item.attrs.get("bounds")) for item in dataset.variables.values()}
    for item in dataset.variables.values():
        if item.attrs.get("cf_role") == "mesh_topology":
            parts = [text for key, text in item.attrs.items() if key.endswith(("_coordinates", "_connectivity"))]
            edges.update(" ".join(map(str, parts)).split())
    return [
        str(name)
        for name, item in dataset.data_vars.items()
        if any(not is_time(dim, dataset.coords) for dim in item.dims)
        and item.dtype.kind in "fiub"
        and not (name in edges or str(name).endswith(("_bnds", "_bounds")))
        and not (axis_role(name, item) or is_area(name, item.variable) or is_projection(item.variable))
        and "cf_role" not in item.attrs
    ]


def _pick(dataset: xr.Dataset, variable: str | None, where: str, options: MapOptions | None) -> xr.DataArray:
    masks = [getattr(options, name, None) for name in ("mask", "coverage", "region")]
    fields = [name for name in field_names(dataset) if name not in [mask.variable for mask in masks if mask]]
    if variable is None:
        if len(fields) != 1:
            raise InputError(f"{where} holds the fields {listing(fields, 40)}. Name one with `variable`.")
        variable = fields[0]
    if variable not in dataset.variables:
        raise InputError(f"{where} has no variable '{variable}'. {choices(variable, fields)}")
    return dataset[variable]
