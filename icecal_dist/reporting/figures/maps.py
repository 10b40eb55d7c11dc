"""Figures of maps, and of series and other lines of cells."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...data.cells import Cells
from ...emulators.decoder import Forecast
from ...emulators.model import FittedModel
from ...errors import InputError
from ...sampling.posterior import some_draws
from ...study.fit import validation_examples
from ...study.observations import Evidence
from ...study.posterior import Calibrated, PosteriorLike
from ...study.results import Emulator, Study, expect
from ..words import with_units
from . import style
from .canvas import Canvas
from .map_panels import MapPanels, difference, quantity, signed_colours, value_colours
from .panels import Panels
from .style import Figure, styled

Pairs = dict[str, tuple[np.ndarray, np.ndarray]]  # by title, the true values (c,) of some cells and the emulated ones
_TRIED_DRAWS = 128


@styled
def field(values: xr.DataArray, *, log: bool = False, time: int | None = None) -> Figure:
    """One map, such as a run, an observation or `predict(...)["value"]`. With negative values it is drawn as signed.

    `time` is a position along the time dimension; by default the last.

    >>> figure = ic.plot.field(observed)
    """
    if not isinstance(values, xr.DataArray) or any(values.sizes.get(dim, 1) > 1 for dim in ("run", "draw")):
        raise InputError("`field` draws one map, given as a DataArray. Select a variable, and one run with .isel.")
    values = values.squeeze()
    layout = Cells.of(values)
    flat = values.values.ravel()
    has_absence = not (flat < 0).any()
    canvas = Canvas.of(layout)
    moment = canvas.moment(time, flat)
    picture = canvas.picture(flat[canvas.cells[moment]])
    panels = MapPanels(canvas, 1, 2)
    title = f"{values.name or 'map'}{canvas.at(moment)}"
    colours = value_colours([picture], log, has_absence)
    ax = panels.map(title, picture, colours, quantity(layout, values.name), (picture == 0) & has_absence)
    if has_absence:
        panels.outline(ax, picture, style.INK, "margin")
    return panels.finish(panels.pixel_table({"value": picture}))


@styled
def fit(study: Study, posterior: PosteriorLike, *, time: int | None = None, observation: str | None = None) -> Figure:
    """An observed map or points, the emulated map that fits best among the posterior's draws, and their difference.

    `time` is a position along the time dimension; by default the one observed most fully. `observation` is the
    name of one of several; by default the first. A place that has only bounds is shown with the value within them
    that is nearest to the emulated one.

    >>> figure = ic.plot.fit(study, posterior)
    """
    found = Calibrated.of(study, posterior)
    observed = found.on_cells(observation)
    model = found.model(observed)
    canvas = Canvas.of(model.ensemble.cells)
    moment = canvas.moment(time, observed.values)
    if observed.bounded.any():
        observed, draw = _nearest_within_bounds(found, observed)
    else:
        draw = found.best(observed)
    forecast = model.scores.forecast(draw[None])
    cells = canvas.cells[moment]
    if canvas.is_line:  # thinning must not pass over an observed cell
        cells = np.union1d(cells, _observed_cells(model, canvas, observed, moment))
    best = model.decoder_at(cells).predict(forecast)[0, 0]
    if observed.kind == "points" and not canvas.is_line:
        return _points(model, canvas, observed, canvas.picture(best), forecast, moment)
    pairs = {f"Observed{canvas.at(moment)}": (observed.values[cells], best)}
    binary = observed.data == "binary"
    if binary:
        pairs = {title: (np.sign(true), np.sign(emulated)) for title, (true, emulated) in pairs.items()}
    if canvas.is_line:
        return _curves(model, canvas, cells, pairs, "Best fit", "observed", binary)
    return _maps(model, canvas, pairs, "Best fit", "observed", binary)


@styled
def validation(study: Study, figures: xr.Dataset, *, time: int | None = None) -> Figure:
    """A typical left-out run and the worst, beside their emulated maps. `figures` is what `validate` returns.

    >>> figure = ic.plot.validation(study, ic.validate(emulator))
    """
    examples = validation_examples(study, figures)
    if examples is None:
        raise InputError(f"{study.path} holds no maps for this validation. Pass one that `validate` made there.")
    model = study.emulators[figures.attrs["emulator"]].model.map(figures.attrs.get("of"))
    return left_out_maps(model, examples, time)


@style.look()
def left_out_maps(model: FittedModel, examples: xr.Dataset, time: int | None = None) -> Figure:
    canvas = Canvas.of(model.ensemble.cells)
    moment = canvas.moment(time)
    cells = canvas.cells[moment]
    pairs = {}
    for k, (kind, run) in enumerate(zip(("Typical", "Worst"), examples.attrs["runs"], strict=True)):
        title = f"{kind}: run {run}{canvas.at(moment)}"
        pairs[title] = examples["simulated"].values[k, cells], examples["emulated"].values[k, cells]
    if canvas.is_line:
        return _curves(model, canvas, cells, pairs, "Emulated", "simulated")
    return _maps(model, canvas, pairs, "Emulated", "simulated")


@styled
def components(emulator: Emulator, *, count: int = 4, time: int | None = None, of: str | None = None) -> Figure:
    """The leading patterns of presence and of the values, each times the spread of its scores.

    `of` is one of several variables; by default the first.

    >>> figure = ic.plot.components(emulator, count=2)
    """
    model = expect(emulator, Emulator, "fit").model.map(of)
    layout = model.ensemble.cells
    canvas = Canvas.of(layout)
    loadings = model.decoder_at(canvas.cells[canvas.moment(time)])
    units = "natural log" if model.transform.is_relative else layout.attrs.get("units", "")
    parts = [("Value", loadings.thickness * model.scores.thickness.std(axis=0), with_units("change", units))]
    if layout.response.has_absence:
        parts.insert(0, ("Presence", loadings.presence * model.scores.presence.std(axis=0), "log odds"))
    unknown = np.where(loadings.runs_observed > 0, 0, np.nan)
    never = canvas.picture(loadings.runs_present + unknown) == 0
    count = max(count, 1)
    total = sum(min(count, patterns.shape[1]) for _, patterns, _ in parts)
    columns = 3 if count == 3 else int(np.clip(count * len(parts), 2, 4))
    panels = MapPanels(canvas, total, columns, "absent in every run")
    drawn = {}
    for name, patterns, label in parts:
        pictures = [canvas.picture(pattern + unknown) for pattern in patterns.T[:count]]
        for number, picture in enumerate(pictures, 1):
            colours = signed_colours([one[~never] for one in pictures])
            ax = panels.map(f"{name} {number}", picture, colours, label, never)
            panels.outline(ax, np.where(np.isnan(picture), np.nan, ~never), style.GREY)
            drawn[f"{name} {number}"] = picture
    return panels.finish(panels.pixel_table(drawn))


def _nearest_within_bounds(found: Calibrated, observed: Evidence) -> tuple[Evidence, np.ndarray]:
    """The draw (columns,) that misses its bounds and values least, and the observation with values in their place."""
    model = found.model(observed)
    values = observed.values.copy()
    cells = np.flatnonzero(observed.bounded | ~np.isnan(values))
    lower, upper = (np.fmax(np.ravel(observed.content[side].values), values)[cells] for side in ("lower", "upper"))
    draws = found.space.at_event(observed.known).to_unit(some_draws(found.values(), _TRIED_DRAWS))
    maps = model.decoder_at(cells).predict(model.scores.forecast(draws))[0]
    nearest = maps.clip(lower, upper)
    best = np.nansum((maps - nearest) ** 2, axis=1).argmin()
    values[cells] = nearest[best]
    filled = observed.content["observed"].copy(data=values.reshape(observed.content["observed"].shape))
    return replace(observed, content=observed.content.assign(observed=filled)), draws[best]


def _observed_cells(model: FittedModel, canvas: Canvas, observed: Evidence, moment: int) -> np.ndarray:
    known = ~np.isnan(observed.values)
    if canvas.times:
        known &= model.ensemble.cells.time_index == moment
    return np.flatnonzero(known)


def _points(
    model: FittedModel, canvas: Canvas, observed: Evidence, best: np.ndarray, forecast: Forecast, moment: int
) -> Figure:
    """Every point is drawn, also where the canvas has passed over its cell."""
    layout = model.ensemble.cells
    has_absence = layout.response.has_absence
    cells = _observed_cells(model, canvas, observed, moment)
    seen = observed.values[cells]
    emulated = model.decoder_at(cells).predict(forecast)[0, 0]
    is_met = observed.bounded[cells] & np.isclose(seen, emulated)
    seen = np.where(is_met, emulated, seen)  # so that rounding is not drawn as a misfit
    label = quantity(layout, observed.of)
    change = difference(layout)
    is_binary = observed.data == "binary"
    if is_binary:
        best, seen, emulated = np.sign(best), np.sign(seen), np.sign(emulated)
        label = "presence (1) or absence (0)"
        change = "missed (\N{MINUS SIGN}1) or added (1)"
    colours = value_colours([best, seen], model.transform.is_relative and not is_binary, has_absence)
    across, up = canvas.places(layout, cells)
    marks: dict[str, Any] = {"s": 30 if len(cells) < 200 else 8, "edgecolors": style.INK, "linewidths": 0.5}
    marks["rasterized"] = len(cells) > 1000
    fills = colours.to_rgba(seen)
    fills[(seen == 0) & has_absence] = 1  # white, as absent cells are
    panels = MapPanels(canvas, 3, 3)
    panels.keys["a point"] = Line2D([], [], marker="o", color=style.INK, linestyle="", markerfacecolor="white")
    ax = panels.map(f"Points on the best fit{canvas.at(moment)}", best, colours, label, (best == 0) & has_absence)
    ax.scatter(across, up, c=fills, **marks)
    misfits = signed_colours([emulated - seen])
    ax = panels.frame("Best fit \N{MINUS SIGN} observed", misfits, change)
    ax.scatter(across, up, c=misfits.to_rgba(emulated - seen), **marks)
    if has_absence:
        panels.outline(ax, best, style.GREY, "emulated margin")
    across_label = f"nearest {label} within the bounds" if observed.bounded.any() else f"observed {label}"
    ax = panels.add("Point by point", across_label, "best fit")
    ax.scatter(seen, emulated, c=style.SKY, **marks)
    ends = [np.nanmin([seen, emulated]), np.nanmax([seen, emulated])]
    ax.plot(ends, ends, color=style.GREY, linestyle=":")
    table = {canvas.labels[0]: across, canvas.labels[1]: up, "observed": seen, "best fit": emulated}
    return panels.finish(pd.DataFrame(table))


def _curves(
    model: FittedModel, canvas: Canvas, cells: np.ndarray, pairs: Pairs, ours: str, theirs: str, binary: bool = False
) -> Figure:
    """For each pair, a row of two panels: both along the line of `cells`, and their difference."""
    layout = model.ensemble.cells
    across = canvas.labels[0]
    places = canvas.places(layout, cells)[0]
    axis = layout.blank()[canvas.axes[0]]
    if axis.dtype.kind == "M":
        across = str(axis.name)
        places = axis.values[cells]
    order = np.argsort(places)
    label = "presence" if binary else quantity(layout, model.ensemble.variable)
    marks: dict[str, Any] = {"color": style.RED, "rasterized": len(cells) > 1000}
    marks["markersize"] = 4 if len(cells) < 100 else 2
    panels = Panels(2 * len(pairs), 2, 2.0)
    table = {across: places}
    for title, (true, emulated) in pairs.items():
        ax = panels.add(title, across, label)
        (panels.keys[theirs],) = ax.plot(places, true, "o", **marks)
        (panels.keys[ours.lower()],) = ax.plot(places[order], emulated[order], color=style.BLUE)
        ax = panels.add(f"{ours} \N{MINUS SIGN} {theirs}", across, "difference" if binary else difference(layout))
        ax.plot(places, emulated - true, "o", **marks)
        ax.axhline(0, color=style.GREY, linestyle=":")
        table[title] = true
        table[f"{ours} ({title})" if len(pairs) > 1 else ours] = emulated
    return panels.finish(pd.DataFrame(table))


def _maps(model: FittedModel, canvas: Canvas, pairs: Pairs, ours: str, theirs: str, binary: bool = False) -> Figure:
    """For each pair, a row of three maps: the true one, the emulated one and their difference."""
    layout = model.ensemble.cells
    has_absence = layout.response.has_absence
    log = model.transform.is_relative and not binary
    rows = [(canvas.picture(true), canvas.picture(emulated)) for true, emulated in pairs.values()]
    gaps = [_log_ratio(true, emulated) if log else emulated - true for true, emulated in rows]
    values = value_colours([picture for row in rows for picture in row], log, has_absence)
    misfits = signed_colours([gap[gap != 0] for gap in gaps])
    label = quantity(layout, model.ensemble.variable)
    change = "log₁₀ of the ratio" if log else difference(layout)
    compared = f"{ours} / {theirs}" if log else f"{ours} \N{MINUS SIGN} {theirs}"
    panels = MapPanels(canvas, 3 * len(pairs), 3)
    if binary:  # the legend has its three colours
        values = ScalarMappable(Normalize(0, 2.5), style.VALUES)
        label = change = ""
        for name, colours, value in (("present", values, 1.0), ("added", misfits, 1.0), ("missed", misfits, -1.0)):
            panels.keys[name] = Patch(color=colours.to_rgba(np.array([value]))[0])
    drawn = {}
    for title, (true, emulated), gap in zip(pairs, rows, gaps, strict=True):
        blank = (true * emulated if log else true + emulated) == 0
        left = panels.map(title, true, values, label, (true == 0) & has_absence)
        middle = panels.map(ours, emulated, values, label, (emulated == 0) & has_absence)
        right = panels.map(compared, gap, misfits, change, blank & has_absence)
        if has_absence:
            for ax, width in ((left, 1), (middle, 1.8), (right, 1)):
                panels.outline(ax, true, style.INK, f"{theirs} margin", width)
            panels.outline(middle, emulated, style.RED, "emulated margin")
        drawn[title] = true
        drawn[f"{ours} ({title})" if len(pairs) > 1 else ours] = emulated
    return panels.finish(panels.pixel_table(drawn))


def _log_ratio(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.log10(np.where(new * old > 0, new, np.nan) / np.where(old > 0, old, np.nan))
