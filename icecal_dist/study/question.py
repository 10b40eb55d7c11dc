"""What a projection was asked, so that a summary can ask it again, of the prior too."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..sampling.known import known_text


@dataclass(frozen=True)
class Question:
    output: str
    seed: int
    error: float | None = None
    known: Mapping[str, Any] = field(default_factory=dict)  # where they are not the posterior's own
    less: Mapping[str, Any] = field(default_factory=dict)
    of: str = ""  # the map, for its area or volume
    derived: Mapping[str, Any] = field(default_factory=dict)  # any `thresholds`, `factor`, `since`, `name` and `units`

    @classmethod
    def of_draws(cls, draws: xr.DataArray, usual: Mapping[str, Any]) -> "Question":
        """That which `project` answered. The known inputs' `usual` values go without saying."""
        about = draws.attrs
        given = json.loads(about.get("known", "{}"))
        known = {name: value for name, value in given.items() if value != usual.get(name)}
        control = json.loads(about.get("less", "{}"))
        less = {name: value for name, value in control.items() if value != given.get(name)} or control
        derived = json.loads(about.get("derived", "{}"))
        quantity = derived.pop("output", str(draws.name))
        output = quantity.removesuffix(f" of {about.get('of')}")
        of = "" if output == quantity else about["of"]
        return cls(output, about["seed"], about.get("error"), known, less, of, derived)

    @property
    def thresholds(self) -> list[float]:
        return self.derived.get("thresholds", [])

    @property
    def name(self) -> str:
        """That of what is projected, without its scenario."""
        return derived_name(f"{self.output} of {self.of}" if self.of else self.output, self.derived)

    @property
    def scenario(self) -> str:
        """What follows its name."""
        words = f" under {assignments(self.known)}" if self.known else ""
        if len(self.less) == 1 and list(self.less) == list(self.known):
            return f"{words} less {known_text(next(iter(self.less.values())))}"
        if self.less:
            words += f" less that under {assignments(self.less)}"
        return words

    @property
    def label(self) -> str:
        return self.name + self.scenario

    def label_at(self, time: object) -> str:
        when = f"{time:g}" if isinstance(time, int | float | np.integer | np.floating) else str(time)[:10]
        return f"{self.name} at {when}{self.scenario}"


def derived_name(name: str, derived: Mapping[str, Any]) -> str:
    """That of an output with a `factor`, a time `since` which it changed, or a `name` of its own."""
    if derived.get("factor", 1) != 1:
        name += f" times {derived['factor']:g}"
    if derived.get("since") is not None:
        name += f" since {derived['since']}"
    return derived.get("name") or name


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {known_text(value)}" for name, value in values.items())
