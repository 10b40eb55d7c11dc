"""Sentences for the options with which runs and observations were read."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ...study.question import assignments
from ..provenance import as_text
from ..words import joined

_SENTENCES = {
    "time": "We used the time {}.",
    "units": "We took the values to be in {}.",
    "fill": "We treated the fill value {} as missing.",
    "nan": "We treated missing values as {}.",
    "mask": "We set the cells outside a mask ({}) to zero.",
    "coverage": "We treated the cells outside the surveyed area ({}) as unobserved.",
    "terrain": "The values were water levels, which we turned into depths by subtracting the terrain ({}).",
    "basins": "The sums were taken over basins ({}).",
    "unreached": "We treated cells that are positive in the observation but zero in every run as {}.",
    "min_fraction": "On the runs' grid, a cell counted as positive if more than {} of its observed area was.",
    "crs": "We took the coordinate reference system to be {}.",
    "axis_units": "We took the coordinates to be in {}.",
    "origin": "We took the coordinates to count from the origin ({}).",
    "grid": "We took the coordinates from {}.",
}
_WORDS = {"nan": {"absent": "zero"}, "grid": {"runs": "the runs"}, "crs": {"runs": "that of the runs"}}
_WORDS["units"] = {"runs": "the units of the runs"}
_WORDS["time"] = {"first": "at which each file starts", "last": "at which the files end"}
_WORDS["time"] |= {"own-last": "at which each run ends", "all": "of the runs for every row"}


def reading_sentences(options: Mapping[str, Any], said: Collection[str]) -> Iterator[str]:
    """For each option that is set, but for those that the caller has `said`. None is passed over."""
    texts = {key: text for key, value in options.items() if key not in said and (text := option_text(value))}
    for key, sentence in _SENTENCES.items():
        if text := texts.pop(key, ""):
            yield sentence.format(_WORDS.get(key, {}).get(text, text))
    if texts:
        yield f"We read the data with {joined(f'{key} = {text}' for key, text in texts.items())}."


def option_text(value: Any) -> str:
    """A mask, a region or a terrain is a source and options, or ranges of coordinates."""
    if not isinstance(value, Mapping):
        return as_text(value)
    rest = {key: text for key, one in value.items() if (text := as_text(one))}
    source = rest.pop("source", "")
    parts = ["a map that we supplied" if source in ("a DataArray", "a Dataset") else source]
    for axis in ("x", "y", "lon", "lat"):
        if rest.pop(axis, ""):
            parts.append(f"{axis} from {as_text(value[axis][0])} to {as_text(value[axis][1])}")
    return ", ".join(filter(None, [*parts, assignments(rest)]))
