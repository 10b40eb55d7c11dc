"""Figures of what `check`, `sensitivity` and `history_match` return."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from ...data.cells import Cells
from ...errors import InputError
from ...study.labels import kept_units
from ...study.results import Study, expect
from ..words import with_units
from . import style
from .axes import columns_for, own_units, values_at
from .canvas import Canvas
from .map_panels import MapPanels
from .panels import Panels
from .style import Figure, styled

_MOST_QUANTITIES = 6
_MOST_GRADED = 20
_CASES = (  # each with its label, colour, marker and offset
    ("clean", "left-out runs", style.BLUE, "o", -0.14),
    ("model error", "with synthetic model error", style.ORANGE, "s", 0.14),
)


@styled
def coverage(check: xr.Dataset) -> Figure:
    """How often intervals held the truth, and their CRPS beside the prior's. `check` is what `check` returns.

    >>> figure = ic.plot.coverage(ic.check(emulator, runs=2))
    """
    _expect(check, "coverage", "check")
    check = check.isel(quantity=slice(_MOST_GRADED))
    names = list(check["quantity"].values)
    rows = np.arange(len(names))
    panels = Panels(3, 3, 2.0)
    joint = panels.add("All parameters jointly", "stated level", "share that held the truth")
    each = panels.add("Each 90% interval", "share that held the truth", rows=names)
    sharp = panels.add("Accuracy", "CRPS, as a share of the prior's", rows=names)
    joint.plot([0, 1], [0, 1], color=style.GREY, linestyle=":")
    prior = check["crps"].sel(case="prior")
    for case, label, colour, marker, shift in _CASES:
        part = check.sel(case=case)
        marks: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4}
        at = part.sel(level=0.9)
        joint.errorbar(part["level"] + shift / 30, part["joint_coverage"], part["joint_coverage_error"], **marks)
        each.errorbar(at["coverage"], rows + shift, xerr=at["coverage_error"], linestyle="", **marks)
        sharp.errorbar(part["crps"] / prior, rows + shift, xerr=part["crps_error"] / prior, linestyle="", **marks)
        panels.keys[label] = Line2D([], [], **marks)
    joint.set(xlim=(0.4, 1), ylim=(0, 1.04))
    each.set_xlim(0, 1.05)
    sharp.set_xlim(0, max(1.05, sharp.get_xlim()[1]))
    for axis in (joint.xaxis, joint.yaxis, each.xaxis):
        axis.set_major_formatter(PercentFormatter(1, 0))
    each.axvline(0.9, color=style.GREY, linestyle=":")
    sharp.axvline(1, color=style.GREY, linestyle=":")
    drawn = [name + end for name in ("coverage", "joint_coverage", "crps") for end in ("", "_error")]
    return panels.finish(check[drawn].to_dataframe().reset_index())


@styled
def sensitivity(indices: xr.Dataset) -> Figure:
    """Sobol indices of up to six quantities: the first two, and others evenly. `indices` is from `sensitivity`.

    >>> figure = ic.plot.sensitivity(ic.sensitivity(emulator, samples=64))
    """
    _expect(indices, "first_order", "sensitivity")
    count = indices.sizes["quantity"]
    names = list(indices["parameter"].values)
    later = np.linspace(min(2, count - 1), count - 1, _MOST_QUANTITIES - 2).round().astype(int)
    shown = indices[["first_order", "total"]].isel(quantity=np.unique([0, min(1, count - 1), *later]))
    panels = Panels(shown.sizes["quantity"], 2 if shown.sizes["quantity"] == 4 else 3, 0.6)
    for position in range(shown.sizes["quantity"]):
        part = shown.isel(quantity=position)
        ax = panels.add(part["quantity"].item(), "share of the variance", rows=names)
        whole = ax.barh(range(len(names)), part["total"].fillna(0).clip(0, 1), 0.7, color=style.SKY, alpha=0.6)
        alone = ax.barh(range(len(names)), part["first_order"].fillna(0).clip(0, 1), 0.35, color=style.BLUE)
        if part["total"].isnull().all():
            ax.text(0.5, 0.5, "does not vary", transform=ax.transAxes, ha="center")
        ax.set_xlim(0, 1)
    panels.keys = {"alone (first order)": alone, "with its interactions (total)": whole}
    return panels.finish(shown.to_dataframe()[["first_order", "total"]].reset_index())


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
    names = indices["parameter"].values
    found, counts = np.unique(leading[~still].astype(int), return_counts=True)
    chosen = np.sort(found[np.argsort(-counts)[: len(style.PALETTE) - (len(found) > len(style.PALETTE))]])
    codes = np.where(np.isin(leading, chosen), chosen.searchsorted(leading), len(chosen))
    palette = ListedColormap(style.PALETTE)
    colours = ScalarMappable(Normalize(-0.5, palette.N - 0.5), palette)
    panels = MapPanels(canvas, 1 if canvas.is_line else 2, 2, "does not vary")
    for k, position in enumerate(chosen):
        panels.keys[names[position]] = Patch(color=palette(k))
    if len(chosen) < len(found):
        panels.keys["others"] = Patch(color=palette(len(chosen)))
    title = f"Matters most{canvas.at(moment)}"
    if canvas.is_line:
        ax = panels.add(title, canvas.labels[0], "share of the variance")
        ax.scatter(canvas.centres[0], share[0], 14, palette(codes[0]))
        ax.set_ylim(0, 1.05)
    else:
        panels.map(title, codes, colours, "", still)
        shades = ScalarMappable(Normalize(0, 1), style.VALUES)
        panels.map("How much it matters", share, shades, "share of the variance", still)
    named = np.where(still, "", names[np.nan_to_num(leading).astype(int)])
    return panels.finish(panels.pixel_table({"parameter": named, "total": share}))


@styled
def ruled_out(study: Study, match: xr.Dataset, *, units: Mapping[str, str] | None = None) -> Figure:
    """How much of the space is left at each value of each parameter. `match` is what `history_match` returns.

    >>> figure = ic.plot.ruled_out(study, ic.history_match(emulator, observed))
    """
    _expect(match, "space_left", "history_match")
    space = expect(study, Study, "ingest").emulators[match.attrs["emulator"]].model.ensemble.space
    known = kept_units(study, units)
    edges = np.linspace(0, 1, match.sizes["bin"] + 1)
    top = min(1.0, 1.25 * float(match["left"].max())) or 1.0
    panels = Panels(len(space.calibrated), columns_for(space), 1.1)
    tables = []
    for k, name in enumerate(space.calibrated):
        left = match["left"].values[k]
        ax = panels.add(across=with_units(name, known.get(name, "")), up="share kept")
        ax.stairs(left, edges, fill=True, color=style.SKY)
        ax.set(xlim=(0, 1), ylim=(0, top), facecolor=style.PALE)
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        panels.grow(own_units(ax.xaxis, space, k))
        middles = values_at(space, k, (edges[1:] + edges[:-1]) / 2)
        tables.append(pd.DataFrame({"parameter": name, "value": middles, "left": left}))
    panels.keys = {"not ruled out": Patch(color=style.SKY), "ruled out": Patch(color=style.PALE)}
    return panels.finish(pd.concat(tables, ignore_index=True))


def _expect(result: xr.Dataset, variable: str, maker: str) -> None:
    if variable not in expect(result, xr.Dataset, maker):
        raise InputError(f"This dataset has no '{variable}'. Pass the one that `{maker}` returns.")
