"""Figures of maps."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import setp
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from ...data.cells import Cells
from ...emulators.model import FittedModel
from ...errors import InputError
from ...study.calibrated import Calibrated, PosteriorLike
from ...study.fitting import validation_examples
from ...study.results import Emulator, Study, expect
from . import style
from .canvas import Canvas
from .style import Figure, styled, text, with_units

_OFF_MESH = 240, 242, 244, 255
_BAR, _LEGEND, _TITLE = 0.65, 0.35, 0.36  # the height of each, in inches


@styled
def field(values: xr.DataArray, *, log: bool = False, time: int | None = None) -> Figure:
    """One map of zeros and positive values, such as a run, an observation or `predict(...)["value"]`.

    `time` is a position along the time dimension; by default the last.

    >>> figure = ic.plot.field(observed)
    """
    if not isinstance(values, xr.DataArray) or any(values.sizes.get(dim, 1) > 1 for dim in ("run", "draw")):
        raise InputError("`field` draws one map, given as a DataArray. Select a variable, and one run with .isel.")
    values = values.squeeze()
    layout = Cells.of(values)
    flat = values.values.ravel()
    canvas = Canvas.of(layout)
    moment = canvas.moment(time, flat)
    picture = canvas.picture(flat[canvas.cells[moment]])
    fig, axes = panels(canvas, 1, 1, _LEGEND + _BAR * (not canvas.is_line), width=5.5)
    colours = paint(axes[0, 0], canvas, picture, style.VALUES, value_scale([picture], log), absent=picture == 0)
    outline(axes[0, 0], canvas, picture, style.INK)
    axes[0, 0].set_title(text(values.name or "map") + canvas.at(moment))
    colour_bar(fig, axes, canvas, colours, quantity(layout, values.name))
    style.legend(fig, [_line(style.INK, "margin"), *blanks(canvas, [picture])])
    return fig


@styled
def fit(study: Study, posterior: PosteriorLike, *, time: int | None = None) -> Figure:
    """The observed map, the emulated one that fits it best among the posterior's draws, and their difference.

    `time` is a position along the time dimension; by default the one observed most fully.

    >>> figure = ic.plot.fit(study, posterior)
    """
    found = Calibrated.of(study, posterior)
    model = found.model
    canvas = Canvas.of(model.ensemble.cells)
    moment = canvas.moment(time, found.observed)
    cells = canvas.cells[moment]
    best = model.response_at(cells).predict(model.scores.forecast(found.best[None]))[0, 0]
    pair = canvas.picture(found.observed[cells]), canvas.picture(best)
    titles = f"Observed{canvas.at(moment)}", "Best fit", "Best fit less observed"
    return _comparison(model, canvas, [pair], [titles], "observed", binary=found.data == "binary")


@styled
def validation(study: Study, figures: xr.Dataset, *, time: int | None = None) -> Figure:
    """A typical left-out run and the worst, beside their emulated maps. `figures` is what `validate` returns.

    >>> figure = ic.plot.validation(study, ic.validate(emulator))
    """
    examples = validation_examples(study, figures)
    if examples is None:
        raise InputError(f"{study.path} holds no maps for this validation. Pass one that `validate` made there.")
    model = study.emulators[figures.attrs["emulator"]]._model
    canvas = Canvas.of(model.ensemble.cells)
    moment = canvas.moment(time)
    maps = (examples[name].values[:, canvas.cells[moment]] for name in ("simulated", "emulated"))
    pairs = [(canvas.picture(true), canvas.picture(emulated)) for true, emulated in zip(*maps, strict=True)]
    titles = [
        (f"{kind}: run {text(run, 12)}{canvas.at(moment)}", "Emulated without it", "Emulated less simulated")
        for kind, run in zip(("Typical", "Worst"), examples.attrs["runs"], strict=True)
    ]
    return _comparison(model, canvas, pairs, titles, "simulated")


@styled
def components(emulator: Emulator, *, count: int = 4, time: int | None = None) -> Figure:
    """The leading patterns of presence and of the positive values, each times the spread of its scores.

    >>> figure = ic.plot.components(emulator, count=2)
    """
    model = expect(emulator, Emulator, "fit")._model
    canvas = Canvas.of(model.ensemble.cells)
    loadings = model.response_at(canvas.cells[canvas.moment(time)])
    units = "natural log" if model.transform.name == "log" else model.ensemble.cells.attrs.get("units", "")
    parts = [
        ("Presence", loadings.presence * model.scores.presence.std(axis=0), "log odds"),
        ("Value", loadings.thickness * model.scores.thickness.std(axis=0), with_units("change", units)),
    ]
    fig, axes = panels(canvas, 2, max(1, min(count, max(part[1].shape[1] for part in parts))), _LEGEND, 1.0)
    unknown = np.where(loadings.runs_observed > 0, 0, np.nan)
    never = canvas.picture(loadings.runs_present + unknown) == 0
    for row, (name, patterns, label) in zip(axes, parts, strict=True):
        pictures = [canvas.picture(pattern + unknown) for pattern in patterns.T[: len(row)]]
        scale = signed_scale([picture[~never] for picture in pictures])
        for number, (ax, picture) in enumerate(zip(row, pictures, strict=False), 1):
            colours = paint(ax, canvas, picture, style.SIGNED, scale, absent=never)
            outline(ax, canvas, np.where(np.isnan(picture), np.nan, ~never), style.GREY)
            ax.set_title(f"{name} {number}")
        setp(row[len(pictures) :], visible=False)
        if pictures:
            colour_bar(fig, row[None, : len(pictures)], canvas, colours, label, beside=True)
    style.legend(fig, blanks(canvas, [canvas.picture(unknown)], "absent in every run"))
    return fig


def _comparison(
    model: FittedModel, canvas: Canvas, pairs: list[Any], titles: list[Any], reference: str, binary: bool = False
) -> Figure:
    """For each pair of pictures, a row: the reference, the emulated one and their difference."""
    layout = model.ensemble.cells
    log = model.transform.name == "log" and not binary
    label = quantity(layout, model.ensemble.attrs["settings"]["variable"])
    if binary:
        pairs = [np.sign(pair) for pair in pairs]
        label = "presence"
    if log:
        gaps = [np.log10(np.where(new * old > 0, new, np.nan) / np.where(old > 0, old, np.nan)) for old, new in pairs]
    else:
        gaps = [new - old for old, new in pairs]
    pictures = [picture for pair in pairs for picture in pair]
    scale = Normalize(0, 2.5) if binary else value_scale(pictures, log)
    signed = signed_scale([gap[gap != 0] for gap in gaps])
    fig, axes = panels(canvas, len(pairs), 3, _LEGEND + _BAR * (not canvas.is_line and not binary) + 0.2 * binary)
    for row, (old, new), gap, names in zip(axes, pairs, gaps, titles, strict=True):
        for ax, picture in zip(row, (old, new), strict=False):
            values = paint(ax, canvas, picture, style.VALUES, scale, absent=picture == 0)
        misfits = paint(row[2], canvas, gap, style.SIGNED, signed, absent=(old * new if log else old + new) == 0)
        for ax, name in zip(row, names, strict=True):
            outline(ax, canvas, old, style.INK, 1.8 if ax is row[1] else 1)
            ax.set_title(name.replace(" less ", " over ") if log else name)
        outline(row[1], canvas, new, style.RED)
    entries: list[Any] = [_line(style.INK, f"{reference} margin"), _line(style.RED, "emulated margin")]
    if binary and not canvas.is_line:
        for name, mapping, value in (("present", values, 1.0), ("added", misfits, 1.0), ("missed", misfits, -1.0)):
            entries.append((Patch(color=mapping.to_rgba(np.array([value]))[0]), name))
    else:
        change = "log₁₀ of the ratio" if log else with_units("difference", layout.attrs.get("units", "") * (not binary))
        colour_bar(fig, axes[:, :2], canvas, values, label)
        colour_bar(fig, axes[:, 2:], canvas, misfits, change)
    style.legend(fig, entries + blanks(canvas, pictures), 7 if fig.get_figwidth() > 9 else 4)
    return fig


def quantity(layout: Cells, name: object) -> str:
    words = layout.attrs.get("long_name", "")
    return with_units(words if 0 < len(words) <= 40 else name or words or "value", layout.attrs.get("units", ""))


def value_scale(pictures: list[np.ndarray], log: bool) -> Normalize:
    positive = np.concatenate([picture[picture > 0] for picture in pictures])
    low, high = np.quantile(positive, [0.01, 0.999]) if len(positive) else (0.1, 1)
    return LogNorm(min(low, high / 10), high) if log else Normalize(0, high)


def signed_scale(pictures: list[np.ndarray]) -> Normalize:
    sizes = np.abs(np.concatenate([picture[np.isfinite(picture)] for picture in pictures]))
    limit = (np.quantile(sizes, 0.99) if len(sizes) else 0) or 1
    return Normalize(-limit, limit)


def panels(
    canvas: Canvas, rows: int, columns: int, below: float, beside: float = 0.2, width: float = style.WIDTH
) -> tuple[Figure, np.ndarray]:
    """Axes of the map's shape, with room for bars and a legend `below` and `beside` them. Lengths are in inches.

    They are placed here because matplotlib's layout engines clip the titles of axes whose shape is fixed.
    """
    left = 0.9
    bottom = 0.55 + below
    gap = 0.75 if canvas.is_line else 0.18
    room = width - left - beside - gap * (columns - 1)
    across = min(room / columns, (4.4 if rows == 1 else 3.6) / canvas.aspect)
    up = across * canvas.aspect
    wide = columns * across + gap * (columns - 1)
    size = max(min(width, 7), left + wide + beside), bottom + rows * (up + _TITLE)
    left += (size[0] - left - wide - beside) / 2
    fig = Figure(size)
    fig.set_layout_engine("none")
    axes = fig.subplots(rows, columns, squeeze=False, sharex=True, sharey=not canvas.is_line)
    fig.subplots_adjust(left=left / size[0], right=(left + wide) / size[0], wspace=gap / across)
    fig.subplots_adjust(bottom=bottom / size[1], top=1 - _TITLE / size[1], hspace=_TITLE / up)
    for ax in axes.flat:
        ax.xaxis.set_major_locator(MaxNLocator(3 if across < 2.4 else 4))
        ax.yaxis.set_major_locator(MaxNLocator(5 if up > 1.2 else 2))
    setp(axes[-1], xlabel=text(canvas.labels[0]))
    setp(axes[:, 0], ylabel=text(canvas.labels[1]))  # type: ignore[arg-type]
    return fig, axes


def paint(
    ax: Axes, canvas: Canvas, picture: np.ndarray, colours: Colormap, scale: Normalize, absent: np.ndarray
) -> ScalarMappable:
    """Absent cells are white, and those without a value show the hatched ground."""
    mapping = ScalarMappable(scale, colours)
    if canvas.is_line:
        edges = np.linspace(*canvas.extent[:2], picture.size + 1)
        ax.stairs(np.where(absent, 0, picture)[0], edges, baseline=0, fill=True, color=style.SKY)
        ground = np.where(np.isnan(picture) & ~absent, 1.0, np.nan)[0]
        ax.stairs(ground, edges, fill=True, color=style.UNOBSERVED, transform=ax.get_xaxis_transform())
        return mapping
    ground = {"facecolor": style.UNOBSERVED, "hatch": "////", "linewidth": 0, "zorder": -1}
    ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, **ground))  # type: ignore[arg-type]
    image = mapping.to_rgba(np.ma.masked_where(absent | np.isnan(picture), picture), bytes=True)
    image[absent] = 255
    image[canvas.pixels < 0] = _OFF_MESH
    ax.imshow(image, extent=canvas.extent, origin="lower", interpolation="none", aspect="auto")
    ax.spines[:].set_visible(True)
    return mapping


def outline(ax: Axes, canvas: Canvas, picture: np.ndarray, colour: str, width: float = 1) -> None:
    """The edges between present and absent pixels. Those beside an unobserved pixel are unknown."""
    left, right, bottom, top = canvas.extent
    sign = np.sign(picture)
    rows, columns = np.nonzero(np.abs(np.diff(sign, axis=1)) == 1)
    upright = np.array([[columns + 1, columns + 1], [rows, rows + 1]])
    rows, columns = np.nonzero(np.abs(np.diff(sign, axis=0)) == 1)
    ends = np.concatenate([upright, np.array([[columns, columns + 1], [rows + 1, rows + 1]])], axis=2)
    x, y = np.pad(ends.astype(float), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).swapaxes(1, 2).reshape(2, -1)
    x = left + x * (right - left) / picture.shape[1]
    y = bottom + y * (top - bottom) / len(picture)
    frame = ax.get_xaxis_transform() if canvas.is_line else ax.transData
    width *= 1.0 if max(picture.shape) < 120 else 0.6
    ax.add_artist(Line2D(x, y, color=colour, linewidth=width, transform=frame, rasterized=len(x) > 3000))


def colour_bar(
    fig: Figure, axes: np.ndarray, canvas: Canvas, colours: ScalarMappable, label: str, beside: bool = False
) -> None:
    """Below a block of axes (rows, columns), or beside a row of them. A line has its values on its own axis."""
    if canvas.is_line:
        setp(axes[:, 0], ylabel=textwrap.fill(label, 24))  # type: ignore[arg-type]
        return
    first, last = axes[-1, 0].get_position(), axes[-1, -1].get_position()
    across, up = 1 / fig.get_size_inches()  # an inch, as a share of the figure
    if beside:
        box = last.x1 + 0.15 * across, last.y0, 0.12 * across, last.height
    else:
        box = first.x0 + 0.05 * across, last.y0 - 0.68 * up, last.x1 - first.x0 - 0.1 * across, 0.12 * up
    signed = colours.cmap is style.SIGNED
    direction = "vertical" if beside else "horizontal"
    extend = "both" if signed else "neither" if beside else "max"
    bar = fig.colorbar(colours, cax=fig.add_axes(box), label=label, extend=extend, orientation=direction)
    bar.outline.set_visible(False)  # type: ignore[operator]
    if not isinstance(colours.norm, LogNorm):
        bar.locator = MaxNLocator(4 if signed else 6, symmetric=signed)


def blanks(canvas: Canvas, pictures: list[np.ndarray], absent: str = "absent") -> list[tuple[Any, str]]:
    """Legend entries for the cells that have no colour."""
    entries = [(Patch(facecolor=style.ABSENT, edgecolor=style.GREY), absent)]
    if any(np.isnan(picture[canvas.pixels >= 0]).any() for picture in pictures):
        entries.append((Patch(facecolor=style.UNOBSERVED, hatch="" if canvas.is_line else "////"), "not observed"))
    return entries


def _line(colour: str, label: str) -> tuple[Line2D, str]:
    return Line2D([], [], color=colour), label
