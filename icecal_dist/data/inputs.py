"""The inputs of the simulator: the user's units outside, GP columns and the sampler's cube inside.

In arrays of values, a categorical input is the position of its label.
"""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, choices, listing

Label = str | int | float


class Input(ABC):
    """One column of the design. The GPs and the sampler may see it in different ways."""

    @property
    def width(self) -> int:
        """How many GP columns it has."""
        return 1

    @abstractmethod
    def gp_columns(self, values: np.ndarray) -> np.ndarray:
        """Values (...) in the user's units as GP inputs (..., columns), of about unit range."""

    @abstractmethod
    def from_cube(self, levels: np.ndarray) -> np.ndarray:
        """The values (...) at one axis (...) of the sampler's cube, on which the default prior is flat."""

    @abstractmethod
    def cube(self, columns: np.ndarray) -> np.ndarray:
        """Where GP inputs (..., columns) lie on that axis (...)."""

    def gp_columns_at(self, levels: np.ndarray) -> np.ndarray:
        return self.gp_columns(self.from_cube(levels))


@dataclass(frozen=True)
class Continuous(Input):
    """A number between bounds, on a linear or a log scale."""

    lower: float
    upper: float
    log: bool

    def gp_columns(self, values: np.ndarray) -> np.ndarray:
        low, high = self._ends
        straight = np.log(values) if self.log else values
        return ((straight - low) / (high - low))[..., None]

    def from_cube(self, levels: np.ndarray) -> np.ndarray:
        low, high = self._ends
        straight = low + levels * (high - low)
        return np.exp(straight) if self.log else straight

    def cube(self, columns: np.ndarray) -> np.ndarray:
        return columns[..., 0]

    def gp_columns_at(self, levels: np.ndarray) -> np.ndarray:
        return levels[..., None]

    @property
    def _ends(self) -> np.ndarray:
        ends = np.array([self.lower, self.upper], float)
        return np.log(ends) if self.log else ends


@dataclass(frozen=True)
class Categorical(Input):
    """One of some labels. Each has its own GP column, and so its own range, which implies no order."""

    count: int

    @property
    def width(self) -> int:
        return self.count if self.count > 2 else 1  # of two columns, one would only mirror the other

    def gp_columns(self, values: np.ndarray) -> np.ndarray:
        return (values[..., None] == np.arange(self.count)[-self.width :]).astype(float)

    def from_cube(self, levels: np.ndarray) -> np.ndarray:
        return np.floor(levels * self.count).clip(0, self.count - 1)

    def cube(self, columns: np.ndarray) -> np.ndarray:
        positions = columns.argmax(axis=-1) if self.width > 1 else columns[..., 0] > 0.5
        return (positions + 0.5) / self.count


@dataclass(frozen=True)
class ParameterSpace:
    """Names, bounds (d,) in the user's units, and which inputs (d,) are on a log scale. Known inputs come last."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray
    labels: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)  # of the categorical inputs
    known: tuple[str, ...] = ()
    # After `given`, in a study that has known inputs:
    whole: "ParameterSpace | None" = None
    event: Mapping[str, Any] = field(default_factory=dict)  # each one's value, or if it is uncertain {"axis": a name}
    drawn: Mapping[str, str] = field(default_factory=dict)  # the last axes, and which known input each is

    @cached_property
    def inputs(self) -> list[Input]:
        columns = zip(self.names, self.lower, self.upper, self.log, strict=True)
        return [
            Categorical(len(self.labels[name])) if name in self.labels else Continuous(*rest) for name, *rest in columns
        ]

    @property
    def continuous(self) -> np.ndarray:
        """Which inputs (d,) are no categories."""
        return np.array([name not in self.labels for name in self.names])

    @property
    def calibrated(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - len(self.known)]

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """(..., d) in the user's units to the GPs' columns, in which the bounds are 0 and 1."""
        values = np.asarray(values, float)
        return self._joined([one.gp_columns(values[..., k]) for k, one in enumerate(self.inputs)])

    def from_cube(self, levels: np.ndarray) -> np.ndarray:
        """(..., d) in the sampler's cube to the user's units."""
        return np.stack([one.from_cube(levels[..., k]) for k, one in enumerate(self.inputs)], axis=-1)

    def unit_at(self, levels: np.ndarray) -> np.ndarray:
        """(..., d) in the sampler's cube to the GPs' columns."""
        return self._joined([one.gp_columns_at(levels[..., k]) for k, one in enumerate(self.inputs)])

    def cube(self, unit: np.ndarray) -> np.ndarray:
        """The GPs' columns to (..., d) in the sampler's cube. A label lies in the middle of its stretch."""
        if self.whole is not None and self.drawn:
            return self.whole.cube(unit)[..., [self.whole.names.index(self.drawn.get(n, n)) for n in self.names]]
        parts = np.split(unit, np.cumsum([one.width for one in self.inputs]), axis=-1)
        return np.stack([one.cube(columns) for one, columns in zip(self.inputs, parts, strict=False)], axis=-1)

    def to_cube(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `from_cube`."""
        return np.stack([one.cube(one.gp_columns(values[..., k])) for k, one in enumerate(self.inputs)], axis=-1)

    def _joined(self, columns: list[np.ndarray]) -> np.ndarray:
        joined = columns[: len(columns) - len(self.drawn)]
        for source in self._sources:
            if isinstance(source, int):
                joined.append(columns[source])
            else:
                joined.append(np.broadcast_to(source, (*columns[0].shape[:-1], len(source))))
        return np.concatenate(joined, axis=-1)

    @cached_property
    def _sources(self) -> list[int | np.ndarray]:
        """For each known input, the axis that has it, or its GP columns."""
        sources: list[int | np.ndarray] = []
        for name, value in self.event.items():
            assert self.whole is not None
            if isinstance(value, Mapping):
                sources.append(self.names.index(value["axis"]))
            else:
                one = self.whole.inputs[self.whole.names.index(name)]
                sources.append(one.gp_columns(np.array(self.whole.known_value(name, self.event))))
        return sources

    @property
    def held(self) -> dict[str, Label]:
        """The known inputs that have one value."""
        return {name: value for name, value in self.event.items() if not isinstance(value, Mapping)}

    def given(self, known: Mapping[str, Any] | None, drawn: Mapping[str, str] | None = None) -> "ParameterSpace":
        """The space of the calibrated inputs, whose GP columns end with these values of the known ones.

        It has a further axis for each uncertain one in `drawn`. An axis with the input's own name serves this event.
        """
        if not isinstance(known, Mapping | None):
            raise InputError("`known` must map names to values, as in {'scenario': 'control'}.")
        known = known or {}
        drawn = drawn or {}
        for name in known:
            if name not in self.known:
                raise self.not_known(name)
        if not self.known:
            return self
        event: dict[str, Any] = {}
        for name in self.known:
            if name in drawn:
                event[name] = {"axis": name}
            else:
                event[name] = self.decode(name, np.array(self.known_value(name, known))).item()
        inputs = {name: name for name in self.calibrated} | dict(drawn)
        axes = [self.names.index(name) for name in inputs.values()]
        labels = {axis: self.labels[name] for axis, name in inputs.items() if name in self.labels}
        box = self.lower[axes], self.upper[axes], self.log[axes]
        return ParameterSpace(tuple(inputs), *box, labels, (), self, event, drawn)

    def at_event(self, known: Mapping[str, Any]) -> "ParameterSpace":
        """The same axes, under the known inputs that an observation has of its own."""
        event = dict(self.event)
        for name, value in known.items():
            event[name] = {"axis": value["axis"]} if isinstance(value, Mapping) else value
        return replace(self, event=event) if known else self

    @property
    def known_width(self) -> int:
        """How many GP columns the known inputs have."""
        return sum(one.width for one in self.inputs[len(self.calibrated) :])

    def known_columns(self, known: Mapping[str, Any]) -> np.ndarray:
        """The GP columns (columns,) that an observation's own known inputs fix. All others are NaN.

        So is one that the posterior has drawn under its own name. Any other uncertain one has its median.
        """
        values = {}
        for name, value in known.items():
            if not isinstance(value, Mapping):
                values[name] = value
            elif value["axis"] != name:
                values[name] = value["draws"][len(value["draws"]) // 2]
        columns = []
        for name, one in zip(self.names, self.inputs, strict=True):
            if name in values:
                columns.append(one.gp_columns(np.array(self.known_value(name, values))))
            else:
                columns.append(np.full(one.width, np.nan))
        return np.concatenate(columns)

    def not_known(self, name: str) -> InputError:
        """The error for a value that was given for something other than a known input."""
        others = f" {choices(name, self.known)}" if self.known else ""
        return InputError(
            f"'{name}' is not a known input.{others} To make a column of the runs' table one, list it in `known` "
            "under [ensemble], or in that of `ingest`."
        )

    def known_value(self, name: str, known: Mapping[str, Any]) -> float:
        axis = self.names.index(name)
        low = self.lower[axis]
        high = self.upper[axis]
        allowed = f"one of {listing(self.labels[name], 20)}" if name in self.labels else f"from {low:g} to {high:g}"
        if name not in known:
            raise InputError(f"The known input '{name}' needs a value. Give it in `known`: {allowed}.")
        if name in self.labels:
            return self.encode(name, np.array([known[name]], object), "`known`")[0]
        value = known[name]
        if not isinstance(value, int | float | np.number) or not low <= value <= high:
            raise InputError(
                f"The known input '{name}' is {value!r}, which the runs do not cover. Give a number {allowed}."
            )
        return float(value)

    def encode(self, name: str, values: np.ndarray, where: str) -> np.ndarray:
        """One input's values (...) as numbers. Labels become their positions."""
        if name not in self.labels:
            return np.asarray(values, float)
        return label_positions(self.labels[name], values, name, where)

    def decode(self, name: str, values: np.ndarray) -> np.ndarray:
        """The inverse of `encode`."""
        if name not in self.labels:
            return values
        return np.asarray(np.array(self.labels[name])[values.astype(int)])

    def labelled(self, design: pd.DataFrame) -> pd.DataFrame:
        """A table of values, with the user's own labels."""
        return design.assign(**{name: self.decode(name, design[name].to_numpy()) for name in self.labels})

    def kinds(self) -> dict[str, Any]:
        """As they are stored, and enter keys. Empty if all inputs are continuous and calibrated."""
        kinds = {"labels": dict(self.labels), "known": self.known}
        return {name: kind for name, kind in kinds.items() if kind}


def column_name(name: object) -> str:
    """A column's name as xarray can hold it in a posterior."""
    text = " ".join(unicodedata.normalize("NFC", str(name)).split()).replace("/", "_per_")
    return f"{text}_" if text in ("chain", "draw") else text


def label_positions(labels: Sequence[Label], values: Any, name: str, where: str) -> np.ndarray:
    """Where each of the values (...) is among the labels of the input `name`."""
    positions = {label_text(label): position for position, label in enumerate(labels)}
    spelt = {str(label): position for position, label in enumerate(labels)}  # tells "1.1" from "1.10"
    inverse, distinct = pd.factorize(np.ravel(np.asarray(values, object)), use_na_sentinel=False)
    found = []
    for label in distinct:
        position = spelt.get(str(label).strip(), positions.get(label_text(label)))
        if position is None:
            raise InputError(f"{where}: '{name}' has no label '{label}'. {choices(label, labels)}")
        found.append(position)
    return np.array(found, float)[inverse].reshape(np.shape(values))


def label_text(label: object) -> str:
    """What tells one label from another: 2, 2.0 and "2" are the same, and so are "Weertman" and "weertman"."""
    text = str(label).strip()
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return " ".join(unicodedata.normalize("NFC", text).split()).casefold()
