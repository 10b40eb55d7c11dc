"""Figures of maps."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...data.cells import Cells
from ...emulators.model import FittedModel
from ...errors import InputError
from ...responses.semicontinuous import Forecast
from ...study.fit import validation_examples
from ...study.posterior import Calibrated, Evidence, PosteriorLike
from ...study.results import Emulator, Study, expect
from ..words import with_units
from . import style
from .canvas import Canvas
from .painting import MapSheet, blanks, line_key, outline, pixel_table, quantity, signed_colours, value_colours
from .sheet import Key, Sheet
from .style import Figure, styled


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
    signed = bool((flat < 0).any())
    canvas = Canvas.of(layout)
    moment = canvas.moment(time, flat)
    picture = canvas.picture(flat[canvas.cells[moment]])
    sheet = MapSheet(canvas, 2)
    title = f"{values.name or 'map'}{canvas.at(moment)}"
    colours = value_colours([picture], log, signed)
    ax = sheet.map(title, picture, colours, quantity(layout, values.name), absent=(picture == 0) & (not signed))
    keys = blanks(canvas, [picture], None)
    if not signed:
        outline(ax, canvas, picture, style.INK)
        keys = [line_key(style.INK, "margin"), *blanks(canvas, [picture])]
    return sheet.finish(keys, pixel_table(canvas, {"value": picture}))


@styled
def fit(study: Study, posterior: PosteriorLike, *, time: int | None = None, observation: str | None = None) -> Figure:
    """An observed map or points, the emulated map that fits best among the posterior's draws, and their difference.

    `time` is a position along the time dimension; by default the one observed most fully. `observation` is the
    name of one of several; by default the first.

    >>> figure = ic.plot.fit(study, posterior)
    """
    found = Calibrated.of(study, posterior)
    return best_fit(found, found.on_cells(observation), time)


@style.look()
def best_fit(found: Calibrated, observed: Evidence, time: int | None = None) -> Figure:
    model = found.model(observed)
    canvas = Canvas.of(model.ensemble.cells)
    moment = canvas.moment(time, observed.values)
    cells = canvas.cells[moment]
    forecast = model.scores.forecast(found.best(observed)[None])
    best = canvas.picture(model.response_at(cells).predict(forecast)[0, 0])
    if model.ensemble.cells.is_series:
        return _series(model, canvas, observed, forecast)
    if observed.kind == "points":
        return _points(model, canvas, observed, best, forecast, moment)
    rows = {f"Observed{canvas.at(moment)}": (canvas.picture(observed.values[cells]), best)}
    return _comparison(model, canvas, rows, "Best fit", "observed", binary=observed.data == "binary")


def _series(model: FittedModel, canvas: Canvas, observed: Evidence, forecast: Forecast) -> Figure:
    layout = model.ensemble.cells
    cells = np.arange(layout.size)
    axis = layout.blank()[layout.time_dim]
    times = axis.values if axis.dtype.kind == "M" else canvas.places(layout, cells)[0]
    across = str(axis.name) if axis.dtype.kind == "M" else canvas.labels[0]
    best = model.response_at(cells).predict(forecast)[0, 0]
    sheet = Sheet(2, 2.0)
    ax = sheet.panel("Observed and best fit", across, quantity(layout, observed.of))
    (line,) = ax.plot(times, best, color=style.BLUE)
    (marks,) = ax.plot(times, observed.values, "o", color=style.RED, markersize=4)
    ax = sheet.panel("Best fit less observed", across, with_units("difference", layout.attrs.get("units", "")))
    ax.plot(times, best - observed.values, "o", color=style.RED, markersize=4)
    ax.axhline(0, color=style.GREY, linestyle=":")
    table = pd.DataFrame({"time": axis.values, "observed": observed.values, "best fit": best})
    return sheet.finish([(marks, "observed"), (line, "best fit")], table)


def _points(
    model: FittedModel, canvas: Canvas, observed: Evidence, best: np.ndarray, forecast: Forecast, moment: int
) -> Figure:
    """Every point is drawn, also where the canvas has passed over its cell."""
    layout = model.ensemble.cells
    cells = np.flatnonzero(~np.isnan(observed.values) & (layout.time_index == moment))
    seen = observed.values[cells]
    emulated = model.response_at(cells).predict(forecast)[0, 0]
    label = quantity(layout, observed.of)
    log = model.transform.name == "log"
    colours = value_colours([best, seen], log, layout.signed)
    absent = (best == 0) & (not layout.signed)
    across, up = canvas.places(layout, cells)
    marks: dict[str, Any] = {"s": 30 if len(cells) < 200 else 8, "edgecolors": style.INK, "linewidths": 0.5}
    marks["rasterized"] = len(cells) > 1000
    fills = colours.to_rgba(seen)
    fills[(seen == 0) & (not layout.signed)] = 1  # white, as absent cells are
    sheet = MapSheet(canvas, 3)
    ax = sheet.map(f"Points on the best fit{canvas.at(moment)}", best, colours, label, absent)
    ax.scatter(across, seen if canvas.is_line else up, c=fills, **marks)
    misfits = signed_colours([emulated - seen])
    ax = sheet.frame("Best fit less observed", misfits, with_units("difference", layout.attrs.get("units", "")))
    ax.scatter(across, emulated - seen if canvas.is_line else up, c=misfits.to_rgba(emulated - seen), **marks)
    ax.set_xlim(canvas.extent[:2])
    if not canvas.is_line:
        ax.set_ylim(canvas.extent[2:])
        ax.spines[:].set_visible(True)
    if not layout.signed:
        outline(ax, canvas, best, style.GREY)
    ax = sheet.panel("Point by point", f"observed {label}", "best fit")
    ax.scatter(seen, emulated, c=style.SKY, **marks)
    ends = [np.nanmin([seen, emulated]), np.nanmax([seen, emulated])]
    ax.plot(ends, ends, color=style.GREY, linestyle=":")
    keys: list[Key] = [(Line2D([], [], marker="o", color=style.INK, linestyle="", markerfacecolor="white"), "a point")]
    if not layout.signed:
        keys += [line_key(style.GREY, "emulated margin"), *blanks(canvas, [best])]
    table = {canvas.labels[0]: across} | ({} if canvas.is_line else {canvas.labels[1]: up})
    return sheet.finish(keys, pd.DataFrame(table | {"observed": seen, "best fit": emulated}))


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
    rows = {}
    for k, (kind, run) in enumerate(zip(("Typical", "Worst"), examples.attrs["runs"], strict=True)):
        simulated, emulated = (examples[name].values[k, canvas.cells[moment]] for name in ("simulated", "emulated"))
        rows[f"{kind}: run {run}{canvas.at(moment)}"] = canvas.picture(simulated), canvas.picture(emulated)
    return _comparison(model, canvas, rows, "Emulated", "simulated")


@styled
def components(emulator: Emulator, *, count: int = 4, time: int | None = None, of: str | None = None) -> Figure:
    """The leading patterns of presence and of the values, each times the spread of its scores.

    `of` is one of several variables; by default the first.

    >>> figure = ic.plot.components(emulator, count=2)
    """
    model = expect(emulator, Emulator, "fit").model.map(of)
    layout = model.ensemble.cells
    canvas = Canvas.of(layout)
    loadings = model.response_at(canvas.cells[canvas.moment(time)])
    units = "natural log" if model.transform.name == "log" else layout.attrs.get("units", "")
    parts = [("Value", loadings.thickness * model.scores.thickness.std(axis=0), with_units("change", units))]
    if not layout.signed:
        parts.insert(0, ("Presence", loadings.presence * model.scores.presence.std(axis=0), "log odds"))
    unknown = np.where(loadings.runs_observed > 0, 0, np.nan)
    never = canvas.picture(loadings.runs_present + unknown) == 0
    sheet = MapSheet(canvas, 3 if count == 3 else int(np.clip(count * len(parts), 2, 4)))
    drawn = {}
    for name, patterns, label in parts:
        pictures = [canvas.picture(pattern + unknown) for pattern in patterns.T[: max(count, 1)]]
        for number, picture in enumerate(pictures, 1):
            colours = signed_colours([one[~never] for one in pictures])
            ax = sheet.map(f"{name} {number}", picture, colours, label, absent=never)
            outline(ax, canvas, np.where(np.isnan(picture), np.nan, ~never), style.GREY)
            drawn[f"{name} {number}"] = picture
    keys = blanks(canvas, [canvas.picture(unknown)], None if layout.signed else "absent in every run")
    return sheet.finish(keys, pixel_table(canvas, drawn))


def _comparison(
    model: FittedModel,
    canvas: Canvas,
    rows: dict[str, tuple[np.ndarray, np.ndarray]],
    emulated: str,
    reference: str,
    binary: bool = False,
) -> Figure:
    """For each title and pair of pictures, a row: the reference, the emulated one and their difference."""
    layout = model.ensemble.cells
    log = model.transform.name == "log" and not binary
    if binary:
        rows = {title: (np.sign(old), np.sign(new)) for title, (old, new) in rows.items()}
    pictures = [picture for pair in rows.values() for picture in pair]
    gaps = [_log_ratio(old, new) if log else new - old for old, new in rows.values()]
    values = value_colours(pictures, log, layout.signed)
    misfits = signed_colours([gap[gap != 0] for gap in gaps])
    label = quantity(layout, model.ensemble.attrs["settings"]["variable"])
    change = "log₁₀ of the ratio" if log else with_units("difference", layout.attrs.get("units", ""))
    if binary:  # the legend has its three colours
        values = ScalarMappable(Normalize(0, 2.5), style.VALUES)
        label, change = ("presence", "difference") if canvas.is_line else ("", "")
    sheet = MapSheet(canvas, 3)
    can_be_absent = not layout.signed
    drawn: dict[str, np.ndarray] = {}
    for (title, (old, new)), gap in zip(rows.items(), gaps, strict=True):
        neither = (old * new if log else old + new) == 0
        axes = [
            sheet.map(title, old, values, label, (old == 0) & can_be_absent),
            sheet.map(emulated, new, values, label, (new == 0) & can_be_absent),
            sheet.map(
                f"{emulated} {'over' if log else 'less'} {reference}", gap, misfits, change, neither & can_be_absent
            ),
        ]
        if can_be_absent:
            for ax, width in zip(axes, (1, 1.8, 1), strict=True):
                outline(ax, canvas, old, style.INK, width)
            outline(axes[1], canvas, new, style.RED)
        drawn |= {title: old, f"{emulated} ({title})" if len(rows) > 1 else emulated: new}
    keys = [line_key(style.INK, f"{reference} margin"), line_key(style.RED, "emulated margin")] * can_be_absent
    if binary and not canvas.is_line:
        for name, colours, value in (("present", values, 1.0), ("added", misfits, 1.0), ("missed", misfits, -1.0)):
            keys.append((Patch(color=colours.to_rgba(np.array([value]))[0]), name))
    keys += blanks(canvas, pictures, "absent" if can_be_absent else None)
    return sheet.finish(keys, pixel_table(canvas, drawn))


def _log_ratio(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.log10(np.where(new * old > 0, new, np.nan) / np.where(old > 0, old, np.nan))
