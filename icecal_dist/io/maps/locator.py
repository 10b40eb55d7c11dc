"""Giving a field its times, coordinates, projection and areas: as the user says, as declared, or by a guess."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from ...data.cells import Pair, is_time, plane_axes, sphere_axes
from ...errors import InputError, listing
from ..geometry.layout import Geometry
from ..geometry.projections import GIVEN, is_geographic
from ..limits import within_limit
from ..options import MapOptions
from ..refusals import Fixable
from . import axes, measures
from .mappings import projected, with_projection
from .meshes import Mesh, declared_mesh, guessed_mesh, named_mesh, with_faces
from .time_axis import with_named_times, with_own_times


@dataclass
class Locator:
    """Locates one field. What it had to guess is kept in `guessed`, by the setting that would state it."""

    content: xr.Dataset
    grid: xr.Dataset | None  # the file that the user gives for what `content` lacks
    options: MapOptions
    stacks: Collection[Hashable]  # the dimensions of runs
    where: str
    guessed: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def located(self, values: xr.DataArray, measured: bool, outlined: bool) -> xr.DataArray:
        """The field with all that places its cells as coordinates, if `measured` with any `cell_area`, and if
        `outlined` with the corners of a mesh's faces.
        """
        options = self.options
        if name := options.use("time_variable"):
            values = with_named_times(values, self.content, name, self.where)
        else:
            values = with_own_times(values, self.content, self.stacks)
        values = axes.with_own_axes(values, self.content)
        if self.grid is not None:
            values = axes.with_own_axes(self._on_grid(values, self.grid), self.grid)
        values, mesh = self._placed(values)
        pair = plane_axes(values.coords) or sphere_axes(values.coords)
        if outlined and pair and pair[0].ndim == 1 and pair[0].dims == pair[1].dims:
            corners = mesh.corners_for(values) if mesh else measures.corners_in_bounds(pair, self._holders[0])
            values = with_faces(values, pair, corners)
        for holder in self._holders[::-1]:
            values = with_projection(values, holder)
        has_plane = plane_axes(values.coords) is not None
        units = options.use("axis_units") if has_plane or options.axis_units == "degrees" else None
        if options.crs not in (None, "runs"):
            in_degrees = is_geographic(str(options.crs), self.where)
            if has_plane or in_degrees:
                values = projected(values, "crs", {GIVEN: options.use("crs")})
            if in_degrees and not sphere_axes(values.coords):
                units = "degrees"
        units = units or axes.implied_units(values)
        values = axes.in_same_foot(axes.with_units(self._from_origin(values), units), values)
        axes.refuse_unknown_units(values, self.where)
        values = axes.unrotated(values, self.where)
        if measured:
            areas = self._areas(values, mesh, units)
            values = values.drop_vars("cell_area", errors="ignore")
            values = values if areas is None else values.assign_coords(cell_area=areas)
        return axes.joined_at_seam(values)

    @property
    def _holders(self) -> list[xr.Dataset]:
        """Where to look, the likeliest first."""
        return [self.content] if self.grid is None else [self.grid, self.content]

    def _holding(self, name: str | None) -> xr.Dataset:
        return next((holder for holder in self._holders if name in holder.variables), self._holders[0])

    def _on_grid(self, values: xr.DataArray, grid: xr.Dataset) -> xr.DataArray:
        shared = {dim: grid.sizes[dim] for dim in values.dims if dim in grid.sizes and not is_time(dim, grid.coords)}
        if not shared or any(values.sizes[dim] != size for dim, size in shared.items()):
            raise InputError(
                f"{self.where} has the dimensions {dict(values.sizes)}, but its `grid`, {self.options.grid}, has "
                f"{dict(grid.sizes)}. Give a file with the same dimensions."
            )
        return values.assign_coords({dim: grid[dim].variable for dim in shared if dim in grid.coords})

    def _placed(self, values: xr.DataArray) -> tuple[xr.DataArray, Mesh | None]:
        holder = self._holders[0]
        named = self.options.use("x_variable"), self.options.use("y_variable")
        pair = axes.named_pair(self._holding(named[0]), named, self.where) if any(named) else None
        on_cells = pair is not None and set(pair[0].dims) <= set(values.dims)
        if name := self.options.use("elements_variable"):
            holding = self._holding(name)
            on_elements = pair is not None and name in holding and pair[0].dims[0] in holding[name].dims
            mesh: Mesh | None = named_mesh(values, holding, name, None if on_elements else pair, self.where)
        else:
            mesh = next(filter(None, (declared_mesh(values, item, self.where) for item in self._holders)), None)
        if pair is None and axes.is_placed(values):
            return values, mesh
        if pair is None and mesh is None and (names := axes.guessed_pair(values, holder, self.stacks, self.where)):
            self.guessed |= {"x_variable": names[0], "y_variable": names[1]}
            pair = axes.named_pair(holder, names, self.where)
        elif not on_cells:
            mesh = mesh or self._guessed_mesh(values, pair)
            pair = mesh.pair_for(values) if mesh else pair
        return (axes.with_pair(values, pair, holder, self.where) if pair else values), mesh

    def _guessed_mesh(self, values: xr.DataArray, nodes: Pair | None) -> Mesh | None:
        mesh = guessed_mesh(values, self._holders[0], nodes, self.where)
        if mesh:
            self.guessed["elements_variable"] = mesh.table.name
        return mesh

    def _from_origin(self, values: xr.DataArray) -> xr.DataArray:
        origin = self.options.use("origin")
        if origin is None and (origin := axes.stated_origin(values, self._holders[0].attrs, self.where)):
            self.guessed["origin"] = list(origin)
        return axes.with_origin(values, origin, self.where) if origin else values

    def _areas(self, values: xr.DataArray, mesh: Mesh | None, units: str | None) -> xr.Variable | None:
        """The user's variable, or the file's, or those of its elements or bounds, or else a likely variable."""
        one = values.isel(dict.fromkeys(self.stacks, 0), missing_dims="ignore", drop=True)
        steps = next((size for dim, size in one.sizes.items() if is_time(dim, one.coords)), 1)
        within_limit("cells in a run", one.size // steps, self.where, "Pick a `time`, or use a coarser grid.")
        if name := self.options.use("area_variable"):
            areas = measures.stated_areas(name, values, self._holding(name), self.stacks, self.where)
            if areas is None:
                raise InputError(
                    f"{self.where}: '{name}' does not give each cell of '{values.name}' one area for all times and "
                    "runs. Check `area_variable`."
                )
            return areas
        stated, vague = self._stated_areas(values)
        if stated is not None and not vague:
            return stated
        geometry = Geometry.of(one, self.where)
        if geometry is None:
            return stated
        drawn = mesh.areas_for(values, units) if mesh else None
        for holder in self._holders:
            drawn = measures.areas_within_bounds(geometry, holder) if drawn is None else drawn
        if stated is not None and (drawn is None or measures.proportional(stated, drawn)):
            return stated
        if drawn is not None or len(geometry.sizes) > 1:
            return drawn
        return self._guessed_areas(values, next(iter(geometry.sizes)), units)

    def _stated_areas(self, values: xr.DataArray) -> tuple[xr.Variable | None, bool]:
        """The file's variable of areas, and whether only a vague name says that it is one."""
        for holder in self._holders:
            for name in measures.area_names(values, holder):
                areas = measures.stated_areas(name, values, holder, self.stacks, self.where)
                if areas is not None:
                    return areas, measures.is_vague(name, values, holder)
                if holder[name].ndim > 1 and set(holder[name].dims) <= set(values.dims):
                    self.remarks.append(
                        f"'{name}' changes between times or runs, so it may be a wetted area. It is not used as the "
                        "cells' areas."
                    )
        return None, False

    def _guessed_areas(self, values: xr.DataArray, dim: str, units: str | None) -> xr.Variable | None:
        holder = self._holders[0]
        names = measures.names_in_area_units(values, holder, dim)
        if len(names) == 1:
            self.guessed["area_variable"] = names[0]
            return holder.variables[names[0]]
        if mesh := self._guessed_mesh(values, None):
            return mesh.areas_for(values, units)
        if names:
            raise Fixable(
                f"{self.where} does not declare its cells' areas. Name `area_variable`, from among {listing(names)}.",
                {"area_variable": names[0]},
            )
        return None
