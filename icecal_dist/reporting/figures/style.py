"""The look that all figures share. The colours are Okabe and Ito's, which colour-blind readers tell apart."""

import inspect
import io
from collections.abc import Callable
from functools import cache
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.colors import ListedColormap
from matplotlib.transforms import Bbox

INK, GREY, PALE = "#1d2733", "#7b8591", "#d9dde2"
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", INK)
BLUE, ORANGE, GREEN, PINK, SKY, RED = PALETTE[:6]
POSTERIORS = (BLUE, ORANGE, PINK, SKY, RED)
ABSENT, UNOBSERVED = "#ffffff", "#c9cdd2"
# The ramp starts well away from white, so that the thinnest value cannot pass for absence.
VALUES = ListedColormap(mpl.colormaps["YlGnBu"](np.linspace(0.22, 1, 256)))
SIGNED = ListedColormap(mpl.colormaps["PuOr_r"](np.linspace(0.06, 0.94, 255)))
WIDTH = 9.6  # inches
TICK_SIZE = 9.0  # points; with a panel as wide as a phone, about as many pixels

_WIDE_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "PingFang SC", "Microsoft YaHei", "Yu Gothic", "Arial Unicode MS")
_RC: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # or each title measures its whole axes first
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.7,
    "xtick.labelsize": TICK_SIZE,
    "ytick.labelsize": TICK_SIZE,
    "legend.frameon": False,
    "legend.handlelength": 1.7,
    "legend.handletextpad": 0.5,
    "hatch.color": "#9aa1a9",
    "hatch.linewidth": 0.5,
    "text.usetex": False,
    "text.parse_math": True,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.bbox": "standard",
    "pdf.fonttype": 42,  # journals refuse Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "icecal",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}
_SECTIONS = "Returns\n-------\nmatplotlib.figure.Figure\n\nExamples\n--------\n"
P = ParamSpec("P")


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook without pyplot, which would keep it alive."""

    table: pd.DataFrame  # the numbers that it draws
    panels: list[Bbox]  # in inches: a phone shows them one by one
    keys: list[Bbox]  # the same for the entries of its legend

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def look() -> Any:
    """A context, or a decorator, for drawing."""
    return mpl.rc_context({**_RC, "font.family": _fonts()})


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """A function of `plot`. It draws in the shared look, and its docstring gains the sections that all have."""
    draw.__doc__ = inspect.cleandoc(draw.__doc__ or "").replace(">>>", _SECTIONS + ">>>", 1)
    return look()(draw)


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *[name for name in _WIDE_FONTS if name in installed][:1], "sans-serif"]
