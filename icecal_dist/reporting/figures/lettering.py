"""Text in figures: how much room it takes, and how a user's own is wrapped to fit."""

import re
import unicodedata

LINE = 1.2 / 72  # the height of a line, in inches for each point of its size
_NARROW = "iljtfrI.,:;|!'()[]-/ "
_BROAD = "mwMW%@"


def width(words: str, size: float) -> float:
    """Of the longest line, in inches. It errs on the wide side, since a browser may use another font."""
    return max(sum(map(_ems, line)) for line in words.split("\n")) * size / 72


def _ems(letter: str) -> float:
    if letter in _NARROW:
        return 0.38
    if letter in _BROAD or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return 0.74 if letter.isupper() else 0.64


def wrapped(words: object, room: float, size: float) -> str:
    """In lines of at most `room` inches, broken between words where it can be. It is never read as mathematics."""
    pieces = []
    for piece in re.findall(r"[^ _]*[ _]|[^ _]+", " ".join(str(words).split())):
        pieces += [piece] if width(piece, size) <= room else list(piece)
    lines = [""]
    for piece in pieces:
        if lines[-1] and width(lines[-1] + piece.rstrip(), size) > room:
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines).replace("$", r"\$")


def height(words: str, size: float) -> float:
    """In inches. Empty text has none."""
    return (words.count("\n") + 1) * size * LINE if words else 0.0


def tick(value: float, _position: object = None) -> str:
    return f"{value + 0:.7g}".replace("e+0", "e").replace("e-0", "e-").replace("-", "\N{MINUS SIGN}")
