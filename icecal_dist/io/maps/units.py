"""Converting a field's values between the usual units of length and of speed."""

import re

from ...errors import InputError, note

_METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048, "foot": 0.3048}
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "d": 86400.0, "day": 86400.0}
_SECONDS |= dict.fromkeys(("a", "y", "yr", "year"), 365.2422 * 86400)
_PREFIXES = {"": "m", "kilo": "km", "centi": "cm", "milli": "mm"}


def unit_factor(given: object, wanted: object) -> float:
    """What turns values in the `given` units into the `wanted` ones; 1 if that is not known."""
    have, want = _in_si(str(given)), _in_si(str(wanted))
    return have[0] / want[0] if have and want and have[1] == want[1] else 1.0


def compare_units(given: object, wanted: object, where: str) -> None:
    """Say what is done about units that differ, and refuse a length for a speed."""
    if not given or not wanted or given == wanted:
        return
    have, want = _in_si(str(given)), _in_si(str(wanted))
    if have is None or want is None:
        note(f"{where} is in '{given}' and the runs are in '{wanted}'. They are taken to be the same unit.")
    elif have[1] != want[1]:
        raise InputError(f"{where} is in '{given}', but the runs are in '{wanted}'. Check `variable`.")
    elif have != want:
        note(f"{where} is in '{given}', and is converted to the runs' '{wanted}'.")


def _in_si(units: str) -> tuple[float, bool] | None:
    """A unit's size, and whether it is a speed."""
    text = re.sub(r"(kilo|centi|milli|)met(?:er|re)s?", lambda match: _PREFIXES[match[1]], units.strip().lower())
    match = re.fullmatch(r"([a-z]+)(?:\s*(?:/| per )\s*([a-z]+)|[ .*]+([a-z]+)(?:\^|\*\*)?-1)?", text)
    if not match or match[1] not in _METRES:
        return None
    time = match[2] or match[3]
    seconds = _SECONDS.get(time, _SECONDS.get(time.removesuffix("s"))) if time else 1.0
    return (_METRES[match[1]] / seconds, bool(time)) if seconds else None
