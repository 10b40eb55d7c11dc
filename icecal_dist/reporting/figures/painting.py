"""One map in one panel: its colours, its margin, and its numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from ...data.cells import Cells
from ..words import with_units
from . import style
from .canvas import Canvas
from .sheet import Key, Sheet

_OFF_MESH = 240, 242, 244, 255


class MapSheet(Sheet):
    """Panels of one canvas."""

    def __init__(self, canvas: Canvas, columns: int) -> None:
        super().__init__(columns, aspect=canvas.aspect)
        self.canvas = canvas

    def map(self, title: str, picture: np.ndarray, colours: ScalarMappable, label: str, absent: np.ndarray) -> Axes:
        """With a `label` it has a colour bar, or if it is a line, its values on its own axis."""
        ax = self.frame(title, colours, label)
        paint(ax, self.canvas, picture, colours, absent)
        return ax

    def frame(self, title: str, colours: ScalarMappable, label: str) -> Axes:
        across, up = self.canvas.labels
        ax = self.panel(title, across, up or label)
        if label and not self.canvas.is_line:
            self.colour_bar(ax, colours, label)
        return ax


def quantity(layout: Cells, name: object) -> str:
    words = layout.attrs.get("long_name", "")
    return with_units(words if 0 < len(words) <= 40 else name or words or "value", layout.attrs.get("units", ""))


def value_colours(pictures: list[np.ndarray], log: bool, signed: bool = False) -> ScalarMappable:
    if signed:
        return signed_colours(pictures)
    positive = np.concatenate([picture[picture > 0] for picture in pictures])
    low, high = np.quantile(positive, [0.01, 0.999]) if len(positive) else (0.1, 1)
    return ScalarMappable(LogNorm(min(low, high / 10), high) if log else Normalize(0, high), style.VALUES)


def signed_colours(pictures: list[np.ndarray]) -> ScalarMappable:
    sizes = np.abs(np.concatenate([picture[np.isfinite(picture)] for picture in pictures]))
    limit = (np.quantile(sizes, 0.99) if len(sizes) else 0) or 1
    return ScalarMappable(Normalize(-limit, limit), style.SIGNED)


def paint(ax: Axes, canvas: Canvas, picture: np.ndarray, colours: ScalarMappable, absent: np.ndarray) -> None:
    """Absent cells are white, and those without a value show the hatched ground."""
    if canvas.is_line:
        edges = np.linspace(*canvas.extent[:2], picture.size + 1)
        ax.stairs(np.where(absent, 0, picture)[0], edges, baseline=0, fill=True, color=style.SKY)
        ground = np.where(np.isnan(picture) & ~absent, 1.0, np.nan)[0]
        ax.stairs(ground, edges, fill=True, color=style.UNOBSERVED, transform=ax.get_xaxis_transform())
        return
    hatching: dict[str, Any] = {"facecolor": style.UNOBSERVED, "hatch": "////", "linewidth": 0, "zorder": -1}
    if (np.isnan(picture) & ~absent & (canvas.pixels >= 0)).any():
        ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, **hatching))
    image = colours.to_rgba(np.ma.masked_where(absent | np.isnan(picture), picture), bytes=True)
    image[absent] = 255
    image[canvas.pixels < 0] = _OFF_MESH
    ax.imshow(image, extent=canvas.extent, origin="lower", interpolation="none", aspect="auto")
    ax.spines[:].set_visible(True)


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


def blanks(canvas: Canvas, pictures: list[np.ndarray], absent: str | None = "absent") -> list[Key]:
    """Legend entries for the cells that have no colour."""
    keys: list[Key] = [(Patch(facecolor=style.ABSENT, edgecolor=style.GREY), absent)] if absent else []
    if any(np.isnan(picture[canvas.pixels >= 0]).any() for picture in pictures):
        keys.append((Patch(facecolor=style.UNOBSERVED, hatch="" if canvas.is_line else "////"), "not observed"))
    return keys


def line_key(colour: str, label: str) -> Key:
    return Line2D([], [], color=colour), label


def pixel_table(canvas: Canvas, pictures: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row for each pixel that shows a cell, with the place of its centre."""
    left, right, bottom, top = canvas.extent
    rows, columns = np.nonzero(canvas.pixels >= 0)
    table = {canvas.labels[0]: left + (columns + 0.5) * (right - left) / canvas.pixels.shape[1]}
    if not canvas.is_line:
        table[canvas.labels[1]] = bottom + (rows + 0.5) * (top - bottom) / len(canvas.pixels)
    return pd.DataFrame(table | {name: picture[rows, columns] for name, picture in pictures.items()})
