"""The look that all figures share. The colours are Okabe and Ito's, which colour-blind readers tell apart."""

import inspect
import io
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.figure
import numpy as np
from matplotlib import font_manager
from matplotlib.colors import ListedColormap

INK, GREY, PALE = "#1d2733", "#7b8591", "#d9dde2"
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", INK)
BLUE, ORANGE, GREEN, PINK, SKY, RED = PALETTE[:6]
ABSENT, UNOBSERVED = "#ffffff", "#c9cdd2"
# The ramp starts well away from white, so that the thinnest value cannot pass for absence.
VALUES = ListedColormap(mpl.colormaps["YlGnBu"](np.linspace(0.22, 1, 256)))
SIGNED = ListedColormap(mpl.colormaps["PuOr_r"](np.linspace(0.06, 0.94, 255)))
WIDTH = 9.6  # inches

_WIDE_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "PingFang SC", "Microsoft YaHei", "Yu Gothic", "Arial Unicode MS")
_RC: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.7,
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
    "hatch.color": "#9aa1a9",
    "hatch.linewidth": 0.5,
    "text.usetex": False,
    "text.parse_math": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "icecal",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}
_SECTIONS = "Returns\n-------\nmatplotlib.figure.Figure\n\nExamples\n--------\n"
P = ParamSpec("P")


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook without pyplot, which would keep it alive."""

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


def _fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *[name for name in _WIDE_FONTS if name in installed][:1], "sans-serif"]


def figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), layout="constrained")


def grid(fig: Figure, rows: int, columns: int, count: int, sharey: bool = False) -> np.ndarray:
    """The first `count` axes of a grid, row by row. The rest are hidden."""
    axes = fig.subplots(rows, columns, sharey=sharey, squeeze=False).ravel()
    for ax in axes[count:]:
        ax.set_visible(False)
    return axes[:count]


def text(value: object, most: int = 40) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    words = str(value)
    if len(words) > most:
        words = words[: most - most // 3 - 1] + "…" + words[-(most // 3) :]
    return words.replace("$", r"\$")


def with_units(name: object, units: str) -> str:
    return text(name) + (f" ({text(units)})" if units not in ("", "1") else "")


def legend(fig: Figure, entries: Sequence[tuple[Any, str]], columns: int = 5) -> None:
    place: Any = "outside lower center" if fig.get_constrained_layout() else "lower center"
    fig.legend(*zip(*entries, strict=True), loc=place, ncols=min(columns, len(entries)))
