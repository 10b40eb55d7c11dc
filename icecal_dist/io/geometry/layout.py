"""Where a map's cells lie: their centres, edges, areas and sample points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
import xarray as xr
from scipy.spatial import Delaunay, KDTree

from ...data.areas import spanned
from ...data.cells import (
    EARTH_RADIUS_KM,
    FACES,
    Pair,
    in_degrees,
    is_time,
    km_per_unit,
    on_sphere,
    plane_axes,
    sphere_axes,
)
from ...errors import InputError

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
    faces: np.ndarray | None = None  # as `Cells.faces`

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
        if pair is None or len(sizes) > 2:
            return None
        return cls(sizes, pair, not plane, angles, projection, where, field.attrs.get(FACES))

    def by_angles(self) -> "Geometry":
        return self if self.spherical else replace(self, pair=self.angles or self.pair, spherical=True, faces=None)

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
        if self.faces is not None:
            corners = self.embed(*self._corners.transpose(2, 0, 1))
            return np.linalg.norm(corners - self.points[:, None], axis=-1).max(axis=1)
        return _REACH * self._tree.query(self._tree.data, [min(5, self.size)])[0][:, 0]

    @cached_property
    def _corners(self) -> np.ndarray:
        """Those (p, k, 2) of a mesh's faces, in km or degrees."""
        assert self.faces is not None
        unit = in_km_or_degrees(self.pair[0][:1].copy(data=[1.0]), self.spherical)
        return np.column_stack(self.centres())[:, None] + self.faces * unit

    @cached_property
    def _polygons(self) -> shapely.STRtree:
        polygons = shapely.polygons(np.nan_to_num(self._corners))
        shapely.prepare(polygons)
        return shapely.STRtree(polygons)

    def _face_holding(self, points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Most points (n, 2 or 3) lie in the face with the nearest centre (n,), and the others are looked up."""
        x, y = as_degrees(points) if self.spherical else points.T
        if self.spherical:  # in that face's turn of the globe
            x = x + 360 * np.round((self._corners[nearest, 0, 0] - x) / 360)
        faces = np.where(shapely.intersects_xy(self._polygons.geometries[nearest], x, y), nearest, -1)
        for turn in (0, -360, 360) if self.spherical else (0,):
            missed = np.flatnonzero(faces < 0)
            found, holders = self._polygons.query(shapely.points(x[missed] + turn, y[missed]), "intersects")
            faces[missed[found]] = holders
        # A face round a pole is no polygon in longitude and latitude.
        is_polar = self.spherical & (np.radians(90 - np.abs(y)) * EARTH_RADIUS_KM < self.reach[nearest])
        return np.where((faces < 0) & is_polar, nearest, faces)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The cell (...) that holds each of the points (..., 2 or 3), or -1."""
        points = np.nan_to_num(points, nan=-1e12, posinf=-1e12, neginf=-1e12)
        distance, cell = self._tree.query(points)
        if self.faces is not None:
            return self._face_holding(points.reshape(cell.size, -1), cell.ravel()).reshape(cell.shape)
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
        """Each cell's area (p,) in km², in the map's plane or on a sphere."""
        if self.rectilinear:
            widths = [xr.Variable(self.pair[i].dims, np.abs(np.diff(self.measure(i)))) for i in (0, 1)]
            scale = np.radians(1) * EARTH_RADIUS_KM**2 if self.spherical else 1
            return scale * (widths[0] * widths[1]).transpose(*self.sizes).values.ravel()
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


def as_degrees(points: np.ndarray) -> np.ndarray:
    """The longitudes and latitudes (2, n) of points (n, 3) on the sphere."""
    x, y, z = points.T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def round_off(axis: np.ndarray) -> float:
    """How far an axis may be from another and still be the same: what float32 loses, or 0.1% of a step."""
    step = float(np.abs(np.diff(axis.astype(float))).min()) if len(axis) > 1 else 0.0
    return max(1e-3 * step, min(2e-7 * float(np.abs(axis).max()), 0.25 * step or np.inf))


def _tangents(points: np.ndarray) -> np.ndarray:
    """Two unit vectors (2, ..., 3) along the sphere at each of the points (..., 3)."""
    first = np.cross(points, np.eye(3)[np.abs(points).argmin(axis=-1)])
    both = np.array([first, np.cross(points, first)])
    return both / np.linalg.norm(both, axis=-1, keepdims=True)
