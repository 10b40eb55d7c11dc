"""Outputs whose names are a stem and a time, such as `rise_2050` and `rise_2100`."""

import re
from collections.abc import Iterable

_A_YEAR = re.compile(r"(.+?)[-_ ][12]\d{3}")


def time_series(stem: str, names: Iterable[str]) -> dict[str, float]:
    """The names that are the stem and a number, with those numbers, in order."""
    # A hyphen right after the stem joins the two, unless other names have a number there, as t-10 beside t10.
    names = list(names)
    is_minus = any(re.fullmatch(rf"{re.escape(stem)}[\d.]+", name) for name in names)
    joiner = "[_ ]?" if is_minus else "[-_ ]?"
    found = [re.fullmatch(rf"{re.escape(stem)}{joiner}(-?\d+(\.\d+)?)", name) for name in names]
    return dict(sorted(((match[0], float(match[1])) for match in found if match), key=lambda item: item[1]))


def series_among(names: Iterable[str], declared: Iterable[str] = ()) -> dict[str, dict[str, float]]:
    """By stem. Other numbers than years may be scenarios, so they are times only where the stem is `declared`."""
    names = list(names)
    stems = [*declared, *(match[1] for name in names if (match := _A_YEAR.fullmatch(name)))]
    return {stem: series for stem in stems if stem not in names and len(series := time_series(stem, names)) > 1}
