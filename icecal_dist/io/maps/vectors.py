"""Outlines, regions and points from GeoJSON, shapefiles and GeoPackages."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, listing, note
from ..addresses import is_address, located, reaching
from ..geometry.layout import Geometry
from ..options import VECTOR_SUFFIXES, MapOptions
from .scattered import centres_beside, geometry_of, points_at


def is_vector(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in VECTOR_SUFFIXES


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # (f,) of shapely
    fields: pd.DataFrame  # (f, attributes)
    crs: str | None
    where: str

    @classmethod
    def read(cls, source: str | os.PathLike[str], layer: str | None = None) -> "Features":
        import pyogrio
        import shapely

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
        import shapely

        return bool((shapely.get_dimensions(self.shapes) == 0).all())

    def vertices(self, runs: Geometry, options: MapOptions) -> tuple[Geometry, np.ndarray]:
        """All of them, and the feature (v,) that each belongs to."""
        import shapely

        coordinates, owners = shapely.get_coordinates(self.shapes, return_index=True)
        told = options.model_copy(update={"crs": options.crs or self.crs})
        return points_at(coordinates[:, 0], coordinates[:, 1], runs, told, self.where), owners

    def owners(self, wanted: xr.DataArray, options: MapOptions) -> xr.DataArray:
        """A map like `wanted`, which has one time, of the feature that holds each cell's centre, or -1."""
        import shapely

        runs = geometry_of(wanted, self.where)
        vertices = self.vertices(runs, options)[0]
        placed = shapely.set_coordinates(self.shapes.copy(), np.column_stack(vertices.centres()))
        centres = centres_beside(vertices, runs)
        owners = np.full(runs.size, -1)
        for feature, shape in enumerate(placed):
            owners[shapely.intersects_xy(self._area(shape), *centres)] = feature
        if (owners < 0).all():
            raise InputError(
                f"{self.where} holds none of the runs' cells: it spans {vertices.box()}, and they span {runs.box()}. "
                "Check its `crs`."
            )
        return xr.DataArray(owners.reshape(wanted.shape), wanted.coords, wanted.dims, attrs=_placing(wanted))

    def inside(self, wanted: xr.DataArray, options: MapOptions) -> xr.DataArray:
        """1 in the cells within any feature, and 0 in the others."""
        owners = self.owners(wanted, options)
        return owners.copy(data=(owners.values >= 0).astype(np.float32))

    def _area(self, shape: Any) -> Any:
        import shapely

        area = shapely.make_valid(shape) if shape.area else shapely.build_area(shape)
        if not area.area:
            raise InputError(f"{self.where} holds a {shape.geom_type} that encloses nothing. Give closed outlines.")
        shapely.prepare(area)
        return area


def _placing(field: xr.DataArray) -> dict[str, Any]:
    return {key: value for key, value in field.attrs.items() if key == "grid_mapping"}
