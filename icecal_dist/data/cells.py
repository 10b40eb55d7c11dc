"""Between labelled maps and flat vectors of cells. Grids, meshes and series of maps are one case."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .responses import Response, SemiContinuous
from .units import unit_factor

EARTH_RADIUS_KM = 6371.0
FACES = "face_corners"  # the attribute in which a field on a mesh carries `Cells.faces`
_AXIS_NAMES = {
    "x": re.compile(r"x([01c]|2d|cell|grid|_?coord)?|eastings?|.*(node|face)_x"),
    "y": re.compile(r"y([01c]|2d|cell|grid|_?coord)?|northings?|.*(node|face)_y"),
    "lon": re.compile(r"(nav_|x)?lon(g|gitude)?([01c]|2d|cell)?"),
    "lat": re.compile(r"(nav_|x)?lat(itude)?([01c]|2d|cell)?"),
}
Pair = tuple[xr.DataArray, xr.DataArray]


def is_time(name: object, coords: Mapping[Any, Any]) -> bool:
    """Whether a dimension is time, by its name or its coordinate."""
    if str(name).lower().startswith("time") or str(name).lower() in ("t", "year", "years"):
        return True
    if name not in coords:
        return False
    coord = coords[name]
    return coord.dtype.kind in "mM" or coord.attrs.get("axis") == "T" or " since " in _units(coord)


def km_per_unit(coord: xr.DataArray) -> float | None:
    """The length of a coordinate's unit, or None if it is no length."""
    if _units(coord) == "km":
        return 1.0
    metres = unit_factor(_units(coord), "m", unknown=0)
    return metres / 1e3 if metres else None


def axis_role(name: object, coord: xr.DataArray | xr.Variable) -> str | None:
    """Which of "x", "y", "lon" and "lat" a variable is, by its attributes or else its name."""
    if not coord.ndim or coord.dtype.kind not in "fiu":
        return None
    units = _units(coord)
    standard = str(coord.attrs.get("standard_name", ""))
    compass = re.fullmatch(r"degrees?[_ ]?(e|n)(ast|orth)?", units)
    if standard in ("longitude", "latitude"):
        return standard[:3]
    if standard in ("grid_longitude", "grid_latitude"):  # about a rotated pole
        return None
    if compass:
        return "lon" if compass[1] == "e" else "lat"
    if standard in ("projection_x_coordinate", "projection_y_coordinate"):
        return standard.split("_")[1]
    role = next((role for role, names in _AXIS_NAMES.items() if names.fullmatch(str(name).lower())), None)
    role = role or {"X": "x", "Y": "y"}.get(str(coord.attrs.get("axis")))
    return None if role in ("x", "y") and units.startswith("degree") else role


def sphere_axes(coords: Mapping[Any, xr.DataArray]) -> Pair | None:
    """The longitude and latitude among a map's coordinates."""
    return _pair(coords, "lon", "lat")


def plane_axes(coords: Mapping[Any, xr.DataArray]) -> Pair | None:
    """The projected x and y among a map's coordinates: axes, 2-D coordinates or a mesh's points."""
    pair = _pair(coords, "x", "y")
    # Beside latitudes, axes that only count 0, 1, 2 are no lengths.
    if pair and sphere_axes(coords) and all(only_counts(axis) for axis in pair):
        return None
    return pair


def _pair(coords: Mapping[Any, xr.DataArray], *roles: str) -> Pair | None:
    ordered = sorted(coords.items(), key=lambda item: item[1].ndim)
    first, second = (next((c for name, c in ordered if axis_role(name, c) == role), None) for role in roles)
    return None if first is None or second is None else (first, second)


def only_counts(axis: xr.DataArray) -> bool:
    """Whether an axis is 0, 1, 2 and so on, with no unit."""
    return axis.ndim == 1 and not km_per_unit(axis) and axis.values[0] in (0, 1) and (np.diff(axis.values) == 1).all()


def in_degrees(angle: xr.DataArray) -> np.ndarray:
    """A latitude's or longitude's values. MPAS meshes hold radians, often without saying so."""
    radians = _units(angle).startswith("rad") or (not _units(angle) and angle.name in ("latCell", "lonCell"))
    return np.degrees(angle.values.astype(float)) if radians else angle.values.astype(float)


def on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Degrees (...) as points (..., 3) in km from the Earth's centre."""
    east, north = np.radians(longitude), np.radians(latitude)
    ring = np.cos(north)
    return EARTH_RADIUS_KM * np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)


def spread_points(positions: np.ndarray, count: int) -> np.ndarray:
    """At most `count` points spread evenly over (p, k) positions: k-means from a farthest-point start."""
    sample = positions[np.random.default_rng(0).permutation(len(positions))[:4000]]
    chosen = [0]
    distance = np.full(len(sample), np.inf)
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


def compact_regions(positions: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """The region (p,) of each of (p, k) positions, when some `cells` are cut into at most `count` compact ones."""
    centres = spread_points(positions[cells], count)
    occupied = np.unique(KDTree(centres).query(positions[cells])[1])
    return KDTree(centres[occupied]).query(positions)[1]


def _units(coord: xr.DataArray | xr.Variable) -> str:
    return str(coord.attrs.get("units", "")).strip().lower()


def _placed(points: np.ndarray) -> np.ndarray:
    """Points (p, k), with those that have no coordinates, such as a flood model's inactive cells, in the middle."""
    return np.where(np.isfinite(points), points, np.nanmean(points, axis=0))


@dataclass(frozen=True)
class Cells:
    """The layout of one map: its dimensions, their coordinates, and the field's attributes."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: xr.Dataset
    attrs: dict[str, Any]
    threshold: float | None = None  # values up to this are absent, in runs and observations alike
    region: np.ndarray | None = None  # (p,) the cells that the study uses; None for all
    reached: np.ndarray | None = None  # (p,) the cells that are present in some run; None before ingest
    response: Response = field(default_factory=SemiContinuous)  # the kind of quantity that lies on these cells
    faces: np.ndarray | None = None  # of a mesh: (faces, corners, 2) offsets from each centre, in its axes' units

    def __post_init__(self) -> None:
        if self.dims == (self.time_dim,):
            object.__setattr__(self, "response", self.response.along_time())

    def __getstate__(self) -> dict[str, Any]:
        # What is worked out for each cell is quicker to work out again than to send.
        return {name: value for name, value in vars(self).items() if name not in ("positions", "weights")}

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
        return cls(
            tuple(map(str, field.dims)), field.shape, xr.Dataset(coords=coords), attrs, faces=field.attrs.get(FACES)
        )

    @classmethod
    def none(cls) -> "Cells":
        """Those of a study with no maps."""
        return cls(("cell",), (0,), xr.Dataset(), {})

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def time_dim(self) -> str | None:
        return next((dim for dim in self.dims if is_time(dim, self.coords.coords)), None)

    @property
    def time_index(self) -> np.ndarray:
        """Each cell's position (p,) along time."""
        if self.time_dim is None:
            return np.zeros(self.size, int)
        return np.unravel_index(np.arange(self.size), self.shape)[self.dims.index(self.time_dim)]

    def to_maps(self, flat: Any, leading: Mapping[str, Any] | None = None) -> xr.DataArray:
        """(..., p) values, NumPy or dask, as labelled maps. `leading` labels the first dimensions."""
        leading = dict(leading or {})
        if len(getattr(flat, "chunks", [[]])[-1]) > 1:  # whole rows, in equal chunks, as zarr needs
            sizes = np.cumprod([1, *self.shape[::-1]])
            step = sizes[sizes <= max(flat.chunksize[-1], self.shape[-1] if len(self.shape) > 1 else 1)].max()
            rows = max(1, flat.chunksize[-1] // step)
            across = sizes[sizes > step].min(initial=self.size)
            pieces = np.diff([*range(0, across, rows * step), across]).tolist() * (self.size // across)
            flat = flat.rechunk({-1: tuple(pieces)})
        maps = flat.reshape(*flat.shape[:-1], *self.shape)
        coords: dict[Any, Any] = {**self.coords.coords, **leading}
        return xr.DataArray(maps, dims=(*leading, *self.dims), coords=coords, attrs=dict(self.attrs))

    def blank(self) -> xr.DataArray:
        """A map with this layout and no values to speak of."""
        blank = self.to_maps(np.zeros(self.size, bool))
        return blank if self.faces is None else blank.assign_attrs({FACES: self.faces})

    def spread(self, coord: xr.DataArray) -> np.ndarray:
        """A coordinate's value in every cell, (p,)."""
        return coord.variable.set_dims(self.sizes).transpose(*self.dims).values.ravel()

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each cell is, (p, k), in km. Axes without a length unit count as metres.

        Latitude and longitude become points on a sphere, so distances are chords.
        """
        spatial = [dim for dim in self.dims if dim != self.time_dim]
        axes = self._projected_axes(spatial)
        if not axes and (angles := sphere_axes(self.coords.coords)):
            return _placed(on_sphere(*(self.spread(angle.copy(data=in_degrees(angle))) for angle in angles)))
        axes = axes or [self._axis_or_index(dim) for dim in spatial or self.dims]
        return _placed(np.column_stack([self.spread(axis) * (km_per_unit(axis) or 1e-3) for axis in axes]))

    @cached_property
    def weights(self) -> np.ndarray:
        """Each cell's area (p,) over the mean area, from the coordinate `cell_area`; 1 without it."""
        if "cell_area" not in self.coords.coords:
            return np.ones(self.size)
        areas = self.spread(self.coords["cell_area"]).astype(float)
        return areas / areas[self.used].mean()

    @property
    def used(self) -> np.ndarray:
        """Which cells (p,) lie in the study's region. The others are NaN in every run."""
        return np.ones(self.size, bool) if self.region is None else self.region

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around the cells in use, in km."""
        return float(np.linalg.norm(np.ptp(self.positions[self.used], axis=0))) or 1.0

    def _projected_axes(self, spatial: list[str]) -> list[xr.DataArray]:
        coords = self.coords.coords
        if spatial and all(dim in coords and km_per_unit(coords[dim]) for dim in spatial):
            return [coords[dim] for dim in spatial]
        return list(plane_axes(coords) or ())

    def _axis_or_index(self, dim: str) -> xr.DataArray:
        if dim in self.coords.coords and self.coords[dim].dtype.kind in "fiu":
            return self.coords[dim]
        return xr.DataArray(np.arange(self.shape[self.dims.index(dim)]), dims=dim)
