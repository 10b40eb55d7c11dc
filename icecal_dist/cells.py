"""Between labelled maps and flat vectors of cells. Grids, meshes and series of maps are one case."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

EARTH_RADIUS_KM = 6371.0
_KILOMETRES = {"km", "kilometer", "kilometers", "kilometre", "kilometres"}
_METRES = {"m", "meter", "meters", "metre", "metres"}
_MESH_AXES = [("x", "y"), ("xcell", "ycell"), ("xc", "yc")]


def is_time(name: object, coords: Mapping[Any, Any]) -> bool:
    """Whether a dimension is time, by its name or its coordinate."""
    if str(name).lower().startswith("time") or str(name).lower() in ("t", "year", "years"):
        return True
    if name not in coords:
        return False
    coord = coords[name]
    return coord.dtype.kind in "mM" or coord.attrs.get("axis") == "T" or " since " in _units(coord)


def km_per_unit(coord: xr.DataArray) -> float | None:
    """The length of a coordinate's unit, or None if it states no length."""
    return 1.0 if _units(coord) in _KILOMETRES else 1e-3 if _units(coord) in _METRES else None


def spread_points(positions: np.ndarray, count: int) -> np.ndarray:
    """At most `count` points spread evenly over (p, k) positions: k-means from a farthest-point start."""
    sample = positions[np.random.default_rng(0).permutation(len(positions))[:4000]]
    chosen, distance = [0], np.full(len(sample), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(sample - sample[chosen[-1]], axis=1))
        if not distance.any():
            break
        chosen.append(int(distance.argmax()))
    points = sample[chosen]
    for _ in range(15):
        nearest = cdist(sample, points).argmin(axis=1)
        points = np.array([sample[nearest == index].mean(axis=0) for index in np.unique(nearest)])
    return points


def _units(coord: xr.DataArray) -> str:
    return str(coord.attrs.get("units", "")).strip().lower()


@dataclass(frozen=True)
class Cells:
    """The layout of one map: its dimensions, their coordinates, and the field's attributes."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: xr.Dataset
    attrs: dict[str, Any]

    @classmethod
    def of(cls, field: xr.DataArray) -> "Cells":
        """The layout of one map. Scalar coordinates are dropped, except its projection."""
        attrs: dict[str, Any] = {key: str(field.attrs[key]) for key in ("units", "long_name") if key in field.attrs}
        mapping = field.attrs.get("grid_mapping", field.encoding.get("grid_mapping"))
        coords = {
            name: xr.Variable(coord.dims, coord.values, coord.attrs)
            for name, coord in field.coords.items()
            if coord.ndim
        }
        if mapping in field.coords:
            attrs["grid_mapping"] = mapping
            coords[mapping] = xr.Variable((), 0, field.coords[mapping].attrs)
        return cls(tuple(map(str, field.dims)), field.shape, xr.Dataset(coords=coords), attrs)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def time_dim(self) -> str | None:
        return next((dim for dim in self.dims if is_time(dim, self.coords.coords)), None)

    def to_maps(self, flat: Any, leading: Mapping[str, Any] | None = None) -> xr.DataArray:
        """(..., p) values, NumPy or dask, as labelled maps. `leading` labels the first dimensions."""
        leading = dict(leading or {})
        maps = flat.reshape(*flat.shape[:-1], *self.shape)
        coords: dict[Any, Any] = {**self.coords.coords, **leading}
        return xr.DataArray(maps, dims=(*leading, *self.dims), coords=coords, attrs=dict(self.attrs))

    def spread(self, coord: xr.DataArray) -> np.ndarray:
        """A coordinate's value in every cell, (p,)."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        return coord.variable.set_dims(sizes).transpose(*self.dims).values.ravel()

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each cell is, (p, k), in km. Axes without a length unit count as metres.

        Latitude and longitude become points on a sphere, so distances are chords.
        """
        spatial = [dim for dim in self.dims if dim != self.time_dim]
        axes = self._projected_axes(spatial)
        latitude, longitude = self._angle("lat", "n"), self._angle("lon", "e")
        if not axes and latitude is not None and longitude is not None:
            north, east = (np.radians(self.spread(angle).astype(float)) for angle in (latitude, longitude))
            ring = np.cos(north)
            points = np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])
            return EARTH_RADIUS_KM * np.nan_to_num(points)
        axes = axes or [self._axis_or_index(dim) for dim in spatial or self.dims]
        return np.column_stack([self.spread(axis) * (km_per_unit(axis) or 1e-3) for axis in axes])

    @cached_property
    def weights(self) -> np.ndarray:
        """Each cell's area (p,) over the mean area, from the coordinate `cell_area`; 1 without it."""
        if "cell_area" not in self.coords.coords:
            return np.ones(self.size)
        areas = self.spread(self.coords["cell_area"]).astype(float)
        return areas / areas.mean()

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around all cells, in km."""
        return float(np.linalg.norm(np.ptp(self.positions, axis=0))) or 1.0

    def _projected_axes(self, spatial: list[str]) -> list[xr.DataArray]:
        coords = self.coords.coords
        if spatial and all(dim in coords and km_per_unit(coords[dim]) for dim in spatial):
            return [coords[dim] for dim in spatial]
        by_name = {str(name).lower(): coord for name, coord in coords.items()}
        for pair in _MESH_AXES:
            if all(name in by_name and "degree" not in _units(by_name[name]) for name in pair):
                return [by_name[name] for name in pair]
        return []

    def _angle(self, prefix: str, compass: str) -> xr.DataArray | None:
        for name, coord in self.coords.coords.items():
            direction = _units(coord).removeprefix("degrees").removeprefix("degree").lstrip("_")
            by_units = _units(coord).startswith("degree") and direction.startswith(compass)
            if coord.ndim and (by_units or str(name).lower().startswith(prefix)):
                return coord
        return None

    def _axis_or_index(self, dim: str) -> xr.DataArray:
        if dim in self.coords.coords and self.coords[dim].dtype.kind in "fiu":
            return self.coords[dim]
        return xr.DataArray(np.arange(self.shape[self.dims.index(dim)]), dims=dim)
