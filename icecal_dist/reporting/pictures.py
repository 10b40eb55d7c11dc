"""The page's figures as SVG, in which text stays text. The workers draw them side by side."""

import base64
import io
import threading
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ..parallel import cluster
from .figures import style
from .gallery import Plate

Picture = dict[str, Any]  # its `plate`, and once drawn its `base64` and the `parts` that a phone shows one by one
_drawing = threading.Lock()  # matplotlib's settings are the whole process's


class Pictures:
    """Each is an image of its own, so that a reader can save it."""

    def __init__(self) -> None:
        self._pictures: list[Picture] = []

    def of(self, plates: Iterable[Plate]) -> list[Picture]:
        """They are blank until `draw` is called."""
        pictures = [{"plate": plate} for plate in plates]
        self._pictures += pictures
        return pictures

    def draw(self) -> None:
        plates = cluster.share([picture["plate"] for picture in self._pictures])
        tasks = [(plates, position) for position in range(len(self._pictures))]
        drawn = cluster.run_tasks(_drawn, tasks, "figures")
        for picture, content in zip(self._pictures, drawn, strict=True):
            picture |= content


def _drawn(plates: Sequence[Plate], position: int) -> Picture:
    content = io.BytesIO()
    with _drawing, style.look(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser draws the text, in its own fonts
        figure = plates[position].draw()
        figure.savefig(content, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    size = figure.get_size_inches().tolist()
    parts = {"size": size}
    for name, boxes in (("panels", figure.panels), ("keys", figure.keys)):
        parts[name] = [[box.x0, size[1] - box.y1, box.width, box.height] for box in boxes]  # from the top left
    return {"base64": base64.b64encode(content.getvalue()).decode(), "parts": parts}
