"""Figures of a posterior's draws."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...study.labels import kept_units
from ...study.posterior import Calibrated, PosteriorLike, Posteriors
from ...study.results import Study
from ..estimates import shares
from ..words import with_units
from . import lettering, style
from .axes import (
    all_of,
    covering,
    in_cube,
    interval,
    layers,
    own_units,
    prior_layers,
    quantiles,
    smoothed,
    truth_key,
    values_at,
)
from .lettering import wrapped
from .sheet import Key, Sheet, thin_ticks
from .style import Figure, styled

MOST_PAIRED = 8  # parameters in the triangle
_MOST_PAIRS = 8
_MOST_STEPS = 200  # that a trace shows
_CURVE_BINS = 120
_REGION_BINS = 48


class _Draws:
    """Several posteriors and their priors, on the same axes."""

    def __init__(self, study: Study, posteriors: Posteriors, units: Mapping[str, str] | None) -> None:
        found = all_of(study, posteriors)
        self.space = covering(found)
        self.posteriors = [(self._cube(one, "posterior"), label, colour) for one, label, colour in layers(found)]
        self.priors = [(self._cube(one, "prior"), label, colour) for one, label, colour in prior_layers(found)]
        self.truth = None if found[0].truth is None else self._cube(found[0], "truth")[0]
        known = kept_units(study, units)
        self.names = [with_units(name, known.get(name, "")) for name in self.space.names]

    def _cube(self, found: Calibrated, group: str) -> np.ndarray:
        return in_cube(self.space, found.tree.children[group])

    def labels(self, k: int) -> int:
        """How many parameter k has: 0 if it is continuous."""
        return len(self.space.labels.get(self.space.names[k], ()))

    def legend(self, priors: bool = True) -> list[Key]:
        keys: list[Key] = [(Patch(color=colour), label) for _, label, colour in self.posteriors]
        if priors:
            keys += [(Line2D([], [], color=colour, linestyle=":"), label) for _, label, colour in self.priors]
        return keys if self.truth is None else [*keys, truth_key()]

    def marginal(self, ax: Axes, k: int) -> pd.DataFrame:
        """Draw parameter k's densities, or its labels' probabilities, and return them."""
        count = self.labels(k)
        places = (np.arange(count) + 0.5) / count if count else _grid(_CURVE_BINS)
        table: dict[str, Any] = {"parameter": self.space.names[k], "value": values_at(self.space, k, places)}
        for cube, label, colour in self.priors:
            table[label] = self._heights(cube, k)
            if count:
                ax.stairs(table[label], np.linspace(0, 1, count + 1), baseline=None, color=colour, linestyle=":")
            else:
                ax.plot(places, table[label], color=colour, linestyle=":", linewidth=1.2)
        for position, (cube, label, colour) in reversed(list(enumerate(self.posteriors))):
            table[label] = self._heights(cube, k)
            if count:
                step = 0.7 / count / len(self.posteriors)
                ax.bar(places - 0.35 / count + position * step, table[label], step, align="edge", color=colour)
            else:
                ax.plot(places, table[label], color=colour, linewidth=1.6)
                ax.fill_between(places, table[label], color=colour, alpha=0.15, linewidth=0)
        if self.truth is not None:
            ax.axvline(self.truth[k], color=style.INK, linewidth=1, linestyle="--")
        ax.set(xlim=(0, 1), ylim=(0, 1 if count else None), yticks=[])
        ax.spines["left"].set_visible(False)
        return pd.DataFrame(table)

    def _heights(self, cube: np.ndarray, k: int) -> np.ndarray:
        if count := self.labels(k):
            return shares(cube[:, k] * count, count)
        return np.pad(smoothed(cube[:, [k]], _CURVE_BINS), 1, "edge")

    def pair(self, ax: Axes, across: int, up: int) -> None:
        """The 50% and 90% regions. Against a categorical parameter, the intervals given each label."""
        for position, (cube, _, colour) in reversed(list(enumerate(self.posteriors))):
            points = cube[:, [across, up]]
            shift = 0.08 * (position - (len(self.posteriors) - 1) / 2)
            if self.labels(across) and self.labels(up):
                places, counts = np.unique(points, axis=0, return_counts=True)
                places += shift
                ax.scatter(places[:, 0], places[:, 1], 400 * counts / len(points), color=colour, linewidths=0)
            elif self.labels(across) or self.labels(up):
                upright = bool(self.labels(across))
                labels, values = points.T if upright else points.T[::-1]
                for place in np.unique(labels):
                    interval(ax, place + shift, quantiles(values[labels == place]), colour, upright)
            else:
                _regions(ax, points, colour, filled=not position)
        if self.truth is not None:
            ax.plot(*self.truth[[across, up]], "X", color=style.INK, markeredgecolor="white", ms=8, clip_on=False)
        ax.set(xlim=(0, 1), ylim=(0, 1))


@styled
def densities(study: Study, posteriors: Posteriors, *, units: Mapping[str, str] | None = None) -> Figure:
    """Each parameter's density and each pair's 50% and 90% regions, with the truth if it is known.

    Of more than eight parameters, those that the first posterior narrows most are shown.

    >>> figure = ic.plot.densities(study, posterior)
    """
    draws = _Draws(study, posteriors, units)
    narrowing = draws.posteriors[0][0].std(axis=0) / draws.priors[0][0].std(axis=0).clip(1e-9)
    shown = np.sort(np.argsort(narrowing)[:MOST_PAIRED])
    count = len(shown)
    side = min(style.WIDTH, 1.65 * count + 1.6)
    room = (side - 1.6) / count  # of each panel, in inches
    names = [wrapped(name, room, style.LABEL_SIZE) for name in draws.names]
    margin = 0.8 + 0.16 * max(names[k].count("\n") + 1 for k in shown)
    keys = [(artist, wrapped(label, 2.6, style.LABEL_SIZE)) for artist, label in draws.legend()]
    legend = 0.8 + max(lettering.width(label, style.LABEL_SIZE) for _, label in keys)
    beside = max(legend - room * (count // 2), 0.3)  # for what of the legend the empty corner cannot hold
    fig = Figure((margin + count * room + beside, margin + count * room + 0.1))
    across, up = fig.get_size_inches()
    edges = {"left": margin / across, "right": 1 - beside / across, "bottom": margin / up, "top": 1 - 0.1 / up}
    grid = fig.add_gridspec(count, count, wspace=0.18, hspace=0.18, **edges)
    tables = []
    for i, row in enumerate(shown):
        for j, column in enumerate(shown[: i + 1]):
            ax = fig.add_subplot(grid[i, j], xticks=[], yticks=[])
            if i == j:
                tables.append(draws.marginal(ax, row))
            else:
                draws.pair(ax, column, row)
            if i == count - 1:
                own_units(ax.xaxis, draws.space, column)
                thin_ticks(ax.xaxis, 0.85 * room, overhang=0.1 * room)
                ax.set_xlabel(names[column])
            if i and not j:
                own_units(ax.yaxis, draws.space, row)
                ax.set_ylabel(names[row])
    fig.align_labels()
    fig.legend(*zip(*keys, strict=True), loc="upper right")
    fig.table = pd.concat(tables, ignore_index=True)
    return fig


@style.look()
def marginals(study: Study, posteriors: Posteriors, units: Mapping[str, str]) -> Figure:
    """The diagonal of `densities`, for every parameter."""
    draws = _Draws(study, posteriors, units)
    sheet = Sheet(4, 1.3)
    tables = []
    for k, name in enumerate(draws.names):
        ax = sheet.panel(across=name, up="probability" if draws.labels(k) else "density")
        tables.append(draws.marginal(ax, k))
        if draws.labels(k):
            ax.set_yticks([0, 1])
            ax.spines["left"].set_visible(True)
        own_units(ax.xaxis, draws.space, k)
    return sheet.finish(draws.legend(), pd.concat(tables, ignore_index=True))


@style.look()
def pairs(study: Study, posteriors: Posteriors, units: Mapping[str, str]) -> Figure:
    """The rest of `densities`, for the pairs that the first posterior ties most closely."""
    draws = _Draws(study, posteriors, units)
    cube = draws.posteriors[0][0]
    ties = {pair: _tie(draws, cube, *pair) for pair in combinations(range(len(draws.names)), 2)}
    shown = sorted(ties, key=lambda pair: -abs(ties[pair]))[:_MOST_PAIRS]
    sheet = Sheet(4, 1.5)
    rows = []
    for across, up in shown:
        ax = sheet.panel(across=draws.names[across], up=draws.names[up])
        draws.pair(ax, across, up)
        own_units(ax.xaxis, draws.space, across)
        own_units(ax.yaxis, draws.space, up)
        rows.append([draws.space.names[across], draws.space.names[up], ties[across, up]])
    keys = draws.legend(priors=False)
    if draws.truth is not None:
        keys[-1] = Line2D([], [], color=style.INK, linestyle="", marker="X"), "truth"
    return sheet.finish(keys, pd.DataFrame(rows, columns=["across", "up", "correlation"]))


def _tie(draws: _Draws, cube: np.ndarray, first: int, second: int) -> float:
    """Their correlation. Labels have no order, so each stands for the other parameter's mean under it."""
    if draws.labels(second):
        first, second = second, first
    one = cube[:, first]
    other = cube[:, second]
    if draws.labels(first):
        one = pd.Series(other).groupby(one).transform("mean").to_numpy()
    return float(np.corrcoef(one, other)[0, 1]) if np.ptp(one) and np.ptp(other) else 0.0


@styled
def traces(study: Study, posterior: PosteriorLike, *, units: Mapping[str, str] | None = None) -> Figure:
    """One walker of each chain, step by step after the warm-up. Chains that agree overlap.

    >>> figure = ic.plot.traces(study, posterior)
    """
    found = Calibrated.of(study, posterior)
    space = found.space
    known = kept_units(study, units)
    chains = found.tree["posterior"].sizes["chain"]
    cube = space.cube(found.unit)
    walks = cube.reshape(chains, found.tree.attrs["walkers"], -1, len(space.names))[:, 0]
    steps = np.arange(walks.shape[1])[:: walks.shape[1] // _MOST_STEPS + 1]
    colours = [style.PALETTE[chain % len(style.PALETTE)] for chain in range(chains)]
    table = {"chain": np.arange(chains).repeat(len(steps)), "step": np.tile(steps, chains)}
    sheet = Sheet(2, 0.9)
    for k, name in enumerate(space.names):
        ax = sheet.panel(with_units(name, known.get(name, "")), "kept step")
        for walk, colour in zip(walks, colours, strict=True):
            ax.plot(steps, walk[steps, k], color=colour, linewidth=0.7, alpha=0.85)
        ax.set(ylim=(0, 1), xlim=(0, max(steps[-1], 1)))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        own_units(ax.yaxis, space, k)
        table[f"{name}_" if name in table else name] = values_at(space, k, walks[:, steps, k].ravel())
    keys = [(Line2D([], [], color=colour), f"chain {chain}") for chain, colour in enumerate(colours)]
    return sheet.finish(keys, pd.DataFrame(table))


def _grid(bins: int) -> np.ndarray:
    return np.concatenate([[0], (np.arange(bins) + 0.5) / bins, [1]])


def _regions(ax: Any, points: np.ndarray, colour: str, filled: bool) -> None:
    density = smoothed(points, _REGION_BINS)
    ordered = np.sort(density.ravel())
    levels = np.unique(ordered[(ordered.cumsum() / ordered.sum()).searchsorted([0.1, 0.5])])
    surface = _grid(_REGION_BINS), _grid(_REGION_BINS), np.pad(density, 1, "edge").T
    if filled:
        shades = [(colour, 0.22), (colour, 0.55)][: len(levels)]
        ax.contourf(*surface, [*levels, 2 * ordered[-1]], colors=shades, zorder=1.5)
    ax.contour(*surface, levels, colors=colour, linewidths=[0.8, 1.3][: len(levels)])
