"""Figures of a posterior's draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from ...data.inputs import ParameterSpace
from ...errors import InputError
from ...study.calibrated import Calibrated, PosteriorLike
from ...study.projecting import unit_draws
from ...study.results import Study
from ..words import DATA_NAMES, units_of
from . import style
from .style import Figure, styled, text

MOST_PAIRED = 8
Posteriors = PosteriorLike | Sequence[PosteriorLike]
Units = Mapping[str, str] | None  # of parameters and outputs, by name


@styled
def densities(study: Study, posteriors: Posteriors, *, units: Units = None) -> Figure:
    """Each parameter's density and each pair's 50% and 90% regions, with the truth if it is known.

    Of more than eight parameters, those that the first posterior narrows most are shown.

    >>> figure = ic.plot.densities(study, posterior)
    """
    found = all_of(study, posteriors)
    space = found[0].model.ensemble.space
    first = found[0].tree
    prior = unit_draws(first.children["prior"], space)[0]
    shown = np.sort(np.argsort(found[0].unit.std(axis=0) / prior.std(axis=0))[:MOST_PAIRED])
    truth = space.to_unit(np.array([first["truth"][name] for name in space.names])) if "truth" in first else None
    side = min(style.WIDTH, 1.65 * len(shown) + 1.6)
    fig, axes = _triangle(space, shown, side, units)
    layers = list(zip(found, colours(found), strict=True))[::-1]
    for (row, column), ax in axes.items():
        if row == column:
            ax.plot(*_curve(prior[:, row]), color=style.GREY, linestyle=":", linewidth=1.2)
            for one, colour in layers:
                ax.plot(*_curve(one.unit[:, row]), color=colour, linewidth=1.6)
                ax.fill_between(*_curve(one.unit[:, row]), color=colour, alpha=0.15, linewidth=0)
            ax.set_ylim(bottom=0)
            if truth is not None:
                ax.axvline(truth[row], color=style.INK, linewidth=1, linestyle="--")
        else:
            for one, colour in layers:
                _regions(ax, one.unit[:, [column, row]], colour, filled=one is found[0])
            if truth is not None:
                ax.plot(truth[column], truth[row], "X", color=style.INK, markeredgecolor="white", ms=8, clip_on=False)
    entries: list[Any] = [(Patch(color=c), label) for c, label in zip(colours(found), labels(found), strict=True)]
    entries.append((Line2D([], [], color=style.GREY, linestyle=":"), "prior"))
    if truth is not None:
        entries.append((Line2D([], [], color=style.INK, linestyle="--", marker="X", markeredgecolor="white"), "truth"))
    if len(shown) > 2:
        fig.legend(*zip(*entries, strict=True), loc="upper right")
    else:
        style.legend(fig, entries, 2 if len(entries) > 3 else 3)
    return fig


@styled
def traces(study: Study, posterior: PosteriorLike, *, units: Units = None) -> Figure:
    """One walker of each chain, step by step after the warm-up. Chains that agree overlap.

    >>> figure = ic.plot.traces(study, posterior)
    """
    found = Calibrated.of(study, posterior)
    space = found.model.ensemble.space
    count = len(space.names)
    chains = found.tree["posterior"].sizes["chain"]
    walks = found.unit.reshape(chains, found.tree.attrs["walkers"], -1, count)[:, 0]
    steps = np.arange(walks.shape[1])[:: walks.shape[1] // 200 + 1]
    columns = min(count, 2)
    rows = -(-count // columns)
    fig = style.figure(1.3 * rows + 0.7)
    for k, ax in enumerate(style.grid(fig, rows, columns, count)):
        for chain, walk in enumerate(walks):
            ax.plot(steps, walk[steps, k], color=style.PALETTE[chain % 8], linewidth=0.7, alpha=0.85)
        rhat, ess = (float(found.tree["diagnostics"].to_dataset()[figure][k]) for figure in ("rhat", "ess_bulk"))
        ax.set_title(named(space.names[k], units, 24))
        ax.set_title(f"R-hat {rhat:.3f}, {ess:,.0f} effective draws", loc="right", fontsize=8, color=style.GREY)
        ax.set(ylim=(0, 1), xlim=(0, max(steps[-1], 1)), xlabel="kept step" if k >= count - columns else "")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        own_units(ax.yaxis, space, k)
    style.legend(fig, [(Line2D([], [], color=style.PALETTE[k % 8]), f"chain {k}") for k in range(chains)], 8)
    return fig


def all_of(study: Study, posteriors: Posteriors) -> list[Calibrated]:
    several = [posteriors] if isinstance(posteriors, PosteriorLike) else list(posteriors)
    if not several:
        raise InputError("There is no posterior to draw. Pass what `calibrate` returns, or its name.")
    return [Calibrated.of(study, posterior) for posterior in several]


def named(name: str, units: Units, most: int = 40, between: str = " ") -> str:
    unit = units_of(name, units or {})
    return text(name, most) + (f"{between}({text(unit, most)})" if unit else "")


def labels(found: Sequence[Calibrated]) -> list[str]:
    """The kind of data where that tells the posteriors apart, and otherwise their names."""
    kinds = [DATA_NAMES[one.data] for one in found]
    return kinds if len(set(kinds)) == len(kinds) else [text(one.name) for one in found]


def colours(found: Sequence[Calibrated]) -> list[str]:
    if len({one.data for one in found}) == len(found):
        return [{"full": style.BLUE, "binary": style.ORANGE, "positive": style.PINK}[one.data] for one in found]
    return [(style.BLUE, style.ORANGE, style.PINK, style.SKY, style.RED)[k % 5] for k in range(len(found))]


def _triangle(
    space: ParameterSpace, shown: np.ndarray, side: float, units: Units
) -> tuple[Figure, dict[tuple[int, int], Any]]:
    """Axes over the unit cube for each (row, column) of parameters, labelled in the user's units."""
    fig = style.figure(0.92 * side, side)
    grid = fig.add_gridspec(len(shown), len(shown))
    most = int(11 * side / len(shown))  # characters in a label
    axes = {}
    for i, row in enumerate(shown):
        for j, column in enumerate(shown[: i + 1]):
            ax = axes[row, column] = fig.add_subplot(grid[i, j], xlim=(0, 1), xticks=[], yticks=[])
            if i == len(shown) - 1:
                own_units(ax.xaxis, space, column)
                ax.set_xlabel(named(space.names[column], units, most, "\n"))
                ax.tick_params("x", labelrotation=45 if len(shown) > 4 else 0)
            if i == j:
                ax.spines["left"].set_visible(False)
                continue
            ax.set_ylim(0, 1)
            if not j:
                own_units(ax.yaxis, space, row)
                ax.set_ylabel(named(space.names[row], units, most, "\n"))
    fig.align_labels()
    return fig, axes


def own_units(axis: Axis, space: ParameterSpace, k: int) -> None:
    """Round values of parameter k as the ticks of an axis that runs over its unit interval."""
    low, high = space.lower[k], space.upper[k]
    options = [np.array(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)) for count in (4, 6)]
    if space.log[k] and high > 4 * low:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        options = [np.outer(decades, steps).ravel() for steps in ([1], [1, 3], [1, 2, 5])]
    slack = 1e-9 * (low if space.log[k] else high - low)
    options = [ticks[(ticks >= low - slack) & (ticks <= high * (1 + 1e-12) + slack)] for ticks in options]
    values = next((ticks for ticks in options if len(ticks) > 1 + space.log[k]), options[-1])
    values = values[:: -(-len(values) // 4)] if len(values) > 1 else np.array([low, high])
    points = np.tile(space.lower, (len(values), 1)).astype(float)
    points[:, k] = values
    axis.set_ticks(space.to_unit(points)[:, k].clip(0, 1), [f"{0 if abs(v) < slack else v:.5g}" for v in values])


def smoothed(points: np.ndarray, bins: int) -> np.ndarray:
    """The density of (k, m) points on a grid over the unit cube, reflected at its faces."""
    counts = np.histogramdd(points, bins, [(0, 1)] * points.shape[1], density=True)[0]
    spread = np.minimum(points.std(axis=0), np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0) / 1.35)
    width = (0.14 + 0.1 * points.shape[1]) * bins * spread  # Scott's rule, for about a thousand effective draws
    return gaussian_filter(np.nan_to_num(counts), width.clip(0.6), mode="reflect")


def _grid(bins: int) -> np.ndarray:
    return np.concatenate([[0], (np.arange(bins) + 0.5) / bins, [1]])


def _curve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _grid(120), np.pad(smoothed(values[:, None], 120), 1, "edge")


def _regions(ax: Any, points: np.ndarray, colour: str, filled: bool) -> None:
    density = smoothed(points, 48)
    ordered = np.sort(density.ravel())
    levels = np.unique(ordered[(ordered.cumsum() / ordered.sum()).searchsorted([0.1, 0.5])])
    surface = _grid(48), _grid(48), np.pad(density, 1, "edge").T
    if filled:
        shades = [(colour, 0.22), (colour, 0.55)][: len(levels)]
        ax.contourf(*surface, [*levels, 2 * ordered[-1]], colors=shades, zorder=1.5)
    ax.contour(*surface, levels, colors=colour, linewidths=[0.8, 1.3][: len(levels)])
