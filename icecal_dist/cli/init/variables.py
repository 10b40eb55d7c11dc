"""Guessing a file's field and mask from its names and attributes."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, choices, listing
from ...io.maps.fields import field_names

_USUAL = {
    "thickness": ("thk", "lithk", "h_ice", "thickness", "ice_thickness", "h"),
    "depth": ("depth", "hmax", "water_depth", "inun_max"),
    "speed": ("velsurf_mag", "speed"),
}
_VAGUE = ("h", "depth")  # beside a better name, these are a water depth over time and the sea floor
_MASKS = ("mask", "icemask", "ice_mask")
_FRACTIONS = ("sftgrf", "f_grnd")


def kind_of(field: xr.DataArray) -> str | None:
    """Whether a field is a thickness, a depth or a speed, if its name tells."""
    if field.attrs.get("standard_name") == "land_ice_thickness":
        return "thickness"
    return next((kind for kind, names in _USUAL.items() if str(field.name).lower() in names), None)


def main_field(dataset: Any, told: str | None, like: xr.DataArray | None, where: str, flag: str) -> tuple[str, str]:
    """A field's name, and why it was guessed: "" if there was no need to. `like` is the runs' field."""
    names = field_names(dataset)
    if told is not None and told not in dataset.variables:
        raise InputError(f"{where} has no variable '{told}'. {choices(told, names)}")
    if told is not None or len(names) == 1:
        return told or names[0], ""
    if like is not None and like.name in names:
        return str(like.name), ""
    others = f"among {listing(names, 12)}"
    kinds = [kind for kind in _USUAL if like is None or kind == kind_of(like)]
    alike = [name for name in names if kind_of(dataset[name]) in kinds]
    if alike:
        rank = {name: kinds.index(str(kind_of(dataset[name]))) for name in alike}
        name = min(alike, key=lambda name: (name.lower() in _VAGUE, rank[name], len(name)))
        return name, f"it looks like the {kind_of(dataset[name])} {others}."
    standard = None if like is None else like.attrs.get("standard_name")
    alike = [name for name in names if dataset[name].attrs.get("standard_name") == standard]
    if standard and len(alike) == 1:
        return alike[0], f"it has the standard name of the runs' field, {others}."
    raise InputError(f"{where} holds the fields {listing(names, 40)}. Name one with {flag}.")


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
