"""Outlines, regions and points from GeoJSON, shapefiles and GeoPackages."""

import os
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from ...errors import InputError, choices, listing, note
from ..addresses import local_copy, reaching
from ..geometry.layout import Geometry
from ..options import MapOptions
from .files import describe
from .scattered import centres_beside, geometry_of, points_at


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # (f,) of shapely
    fields: pd.DataFrame  # (f, attributes)
    crs: str | None
    where: str

    @classmethod
    def read(cls, source: str | os.PathLike[str], layer: str | None = None) -> "Features":
        import pyogrio  # slow to load

        where = describe(source)
        with (
            reaching(where, "Is it a complete GeoJSON, shapefile or GeoPackage?"),
            local_copy(os.path.expanduser(source)) as path,
        ):
            layers = [name for name, kind in pyogrio.list_layers(path) if kind]  # a saved style has no shapes
            if layer not in layers and (layer or len(layers) != 1):
                raise InputError(f"{where} has the layers {listing(layers)}. Name one with `layer`.")
            about, _, geometries, columns = pyogrio.raw.read(path, layer=layer or layers[0])
            shapes = shapely.from_wkb(geometries, on_invalid="fix")
        drawn = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        if not np.any(drawn):
            raise InputError(f"{where} holds no shapes. Check the file.")
        fields = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), range(len(shapes)))
        crs = about["crs"]
        if crs == "EPSG:4326" and np.abs(shapely.total_bounds(shapes)).max() > 360:  # GeoJSON that names none
            note(
                f"{where} names no projection, and is not in degrees, so it is taken to have the runs' projection. If "
                "it does not, set `crs`."
            )
            crs = None
        return cls(shapes[drawn], fields[drawn].reset_index(drop=True), crs, where)

    @property
    def are_points(self) -> bool:
        return bool((shapely.get_dimensions(self.shapes) == 0).all())

    def attribute(self, name: str | None) -> np.ndarray:
        """Each feature's value (f,) of the named attribute, or of the only one."""
        names = list(self.fields)
        if name not in names and (name or len(names) != 1):
            raise InputError(f"{self.where}: name one of its attributes with `variable`. {choices(name, names)}")
        return self.fields[name or names[0]].to_numpy()

    def vertices(self, runs: Geometry, options: MapOptions) -> tuple[Geometry, np.ndarray]:
        """All of them, and the feature (v,) that each belongs to."""
        coordinates, owners = shapely.get_coordinates(self.shapes, return_index=True)
        told = options.changed(crs=options.crs or self.crs)
        return points_at(coordinates[:, 0], coordinates[:, 1], runs, told, self.where), owners

    def owners(self, wanted: xr.DataArray, options: MapOptions, among: np.ndarray | None = None) -> xr.DataArray:
        """A map like `wanted`, which has one time, of the feature `among` some that holds each centre, or -1."""
        runs = geometry_of(wanted, self.where)
        vertices = self.vertices(runs, options)[0]
        placed = shapely.set_coordinates(self.shapes.copy(), np.column_stack(vertices.centres()))
        centres = centres_beside(vertices, runs)
        owners = np.full(runs.size, -1)
        for feature, shape in enumerate(placed):
            if among is None or among[feature]:
                owners[shapely.intersects_xy(self._area(shape, vertices.spherical), *centres)] = feature
        if (owners < 0).all():
            raise InputError(
                f"{self.where} covers none of the runs' cells: it spans {vertices.box()}, and they span {runs.box()}. "
                "Check its `crs`."
            )
        about = {key: value for key, value in wanted.attrs.items() if key == "grid_mapping"}
        return xr.DataArray(owners.reshape(wanted.shape), wanted.coords, wanted.dims, attrs=about)

    def _area(self, shape: Any, spherical: bool) -> Any:
        parts = shapely.get_parts(shapely.line_merge(shape) if "Line" in shape.geom_type else shape)
        if spherical and np.ptp(shapely.get_coordinates(shape)[:, 0]) > 180:
            rings = [shapely.get_rings(part) if part.geom_type == "Polygon" else [part] for part in parts]
            area = shapely.union_all([reduce(shapely.difference, map(_unrolled, own)) for own in rings])
        elif "Line" in shape.geom_type:
            area = shapely.build_area(shape)
        else:  # by their structure, parts that overlap are joined, where by their lines they leave a hole
            area = shapely.make_valid(shape, method="structure")
        if not area.area:
            raise InputError(f"{self.where} holds a {shape.geom_type} that encloses nothing. Give closed outlines.")
        shapely.prepare(area)
        return area


def _unrolled(ring: Any) -> Any:
    """The inside of a ring in degrees, whose edges go the short way round, in each turn of the globe."""
    east, north = shapely.get_coordinates(ring).T
    steps = np.diff(east)
    # An edge from -180 to 180, between two that run along that meridian, is meant to span the globe.
    spans = np.isclose(np.abs(steps), 360, atol=0.1) & (np.roll(steps, 1) == 0) & (np.roll(steps, -1) == 0)
    east = east - 360 * np.append(0, np.cumsum(np.round(steps / 360) * ~spans))
    if abs(east[-1] - east[0]) > 180:  # it goes round the nearer pole
        east, north = np.append(east, east[[-1, 0]]), np.append(north, [np.copysign(90, north.mean())] * 2)
    turns = [shapely.Polygon(np.column_stack([east + turn, north])) for turn in range(-720, 721, 360)]
    return shapely.union_all(shapely.make_valid(turns, method="structure"))
