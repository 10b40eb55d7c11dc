"""The sizes of units, by Pint. It is slow to load, so it is asked only when two spellings differ."""

import re
from functools import cache
from math import isclose, isfinite
from typing import Any

from ..errors import InputError, note

# Names, numbers and a few small powers: Pint would evaluate whatever a file holds.
_TOKEN = re.compile(
    r"(?P<number>10\^-?\d\d?|\d+(?:\.\d*)?(?:e[-+]?\d\d?)?)|(?P<name>[a-zµμ°%]+(?:_[a-z]+)*|\))(?:\^?(?P<power>-?\d))?"
    r"(?![\w^])"
    r"|(?P<sign>[(/]|[*.](?!\*))| +",
    re.IGNORECASE,
)
_LONGEST = 40  # characters
_PLAIN = str.maketrans("⁻¹²³⁴·⋅\u00d7\u2212", "-1234***-", "{}")
_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")  # full-width
# What a length is measured from, or is a length of.
_QUALIFIER = re.compile(
    r"(?i)(?<=[a-z])[ _,]+(a\.?[os]\.?[dl]\.?n?|a?msl|odn?|nap|ahd|n(av|gv)d ?\d*|(of )?ice( eq\w*\.?)?)(?![a-z])"
    r"|(?<=^m)(asl|aod)$"
)
_NO_UNITS = re.compile(r"\b(nan|inf|infinity|n/?a|water|sigma|e|(?-i:Mm\^?3))\b", re.IGNORECASE)  # Pint misreads each
_UNSTATED = ("", "-", "none", "unknown", "n/a", "na", "?")
_FRACTIONS = ("1", "fraction", "dimensionless", "unitless")
_SURVEY_FOOT = re.compile(r"(us[ _]survey[ _]f(oo|ee)t|us[ _-]?ft|(ft|foot)[ _]?us)", re.IGNORECASE)
_BASES = ("m", "m/s", "m²")
_IN_BRACKETS = re.compile(r"(.*?)\s*[\[(](.*)[\])](.*)")
_SUFFIX = re.compile(
    r"(?i)(.+?)[_ ,]+(?:in[_ ])?((?:[mck]?m|ft|feet|met(?:er|re)s|inches|kg|gt)[23]?|percent|ha|acres|cfs|cumecs)"
    r"(?:[_ ](?:per[_ ])?(s|hr?|d|day|a|yr?|year))?(?:_?(?:aod|asl|msl|navd88))?"
)


def in_si(units: str) -> tuple[float, str] | None:
    """The size of a unit, and whether it is in "m", "m/s" or "m²". None for any other unit."""
    measure = _measure(units)
    return measure if measure and measure[1] in _BASES else None


def split_units(header: str) -> tuple[str, str | None]:
    """A column's name, and what it declares as its unit: "level (cm)", "flux [m3/s]" or "speed_m_per_yr"."""
    if match := _IN_BRACKETS.fullmatch(header.translate(_BRACKETS)):
        return match[1] + match[3], match[2].replace("_per_", "/").strip()  # a name cannot hold a slash
    if match := _SUFFIX.fullmatch(re.sub(r"(?i)sq_?(k?m|ft)$", r"\g<1>2", header)):
        return match[1], "/".join(filter(None, match.groups()[1:])).lower().replace("gt", "Gt")
    return header, None


def units_in_name(name: str) -> str | None:
    """The unit in an output's name, where brackets may also hold a remark, and a time may follow."""
    units = split_units(name)[1] or split_units(re.sub(r"[-_ ][\d.]+$", "", name))[1]
    return units if units and not units.isdigit() and _measure(units) else None


@cache
def _measure(units: str) -> tuple[float, str] | None:
    """The size of a unit, and a text that is the same for all that a factor turns into it. None for no unit."""
    text = re.sub(r"\s+per\s+", "/", units.translate(_PLAIN).strip(), flags=re.IGNORECASE)
    text = _SURVEY_FOOT.sub("survey_foot", _QUALIFIER.sub("", text))
    text = re.sub(r"\^\((-?\d)\)", r"^\1", text.replace("**", "^"))
    if text.lower() in _FRACTIONS:
        return 1.0, "1"
    if len(text) > _LONGEST or _NO_UNITS.search(text):
        return None
    # Files write "M" and "Meters" for lengths, but elsewhere case matters, as in "Pa".
    text = re.sub(r"\b[CK]?M(?=\^?3)", lambda length: length[0].lower(), text)
    lower = None if re.search(r"\bM(a|yr)\b", text) else _parsed(text.lower())
    return lower if lower and lower[1] in _BASES else _parsed(text) or lower


def _parsed(text: str) -> tuple[float, str] | None:
    """From UDUNITS' spelling, as in m.s-1, which Pint does not know."""
    tokens = list(_TOKEN.finditer(text))
    if "".join(token[0] for token in tokens) != text or "//" in text or text.count(")") > 2:
        return None
    words = []
    for token in tokens:
        name = re.sub(r"^(a|y|yr|year)s?$", "(365.2422 * day)", token["name"] or "")  # Pint's year is Julian
        name = re.sub(r"^k(a|yr)$", "(365242.2 * day)", name)
        power = f"**{token['power']}" if token["power"] else ""
        words.append(token["number"] or name + power or token[0].replace(".", "*"))
    try:
        unit = _registry().Quantity("".join(words))
        size = unit.to_base_units()
        zero = _registry().Quantity(0, unit.units).to_base_units().magnitude  # no factor turns °C into K
    except Exception:  # Pint's parser fails in many ways
        return None
    if not (isfinite(size.magnitude) and size.magnitude > 0):
        return None
    if size.dimensionless:  # an angle is none of these
        return (float(size.magnitude), "1") if size.unitless else None
    kind = f"{sorted((name, int(power)) for name, power in size.dimensionality.items())} from {float(zero)}"
    return float(size.magnitude), next((base for base in _BASES if size.check(base)), kind)


def is_stated(units: object) -> bool:
    return str(units or "").strip().lower() not in _UNSTATED


def unit_factor(given: object, wanted: object, unknown: float = 1.0) -> float:
    """What turns values in the `given` units into the `wanted` ones; `unknown` if nothing does.

    Where that is 1, `compare_units` must have its say.
    """
    if not is_stated(given) or not is_stated(wanted):
        return unknown
    if given == wanted:
        return 1.0
    have, want = _measure(str(given)), _measure(str(wanted))
    return have[0] / want[0] if have and want and have[1] == want[1] else unknown


def compare_units(given: object, wanted: object, where: str) -> None:
    """Say what is done about units that differ, and refuse those that cannot be converted."""
    given, wanted = (str(units).strip() if is_stated(units) else "" for units in (given, wanted))
    if given.split() == wanted.split() or {given or "1", wanted or "1"} == {"1"}:
        return
    if not given:
        note(f"{where} states no units, so it is taken to be in the runs' '{wanted}'. If it is not, state its `units`.")
        return
    have = (1.0, "m") if given == "m" else _measure(given)
    if not wanted and have and not isclose(have[0], 1):
        raise InputError(
            f"{where} is in '{given}', and the runs state no unit to convert that to. Give the ensemble its `units`, "
            f"or for an output put them in its column's header, as in 'rise (m)'. If the runs are in '{given}' "
            'too, give the observation units="runs".'
        )
    if not wanted:
        note(
            f"{where} is in '{given}'. The runs state no units, so they are taken to be in '{given}' too. If they are "
            "not, state their `units`."
        )
        return
    want = _measure(wanted)
    if have is None or want is None:
        raise InputError(
            f"{where} is in '{given}' and the runs are in '{wanted}', but '{wanted if have else given}' is not a known "
            f'unit. State the `units` of both in a usual spelling, or if they are the same, set units="{wanted}".'
        )
    if have[1] != want[1]:
        raise InputError(
            f"{where} is in '{given}', but the runs are in '{wanted}', and one cannot be converted to the other. Check "
            "`variable`, or convert its values and correct its `units`."
        )
    if not isclose(have[0], want[0]):
        note(f"{where} is in '{given}', and is converted to the runs' '{wanted}'.")


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("cubic_foot_per_second = foot ** 3 / second = cfs")
    registry.define("cumec = meter ** 3 / second")
    return registry
