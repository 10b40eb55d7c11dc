"""Figures of a projected map."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ...data.cells import Cells
from ...errors import InputError
from ..words import amount, with_units
from . import style
from .canvas import Canvas
from .map_panels import MapPanels, value_colours
from .panels import Panels
from .style import Figure, styled

_MOST_THRESHOLDS = 4
_MOST_PLACES = 30


@styled
def hazard(maps: xr.Dataset, *, time: int | None = None) -> Figure:
    """The chance of exceeding each threshold, the mean and the highest quantile. `maps` is from `project_map`.

    `time` is a position along the time dimension; by default the last.

    >>> figure = ic.plot.hazard(ic.project_map(emulator, posterior, thresholds=[500]))
    """
    if not isinstance(maps, xr.Dataset) or "exceedance" not in maps:
        raise InputError("`hazard` draws the Dataset that `project_map` returns.")
    variable = maps.attrs["of"]
    units = maps["mean"].attrs.get("units", "")
    label = with_units(variable, units)
    if "place" in maps.dims:
        return _places(maps, label, time)
    canvas = Canvas.of(Cells.of(maps["mean"]))
    moment = canvas.moment(time)

    def picture(field: xr.DataArray) -> np.ndarray:
        return canvas.picture(field.values.ravel()[canvas.cells[moment]])

    chances = {}
    for field in maps["exceedance"][:_MOST_THRESHOLDS]:
        chances[f"Chance of more than {amount(format(field['threshold'].item(), 'g'), units)}"] = picture(field)
    values = {"Mean": picture(maps["mean"])}
    for field in maps["quantiles"][-1:]:
        values[f"{100 * field['quantile'].item():g}% quantile"] = picture(field)
    has_absence = min(np.nanmin(one) for one in values.values()) == 0
    panels = MapPanels(canvas, len(chances) + len(values), 2, "zero")
    colours = ScalarMappable(Normalize(0, 1), "YlOrRd")
    for title, one in chances.items():
        panels.map(title + canvas.at(moment), one, colours, "chance, from 0 to 1", one == 0)
    colours = value_colours(list(values.values()), False, has_absence)
    for title, one in values.items():
        panels.map(title + canvas.at(moment), one, colours, label, (one == 0) & has_absence)
    return panels.finish(panels.pixel_table(chances | values))


def _places(maps: xr.Dataset, label: str, time: int | None) -> Figure:
    """The mean at each place, and the range of its quantiles."""
    for dim in set(maps["mean"].dims) - {"place"}:
        maps = maps.isel({dim: -1 if time is None else time})
    maps = maps.isel(place=slice(_MOST_PLACES))
    names = list(map(str, maps["place"].values))
    rows = np.arange(len(names))
    table = pd.DataFrame({"place": names, "mean": maps["mean"].values})
    panels = Panels(1, 1, 0.4 + 0.22 * len(names))
    ax = panels.add("The forecast at each place", label, rows=names)
    (panels.keys["mean"],) = ax.plot(table["mean"], rows, "o", color=style.BLUE, zorder=3)
    levels = maps["quantile"].values
    if len(levels) > 1:
        key = f"{100 * levels[0]:g}% to {100 * levels[-1]:g}%"
        panels.keys[key] = ax.hlines(rows, *maps["quantiles"].values[[0, -1]], color=style.BLUE, alpha=0.5, linewidth=4)
    return panels.finish(
        table.assign(**{f"{100 * level:g}%": maps["quantiles"].sel(quantile=level) for level in levels})
    )
