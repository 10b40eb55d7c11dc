"""Figures of what `check`, `sensitivity` and `history_match` return."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...data.cells import Cells
from ...errors import InputError
from ...study.results import Study, expect
from . import style
from .canvas import Canvas
from .draws import Units, named, own_units
from .maps import colour_bar, paint, panels
from .style import Figure, styled, text

_MOST_QUANTITIES = 6
_CASES = (  # each with its label, colour, marker and offset
    ("clean", "left-out runs", style.BLUE, "o", -0.14),
    ("model error", "with synthetic discrepancy", style.ORANGE, "s", 0.14),
)


@styled
def coverage(check: xr.Dataset) -> Figure:
    """How often intervals held the truth, and their CRPS beside the prior's. `check` is what `check` returns.

    >>> figure = ic.plot.coverage(ic.check(emulator, runs=2))
    """
    _expect(check, "coverage", "check")
    check = check.isel(quantity=slice(20))
    names = check["quantity"].values
    rows = np.arange(len(names))
    fig = style.figure(max(3.4, 1.5 + 0.3 * len(names)))
    joint, each, sharp = fig.subplots(1, 3)
    joint.plot([0, 1], [0, 1], color=style.GREY, linestyle=":")
    entries = []
    for case, label, colour, marker, shift in _CASES:
        part = check.sel(case=case)
        marks: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4}
        at = part.sel(level=0.9)
        joint.errorbar(part["level"] + shift / 30, part["joint_coverage"], part["joint_coverage_error"], **marks)
        each.errorbar(at["coverage"], rows + shift, xerr=at["coverage_error"], linestyle="", **marks)
        prior = check["crps"].sel(case="prior")
        sharp.errorbar(part["crps"] / prior, rows + shift, xerr=part["crps_error"] / prior, linestyle="", **marks)
        entries.append((Line2D([], [], **marks), label))
    joint.set(title="All parameters jointly", xlabel="stated level", ylabel="share that held the truth")
    joint.set(xlim=(0.4, 1), ylim=(0, 1.04))
    each.set(title="Each 90% interval", xlabel="share that held the truth", xlim=(0, 1.05))
    sharp.set(title="Sharpness", xlabel="CRPS over the prior's", xlim=(0, max(1.05, sharp.get_xlim()[1])))
    for axis in (joint.xaxis, joint.yaxis, each.xaxis):
        axis.set_major_formatter(PercentFormatter(1, 0))
    for ax, mark in ((each, 0.9), (sharp, 1)):
        ax.axvline(mark, color=style.GREY, linestyle=":")
        ax.set_yticks(rows, [text(name, 22) if ax is each else "" for name in names])
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.grid(axis="y", color=style.PALE, linewidth=0.5)
    style.legend(fig, entries)
    return fig


@styled
def sensitivity(indices: xr.Dataset) -> Figure:
    """Sobol indices of the area, the volume and up to four outputs. `indices` is what `sensitivity` returns.

    >>> figure = ic.plot.sensitivity(ic.sensitivity(emulator, samples=64))
    """
    _expect(indices, "first_order", "sensitivity")
    count = indices.sizes["quantity"]
    names = indices["parameter"].values
    shown = np.unique([0, 1, *np.linspace(min(2, count - 1), count - 1, _MOST_QUANTITIES - 2).round().astype(int)])
    rows, columns = (1, len(shown)) if len(shown) < 5 else (2, 3)
    fig = style.figure(rows * (0.8 + 0.26 * len(names)) + 0.5)
    for ax, position in zip(style.grid(fig, rows, columns, len(shown), sharey=True), shown, strict=True):
        part = indices.isel(quantity=position)
        whole = ax.barh(range(len(names)), part["total"].fillna(0).clip(0, 1), 0.7, color=style.SKY, alpha=0.6)
        alone = ax.barh(range(len(names)), part["first_order"].fillna(0).clip(0, 1), 0.35, color=style.BLUE)
        if part["total"].isnull().all():
            ax.text(0.5, 0.5, "does not vary", transform=ax.transAxes, ha="center")
        ax.set(title=text(part["quantity"].item(), 24), xlim=(0, 1), xlabel="share of the variance")
        ax.set_yticks(range(len(names)), [text(name, 26) for name in names])
        ax.set_ylim(len(names) - 0.5, -0.5)
    style.legend(fig, [(alone, "alone (first order)"), (whole, "with its interactions (total)")])
    return fig


@styled
def leading_parameter(indices: xr.Dataset, *, time: int | None = None) -> Figure:
    """The parameter that matters most in each cell, and its total index. `indices` is from `sensitivity`.

    >>> figure = ic.plot.leading_parameter(ic.sensitivity(emulator, samples=64))
    """
    _expect(indices, "leading", "sensitivity")
    canvas = Canvas.of(Cells.of(indices["leading"]))
    moment = canvas.moment(time)
    leading = canvas.picture(indices["leading"].values.flat[canvas.cells[moment]])
    share = canvas.picture(indices["leading_total"].values.flat[canvas.cells[moment]])
    still = np.isnan(leading)
    found, counts = np.unique(leading[~still].astype(int), return_counts=True)
    chosen = np.sort(found[np.argsort(-counts)[: len(style.PALETTE) - (len(found) > len(style.PALETTE))]])
    codes = np.where(np.isin(leading, chosen), chosen.searchsorted(leading), len(chosen))
    labels = [text(name, 20) for name in indices["parameter"].values[chosen]] + ["others"] * (len(chosen) < len(found))
    columns = 5 if max(map(len, labels), default=0) < 11 else 3
    fig, axes = panels(canvas, 1, 2, 0.15 + 0.2 * (len(labels) // columns + 1), 0.9)
    palette = ListedColormap(style.PALETTE)
    if canvas.is_line:
        image = palette(np.ma.masked_where(still, codes))
        axes[0, 0].imshow(image, extent=canvas.extent, aspect="auto", interpolation="none")
        axes[0, 0].set_yticks([])
    else:
        paint(axes[0, 0], canvas, codes, palette, Normalize(-0.5, palette.N - 0.5), absent=still)
    colours = paint(axes[0, 1], canvas, share, style.VALUES, Normalize(0, 1), absent=still)
    colour_bar(fig, axes[:, 1:], canvas, colours, "share of the variance", beside=True)
    axes[0, 0].set_title(f"Matters most{canvas.at(moment)}")
    axes[0, 1].set_title("Its total index")
    entries = [(Patch(color=palette(k)), label) for k, label in enumerate(labels)]
    entries.append((Patch(facecolor=style.ABSENT, edgecolor=style.GREY), "does not vary"))
    style.legend(fig, entries, columns)
    return fig


@styled
def ruled_out(study: Study, match: xr.Dataset, *, units: Units = None) -> Figure:
    """How much of the space is left at each value of each parameter. `match` is what `history_match` returns.

    >>> figure = ic.plot.ruled_out(study, ic.history_match(emulator, observed))
    """
    _expect(match, "space_left", "history_match")
    space = expect(study, Study, "ingest").emulators[match.attrs["emulator"]]._model.ensemble.space
    count = len(space.names)
    rows = -(-count // 4)
    fig = style.figure(1.6 * rows + 0.6)
    columns = -(-count // rows)
    edges = np.linspace(0, 1, match.sizes["bin"] + 1)
    top = min(1.0, 1.25 * float(match["left"].max())) or 1.0
    for k, ax in enumerate(style.grid(fig, rows, columns, count, sharey=True)):
        ax.stairs(match["left"].values[k], edges, fill=True, color=style.SKY)
        ax.set(xlim=(0, 1), ylim=(0, top), xlabel=named(space.names[k], units, 22), facecolor=style.PALE)
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        own_units(ax.xaxis, space, k)
        if k % columns == 0:
            ax.set_ylabel("space left")
    style.legend(fig, [(Patch(color=style.SKY), "not ruled out"), (Patch(color=style.PALE), "ruled out")])
    return fig


def _expect(result: xr.Dataset, variable: str, maker: str) -> None:
    if variable not in expect(result, xr.Dataset, maker):
        raise InputError(f"This dataset has no '{variable}'. Pass the one that `{maker}` returns.")
