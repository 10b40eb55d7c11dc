"""Figures of a posterior's draws."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...study.labels import kept_units
from ...study.posterior import Calibrated, PosteriorLike, Posteriors
from ...study.results import Study
from ..estimates import shares
from ..words import with_units
from . import style
from .axes import (
    all_of,
    columns_for,
    covering,
    in_cube,
    interval,
    layers,
    mark_truth,
    own_units,
    prior_layers,
    quantiles,
    smoothed,
    values_at,
)
from .panels import Panels, wrapped
from .style import Figure, styled

MOST_PAIRED = 8  # parameters in the triangle
_MOST_PAIRS = 8
_LEAST_TIE = 0.2  # the correlation below which a pair shows no more than its two densities do
_MOST_STEPS = 200  # that a trace shows
_CURVE_BINS = 120
_REGION_BINS = 48


class _Layers:
    """Several posteriors and their priors, on the same axes."""

    def __init__(self, study: Study, posteriors: Posteriors, units: Mapping[str, str] | None) -> None:
        found = all_of(study, posteriors)
        self.space = covering(found)
        self.posteriors = [(self._cube(one, "posterior"), label, colour) for one, label, colour in layers(found)]
        self.priors = [(self._cube(one, "prior"), label, colour) for one, label, colour in prior_layers(found)]
        self.truth = None if found[0].truth is None else self._cube(found[0], "truth")[0]
        known = kept_units(study, units)
        self.names = [with_units(name, known.get(name, "")) for name in self.space.names]
        self.keys: dict[str, Any] = {label: Patch(color=colour) for _, label, colour in self.posteriors}

    def _cube(self, found: Calibrated, group: str) -> np.ndarray:
        return in_cube(self.space, found.tree.children[group])

    def labels(self, k: int) -> int:
        """How many parameter k has: 0 if it is continuous."""
        return len(self.space.labels.get(self.space.names[k], ()))

    def marginal(self, ax: Axes, k: int) -> pd.DataFrame:
        """Draw parameter k's densities, or its labels' probabilities, and return them."""
        count = self.labels(k)
        places = (np.arange(count) + 0.5) / count if count else _grid(_CURVE_BINS)
        table: dict[str, Any] = {"parameter": self.space.names[k], "value": values_at(self.space, k, places)}
        for cube, label, colour in self.priors:
            table[label] = self._heights(cube, k)
            self.keys[label] = Line2D([], [], color=colour, linestyle=":")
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
            mark_truth(self.keys, ax, self.truth[k])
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
            (mark,) = ax.plot(*self.truth[[across, up]], "X", color=style.INK, mec="white", ms=8, clip_on=False)
            self.keys.setdefault("truth", mark)
        ax.set(xlim=(0, 1), ylim=(0, 1))


@styled
def densities(study: Study, posteriors: Posteriors, *, units: Mapping[str, str] | None = None) -> Figure:
    """Each parameter's density and each pair's 50% and 90% regions, with the truth if it is known.

    Of more than eight parameters, those that the first posterior narrows most are shown.

    >>> figure = ic.plot.densities(study, posterior)
    """
    draws = _Layers(study, posteriors, units)
    narrowing = draws.posteriors[0][0].std(axis=0) / draws.priors[0][0].std(axis=0).clip(1e-9)
    shown = np.sort(np.argsort(narrowing)[:MOST_PAIRED])
    count = len(shown)
    side = min(style.WIDTH, 1.65 * count + 1.6)
    names = [wrapped(name, (side - 1.6) / count) for name in draws.names]
    fig = Figure((side + 2.0 * (count <= 2), side - 0.5), layout="constrained")
    grid = fig.add_gridspec(count, count, wspace=0.06, hspace=0.06)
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
                ax.set_xlabel(names[column])
            if i and not j:
                own_units(ax.yaxis, draws.space, row)
                ax.set_ylabel(names[row])
    fig.align_labels()
    labels = [wrapped(label, 2.0) for label in draws.keys]
    fig.legend(draws.keys.values(), labels, loc="upper right" if count > 2 else "outside right upper")
    fig.table = pd.concat(tables, ignore_index=True)
    return fig


@style.look()
def marginals(study: Study, posteriors: Posteriors, units: Mapping[str, str]) -> Figure:
    """The diagonal of `densities`, for every parameter."""
    draws = _Layers(study, posteriors, units)
    panels = Panels(len(draws.names), columns_for(draws.space), 1.3)
    panels.keys = draws.keys
    tables = []
    for k, name in enumerate(draws.names):
        ax = panels.add(across=name, up="chance" if draws.labels(k) else "density")
        tables.append(draws.marginal(ax, k))
        if draws.labels(k):
            ax.set_ylim(0, min(1, 1.2 * ax.dataLim.ymax))
            ax.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
            ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
            ax.spines["left"].set_visible(True)
        panels.grow(own_units(ax.xaxis, draws.space, k))
    return panels.finish(pd.concat(tables, ignore_index=True))


@style.look()
def pairs(study: Study, posteriors: Posteriors, units: Mapping[str, str]) -> Figure:
    """The rest of `densities`, for the pairs that the first posterior ties most closely."""
    draws = _Layers(study, posteriors, units)
    cube = draws.posteriors[0][0]
    ties = {pair: _tie(draws, cube, *pair) for pair in combinations(range(len(draws.names)), 2)}
    closest = sorted(ties, key=lambda pair: -abs(ties[pair]))[:_MOST_PAIRS]
    shown = [pair for pair in closest if abs(ties[pair]) >= _LEAST_TIE] or closest[:1]
    panels = Panels(len(shown), columns_for(draws.space), 1.5)
    panels.keys = draws.keys
    rows = []
    for across, up in shown:
        ax = panels.add(across=draws.names[across], up=draws.names[up])
        draws.pair(ax, across, up)
        panels.grow(own_units(ax.xaxis, draws.space, across))
        own_units(ax.yaxis, draws.space, up)
        rows.append([draws.space.names[across], draws.space.names[up], ties[across, up]])
    return panels.finish(pd.DataFrame(rows, columns=["across", "up", "correlation"]))


def _tie(draws: _Layers, cube: np.ndarray, first: int, second: int) -> float:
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
    table = {"chain": np.arange(chains).repeat(len(steps)), "step": np.tile(steps, chains)}
    panels = Panels(len(space.names), 2, 0.9)
    for k, name in enumerate(space.names):
        ax = panels.add(with_units(name, known.get(name, "")), "kept step")
        for chain, walk in enumerate(walks):
            colour = style.PALETTE[chain % len(style.PALETTE)]
            (panels.keys[f"chain {chain}"],) = ax.plot(steps, walk[steps, k], color=colour, linewidth=0.7, alpha=0.85)
        ax.set(ylim=(0, 1), xlim=(0, max(steps[-1], 1)))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        own_units(ax.yaxis, space, k)
        table[f"{name}_" if name in table else name] = values_at(space, k, walks[:, steps, k].ravel())
    return panels.finish(pd.DataFrame(table))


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
