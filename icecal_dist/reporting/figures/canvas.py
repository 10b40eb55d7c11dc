"""Any layout of cells as a small picture: a grid is thinned, and a mesh is sampled at pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import binary_fill_holes
from scipy.spatial import KDTree

from ...data.cells import Cells, in_degrees, km_per_unit, plane_axes, sphere_axes
from ...errors import InputError

SIDE = 360


@dataclass(frozen=True)
class Canvas:
    """Which cell each pixel shows. A line of cells has one row of pixels."""

    cells: np.ndarray  # (times, c) positions in the flat map
    pixels: np.ndarray  # (h, w) positions among those c, or -1; the first row is the lowest
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    labels: tuple[str, str]
    stretch: float  # the length of a unit of y, in units of x
    times: list[str]  # empty without a time dimension
    thinned: bool
    axes: tuple[str, ...]  # the coordinates across and up, or only that along a line

    @classmethod
    def of(cls, layout: Cells, side: int = SIDE) -> "Canvas":
        """At most `side` pixels each way. Of a third spatial dimension, the last layer is shown."""
        time = layout.time_dim if len(layout.dims) > 1 else None
        index = layout.to_maps(np.arange(layout.size))
        index = index.transpose(time, ...) if time else index.expand_dims("_time")
        pair = plane_axes(index.coords) or sphere_axes(index.coords)
        placed = {dim for axis in pair or () for dim in axis.dims}
        spatial = [dim for dim in index.dims[1:] if dim in placed] or list(index.dims[1:][-2:])
        index = index.isel({dim: -1 for dim in index.dims[1:] if dim not in spatial})
        first = index[0]
        axes = [first[axis.name] for axis in pair] if pair else [first[dim] for dim in spatial[::-1]]
        points, labels = zip(*(_along(axis, first) for axis in axes), strict=True)
        names = tuple(str(axis.name) for axis in axes)
        used = layout.used[first.values.ravel()]
        stretch = 1 / max(np.cos(np.radians(np.nanmean(points[1]))), 0.2) if labels[0].startswith("longitude") else 1.0
        if len(axes) == 1 or not min(np.nanstd(values) for values in points):
            moving = int(np.argmax([np.nanstd(values) for values in points]))
            nearest, left, right = _resampled(points[moving], points[moving], side * 2)
            extent = left, right, 0, 1
            thinned = len(set(nearest)) < len(points[moving])
            labels = labels[moving], ""
            names = (names[moving],)
        elif len(spatial) == 2 and all(axis.ndim == 1 for axis in axes):
            nearest, extent, thinned = _grid(points, used, first, axes, side)
        else:
            nearest, extent, thinned = _scattered(np.column_stack(points), used, stretch, side)
        shown = np.unique(nearest[nearest >= 0])
        pixels = np.atleast_2d(np.where(nearest >= 0, shown.searchsorted(nearest), -1))
        times = time_labels(index[time]) if time else []
        cells = index.values.reshape(len(index), -1)[:, shown]
        return cls(cells, pixels, extent, (labels[0], labels[1]), stretch, times, thinned, names)

    @property
    def is_line(self) -> bool:
        return not self.labels[1]

    @property
    def aspect(self) -> float:
        """Height over width, within what a page can hold."""
        left, right, bottom, top = self.extent
        return 0.6 if self.is_line else float(np.clip(self.stretch * (top - bottom) / (right - left), 0.25, 2.0))

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the pixels' columns (w,) and rows (h,)."""
        left, right, bottom, top = self.extent
        rows, columns = self.pixels.shape
        return np.linspace(left, right, 2 * columns + 1)[1::2], np.linspace(bottom, top, 2 * rows + 1)[1::2]

    def picture(self, values: np.ndarray) -> np.ndarray:
        """Values (c,) as an image (h, w)."""
        return np.append(np.asarray(values, float), np.nan)[self.pixels]

    def places(self, layout: Cells, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where some cells (c,) of the flat map lie, across and up."""
        blank = layout.blank()
        along = [_along(blank[name], blank)[0][cells] for name in self.axes]
        return along[0], along[-1]

    def moment(self, time: int | None, observed: np.ndarray | None = None) -> int:
        """A position along time: by default the last, or the last of those at which most of a map (p,) is known."""
        if observed is None:
            return position(time, np.zeros(len(self.cells)))
        return position(time, (~np.isnan(observed[self.cells])).sum(axis=1))

    def at(self, moment: int) -> str:
        """The end of a title."""
        return f", {self.times[moment]}" if self.times else ""


def position(time: int | None, known: np.ndarray) -> int:
    """`time`, checked, or else the last of the times at which the count of `known` cells (times,) is largest."""
    count = len(known)
    if time is None:
        return count - 1 - int(known[::-1].argmax())
    if not isinstance(time, int | np.integer) or not -count <= time < count:
        raise InputError(f"`time` is {time!r}, but it is a position among {count} times. Give 0 to {count - 1}.")
    return int(time) % count


def time_labels(axis: xr.DataArray) -> list[str]:
    if axis.dtype.kind in "fiu":
        return [f"{axis.name} {value:g}" for value in axis.values]
    labels = list(map(str, pd.Index(axis.values)))
    return [label[:10] for label in labels] if len({label[:10] for label in labels}) == len(labels) else labels


def _along(axis: xr.DataArray, like: xr.DataArray) -> tuple[np.ndarray, str]:
    """A coordinate in every cell of a map, and its label."""
    angles = sphere_axes(like.coords) or ()
    if axis.name in [angle.name for angle in angles]:
        values, label = in_degrees(axis), "latitude (°N)"
        if axis.name == angles[0].name:  # type: ignore[misc]
            turns = values, values % 360, (values + 180) % 360 - 180
            values, label = min(turns, key=lambda turn: round(np.nanmax(turn) - np.nanmin(turn), 3)), "longitude (°E)"
    elif axis.dtype.kind not in "fiu":
        values, label = np.arange(axis.size, dtype=float), f"{axis.name} (index)"
    elif (km := km_per_unit(axis)) and max(map(_span_in_km, plane_axes(like.coords) or [axis])) > 1:
        values, label = axis.values * km, f"{axis.name} (km)"
    else:
        units = axis.attrs.get("units")
        values, label = axis.values, f"{axis.name} ({units})" if units else str(axis.name)
    return xr.Variable(axis.dims, values).set_dims(dict(like.sizes)).values.ravel().astype(float), label


def _span_in_km(axis: xr.DataArray) -> float:
    return (km_per_unit(axis) or 0) * float(np.nanmax(axis.values) - np.nanmin(axis.values))


def _resampled(axis: np.ndarray, wanted: np.ndarray, side: int) -> tuple[np.ndarray, float, float]:
    """For evenly spaced pixels over the `wanted` values of an axis, the nearest positions, and the two edges."""
    values = np.unique(wanted[np.isfinite(wanted)])
    step = np.diff(values).min() if len(values) > 1 else 1.0
    low, high = values[0] - step / 2, values[-1] + step / 2
    count = len(values) if np.allclose(np.diff(values), step, rtol=0.02) else np.ceil((high - low) / step)
    count = int(min(count, side))
    centres = low + (np.arange(count) + 0.5) * (high - low) / count
    return KDTree(np.nan_to_num(axis, nan=1e30)[:, None]).query(centres[:, None])[1], low, high


def _grid(
    points: tuple[np.ndarray, ...], used: np.ndarray, like: xr.DataArray, axes: list[xr.DataArray], side: int
) -> tuple[np.ndarray, Any, bool]:
    order = [like.dims.index(axis.dims[0]) for axis in axes[::-1]]
    flat = np.arange(like.size).reshape(like.shape).transpose(order)
    counts = [len(np.unique(values[used])) for values in points]
    thinned = max(counts) > side
    across, up = (int(np.ceil(count / np.ceil(max(counts) / side))) for count in counts)
    columns, left, right = _resampled(points[0][flat[0]], points[0][used], across if thinned else side)
    rows, bottom, top = _resampled(points[1][flat[:, 0]], points[1][used], up if thinned else side)
    return flat[np.ix_(rows, columns)], (left, right, bottom, top), thinned


def _scattered(points: np.ndarray, used: np.ndarray, stretch: float, side: int) -> tuple[np.ndarray, Any, bool]:
    cells = np.flatnonzero(used & np.isfinite(points).all(axis=1))
    points = points[cells] * [1, stretch]
    tree = KDTree(points)
    pad = np.sqrt(np.ptp(points, axis=0).prod() / len(points)) / 2
    low = points.min(axis=0) - pad
    span = np.ptp(points, axis=0) + 2 * pad
    counts = np.ceil(span / span.max() * side).astype(int).clip(2)
    centres = np.meshgrid(*(low[k] + (np.arange(counts[k]) + 0.5) * span[k] / counts[k] for k in (0, 1)))
    distance, nearest = tree.query(np.stack(centres, axis=-1))
    # A pixel is off the mesh if it is further from its cell than that cell's neighbours are.
    shown, back = np.unique(nearest, return_inverse=True)
    reach = tree.query(points[shown], k=[min(5, len(points))])[0][back, 0].reshape(nearest.shape)
    inside = distance <= np.maximum(0.85 * reach, span.max() / side)
    inside |= binary_fill_holes(inside) & (distance <= 3 * reach)  # uneven spacing
    extent = low[0], low[0] + span[0], low[1] / stretch, (low[1] + span[1]) / stretch
    return np.where(inside, cells[nearest], -1), extent, len(shown) < len(cells)
