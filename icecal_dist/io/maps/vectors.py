"""Outlines, regions and points from GeoJSON, shapefiles and GeoPackages."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from ...errors import InputError, choices, listing, note
from ..addresses import is_address, located, reaching
from ..geometry.layout import Geometry
from ..options import MapOptions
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

        where = os.fspath(source)
        with reaching(where, "Is it a whole GeoJSON, shapefile or GeoPackage?"):
            filesystem, path = located(os.path.expanduser(where))
            content = filesystem.cat_file(path) if is_address(where) else path
            layers = pyogrio.list_layers(content)[:, 0]
            if layer not in layers and (layer or len(layers) > 1):
                raise InputError(f"{where} has the layers {listing(layers)}. Name one with `layer`.")
            about, _, geometries, columns = pyogrio.raw.read(content, layer=layer, force_2d=True)
            shapes = shapely.from_wkb(geometries, on_invalid="fix")
        drawn = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        if not np.any(drawn):
            raise InputError(f"{where} holds no shapes. Check the file.")
        fields = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), range(len(shapes)))
        crs = about["crs"]
        if crs == "EPSG:4326" and np.abs(shapely.total_bounds(shapes)).max() > 360:  # GeoJSON that names none
            note(f"{where} names no projection, and is not in degrees, so is taken to have the runs'. See `crs`.")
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
                owners[shapely.intersects_xy(self._area(shape), *centres)] = feature
        if (owners < 0).all():
            raise InputError(
                f"{self.where} holds none of the runs' cells: it spans {vertices.box()}, and they span {runs.box()}. "
                "Check its `crs`."
            )
        about = {key: value for key, value in wanted.attrs.items() if key == "grid_mapping"}
        return xr.DataArray(owners.reshape(wanted.shape), wanted.coords, wanted.dims, attrs=about)

    def _area(self, shape: Any) -> Any:
        area = shapely.make_valid(shape) if shape.area else shapely.build_area(shape)
        if not area.area:
            raise InputError(f"{self.where} holds a {shape.geom_type} that encloses nothing. Give closed outlines.")
        shapely.prepare(area)
        return area
