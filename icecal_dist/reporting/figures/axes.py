"""What figures of draws have in common: a parameter's axis, densities and intervals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from ...data.inputs import ParameterSpace
from ...errors import InputError
from ...study.posterior import Calibrated, Posteriors
from ...study.results import Study
from ..provenance import distinctions
from . import style
from .panels import Panels, text_width, tick, wrapped

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
LEVEL_NAMES = ["5%", "25%", "median", "75%", "95%"]
_LABEL_ROOM = 1.0, 1.8  # inches, for a label on an upright axis and on a level one
_MOST_LETTERS = 15  # of the ticks of a level axis
_LABELS_BY_COLUMNS = {4: 10, 3: 15, 2: 25}  # that fit along a panel
_MOST_LINES = 6  # of labels beside an upright axis; of more, some are left out


def all_of(study: Study, posteriors: Posteriors) -> list[Calibrated]:
    found = Calibrated.all_of(study, posteriors)
    if not found:
        raise InputError("There is no posterior to draw. Pass what `calibrate` returns, or its name.")
    return found


def layers(found: Sequence[Calibrated]) -> list[tuple[Calibrated, str, str]]:
    """Each posterior with its label and its colour. Among several, each kind of data has its own colour."""
    if len(found) == 1:
        return [(found[0], "posterior", style.BLUE)]
    colours = [style.POSTERIORS[k % len(style.POSTERIORS)] for k in range(len(found))]
    if len({one.data for one in found}) == len(found):
        colours = [{"full": style.BLUE, "binary": style.ORANGE, "positive": style.PINK}[one.data] for one in found]
    return list(zip(found, distinctions(found), colours, strict=True))


def prior_layers(found: Sequence[Calibrated]) -> list[tuple[Calibrated, str, str]]:
    """One grey prior if they share it, and otherwise each posterior's own, in its colour."""
    each = {(one.emulator.name, one.tree.attrs["priors"], repr(one.known)) for one in found}
    if len(each) == 1:
        return [(found[0], "prior", style.GREY)]
    return [(one, f"prior of {label}", colour) for one, label, colour in layers(found)]


def covering(found: Sequence[Calibrated]) -> ParameterSpace:
    """Bounds and labels that hold all the posteriors, since runs may have been added between them."""
    spaces = [one.space for one in found]
    first = spaces[0]
    lower = np.min([space.lower for space in spaces], axis=0)
    upper = np.max([space.upper for space in spaces], axis=0)
    labels = {name: max((space.labels[name] for space in spaces), key=len) for name in first.labels}
    return ParameterSpace(first.names, lower, upper, first.log, labels)


def in_cube(space: ParameterSpace, draws: xr.DataTree) -> np.ndarray:
    """A group's draws (k, d) along the parameters' axes. A label lies in the middle of its stretch."""
    columns = [space.encode(name, np.ravel(draws.dataset[name].values), "The posterior") for name in space.names]
    return space.cube(space.to_unit(np.column_stack(columns)))


def values_at(space: ParameterSpace, k: int, levels: np.ndarray) -> np.ndarray:
    """Places (m,) along parameter k's axis, as the user's values or labels."""
    return space.decode(space.names[k], space.inputs[k].from_cube(levels))


def columns_for(space: ParameterSpace) -> int:
    """How many panels of its parameters go side by side. Many labels need a wider axis."""
    most = max(map(len, space.labels.values()), default=0)
    return next((columns for columns, labels in _LABELS_BY_COLUMNS.items() if most <= labels), 1)


def own_units(axis: Axis, space: ParameterSpace, k: int) -> float:
    """Round values of parameter k, or its labels, as the ticks of an axis that runs from 0 to 1.

    Those that would touch along a level axis stand upright. It returns the inches that they then need.
    """
    is_level = isinstance(axis, XAxis)
    if labels := space.labels.get(space.names[k]):
        texts = [wrapped(label, _LABEL_ROOM[is_level]) for label in labels]
        lines = len(texts) * max(text.count("\n") + 1 for text in texts)
        step = 1 if is_level else math.ceil(lines / _MOST_LINES)
        places = (np.arange(0, len(labels), step) + 0.5) / len(labels)
        texts = texts[::step]
    else:
        values = _round_values(space.lower[k], space.upper[k], bool(space.log[k]))
        places = space.inputs[k].gp_columns(values)[:, 0].clip(0, 1)
        texts = [tick(float(f"{value:.5g}")) for value in values]
    axis.set_ticks(places, texts)
    if not is_level or sum(map(len, texts)) <= _MOST_LETTERS:
        return 0
    axis.set_tick_params(labelrotation=90)
    return max(map(text_width, texts))


def _round_values(low: float, high: float, log: bool) -> np.ndarray:
    options = [np.array(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)) for count in (4, 6)]
    if log and high > 4 * low:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        options = [np.outer(decades, steps).ravel() for steps in ([1], [1, 3], [1, 2, 5])]
    slack = 1e-9 * (low if log else high - low)
    options = [ticks[(ticks >= low - slack) & (ticks <= high * (1 + 1e-12) + slack)] for ticks in options]
    values = next((ticks for ticks in options if len(ticks) > 1 + log), options[-1])
    if len(values) < 2:
        return np.array([low, high])
    values = values[:: -(-len(values) // 4)]
    return np.where(abs(values) < slack, 0, values)


def smoothed(points: np.ndarray, bins: int) -> np.ndarray:
    """The density of (k, m) points on a grid over the unit cube, reflected at its faces."""
    counts = np.histogramdd(points, bins, [(0, 1)] * points.shape[1], density=True)[0]
    spread = np.minimum(points.std(axis=0), np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0) / 1.35)
    width = (0.14 + 0.1 * points.shape[1]) * bins * spread  # Scott's rule, for about a thousand effective draws
    return gaussian_filter(np.nan_to_num(counts), width.clip(0.6), mode="reflect")


def quantiles(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """At LEVELS, along the first axis."""
    if weights is None:
        return np.quantile(values, LEVELS, axis=0)
    return np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")


def interval(ax: Axes, row: float, ends: np.ndarray, colour: str, upright: bool = False) -> None:
    """The median and the 50% and 90% intervals, from quantiles (5,) at LEVELS."""

    def mark(values: np.ndarray, **look: Any) -> None:
        rows = np.full(len(values), row)
        ax.plot(*((rows, values) if upright else (values, rows)), **look)

    mark(ends[[0, 4]], color=colour, linewidth=1.4)
    mark(ends[[1, 3]], color=colour, linewidth=5, solid_capstyle="butt")
    mark(ends[[2]], marker="o", color="white", markeredgecolor=colour, markersize=6)


def interval_key(colour: str) -> Line2D:
    return Line2D([], [], color=colour, marker="o", markerfacecolor="white")


def prior_bar(panels: Panels, ax: Axes, row: float, ends: np.ndarray) -> None:
    """The prior's 90% interval, from quantiles (5,) at LEVELS."""
    ax.plot(ends[[0, 4]], [row, row], color=style.PALE, linewidth=12, solid_capstyle="butt")
    panels.keys["the prior's 90% interval"] = Patch(color=style.PALE)


def band(ax: Axes, places: np.ndarray, ends: np.ndarray, colour: str, line: str = "-") -> tuple[Any, Line2D]:
    """The median and the 90% interval, from quantiles (5, places) at LEVELS. It returns their entry of a legend."""
    shade = ax.fill_between(places, ends[0], ends[4], color=colour, alpha=0.18, linewidth=0)
    (median,) = ax.plot(places, ends[2], color=colour, linestyle=line)
    return shade, median


def mark_truth(keys: dict[str, Any], ax: Axes, value: float) -> None:
    """An upright line and its entry of the legend, unless the value is NaN."""
    if np.isfinite(value):
        keys["truth"] = ax.axvline(value, color=style.INK, linewidth=1, linestyle="--")
