"""The sizes of units, by Pint. It is slow to load, so it is asked only when two spellings differ."""

import re
from functools import cache
from math import isclose
from typing import Any

from ..errors import InputError, note

# Names with small powers, and no other arithmetic: Pint would evaluate whatever a file holds.
_PLAIN = re.compile(r"[a-z]+(?:(?:\^|\*\*)?-?\d|²)?(?: *[ .*/] *[a-z]+(?:(?:\^|\*\*)?-?\d)?)?")


@cache
def in_si(units: str) -> tuple[float, str] | None:
    """The size of a unit, and whether it is in "m", "m/s" or "m²". None for any other unit."""
    text = re.sub(r"\s+per\s+", "/", re.sub("[{}]", "", units).strip().lower())
    if not _PLAIN.fullmatch(text) or re.search(r"\b(nan|inf|infinity)\b", text):
        return None
    text = re.sub(r"(?<=[a-z])(?=-?\d)", "^", text).replace(".", " ")  # UDUNITS writes m.s-1
    text = re.sub(r"\b(a|y|yr|year)s?\b", "(365.2422 * day)", text)  # Pint's year is Julian
    try:
        size = _registry().Quantity(text).to_base_units()
    except (AttributeError, TypeError, ValueError):
        return None
    return next(((float(size.magnitude), base) for base in ("m", "m/s", "m²") if size.check(base)), None)


def unit_factor(given: object, wanted: object, unknown: float = 1.0) -> float:
    """What turns values in the `given` units into the `wanted` ones; `unknown` if nothing does."""
    if not given or not wanted:
        return unknown
    if given == wanted:
        return 1.0
    have, want = in_si(str(given)), in_si(str(wanted))
    return have[0] / want[0] if have and want and have[1] == want[1] else unknown


def compare_units(given: object, wanted: object, where: str) -> None:
    """Say what is done about units that differ, and refuse a length for a speed."""
    if not given or not wanted or given == wanted:
        return
    have, want = in_si(str(given)), in_si(str(wanted))
    if have is None or want is None:
        note(f"{where} is in '{given}' and the runs are in '{wanted}'. They are taken to be the same unit.")
    elif have[1] != want[1]:
        raise InputError(f"{where} is in '{given}', but the runs are in '{wanted}'. Check `variable`.")
    elif not isclose(have[0], want[0]):
        note(f"{where} is in '{given}', and is converted to the runs' '{wanted}'.")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
