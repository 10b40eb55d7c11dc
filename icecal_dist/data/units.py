"""The sizes of units, by Pint. It is slow to load, so it is asked only when two spellings differ."""

import re
from functools import cache
from math import isclose
from typing import Any

from ..errors import InputError, note

# Names with small powers, and no other arithmetic: Pint would evaluate whatever a file holds.
_TERM = r"[a-z]+(?:_[a-z]+)*(?:(?:\^|\*\*)?-?\d|[²³])?"
_PLAIN = re.compile(rf"{_TERM}(?: *[ .*/] *{_TERM}){{0,3}}", re.IGNORECASE)
_SCALED = re.compile(r"(\d+(?:\.\d+)?(?:e-?\d\d?)?) +(.+)")  # as in "0.01 m"
_NO_UNITS = re.compile(r"\b(nan|inf|infinity|n/?a|water)\b", re.IGNORECASE)  # Pint has a meaning for each
_SURVEY_FOOT = re.compile(r"(us[ _]survey[ _]f(oo|ee)t|us[ _-]?ft|(ft|foot)[ _]?us)", re.IGNORECASE)
_BASES = ("m", "m/s", "m²")


def in_si(units: str) -> tuple[float, str] | None:
    """The size of a unit, and whether it is in "m", "m/s" or "m²". None for any other unit."""
    measure = _measure(units)
    return measure if measure and measure[1] in _BASES else None


def units_in_name(name: str) -> str | None:
    """The unit in a column's header, as in "rise (mm)" or "flux [m3/s]"."""
    match = re.search(r"[\[(]([^\[\]()]+)[\])]", name)
    units = match[1].replace("_per_", "/") if match else ""  # a name cannot hold a slash
    return units if units and _measure(units) else None


@cache
def _measure(units: str) -> tuple[float, str] | None:
    """The size of a unit, and a text that is the same for all that a factor turns into it. None for no unit."""
    text = re.sub(r"\s+per\s+", "/", re.sub("[{}]", "", units).strip(), flags=re.IGNORECASE)
    if scaled := _SCALED.fullmatch(text):
        plain = _measure(scaled[2])
        return (float(scaled[1]) * plain[0], plain[1]) if plain and float(scaled[1]) else None
    text = "survey_foot" if _SURVEY_FOOT.fullmatch(text) else text
    if not _PLAIN.fullmatch(text) or _NO_UNITS.search(text):
        return None
    # Files write "M" and "Meters" for lengths, but elsewhere case matters, as in "Pa".
    lower = _parsed(text.lower())
    return lower if lower and lower[1] in _BASES else _parsed(text) or lower


def _parsed(text: str) -> tuple[float, str] | None:
    text = re.sub(r"(?<=[a-zA-Z])(?=-?[0-9])", "^", text).replace(".", " ")  # UDUNITS writes m.s-1
    text = re.sub(r"\b(a|y|yr|year)s?\b", "(365.2422 * day)", text)  # Pint's year is Julian
    try:
        unit = _registry().Quantity(text)
        size = unit.to_base_units()
        zero = _registry().Quantity(0, unit.units).to_base_units().magnitude  # no factor turns °C into K
    except (AttributeError, TypeError, ValueError):
        return None
    if size.dimensionless:  # extents and masks carry such words
        return None
    kind = f"{sorted((name, int(power)) for name, power in size.dimensionality.items())} from {float(zero)}"
    return float(size.magnitude), next((base for base in _BASES if size.check(base)), kind)


def unit_factor(given: object, wanted: object, unknown: float = 1.0) -> float:
    """What turns values in the `given` units into the `wanted` ones; `unknown` if nothing does."""
    if not given or not wanted:
        return unknown
    if given == wanted:
        return 1.0
    have, want = _measure(str(given)), _measure(str(wanted))
    return have[0] / want[0] if have and want and have[1] == want[1] else unknown


def compare_units(given: object, wanted: object, where: str) -> None:
    """Say what is done about units that differ, and refuse those that cannot be converted."""
    if given == wanted or {given or "1", wanted or "1"} == {"1"}:
        return
    if not given:
        note(f"{where} states no units, so it is taken to be in the runs' '{wanted}'. If it is not, state its `units`.")
        return
    if not wanted:
        note(f"{where} is in '{given}'. The runs state no units, so are taken to be too. If not, state their `units`.")
        return
    have, want = _measure(str(given)), _measure(str(wanted))
    if have is None or want is None:
        note(f"{where} is in '{given}' and the runs are in '{wanted}'. They are taken to be the same unit.")
    elif have[1] != want[1]:
        raise InputError(
            f"{where} is in '{given}', but the runs are in '{wanted}', and no factor turns one into the other. "
            "Check `variable`, or convert its values and correct its `units`."
        )
    elif not isclose(have[0], want[0]):
        note(f"{where} is in '{given}', and is converted to the runs' '{wanted}'.")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
