"""Where a map's cells lie: their centres, edges, areas and sample points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay, KDTree, QhullError

from ...data.areas import spanned
from ...data.cells import Cells, Pair, in_degrees, is_time, km_per_unit, on_sphere, plane_axes, sphere_axes
from ...errors import InputError, listing, note

_REACH = 0.75  # a mesh cell ends within this share of the distance to its fourth neighbour


@dataclass(frozen=True)
class Geometry:
    """One map's cells, placed by a pair of coordinates: x and y in km, or longitude and latitude in degrees."""

    sizes: dict[str, int]
    pair: Pair
    spherical: bool
    angles: Pair | None  # the map's own longitudes and latitudes, beside x and y
    projection: dict[str, Any]
    where: str

    @classmethod
    def of(cls, field: xr.DataArray, where: str) -> "Geometry | None":
        """None if the coordinates do not place every cell. No values are loaded."""
        sizes = {str(dim): size for dim, size in field.sizes.items() if not is_time(dim, field.coords)}
        plane, angles = (
            pair if pair and {*pair[0].dims, *pair[1].dims} == set(sizes) else None
            for pair in (plane_axes(field.coords), sphere_axes(field.coords))
        )
        mapping = field.attrs.get("grid_mapping")
        projection = dict(field.coords[mapping].attrs) if mapping in field.coords else {}
        pair = plane or angles
        return cls(sizes, pair, not plane, angles, projection, where) if pair and len(sizes) <= 2 else None

    def by_angles(self) -> "Geometry":
        return replace(self, pair=self.angles or self.pair, spherical=True)

    @property
    def size(self) -> int:
        return int(np.prod(list(self.sizes.values())))

    @property
    def rectilinear(self) -> bool:
        return self.pair[0].ndim == self.pair[1].ndim == 1 and len(self.sizes) == 2

    @property
    def has_units(self) -> bool:
        return self.spherical or all(km_per_unit(axis) for axis in self.pair)

    def centres(self, at: dict[str, slice] | None = None, *, angles: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Both coordinates, in the map's shape, of all cells or of those `at` some slices."""
        at = at or {}
        sizes = {dim: len(range(size)[at.get(dim, slice(None))]) for dim, size in self.sizes.items()}
        both = []
        for coord in (angles and self.angles) or self.pair:
            part = coord.isel(at, missing_dims="ignore")
            values = in_km_or_degrees(part, angles or self.spherical)
            both.append(xr.Variable(part.dims, values).set_dims(sizes).values)
        return both[0], both[1]

    def thinned(self, count: int = 12) -> dict[str, slice]:
        """Slices that pick about `count` x `count` cells from all over the map."""
        along = count ** (3 - len(self.sizes))
        return {dim: slice(None, None, max(1, size // along)) for dim, size in self.sizes.items()}

    def embed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Coordinates as points (..., 2 or 3) between which distances are in km."""
        return on_sphere(first, second) if self.spherical else np.stack([first, second], axis=-1)

    @cached_property
    def points(self) -> np.ndarray:
        """(p, 2 or 3) centres in km."""
        return self.embed(*self.centres()).reshape(self.size, -1)

    @cached_property
    def extent(self) -> float:
        """About the diagonal of the map, in km."""
        some = self.embed(*(part.ravel() for part in self.centres(self.thinned())))
        some = some[np.isfinite(some).all(axis=1)]
        return float(np.linalg.norm(np.ptp(some, axis=0))) if len(some) else 0.0

    def box(self) -> str:
        """The range of both coordinates, for a message."""
        names, unit = (("lon", "lat"), "degrees") if self.spherical else (("x", "y"), "km")
        ranges = (in_km_or_degrees(axis, self.spherical) for axis in self.pair)
        return ", ".join(f"{n} {np.nanmin(v):g} to {np.nanmax(v):g} {unit}" for n, v in zip(names, ranges, strict=True))

    @property
    def spacing(self) -> float:
        """About the width of a cell, in km."""
        sides = list(self.sizes.values())
        return self.extent / float(np.linalg.norm(sides) if len(sides) == 2 else np.sqrt(2 * self.size)) or 1e-9

    def edges(self, index: int) -> np.ndarray:
        """The n + 1 cell edges along one axis of a rectilinear grid, in the axis's own order."""
        axis = self.pair[index]
        centres = in_km_or_degrees(axis, self.spherical)
        if self.spherical and index == 0:
            centres = np.unwrap(centres, period=360)
        steps = np.diff(centres)
        if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{self.where}: '{axis.name}' does not rise or fall steadily, so its cells have no width. "
                "Give a file with the right coordinates as `grid`."
            )
        even = np.linspace(centres[0], centres[-1], len(centres))
        if np.abs(centres - even).max() <= round_off(centres):
            centres = even
            steps = np.diff(even)
        edges = np.concatenate([centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2])
        return edges.clip(-90, 90) if self.spherical and index == 1 else edges

    def measure(self, index: int) -> np.ndarray:
        """Edges whose differences multiply to areas: on a sphere, the sine of latitude."""
        return np.sin(np.radians(self.edges(1))) if self.spherical and index == 1 else self.edges(index)

    @cached_property
    def sides(self) -> np.ndarray:
        """The two sides of each cell of a 2-D grid, as vectors (2, p, 2 or 3)."""
        points = self.points.reshape(*self.sizes.values(), -1)
        sides = np.reshape(np.gradient(points, axis=(0, 1)), (2, self.size, -1))
        return np.where(np.isfinite(sides), sides, np.nanmedian(sides, axis=1, keepdims=True))

    @property
    def is_mesh(self) -> bool:
        return len(self.sizes) == 1 or min(self.sizes.values()) == 1

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.nan_to_num(self.points, nan=1e12))

    @cached_property
    def reach(self) -> np.ndarray:
        """How far each cell (p,) extends from its centre, in km."""
        return _REACH * self._tree.query(self._tree.data, [min(5, self.size)])[0][:, 0]

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The cell (...) that holds each of the points (..., 2 or 3), or -1."""
        points = np.nan_to_num(points, nan=-1e12, posinf=-1e12, neginf=-1e12)
        distance, cell = self._tree.query(points)
        if self.is_mesh:
            return np.where(distance <= self.reach[cell], cell, -1)
        offset = points - self.points[cell]
        # A little slack closes the slits between the cells of a curved grid.
        inside = [np.abs((offset * s[cell]).sum(-1)) <= 0.55 * (s[cell] ** 2).sum(-1) for s in self.sides]
        return np.where(inside[0] & inside[1], cell, -1)

    def samples(self, cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`count` points (c, count, 2 or 3) spread evenly around each cell, and which (c, count) lie in it."""
        first = (np.arange(count) + 0.5) / count
        second = (np.arange(count) * (np.sqrt(5) - 1) / 2 + 0.5) % 1  # a Fibonacci lattice
        centres = self.points[cells, None]
        if not self.is_mesh:
            across, along = (side[cells, None] for side in self.sides)
            points = centres + (first[:, None] - 0.5) * across + (second[:, None] - 0.5) * along
            return points, np.isfinite(points).all(axis=-1)
        east, north = _tangents(centres) if self.spherical else np.eye(2)
        turn = 2 * np.pi * second[:, None]
        radius = self.reach[cells, None, None] * np.sqrt(first[:, None])
        points = centres + radius * (np.cos(turn) * east + np.sin(turn) * north)
        return points, self.nearest(points) == cells[:, None]

    def areas(self) -> np.ndarray:
        """Each cell's area (p,), up to a common factor."""
        if self.rectilinear:
            widths = [xr.Variable(self.pair[i].dims, np.abs(np.diff(self.measure(i)))) for i in (0, 1)]
            return (widths[0] * widths[1]).transpose(*self.sizes).values.ravel()
        return self._mesh_areas() if self.is_mesh else spanned(*self.sides)

    def _mesh_areas(self) -> np.ndarray:
        """A third of each triangle around a point. Triangles that bridge a bay are not part of the mesh."""
        placed = np.flatnonzero(np.isfinite(self.points).all(axis=1))
        flat = self.points[placed] - self.points[placed].mean(axis=0)
        flat = flat @ np.linalg.eigh(flat.T @ flat)[1][:, -2:]
        corners = placed[Delaunay(flat).simplices]
        a, b, c = self.points[corners].transpose(1, 0, 2)
        longest = np.linalg.norm([b - a, c - b, a - c], axis=-1).max(axis=0)
        shares = spanned(b - a, c - a) / 6 * (longest <= 4 * self.reach[corners].max(axis=1))
        return np.bincount(corners.ravel(), np.repeat(shares, 3), self.size)


def in_km_or_degrees(coord: xr.DataArray, spherical: bool) -> np.ndarray:
    return in_degrees(coord) if spherical else coord.values.astype(float) * (km_per_unit(coord) or 1e-3)


def round_off(axis: np.ndarray) -> float:
    """How far an axis may be from another and still be the same: what float32 loses, or 0.1% of a step."""
    step = float(np.abs(np.diff(axis.astype(float))).min()) if len(axis) > 1 else 0.0
    return max(1e-3 * step, min(2e-7 * float(np.abs(axis).max()), 0.25 * step or np.inf))


def with_areas(cells: Cells, where: str) -> Cells:
    """Cells whose coordinate `cell_area` is the file's own, or else worked out where areas differ."""
    if "cell_area" in cells.coords:
        if (cells.coords["cell_area"].values > 0).all():
            return cells
        note(f"{where}: its cell areas are not all positive, so they are worked out from its coordinates.")
        cells = replace(cells, coords=cells.coords.drop_vars("cell_area"))
    geometry = Geometry.of(cells.blank(), where)
    bare = [dim for dim in cells.dims if dim not in cells.coords and dim != cells.time_dim]
    if geometry is None and bare:
        note(
            f"{where}: no coordinates place the cells along {listing(bare)}, so they are taken to be evenly spaced and "
            "of one size. Name `x_variable` and `y_variable`, or a `time_variable`, or give a `grid`."
        )
    try:
        areas = geometry.areas() if geometry else np.ones(1)
    except (InputError, QhullError, ValueError):  # points on a line have no areas
        return cells
    if geometry is None or not (areas > 0).any() or np.allclose(areas, areas[0], rtol=1e-4, atol=0):
        return cells
    if geometry.is_mesh:
        note(f"{where} states no cell areas, so they are worked out from the mesh's points.")
    areas = np.where(areas > 0, areas, areas[areas > 0].min())
    relative = (areas / areas.mean()).reshape(*geometry.sizes.values())
    coordinate = xr.Variable(tuple(geometry.sizes), relative, {"long_name": "cell area over the mean cell area"})
    return replace(cells, coords=cells.coords.assign_coords(cell_area=coordinate))


def _tangents(points: np.ndarray) -> np.ndarray:
    """Two unit vectors (2, ..., 3) along the sphere at each of the points (..., 3)."""
    first = np.cross(points, np.eye(3)[np.abs(points).argmin(axis=-1)])
    both = np.array([first, np.cross(points, first)])
    return both / np.linalg.norm(both, axis=-1, keepdims=True)
