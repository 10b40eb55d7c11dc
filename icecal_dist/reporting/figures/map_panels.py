"""Panels of maps: their colours, their margins, and their numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from ...data.cells import Cells
from ..words import with_units
from . import style
from .canvas import Canvas
from .panels import LINE, Panels, text_height, tick, wrapped

_OFF_MESH = 240, 242, 244, 255
# Lengths are in inches.
_TALLEST = 4.0  # of a map
_BESIDE = 0.85  # a map, for the labels of its upright axis
_BAR = 0.12


class MapPanels(Panels):
    """Panels of one canvas. `absence` is what the legend calls a white cell."""

    def __init__(self, canvas: Canvas, count: int, columns: int, absence: str = "absent") -> None:
        super().__init__(count, columns, min((style.WIDTH / columns - _BESIDE) * canvas.aspect, _TALLEST))
        self.room = min(self.room, _TALLEST / canvas.aspect + _BESIDE)
        self.canvas = canvas
        self._absence = absence

    def frame(self, title: str, colours: ScalarMappable, label: str) -> Axes:
        """An empty map. With a `label` it has a colour bar."""
        left, right, bottom, top = self.canvas.extent
        ax = self.add(title, *self.canvas.labels)
        ax.set(xlim=(left, right), ylim=(bottom, top), box_aspect=self.canvas.aspect, anchor="N")
        ax.spines[:].set_visible(True)
        if not label:
            return ax
        label = wrapped(label, self.room)
        self.grow(_BAR + 2 * LINE + text_height(label))
        centred = colours.cmap is style.SIGNED
        length = self.height / self.canvas.aspect
        shape: dict[str, Any] = {"shrink": length / (self.width - _BESIDE), "aspect": length / _BAR, "pad": 0.01}
        is_share = colours.get_clim() == (0, 1)
        extend = "both" if centred else "neither" if is_share else "max"
        bar = ax.figure.colorbar(colours, ax=ax, location="bottom", extend=extend, panchor=False, **shape)
        bar.set_label(label)
        bar.outline.set_visible(False)  # type: ignore[operator]
        if not isinstance(colours.norm, LogNorm):
            bar.locator = MaxNLocator(4, symmetric=centred)
        bar.ax.xaxis.set_major_formatter(tick)
        bar.minorticks_off()
        return ax

    def map(self, title: str, picture: np.ndarray, colours: ScalarMappable, label: str, absent: np.ndarray) -> Axes:
        """Absent cells are white, and those without a value show the hatched ground. A line of cells is a curve."""
        canvas = self.canvas
        if canvas.is_line:
            ax = self.add(title, canvas.labels[0], label)
            ax.plot(canvas.centres[0], np.where(absent, 0, picture)[0], ".-", color=style.BLUE, markersize=3)
            return ax
        ax = self.frame(title, colours, label)
        if absent.any():
            self.keys[self._absence] = Patch(facecolor=style.ABSENT, edgecolor=style.GREY)
        if (np.isnan(picture) & ~absent & (canvas.pixels >= 0)).any():
            ground = Rectangle((0, 0), 1, 1, facecolor=style.UNOBSERVED, hatch="////", linewidth=0, zorder=-1)
            ground.set_transform(ax.transAxes)
            self.keys["no data"] = ax.add_artist(ground)
        image = colours.to_rgba(np.ma.masked_where(absent | np.isnan(picture), picture), bytes=True)
        image[absent] = 255
        image[canvas.pixels < 0] = _OFF_MESH
        ax.imshow(image, extent=canvas.extent, origin="lower", interpolation="none", aspect="auto")
        return ax

    def outline(self, ax: Axes, picture: np.ndarray, colour: str, label: str = "", width: float = 1) -> None:
        """The edges between present and absent pixels. Those beside an unobserved pixel are unknown."""
        if self.canvas.is_line:
            return
        left, right, bottom, top = self.canvas.extent
        sign = np.sign(picture)
        rows, columns = np.nonzero(np.abs(np.diff(sign, axis=1)) == 1)
        upright = np.array([[columns + 1, columns + 1], [rows, rows + 1]])
        rows, columns = np.nonzero(np.abs(np.diff(sign, axis=0)) == 1)
        level = np.array([[columns, columns + 1], [rows + 1, rows + 1]])
        ends = np.concatenate([upright, level], axis=2).astype(float)
        x, y = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).swapaxes(1, 2).reshape(2, -1)
        x = left + x * (right - left) / picture.shape[1]
        y = bottom + y * (top - bottom) / len(picture)
        width *= 1.0 if max(picture.shape) < 120 else 0.6
        line = ax.add_artist(Line2D(x, y, color=colour, linewidth=width, rasterized=len(x) > 3000))
        if label:
            self.keys[label] = line

    def pixel_table(self, pictures: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """A row for each pixel that shows a cell, with the place of its centre."""
        across, up = self.canvas.centres
        rows, columns = np.nonzero(self.canvas.pixels >= 0)
        table = {self.canvas.labels[0]: across[columns]}
        if not self.canvas.is_line:
            table[self.canvas.labels[1]] = up[rows]
        return pd.DataFrame(table | {name: picture[rows, columns] for name, picture in pictures.items()})


def quantity(layout: Cells, name: object) -> str:
    words = layout.attrs.get("long_name", "")
    return with_units(words if 0 < len(words) <= 40 else name or words or "value", layout.attrs.get("units", ""))


def difference(layout: Cells) -> str:
    return with_units("difference", layout.attrs.get("units", ""))


def value_colours(pictures: list[np.ndarray], log: bool, has_absence: bool) -> ScalarMappable:
    if not has_absence:
        known = np.concatenate([picture[np.isfinite(picture)] for picture in pictures])
        if len(known) and np.ptp(known) and known.min() * known.max() > 0:  # as temperatures in kelvin, far from 0
            return ScalarMappable(Normalize(known.min(), known.max()), style.VALUES)
        return signed_colours(pictures)
    positive = np.concatenate([picture[picture > 0] for picture in pictures])
    low, high = np.quantile(positive, [0.01, 0.999]) if len(positive) else (0.1, 1)
    return ScalarMappable(LogNorm(min(low, high / 10), high) if log else Normalize(0, high), style.VALUES)


def signed_colours(pictures: list[np.ndarray]) -> ScalarMappable:
    sizes = np.abs(np.concatenate([picture[np.isfinite(picture)] for picture in pictures]))
    limit = (np.quantile(sizes, 0.99) if len(sizes) else 0) or 1
    return ScalarMappable(Normalize(-limit, limit), style.SIGNED)
