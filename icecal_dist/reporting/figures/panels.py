"""A figure as a grid of panels. Each is a subfigure with its own labels, so that a phone can show it alone."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from . import style
from .style import Figure

# Lengths are in inches.
LINE = 0.17  # of text
_LETTER = 0.08
TICKS = 0.42  # under an axis, with the panel's margins
_ROW = 0.11  # around the name of a row
_ROW_NAMES = 0.42  # of a panel's width
_HANDLE = 0.55  # of an entry of the legend, with its margins
_WIDEST_KEY = 2.7
_TICK_SPACING = 0.6
_TITLE_INDENT = 0.52  # it starts beyond the labels of the upright axis


class Panels:
    """`count` panels, in so many `columns` of the page's width. Their axes are about `height` inches high."""

    def __init__(self, count: int, columns: int, height: float) -> None:
        self._layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08, wspace=0, hspace=0)
        self.figure = Figure(layout=self._layout)
        self.keys: dict[str, Any] = {}  # the legend's artists, by label
        self.width = style.WIDTH / columns
        self.height = height
        self.room = self.width - _TICK_SPACING  # for a line of text
        self._grid = self.figure.add_gridspec(math.ceil(count / columns), min(count, columns))
        self._heights = np.zeros(self._grid.get_geometry())
        self._axes: list[Axes] = []

    def add(self, title: str = "", across: str = "", up: str = "", rows: Sequence[object] = ()) -> Axes:
        """The next panel, with the labels of its two axes. `rows` are the names of 0, 1, ... from the top down."""
        ax = self.figure.add_subfigure(self._grid[len(self._axes)]).add_subplot()
        self._axes.append(ax)
        ax.set_ylabel(wrapped(up, self.height + LINE))
        room = self.room - text_height(ax.get_ylabel())
        height = self.height
        if len(rows):
            names = [wrapped(name, _ROW_NAMES * self.width) for name in rows]
            ax.set_yticks(range(len(names)), names)
            ax.set_ylim(len(names) - 0.5, -0.5)
            ax.tick_params("y", length=0)
            ax.grid(axis="y", color=style.PALE, linewidth=0.5)
            ax.set_axisbelow(True)
            room -= max(max(map(text_width, names)) - TICKS, 0)
            height = max(height, len(names) * (max(map(text_height, names)) + _ROW))
        ax.set_title(wrapped(title, room - _TITLE_INDENT), pad=4)
        ax.set_xlabel(wrapped(across, room))
        self.grow(height + TICKS + text_height(ax.get_title("left")) + text_height(ax.get_xlabel()))
        return ax

    def grow(self, inches: float) -> None:
        """Make the latest panel higher."""
        self._heights.flat[len(self._axes) - 1] += inches

    def finish(self, table: pd.DataFrame) -> Figure:
        """Lay the panels out, with the legend below."""
        for ax in self._axes:
            plain_ticks(ax.xaxis, self.room)
            plain_ticks(ax.yaxis, 2 * self.height)
        rows = self._heights.max(axis=1)
        self._grid.set_height_ratios(rows)
        width = self.width * self._grid.ncols
        labels = [wrapped(label, min(width - _HANDLE, _WIDEST_KEY)) for label in self.keys]
        self.figure.keys = _legend_boxes(labels, width)
        legend = max((box.y1 for box in self.figure.keys), default=0)
        height = math.ceil(4 * (rows.sum() + legend)) / 4  # whole pixels at any usual resolution
        self.figure.set_size_inches(width, height)
        self._layout.set(rect=(0, legend / height, 1, 1 - legend / height))
        self._layout.execute(self.figure)
        self.figure.set_layout_engine(None)  # or each saving would lay it out again
        inches = self.figure.dpi_scale_trans
        self.figure.panels = [panel.bbox.transformed(inches.inverted()) for panel in self.figure.subfigs]
        for artist, label, box in zip(self.keys.values(), labels, self.figure.keys, strict=True):
            self.figure.legend([artist], [label], loc="center", bbox_to_anchor=box, bbox_transform=inches)
        self.figure.table = table
        return self.figure


def _legend_boxes(labels: list[str], width: float) -> list[Bbox]:
    """A box for each entry, in centred lines. Matplotlib's own columns could not be shown one by one."""
    lines: list[list[float]] = [[]]
    for label in labels:
        wide = _HANDLE + text_width(label)
        if lines[-1] and sum(lines[-1]) + wide > width:
            lines.append([])
        lines[-1].append(wide)
    high = max(map(text_height, labels), default=0) + _ROW
    boxes = []
    for number, line in enumerate(lines, 1):
        left = (width - sum(line)) / 2
        for wide in line:
            boxes.append(Bbox.from_bounds(left, (len(lines) - number) * high, wide, high))
            left += wide
    return boxes


class _Wrapper(textwrap.TextWrapper):
    """Also breaks a name after an underscore."""

    wordsep_re = re.compile(r"(\s+|(?<=[^\W_][_-])(?=\w))")


def wrapped(words: object, room: float) -> str:
    """In lines of about `room` inches, and never read as mathematics.

    Matplotlib's own wrapping knows only the figure's edge, and cannot break a long name.
    """
    return _Wrapper(int(room / _LETTER)).fill(str(words)).replace("$", r"\$")


def text_width(words: str) -> float:
    return _LETTER * max(map(len, words.split("\n")))


def text_height(words: str) -> float:
    return LINE * len(words.splitlines())


def plain_ticks(axis: Axis, room: float) -> None:
    """As many ticks as fit in `room` inches, each with its whole number, unless the axis has been given its own."""
    if isinstance(axis.get_major_locator(), AutoLocator):
        may_be_years = min(axis.get_view_interval()) > 1000
        count = min(round(room / _TICK_SPACING), 5)
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=may_be_years))
    if isinstance(axis.get_major_formatter(), ScalarFormatter):
        axis.set_major_formatter(tick)


def tick(value: float, _position: object = None) -> str:
    return f"{value + 0:.7g}".replace("e+0", "e").replace("e-0", "e-").replace("-", "\N{MINUS SIGN}")
