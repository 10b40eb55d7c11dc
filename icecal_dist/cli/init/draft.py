"""A study.toml in the making, with what was found and what was guessed."""

import json
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

ENSEMBLE, OBSERVATION = "[ensemble]", "[[observations]]"
BOUNDS, SCALE, CALIBRATION = "[ensemble.bounds]", "[ensemble.scale]", "[calibration]"
FIT = "[fit]"
_SECTIONS = ("", ENSEMBLE, BOUNDS, SCALE, FIT, OBSERVATION, CALIBRATION)
_HEAD = (
    "Written by `icecal init`. Check each GUESS, and then start the study with `icecal run`.",
    "Paths are relative to this file. docs/your-data.md describes every key.",
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


@dataclass
class Draft:
    values: dict[str, dict[str, Any]] = field(default_factory=lambda: {name: {} for name in _SECTIONS})
    comments: dict[tuple[str, str], str] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)
    guessed: dict[tuple[str, str], str] = field(default_factory=dict)

    def put(self, section: str, key: str, value: Any, comment: str = "") -> None:
        self.values[section][key] = value
        self.comments[section, key] = comment

    def guess(self, section: str, key: str, value: Any, why: str) -> None:
        self.put(section, key, value, f"GUESS: {why}")
        self.guessed[section, key] = f"{section} {_pair(key, value)}: {why}"

    def text(self) -> str:
        lines = [f"# {line}" for line in _HEAD]
        for section, values in self.values.items():
            body = []
            for key, value in values.items():
                comment = _UNPRINTABLE.sub(" ", self.comments[section, key])
                body += [f"# {line}" for line in textwrap.wrap(comment, 100, break_long_words=False)]
                body.append(_pair(key, value))
            lines += ["", *filter(None, [section]), *body] if body else []
        return "\n".join(lines) + "\n"


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, str):
        # TOML's strings are JSON's, except that DEL must be escaped too.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(key, item) for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    return repr(float(value)).removesuffix(".0")
