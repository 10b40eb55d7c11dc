"""Figures of what follows from a posterior: projections, and area and volume."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...analysis.totals import group_totals, posterior_totals
from ...analysis.weights import misfit_weights
from ...data.areas import cell_areas, total_units
from ...data.series import time_series
from ...errors import InputError
from ...io.observations.basins import BasinsLike, read_basins
from ...io.tables.table import column_name
from ...sampling.posterior import some_draws
from ...study.calibrated import Calibrated, PosteriorLike
from ...study.results import Study
from . import style
from .canvas import position, time_labels
from .draws import Posteriors, Units, all_of, colours, labels, named, smoothed
from .style import Figure, styled, text, with_units

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_MAP_DRAWS = 128
Spread = tuple[str, str, np.ndarray, np.ndarray | None]  # label, colour, values (k, times) and their weights (k,)


@styled
def projections(study: Study, posteriors: Posteriors, output: str, *, units: Units = None) -> Figure:
    """An output under the prior, each posterior and the misfit-weighted runs. A stem draws its time series.

    >>> figure = ic.plot.projections(study, posterior, "volume")
    """
    found = all_of(study, posteriors)
    output = column_name(output)
    outputs = found[0].model.outputs
    series = {} if output in outputs else time_series(output, outputs)
    columns = list(series or [output])
    spreads = _spreads(found, output, columns)
    known: Any = found[0].tree.children.get("truth", {})
    truth = np.array([float(known.get(name, np.nan)) for name in columns])
    if series:
        return _fans(spreads, list(series.values()), truth, named(output, units))
    return _curves(spreads, truth[0], named(output, units))


def _spreads(found: list[Calibrated], output: str, columns: list[str]) -> list[Spread]:
    def drawn(one: Calibrated, group: str) -> np.ndarray:
        return one.projection(output, group).values.reshape(-1, len(columns))

    first = found[0]
    spreads: list[Spread] = [("prior", style.GREY, drawn(first, "prior"), None)]
    runs = first.model.ensemble.outputs[columns].to_numpy()
    weights = misfit_weights(first.misfits) * np.isfinite(runs).all(axis=1)
    if weights.any():
        spreads.append(("misfit-weighted runs", style.GREEN, runs[weights > 0], weights[weights > 0]))
    rows = zip(labels(found), colours(found), found, strict=True)
    return spreads + [(label, colour, drawn(one, "posterior"), None) for label, colour, one in rows][::-1]


def _quantiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")


def _curves(spreads: list[Spread], truth: float, quantity: str) -> Figure:
    fig = style.figure(2.7 + 0.26 * len(spreads))
    top, below = fig.subplots(2, sharex=True, height_ratios=[2.1, 0.26 * len(spreads)])
    ends = np.array([truth, *(end for spread in spreads for end in np.quantile(spread[2], [0.004, 0.996]))])
    span = (np.nanmax(ends) - np.nanmin(ends)) or 1.0
    low = np.nanmin(ends) - 0.04 * span
    span *= 1.08
    for row, (_, colour, values, weights) in enumerate(spreads):
        evenly = values if weights is None else np.random.default_rng(0).choice(values, 8000, p=weights / weights.sum())
        curve = low + span * (np.arange(300) + 0.5) / 300, smoothed((evenly - low) / span, 300) / span
        top.plot(*curve, color=colour, linewidth=1.6)
        top.fill_between(*curve, color=colour, alpha=0.12, linewidth=0)
        _interval(below, row, _quantiles(values, weights)[:, 0], colour)
    below.set_yticks(range(len(spreads)), [spread[0] for spread in spreads])
    below.set(ylim=(len(spreads) - 0.4, -0.6), xlim=(low, low + span), xlabel=quantity)
    below.set_title("median, 50% and 90% intervals", fontsize=8, color=style.GREY, pad=2)
    top.tick_params("x", length=0)
    below.tick_params("y", length=0, labelsize=9)
    top.set(yticks=[], ylim=(0, None), ylabel="density")
    for ax in (top, below):
        ax.spines["left"].set_visible(False)
        ax.axvline(truth, color=style.INK, linewidth=1, linestyle="--")
    if np.isfinite(truth):
        top.text(truth, 1.02, "truth", ha="center", transform=top.get_xaxis_transform())
    return fig


def _fans(spreads: list[Spread], times: list[float], truth: np.ndarray, quantity: str) -> Figure:
    fig = style.figure(3.8)
    ax = fig.subplots()
    entries = []
    for label, colour, values, weights in spreads:
        low, _, median, _, high = _quantiles(values, weights)
        band = ax.fill_between(times, low, high, color=colour, alpha=0.16, linewidth=0)
        entries.append(((band, *ax.plot(times, median, color=colour)), label))
    if np.isfinite(truth).any():
        entries.append(((*ax.plot(times, truth, color=style.INK, linestyle="--"),), "truth"))
    ax.set_title("median and 90% interval", fontsize=8, color=style.GREY)
    ax.set(xlabel="time", ylabel=quantity)
    style.legend(fig, entries)
    return fig


def _interval(ax: Any, row: float, quantiles: np.ndarray, colour: str) -> None:
    ax.plot(quantiles[[0, 4]], [row, row], color=colour, linewidth=1.4)
    ax.plot(quantiles[[1, 3]], [row, row], color=colour, linewidth=5, solid_capstyle="butt")
    ax.plot(quantiles[2], row, "o", color="white", markeredgecolor=colour, markersize=6)


@styled
def basins(study: Study, posterior: PosteriorLike, basins: BasinsLike, *, time: int | None = None) -> Figure:
    """Area and volume in each basin, observed against the posterior, over the cells that are observed.

    `basins` is a map of codes on the runs' cells, or a dict of its `source`, `variable` and `names` by code.

    >>> figure = ic.plot.basins(study, posterior, 1 + (observed > 1500))
    """
    found = Calibrated.of(study, posterior)
    layout = found.model.ensemble.cells
    regions = read_basins(basins, layout)
    moment = position(time, np.bincount(layout.time_index, ~np.isnan(found.observed)))
    count = len(regions.names)
    observed, drawn, names = _totals(found, np.where(layout.time_index == moment, regions.index, -1), count)
    when = f", {time_labels(layout.blank()[layout.time_dim])[moment]}" if layout.time_dim else ""
    fig = style.figure(1.3 + 0.28 * count)
    axes = fig.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for ax, name, true, draws in zip(axes, names, observed, drawn, strict=False):
        for row, quantiles in enumerate(_quantiles(draws, None).T):
            _interval(ax, row, quantiles, style.BLUE)
        (marks,) = ax.plot(true, range(count), "|", color=style.RED, markersize=14, markeredgewidth=2)
        ax.set(xlabel=name + when, ylim=(count - 0.4, -0.6))
        ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.grid(axis="y", color=style.PALE, linewidth=0.5)
    axes[0].set_yticks(range(count), [text(name, 28) for name in regions.names])
    interval = Line2D([], [], color=style.BLUE, marker="o", markerfacecolor="white")
    style.legend(fig, [(marks, "observed"), (interval, "posterior median, 50% and 90% intervals")])
    return fig


@styled
def series(study: Study, posterior: PosteriorLike) -> Figure:
    """Area and volume through time, observed against the posterior, for a study of a series of maps.

    Cells count if they are observed at every time that has an observation.

    >>> figure = ic.plot.series(series_study, series_posterior)
    """
    found = Calibrated.of(study, posterior)
    layout = found.model.ensemble.cells
    if layout.time_dim is None:
        raise InputError(f"The maps of {study.path} have no time dimension. Draw `fit` instead.")
    known = layout.to_maps(~np.isnan(found.observed))
    seen = known.any([dim for dim in layout.dims if dim != layout.time_dim])
    always = layout.spread((known | ~seen).all(layout.time_dim))
    counted = always if always.any() else known.values.ravel()
    observed, drawn, names = _totals(found, np.where(counted, layout.time_index, -1), seen.size, unobserved_too=True)
    drawn[..., np.bincount(layout.time_index, counted) == 0] = np.nan
    axis = known[layout.time_dim]
    times = axis.values if axis.dtype.kind in "fiuM" else np.arange(axis.size)
    fig = style.figure(3.3)
    axes = fig.subplots(1, len(names), squeeze=False)[0]
    for ax, name, true, draws in zip(axes, names, observed, drawn, strict=False):
        low, _, median, _, high = _quantiles(draws, None)
        ax.fill_between(times, low, high, color=style.BLUE, alpha=0.2, linewidth=0)
        (line,) = ax.plot(times, median, color=style.BLUE)
        (marks,) = ax.plot(times[seen.values], true[seen.values], "o", color=style.RED, markersize=4)
        units = axis.attrs.get("units", "") if axis.dtype.kind in "fiuM" else "index"
        ax.set(xlabel=with_units(axis.name, units), ylabel=name)
        ax.tick_params("x", labelrotation=30 * (axis.dtype.kind == "M"))
    band = Patch(color=style.BLUE, alpha=0.2, linewidth=0)
    style.legend(fig, [(marks, "observed"), ((band, line), "posterior median and 90% interval")])
    return fig


def _totals(
    found: Calibrated, groups: np.ndarray, count: int, unobserved_too: bool = False
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Observed totals (2, count), posterior ones (2, k, count), and the labels of those that the data tell."""
    layout = found.model.ensemble.cells
    areas, area_units = cell_areas(layout)
    groups = np.where(layout.used & (unobserved_too | ~np.isnan(found.observed)), groups, -1)
    observed = group_totals(found.observed[None], groups, areas, count)
    drawn = posterior_totals(found.model, some_draws(found.unit, _MAP_DRAWS), groups, areas, count)
    volume_factor, volume_units = total_units(layout, area_units)
    scale = np.array([1, volume_factor])[:, None, None]
    names = [f"area ({area_units})", with_units("volume", volume_units)]
    return (observed * scale)[:, 0], drawn * scale, names[: 1 if found.data == "binary" else 2]
