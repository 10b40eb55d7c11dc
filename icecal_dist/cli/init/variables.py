"""Guessing a file's field and mask from its names and attributes."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, listing
from ...io.limits import LIMITS
from ...io.maps.fields import field_names
from ...io.maps.times import time_dim

_USUAL = {
    "thickness": ("thk", "lithk", "h_ice", "thickness", "ice_thickness", "h"),
    "depth": ("depth", "hmax", "water_depth", "inun_max"),
    "speed": ("velsurf_mag", "speed"),
}
_DESCRIBED = {"thickness": r"ice thickness", "depth": r"(water|flood|flow|inundation) ?depth", "speed": r"speed"}
_VAGUE = ("h", "depth")  # beside a better name, these are a water depth over time and the sea floor
_OTHER_THING = re.compile(r"\b(elevation|level|geoid|datum|bed|bathymetr\w*|floor|topograph\w*|stage)\b")
_ABOUT_ANOTHER = re.compile(r"\b(tendency|rate|change|time of|error|uncertainty|deviation)\b")
_ERROR_ENDINGS = ("error", "err", "sd", "std", "stddev", "sigma", "uncertainty", "unc")
_MASKS = ("mask", "icemask", "ice_mask")
_FRACTIONS = ("sftgrf", "f_grnd")


def kind_of(field: xr.DataArray) -> str | None:
    """Whether a field is a thickness, a depth or a speed, if its description or else its name tells."""
    name = str(field.name).lower()
    label = " ".join(str(field.attrs.get(key, "")) for key in ("standard_name", "long_name")).lower().replace("_", " ")
    named = next((kind for kind, names in _USUAL.items() if name in names), None)
    if named and name not in _VAGUE:
        return named
    if _ABOUT_ANOTHER.search(label) or name.rpartition("_")[2] in _ERROR_ENDINGS:
        return None
    described = next((kind for kind, words in _DESCRIBED.items() if re.search(words, label)), None)
    return described or (None if _OTHER_THING.search(label) else named)


def error_field(dataset: Any, name: str) -> str | None:
    """The variable that holds a field's standard error, by CF's link to it or else by its name."""
    linked = str(dataset[name].attrs.get("ancillary_variables", "")).split()
    names = [other for other in field_names(dataset) if dataset[other].dims == dataset[name].dims]
    found = [
        other
        for other in names
        if other in linked and str(dataset[other].attrs.get("standard_name")).endswith(" standard_error")
    ]
    found += [other for ending in _ERROR_ENDINGS for other in names if other.lower() == f"{name}_{ending}".lower()]
    return found[0] if found else None


def main_field(
    dataset: Any, told: str | None, like: xr.DataArray | None, where: str, flag: str, other_run: Any = None
) -> tuple[str, str]:
    """A field's name, and why it was guessed: "" if there was no need to. `like` is the runs' field."""
    names = field_names(dataset)
    if told is not None or len(names) == 1:
        return told or names[0], ""
    if like is not None and like.name in names:
        return str(like.name), ""
    others = f"among {listing(names, 12)}"
    varying = [name for name in names if other_run is None or _differs(name, dataset, other_run)] or names
    kinds = [kind for kind in _USUAL if like is None or kind == kind_of(like)]
    ranks = {name: _rank(dataset[name], kinds) for name in varying if kind_of(dataset[name]) in kinds}
    best = [name for name in ranks if ranks[name] == min(ranks.values())]
    if len(best) == 1:
        return best[0], f"it looks like the {kind_of(dataset[best[0]])} {others}."
    if len(varying) == 1:
        return varying[0], f"it alone differs between the runs, {others}."
    standard = None if like is None else like.attrs.get("standard_name")
    alike = [name for name in names if dataset[name].attrs.get("standard_name") == standard]
    if standard and len(alike) == 1:
        return alike[0], f"it has the standard name of the runs' field, {others}."
    raise InputError(f"{where} holds the fields {listing(names, 40)}. Name one with {flag}.")


def _rank(field: xr.DataArray, kinds: list[str]) -> tuple[int, ...]:
    """The lower, the likelier. A flood is observed at its greatest."""
    name = str(field.name).lower()
    kind = str(kind_of(field))
    greatest = kind == "depth" and "max" in f"{name} {field.attrs.get('long_name', '')}".lower()
    return kind == "speed", name in _VAGUE, kinds.index(kind), not greatest, name not in _USUAL[kind]


def _differs(name: str, dataset: Any, other_run: Any) -> bool:
    """Whether a field's last map is another in another run, unlike the terrain's."""
    if name not in other_run:
        return True
    last = [item[name].isel({time_dim(item[name]): -1}, missing_dims="ignore") for item in (dataset, other_run)]
    return last[0].size > LIMITS["cells in a run"] or not last[0].variable.equals(last[1].variable)


def ice_mask(dataset: Any, floating: bool) -> tuple[dict[str, Any], str] | None:
    """A mask of grounded ice, or with `floating` of all ice, and what the file says of it."""
    for name in field_names(dataset):
        if name.lower() in _FRACTIONS and not floating:
            return {"variable": name, "at_least": 0.5}, "the grounded fraction of each cell"
        meanings = _meanings(dataset[name].attrs) if name.lower() in _MASKS else {}
        wanted = "(?<!un)grounded|vostok" + "|floating|shel[fv]" * floating
        codes = [code for code, meaning in meanings.items() if re.search(wanted, meaning, re.IGNORECASE)]
        if any("grounded" in meaning.lower() for meaning in meanings.values()):
            return {"variable": name, "codes": codes}, ", ".join(f"{code:g} {text}" for code, text in meanings.items())
    return None


def _meanings(attrs: dict[Any, Any]) -> dict[float, str]:
    codes = np.ravel(attrs.get("flag_values", []))
    words = str(attrs.get("flag_meanings", "")).split()
    if words and len(codes) == len(words) and codes.dtype.kind in "fiu":
        return dict(zip(codes.tolist(), words, strict=True))
    text = "; ".join(str(attrs.get(key, "")) for key in ("long_name", "comment", "description"))
    return {int(code): meaning.strip() for code, meaning in re.findall(r"(\d+) *[=:] *([^,;()=:\d]+)", text)}
