"""The cells that a study is limited to."""

import numpy as np

from ...data.cells import Cells, in_degrees, plane_axes, sphere_axes
from ...errors import InputError
from ..maps.fields import Sources
from ..maps.files import MapSource, describe
from ..maps.grids import at_all_times
from ..maps.masks import mask_field, picked
from ..options import IngestSettings, Region


def region_cells(
    region: Region, cells: Cells, run: MapSource, settings: IngestSettings, stack: str | None
) -> np.ndarray:
    """Which cells (p,) lie in the region. A mask with no source is read from `run`."""
    inside = np.ones(cells.size, bool)
    plane, sphere = plane_axes(cells.coords.coords), sphere_axes(cells.coords.coords)
    for name, axis in zip(("x", "y", "lon", "lat"), (*(plane or [None] * 2), *(sphere or [None] * 2)), strict=True):
        limits = getattr(region, name)
        if limits is None:
            continue
        if axis is None:
            raise InputError(
                f"The `region` limits {name}, but the runs have no such coordinate. Give the region as a mask instead."
            )
        values = cells.spread(axis.copy(data=in_degrees(axis)) if name in ("lon", "lat") else axis)
        if name == "lon":  # eastwards from the first to the second, in whichever turn of the globe
            within = (values - limits[0]) % 360 <= ((limits[1] - limits[0]) % 360 or 360)
        else:
            within = (values >= min(limits)) & (values <= max(limits))
        if not within.any():
            raise InputError(
                f"The `region` has {name} from {limits[0]:g} to {limits[1]:g}, but the runs from "
                f"{np.nanmin(values):g} to {np.nanmax(values):g}. Give it in the units of their coordinates."
            )
        inside &= within
    if region.given:
        where = f"The region's mask in {describe(run if region.source is None else region.source)}"
        with Sources() as sources:
            field = mask_field(region, cells.blank(), run, settings, sources)
            field = field.isel({stack: 0}, drop=True, missing_dims="ignore")
            inside &= picked(at_all_times(field, cells, where), region, where) == 1
    if not inside.any():
        raise InputError("The `region` holds none of the runs' cells. Check its box, and its mask's codes.")
    return inside
