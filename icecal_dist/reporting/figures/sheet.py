"""A figure as a grid of panels, each of which has its own labels and so can be read alone.

The panels are placed by arithmetic. Matplotlib's layout engines would draw everything twice more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.ticker import AutoLocator, LogLocator, MaxNLocator, ScalarFormatter

from . import lettering, style
from .lettering import wrapped
from .style import LABEL_SIZE, TICK_SIZE, TITLE_SIZE, Figure

Key = tuple[Any, str]  # an entry of the legend: an artist, and what it stands for

# Lengths are in inches.
_GAP = 0.08
_RIGHT = 0.28  # for half of the last tick's label
_TICKS = 0.26  # under an axis
_BAR = 0.12
_TALLEST = 4.0  # of a map
_ROW = 0.11  # around the name of a row
_ROW_NAMES = 0.42  # of a panel's width
_HANDLE = 0.45
_WIDEST_KEY = 3.2


@dataclass
class _Panel:
    ax: Axes
    title: str
    across: str
    up: str
    height: float  # of its axes
    room: float = 0.0  # their width
    left: float = 0.0  # the margin beside them
    colours: ScalarMappable | None = None
    colours_label: str = ""


class Sheet:
    """Panels of `height` inches, or else of the `aspect` of a map, in so many `columns` of the full width."""

    def __init__(self, columns: int, height: float = 0.0, aspect: float | None = None) -> None:
        self.figure = Figure()
        self._columns = columns
        self._width = style.WIDTH / columns
        self._height = height
        self._aspect = aspect
        self._panels: dict[Axes, _Panel] = {}

    def panel(self, title: str = "", across: str = "", up: str = "") -> Axes:
        """The next one, with the labels of its two axes."""
        ax = self.figure.add_axes((0, 0, 1, 1))
        self._panels[ax] = _Panel(ax, title, across, up, self._height)
        return ax

    def name_rows(self, ax: Axes, names: Sequence[object]) -> None:
        """Rows 0, 1, ... from the top down. The panel grows to hold them."""
        labels = [wrapped(name, _ROW_NAMES * self._width, TICK_SIZE) for name in names]
        ax.set_yticks(range(len(labels)), labels)
        ax.set_ylim(len(labels) - 0.5, -0.5)
        ax.tick_params("y", length=0)
        ax.grid(axis="y", color=style.PALE, linewidth=0.5)
        ax.set_axisbelow(True)
        tallest = max(lettering.height(label, TICK_SIZE) for label in labels)
        self._panels[ax].height = max(self._height, len(labels) * (tallest + _ROW))

    def colour_bar(self, ax: Axes, colours: ScalarMappable, label: str) -> None:
        self._panels[ax].colours = colours
        self._panels[ax].colours_label = label

    def finish(self, keys: Sequence[Key], table: pd.DataFrame) -> Figure:
        """Place everything, with a legend below."""
        panels = list(self._panels.values())
        for panel in panels:
            plain_ticks(panel.ax.xaxis)
            plain_ticks(panel.ax.yaxis)
        # Maps must all have one size. Other panels line up with those above them.
        for group in [panels] if self._aspect else [panels[k :: self._columns] for k in range(self._columns)]:
            if group:
                self._fit_across(group)
        width = self._width * min(self._columns, len(panels))
        self.figure.panels = []
        tops = []
        depth = 0.0
        for start in range(0, len(panels), self._columns):
            row = panels[start : start + self._columns]
            above = max(lettering.height(panel.title, TITLE_SIZE) for panel in row) + 2 * _GAP
            for column, panel in enumerate(row):
                tops.append(depth + above)
                self.figure.panels.append([column * self._width, depth, self._width, above + _below_title(panel)])
            depth += above + max(map(_below_title, row))
        labels = [wrapped(label, min(width, _WIDEST_KEY) - _HANDLE - _GAP, LABEL_SIZE) for _, label in keys]
        self.figure.keys = _flowed(labels, width, depth)
        depth = max([depth, *(top + tall for _, top, _, tall in self.figure.keys)])
        self.figure.set_size_inches(width, np.ceil(4 * depth + 0.1) / 4)  # whole pixels at any usual resolution
        for panel, box, top in zip(panels, self.figure.panels, tops, strict=True):
            self._place(panel, box[0] + panel.left, top)
        for (artist, _), label, box in zip(keys, labels, self.figure.keys, strict=True):
            where: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": self._share(*box), "borderaxespad": 0}
            self.figure.legend([artist], [label], handlelength=1.7, handletextpad=0.5, borderpad=0.3, **where)
        self.figure.table = table
        return self.figure

    def _fit_across(self, panels: list[_Panel]) -> None:
        """Give these panels one margin and one width, and wrap their text to it. A map's height follows."""
        names = max(_tick_room(panel.ax) for panel in panels)
        for panel in panels:
            if self._aspect:
                panel.height = min((self._width - names - _TICKS - _RIGHT) * self._aspect, _TALLEST)
            panel.up = wrapped(panel.up, panel.height + 2 * _GAP, LABEL_SIZE)
        left = max(names + _GAP + max(lettering.height(panel.up, LABEL_SIZE) for panel in panels), _RIGHT)
        room = self._width - left - _RIGHT
        if self._aspect:
            room = min(room, _TALLEST / self._aspect)
        for panel in panels:
            panel.left = left
            panel.room = room
            panel.height = room * self._aspect if self._aspect else panel.height
            panel.title = wrapped(panel.title, self._width - left - _GAP, TITLE_SIZE)
            panel.across = wrapped(panel.across, room + _RIGHT, LABEL_SIZE)
            panel.colours_label = wrapped(panel.colours_label, room + _RIGHT, LABEL_SIZE)

    def _place(self, panel: _Panel, left: float, top: float) -> None:
        room = panel.room
        ax = panel.ax
        ax.set_position(self._share(left, top, room, panel.height))
        thin_ticks(ax.xaxis, room)
        ax.set_title(panel.title, pad=4)
        ax.set_xlabel(panel.across)
        ax.set_ylabel(panel.up)
        ax.xaxis.set_label_coords(0.5, -_tick_depth(ax) / panel.height)
        ax.yaxis.set_label_coords(-_tick_room(ax) / room, 0.5)
        if panel.colours is None:
            return
        top += panel.height + _tick_depth(ax) + lettering.height(panel.across, LABEL_SIZE) + _GAP
        signed = panel.colours.cmap is style.SIGNED
        strip = self.figure.add_axes(self._share(left, top, room, _BAR))
        bar = self.figure.colorbar(panel.colours, strip, orientation="horizontal", extend="both" if signed else "max")
        bar.outline.set_visible(False)  # type: ignore[operator]
        log = isinstance(panel.colours.norm, LogNorm)
        strip.xaxis.set_major_locator(LogLocator() if log else MaxNLocator(4, symmetric=signed))
        strip.xaxis.set_major_formatter(lettering.tick)
        strip.minorticks_off()
        thin_ticks(strip.xaxis, room)
        strip.set_xlabel(panel.colours_label)
        strip.xaxis.set_label_coords(0.5, -_TICKS / _BAR)

    def _share(self, left: float, top: float, width: float, height: float) -> tuple[float, float, float, float]:
        """A box in inches from the top left, as matplotlib's shares of the figure from the bottom left."""
        across, up = self.figure.get_size_inches()
        return left / across, 1 - (top + height) / up, width / across, height / up


def _below_title(panel: _Panel) -> float:
    height = panel.height + _tick_depth(panel.ax) + lettering.height(panel.across, LABEL_SIZE) + _GAP
    if panel.colours is not None:
        height += _BAR + _TICKS + lettering.height(panel.colours_label, LABEL_SIZE) + _GAP
    return height


def _flowed(labels: list[str], width: float, top: float) -> list[list[float]]:
    """A box for each entry of a legend, in centred lines."""
    lines: list[list[tuple[float, float]]] = [[]]
    for label in labels:
        size = _HANDLE + lettering.width(label, LABEL_SIZE) + _GAP, lettering.height(label, LABEL_SIZE) + _GAP
        if lines[-1] and sum(wide for wide, _ in lines[-1]) + size[0] > width:
            lines.append([])
        lines[-1].append(size)
    boxes = []
    for line in filter(None, lines):
        left = max(width - sum(wide for wide, _ in line), 0) / 2
        tall = max(tall for _, tall in line)
        for wide, _ in line:
            boxes.append([left, top, wide, tall])
            left += wide
        top += tall
    return boxes


def plain_ticks(axis: Axis) -> None:
    """A few ticks, each with its whole number, unless the axis has been given its own."""
    if isinstance(axis.get_major_locator(), AutoLocator):
        may_be_years = min(axis.get_view_interval()) > 1000
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=may_be_years))
    if isinstance(axis.get_major_formatter(), ScalarFormatter):
        axis.set_major_formatter(lettering.tick)


def _ticks(axis: Axis) -> tuple[np.ndarray, list[str]]:
    places = np.asarray(axis.get_majorticklocs())
    labels = axis.get_major_formatter().format_ticks(list(places))
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    shown = np.flatnonzero((places >= low - slack) & (places <= high + slack))
    return places[shown], [labels[k] for k in shown]


def _tick_room(ax: Axes) -> float:
    """What the labels of the upright axis take."""
    return max((lettering.width(label, TICK_SIZE) + 0.13 for label in _ticks(ax.yaxis)[1]), default=0.04)


def _tick_depth(ax: Axes) -> float:
    """What those of the level axis take."""
    lines = max((label.count("\n") for label in _ticks(ax.xaxis)[1]), default=0)
    return _TICKS + lines * TICK_SIZE * lettering.LINE


def thin_ticks(axis: Axis, room: float, overhang: float = _RIGHT) -> None:
    """Drop ticks of a level axis, `room` inches long, until their labels neither touch nor leave the panel."""
    places, labels = _ticks(axis)
    ends = axis.get_transform().transform(np.array([*axis.get_view_interval(), *places]))
    inches = room * (ends[2:] - ends[0]) / (ends[1] - ends[0])
    kept = []
    free: dict[int, float] = {}  # where the last label ended, by the line that it starts on
    for k, label in enumerate(labels):
        half = lettering.width(label, TICK_SIZE) / 2
        line = len(label) - len(label.lstrip("\n"))
        if inches[k] - half >= free.get(line, -overhang) and inches[k] + half <= room + overhang:
            kept.append(k)
            free[line] = inches[k] + half + _GAP / 2
    if len(kept) < len(labels):
        axis.set_ticks(places[kept], [labels[k] for k in kept])
