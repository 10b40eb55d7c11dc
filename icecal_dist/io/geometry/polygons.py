"""The areas and centres of polygons, in a plane or on the sphere."""

from typing import NamedTuple

import numpy as np

from ...data.cells import on_sphere


class Polygons(NamedTuple):
    """Polygons as their nodes' coordinates (n,), and each one's nodes (m, k) in order, padded with -1."""

    first: np.ndarray
    second: np.ndarray
    corners: np.ndarray
    spherical: bool  # whether the coordinates are longitudes and latitudes, in degrees

    def areas(self) -> np.ndarray:
        """(m,), in km² on the sphere, or else in the square of the coordinates' unit."""
        return self._measured()[0]

    def node_areas(self) -> np.ndarray:
        """(n,): each polygon's area is shared equally among its nodes."""
        repeated = (self.corners == np.roll(self.corners, 1, axis=1)) & (self.corners >= 0)
        real = (self.corners >= 0) & ~repeated
        shares = self.areas() / real.sum(axis=1).clip(1)
        return np.bincount(self.corners[real], np.repeat(shares, real.sum(axis=1)), len(self.first))

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Both coordinates (m,) of the centres of mass."""
        x, y, z = self._measured()[1].T
        if not self.spherical:
            return x, y
        longitude = np.degrees(np.arctan2(y, x))
        if np.nanmax(self.first) > 180:
            longitude %= 360
        return longitude, np.degrees(np.arctan2(z, np.hypot(x, y)))

    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        """Areas (m,) and centres (m, 3), from a fan of triangles. Their areas are signed, so a dent counts too."""
        if self.spherical:
            points = on_sphere(self.first, self.second)
        else:
            points = np.column_stack([self.first, self.second, np.zeros(len(self.first))])
        corners = np.where(self.corners < 0, self.corners[:, :1], self.corners)
        apex = points[corners[:, 0]]
        up = apex / np.linalg.norm(apex, axis=1, keepdims=True) if self.spherical else np.array([0.0, 0.0, 1.0])
        area = np.zeros(len(corners))
        moment = np.zeros_like(apex)
        for index in range(1, corners.shape[1] - 1):
            side = points[corners[:, index]] - apex
            next_side = points[corners[:, index + 1]] - apex
            triangle = (np.cross(side, next_side) * up).sum(axis=1) / 2
            area += triangle
            moment += triangle[:, None] * (side + next_side) / 3
        flat = area == 0  # such as an edge, whose centre is between its ends
        offset = moment / np.where(flat, 1, area)[:, None]
        offset[flat] = (points[corners[flat, 1]] - apex[flat]) / 2
        return np.abs(area), apex + offset
