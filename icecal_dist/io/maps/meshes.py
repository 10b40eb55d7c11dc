"""A mesh's own elements: as UGRID declares them, or in a table of nodes that the user names."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ...data.cells import FACES, Pair, axis_role, in_degrees, plane_axes, sphere_axes
from ...errors import InputError, choices
from ..geometry.ground import AS_DRAWN
from ..geometry.layout import in_km_or_degrees
from ..geometry.polygons import Polygons
from ..limits import within_limit
from .axes import in_units, likely_pairs, named_pair

_CORNERS = range(3, 9)  # how many an element may have, for a table to be guessed to list them


@dataclass(frozen=True)
class Mesh:
    """Nodes, and elements made of them. A field lies on either."""

    nodes: Pair
    table: xr.DataArray  # (element, corner), as stored
    where: str
    stated_centres: Pair | None = None

    def holds(self, field: xr.DataArray) -> bool:
        return self.on_elements(field) or self.nodes[0].dims[0] in field.dims

    def on_elements(self, field: xr.DataArray) -> bool:
        return self.table.dims[0] in field.dims

    def pair_for(self, field: xr.DataArray) -> Pair:
        """The coordinates of the field's cells."""
        if not self.on_elements(field):
            return self.nodes
        if self.stated_centres:
            return self.stated_centres
        spherical = axis_role(self.nodes[0].name, self.nodes[0]) == "lon"
        first, second = (in_degrees(axis) if spherical else axis.values.astype(float) for axis in self.nodes)
        x, y = Polygons(first, second, self._corners, spherical).centres()
        dim = self.table.dims[0]
        if spherical:
            east = xr.DataArray(x, dims=[dim], name="face_lon", attrs={"units": "degrees_east"})
            return east, xr.DataArray(y, dims=[dim], name="face_lat", attrs={"units": "degrees_north"})
        units = {key: value for key, value in self.nodes[0].attrs.items() if key == "units"}
        east = xr.DataArray(x, dims=[dim], name="face_x", attrs=units)
        return east, east.copy(data=y).rename("face_y")

    def areas_for(self, field: xr.DataArray, axis_units: str | None) -> xr.Variable | None:
        """The areas of the field's cells. Edges have none."""
        if self.table.shape[1] < 3:
            return None
        nodes = self.nodes
        if axis_units and axis_role(nodes[0].name, nodes[0]) == "x":
            nodes = in_units(nodes, axis_units)
        polygons = in_km(nodes, self._corners)
        if self.on_elements(field):
            return xr.Variable(self.table.dims[:1], polygons.areas(), AS_DRAWN)
        return xr.Variable(nodes[0].dims, polygons.node_areas(), AS_DRAWN)

    def corners_for(self, field: xr.DataArray) -> Pair | None:
        """Their x and y (faces, k), with NaN past a face's last, if the field lies on faces."""
        if not self.on_elements(field) or self.table.shape[1] < 3:
            return None
        corners = xr.DataArray(self._corners, dims=("face", "corner"))
        x, y = (axis.reset_coords(drop=True)[corners].where(corners >= 0) for axis in self.nodes)
        return x.assign_attrs(self.nodes[0].attrs), y

    @cached_property
    def _corners(self) -> np.ndarray:
        """(element, corner) nodes from 0, and -1 past an element's last."""
        count = self.nodes[0].size
        within_limit("cells off a regular grid", max(count, len(self.table)), self.where, "Use a coarser mesh.")
        numbers = self.table.values
        fill = self.table.attrs.get("_FillValue", -1)
        numbers = np.where(np.isnan(numbers) | (numbers == fill), -1, numbers).astype(np.int64)
        stated = str(np.ravel(self.table.attrs.get("start_index", ""))[0]).removesuffix(".0")
        start = int(stated) if stated in ("0", "1") else int(numbers.max() >= count)
        corners = (numbers - start).clip(-1)
        if corners.max() >= count or (corners[:, :2] < 0).any():
            raise InputError(
                f"{self.where}: '{self.table.name}' does not list nodes from {start} to {count - 1 + start}. "
                "Correct its `start_index`, or name the right table with `elements_variable`."
            )
        return corners


def in_km(nodes: Pair, corners: np.ndarray) -> Polygons:
    """Polygons whose areas are in km²."""
    spherical = axis_role(nodes[0].name, nodes[0]) == "lon"
    first, second = (in_km_or_degrees(axis, spherical).ravel() for axis in nodes)
    return Polygons(first, second, corners, spherical)


def with_faces(field: xr.DataArray, centres: Pair, corners: Pair | None) -> xr.DataArray:
    """The field with its faces' corners as offsets, which stay true when it is given an origin or units."""
    role = axis_role(centres[0].name, centres[0])
    if corners is None or axis_role(corners[0].name, corners[0]) != role:
        return field
    offsets = np.stack([own.values - centre.values[:, None] for own, centre in zip(corners, centres, strict=True)], -1)
    if role == "lon":
        turn = 360 / in_degrees(centres[0][:1].copy(data=[1.0]))
        offsets = (offsets + turn / 2) % turn - turn / 2
    return field.assign_attrs({FACES: np.where(np.isnan(offsets), offsets[:, :1], offsets)})


def declared_mesh(field: xr.DataArray, holder: xr.Dataset, where: str) -> Mesh | None:
    """The UGRID mesh that the field names, or else one that has its dimension."""
    names = [name for name, item in holder.variables.items() if item.attrs.get("cf_role") == "mesh_topology"]
    for name in sorted(names, key=lambda name: name != field.attrs.get("mesh")):
        attrs = holder.variables[name].attrs
        nodes = _listed_pair(holder, attrs.get("node_coordinates"), where)
        for part in ("face", "edge"):
            table = holder.get(str(attrs.get(f"{part}_node_connectivity")))
            if nodes is None or table is None or table.ndim != 2:
                continue
            if attrs.get(f"{part}_dimension") == table.dims[1]:
                table = table.T
            centres = _listed_pair(holder, attrs.get(f"{part}_coordinates"), where)
            mesh = Mesh(nodes, table, where, centres)
            if mesh.holds(field):
                return mesh
    return None


def named_mesh(field: xr.DataArray, holder: xr.Dataset, name: str, nodes: Pair | None, where: str) -> Mesh:
    """The mesh whose elements a variable lists. `nodes` are the coordinates that the user names, if any."""
    if name not in holder.variables:
        raise InputError(f"{where} has no `elements_variable` '{name}'. {choices(name, holder.variables)}")
    meshes = _meshes(field, holder, [name], nodes, where)
    if len(meshes) != 1:
        raise InputError(
            f"{where}: cannot tell how '{name}' makes a mesh for '{field.name}'. `elements_variable` is a table of "
            "each element's nodes, and `x_variable` and `y_variable` then name the nodes' coordinates."
        )
    return meshes[0]


def guessed_mesh(field: xr.DataArray, holder: xr.Dataset, nodes: Pair | None, where: str) -> Mesh | None:
    """The mesh of the only table whose whole numbers run over just the nodes of some coordinates."""
    names = [
        str(name)
        for name, item in holder.variables.items()
        if np.dtype(item.encoding.get("dtype", item.dtype)).kind in "iu" and not set(item.dims) <= set(field.dims)
    ]
    meshes = [
        mesh
        for mesh in _meshes(field, holder, names, nodes, where)
        if mesh.table.shape[1] in _CORNERS and len(np.unique(mesh.table.values)) >= mesh.nodes[0].size
    ]
    return meshes[0] if len(meshes) == 1 else None


def _meshes(field: xr.DataArray, holder: xr.Dataset, names: list[str], nodes: Pair | None, where: str) -> list[Mesh]:
    """Each way in which one of these tables makes a mesh that the field lies on."""
    tables = [holder[name] for name in names if holder[name].ndim == 2 and holder[name].dtype.kind in "fiu"]
    tables = [table.T if table.shape[0] < table.shape[1] else table for table in tables if table.size]
    meshes = []
    for pair in ([nodes] if nodes else _node_pairs(holder, where)) if tables else []:
        for table in tables:
            mesh = Mesh(pair, table, where)
            if pair[0].ndim != 1 or pair[0].dims != pair[1].dims or pair[0].dims[0] in table.dims:
                continue
            if not mesh.holds(field):
                continue
            within_limit("cells off a regular grid", len(table), where, "Use a coarser mesh.")
            if np.nanmax(table.values) in (pair[0].size - 1, pair[0].size):
                meshes.append(mesh)
    return meshes


def _node_pairs(holder: xr.Dataset, where: str) -> list[Pair]:
    """For each dimension, the coordinates of the points along it."""
    pairs = {holder[x].dims: named_pair(holder, (x, y), where) for x, y in likely_pairs(holder)}
    for dim in holder.dims:
        along = {name: holder[name] for name, item in holder.variables.items() if item.dims == (dim,)}
        if pair := plane_axes(along) or sphere_axes(along):
            pairs[dim,] = pair
    return list(pairs.values())


def _listed_pair(holder: xr.Dataset, listed: object, where: str) -> Pair | None:
    """The x and y among the names in one of UGRID's attributes. Where nothing tells, x is the first."""
    along = {name: holder[name] for name in str(listed).split() if name in holder.variables}
    if len(along) < 2:
        return None
    return plane_axes(along) or sphere_axes(along) or named_pair(holder, list(along)[:2], where)
