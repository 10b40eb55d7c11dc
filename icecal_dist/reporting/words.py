"""Numbers, units and lists as the report writes them. It is all plain text, which the page escapes."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

DATA_NAMES = {"full": "full data", "binary": "presence only", "positive": "positive values only"}
_LONGEST_FILE_NAME = 80
Units = Mapping[str, str]  # of parameters and outputs, by name


def number(value: float, spread: float = 0.0) -> str:
    """Three significant figures, or more if the spread is small beside the value."""
    extra = np.log10(abs(value) / spread) if spread > 0 and abs(value) > spread else 0
    rounded = float(f"{value:.{max(3, 2 + min(int(extra), 8))}g}")
    text = f"{rounded:,.10g}" if 1e-3 <= abs(rounded) < 1e10 else f"{rounded:.10g}"
    return text.replace("-", "\N{MINUS SIGN}")


def interval(low: float, high: float) -> str:
    return f"{number(low, high - low)} to {number(high, high - low)}"


def percent(share: float) -> str:
    """Draws cannot show that anything is impossible or certain."""
    if share < 0.005:
        return "under 1%"
    return "over 99%" if share > 0.995 else f"{share:.0%}"


def amount(text: str, units: str) -> str:
    """A number with its units. Those of a pure number are left out."""
    return text if units in ("", "1") else f"{text} {units}"


def with_units(name: object, units: str) -> str:
    return str(name) if units in ("", "1") else f"{name} ({units})"


def units_of(name: str, units: Units) -> str:
    """A time of a series has the units of its stem."""
    return units.get(name, units.get(re.sub(r"[_ ]?-?\d+(\.\d+)?$", "", name), ""))


def joined(items: Iterable[object]) -> str:
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def file_names(names: Iterable[str]) -> list[str]:
    """Users' names as those of files, which differ even where case does not count."""
    files: list[str] = []
    for name in names:
        stem = re.sub(r"[^\w+-]+", "_", name)[:_LONGEST_FILE_NAME]
        while stem.lower() in map(str.lower, files):
            stem += "_"
        files.append(stem)
    return files
