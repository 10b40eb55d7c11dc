"""Observed numbers and totals beside the posterior's."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...analysis.totals import group_totals, posterior_totals
from ...data.areas import cell_areas, total_units
from ...errors import InputError
from ...io.observations.basins import Basins, BasinsLike, read_basins
from ...sampling.posterior import some_draws
from ...study.labels import kept_units
from ...study.observations import Evidence
from ...study.posterior import Calibrated, PosteriorLike
from ...study.results import Study
from ..words import units_of, with_units
from . import style
from .axes import LEVEL_NAMES, band, interval, interval_key, prior_bar, quantiles
from .canvas import position, time_labels
from .panels import Panels
from .style import Figure, styled

_MAP_DRAWS = 128
_BOUNDS: dict[str, Any] = {"color": style.RED, "linewidth": 4, "alpha": 0.5}
_NINETY = 1.645  # standard deviations to the end of a 90% interval
_MOST_NAMED = 12  # values of one observation that get a row each; more are drawn as a curve
_OBSERVED: dict[str, Any] = {"color": style.RED, "marker": "|", "markersize": 14, "markeredgewidth": 2, "linestyle": ""}


@styled
def basins(study: Study, posterior: PosteriorLike, basins: BasinsLike, *, time: int | None = None) -> Figure:
    """Area and volume in each basin, observed against the posterior, over the cells of the first observed map.

    `basins` is a map of codes on the runs' cells, or a dict of its `source`, `variable` and `names` by code.

    >>> figure = ic.plot.basins(study, posterior, 1 + (observed > 1500))
    """
    found = Calibrated.of(study, posterior)
    observed = found.on_cells()
    return by_basin(found, observed, read_basins(basins, found.model(observed).ensemble.cells), time)


@style.look()
def by_basin(found: Calibrated, observed: Evidence, regions: Basins, time: int | None = None) -> Figure:
    layout = found.model(observed).ensemble.cells
    moment = position(time, np.bincount(layout.time_index, ~np.isnan(observed.values)))
    groups = np.where((layout.time_index == moment) & ~np.isnan(observed.values), regions.index, -1)
    when = f", {time_labels(layout.blank()[layout.time_dim])[moment]}" if layout.time_dim else ""
    totals = _totals(found, observed, groups, len(regions.names))
    panels = Panels(len(totals), 2, 0.5)
    tables = []
    for name, (true, drawn) in totals.items():
        ax = panels.add(across=name + when, rows=regions.names)
        for row, ends in enumerate(quantiles(drawn).T):
            interval(ax, row, ends, style.BLUE)
        (panels.keys["observed"],) = ax.plot(true, range(len(true)), **_OBSERVED)
        tables.append(_table(name, {"basin": regions.names}, true, drawn))
    panels.keys["posterior median, 50% and 90%"] = interval_key(style.BLUE)
    return panels.finish(pd.concat(tables, ignore_index=True))


@styled
def series(study: Study, posterior: PosteriorLike, *, observation: str | None = None) -> Figure:
    """Area and volume through time, observed against the posterior, for a study of a series of maps.

    Cells count if they are observed at every time that has an observation. By default the first map is drawn.

    >>> figure = ic.plot.series(series_study, series_posterior)
    """
    found = Calibrated.of(study, posterior)
    observed = found.on_cells(observation)
    layout = found.model(observed).ensemble.cells
    if layout.time_dim is None:
        raise InputError(f"The maps of {study.path} have no time dimension. Draw `fit` instead.")
    known = layout.to_maps(~np.isnan(observed.values))
    seen = known.any([dim for dim in layout.dims if dim != layout.time_dim])
    always = layout.spread((known | ~seen).all(layout.time_dim))
    counted = always if always.any() else known.values.ravel()
    uncounted = np.bincount(layout.time_index, counted) == 0
    axis = known[layout.time_dim]
    is_plain = axis.dtype.kind in "fiuM"
    times = axis.values if is_plain else np.arange(axis.size)
    across = with_units(axis.name, axis.attrs.get("units", "") if is_plain else "index")
    totals = _totals(found, observed, np.where(counted, layout.time_index, -1), seen.size)
    panels = Panels(len(totals), 2, 2.3)
    tables = []
    for name, (true, drawn) in totals.items():
        drawn[:, uncounted] = np.nan
        true[~seen.values] = np.nan
        ax = panels.add(across=across, up=name)
        panels.keys["posterior median and 90% interval"] = band(ax, times, quantiles(drawn), style.BLUE)
        (panels.keys["observed"],) = ax.plot(times, true, "o", color=style.RED, markersize=4)
        tables.append(_table(name, {"time": axis.values}, true, drawn))
    return panels.finish(pd.concat(tables, ignore_index=True))


@styled
def numbers(study: Study, posterior: PosteriorLike) -> Figure:
    """Observed numbers, series and totals with their errors, beside the prior's and the posterior's intervals.

    >>> weighed = ic.calibrate(emulator, ic.Observation(1.4, of="volume", error=0.1))
    >>> figure = ic.plot.numbers(study, weighed)
    """
    found = Calibrated.of(study, posterior)
    shown = [one for one in found.evidence if not one.on_cells]
    if not shown:
        raise InputError(f"The posterior '{found.name}' was given no numbers and no totals. Draw `fit` instead.")
    units = kept_units(study)
    longest = max(len(one.values) for one in shown)
    panels = Panels(len(shown), 2, 0.6 if longest <= _MOST_NAMED else 2.0)
    panels.keys["observed, with its 90% interval"] = Line2D([], [], color=style.RED, marker="s", ms=4)
    panels.keys["posterior"] = interval_key(style.BLUE)
    panels.keys["the prior's 90% interval"] = Patch(color=style.PALE)
    tables = []
    for observed in shown:
        assert observed.predictive is not None
        names = list(map(str, observed.content["quantity"].values))
        error = observed.content["error"].values if "error" in observed.content else np.zeros(len(names))
        drawn = observed.predictive["value"].transpose("source", "draw", "quantity")
        before, after = (drawn.sel(source=source).values for source in ("prior", "posterior"))
        quantity = with_units(
            observed.of, observed.content["observed"].attrs.get("units") or units_of(observed.of, units)
        )
        if total := observed.about["options"].get("total"):
            quantity = f"{total} of {quantity}"
        if len(names) <= _MOST_NAMED:
            title = "" if observed.name == observed.of else observed.name
            ax = panels.add(title, quantity, rows=[""] if names == [observed.of] else names)
            for row, (prior, ends) in enumerate(zip(quantiles(before).T, quantiles(after).T, strict=True)):
                prior_bar(panels, ax, row, prior)
                interval(ax, row - 0.14, ends, style.BLUE)
            ax.errorbar(
                observed.values, np.arange(len(names)) + 0.14, xerr=_NINETY * error, fmt="s", ms=4, color=style.RED
            )
            if observed.bounded.any():
                bounds = _visible_bounds(observed, ax.get_xlim())
                panels.keys["observed bounds"] = ax.hlines(np.arange(len(names)) + 0.14, *bounds, **_BOUNDS)
        else:
            ax = panels.add(observed.name, f"{names[0]} to {names[-1]}, in order", quantity)
            places = np.arange(len(names))
            ax.fill_between(places, *quantiles(before)[[0, -1]], color=style.PALE, linewidth=0)
            band(ax, places, quantiles(after), style.BLUE)
            ax.errorbar(places, observed.values, _NINETY * error, fmt="s", ms=3, color=style.RED, linewidth=0.8)
            if observed.bounded.any():
                panels.keys["observed bounds"] = ax.vlines(places, *_visible_bounds(observed, ax.get_ylim()), **_BOUNDS)
            ax.set_xticks([])
        bounds_by_side = {
            side: observed.content[side].values for side in ("lower", "upper") if side in observed.content
        }
        tables.append(_table(observed.name, {"of": names, "error": error} | bounds_by_side, observed.values, after))
    return panels.finish(pd.concat(tables, ignore_index=True))


def _visible_bounds(observed: Evidence, limits: tuple[float, float]) -> np.ndarray:
    """The bounds (2, m), with an open side at the end of the axis."""
    bounds = np.array([observed.content["lower"], observed.content["upper"]])
    return np.nan_to_num(bounds, nan=np.nan, neginf=limits[0], posinf=limits[1])


def _totals(
    found: Calibrated, observed: Evidence, groups: np.ndarray, count: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By label, for those that the data tell: the observed totals (count,) and the posterior's (k, count)."""
    model = found.model(observed)
    layout = model.ensemble.cells
    if not layout.response.totals:
        raise InputError(f"{observed.of} is a {layout.response.noun}, which has no area or volume. Draw `fit` instead.")
    areas, area_units = cell_areas(layout)
    groups = np.where(layout.used, groups, -1)
    area, volume = group_totals(observed.values[None], groups, areas, count)[:, 0]
    unit = found.space.at_event(observed.known).to_unit(found.values())
    drawn_area, drawn_volume = posterior_totals(model, some_draws(unit, _MAP_DRAWS), groups, areas, count)
    factor, volume_units = total_units(layout, area_units)
    totals = {}
    if "area" in layout.response.totals:
        totals[f"area ({area_units})"] = area, drawn_area
    if observed.data != "binary":
        totals[with_units("volume", volume_units)] = factor * volume, factor * drawn_volume
    return totals


def _table(quantity: str, rows: dict[str, Any], observed: np.ndarray, drawn: np.ndarray) -> pd.DataFrame:
    ends = dict(zip(LEVEL_NAMES, quantiles(drawn), strict=True))
    return pd.DataFrame({"quantity": quantity, **rows, "observed": observed, **ends})
