"""The inputs of the simulator: the user's units outside, GP columns and the sampler's cube inside.

In arrays of values, a categorical input is the position of its label.
"""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
    held: Mapping[str, Label] = field(default_factory=dict)  # after `given`: the known inputs' values
    held_columns: tuple[float, ...] = ()  # and their GP columns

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
        parts = np.split(unit, np.cumsum([one.width for one in self.inputs]), axis=-1)
        return np.stack([one.cube(columns) for one, columns in zip(self.inputs, parts, strict=False)], axis=-1)

    def _joined(self, columns: list[np.ndarray]) -> np.ndarray:
        if self.held_columns:
            columns.append(np.broadcast_to(self.held_columns, (*columns[0].shape[:-1], len(self.held_columns))))
        return np.concatenate(columns, axis=-1)

    def given(self, known: Mapping[str, Any] | None) -> "ParameterSpace":
        """The space of the calibrated inputs alone, whose GP columns end with these values of the known ones."""
        if not isinstance(known, Mapping | None):
            raise InputError("`known` must map names to values, as in {'scenario': 'control'}.")
        known = known or {}
        for name in known:
            if name not in self.known:
                raise InputError(f"'{name}' is no known input. {choices(name, self.known)} They are named at ingest.")
        if not self.known:
            return self
        count = len(self.calibrated)
        values = [self.known_value(name, known) for name in self.known]
        columns = [one.gp_columns(np.array(value)) for one, value in zip(self.inputs[count:], values, strict=True)]
        held = {name: self.decode(name, np.array(value)).item() for name, value in zip(self.known, values, strict=True)}
        labels = {name: self.labels[name] for name in self.calibrated if name in self.labels}
        box = self.lower[:count], self.upper[:count], self.log[:count]
        return ParameterSpace(self.calibrated, *box, labels, (), held, tuple(np.concatenate(columns).tolist()))

    @property
    def known_width(self) -> int:
        """How many GP columns the known inputs have."""
        return sum(one.width for one in self.inputs[len(self.calibrated) :])

    def known_columns(self, known: Mapping[str, Any]) -> np.ndarray:
        """The GP columns (columns,) that these known inputs fix. All others are NaN."""
        columns = []
        for name, one in zip(self.names, self.inputs, strict=True):
            if name in known:
                columns.append(one.gp_columns(np.array(self.known_value(name, known))))
            else:
                columns.append(np.full(one.width, np.nan))
        return np.concatenate(columns)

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
                f"The known input '{name}' is {value!r}, which the runs do not span. Give a number {allowed}."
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
    inverse, distinct = pd.factorize(np.ravel(np.asarray(values, object)), use_na_sentinel=False)
    for label in distinct:
        if label_text(label) not in positions:
            raise InputError(f"{where}: '{name}' has no label '{label}'. {choices(label, labels)}")
    return np.array([positions[label_text(label)] for label in distinct], float)[inverse].reshape(np.shape(values))


def label_text(label: object) -> str:
    """What tells one label from another: 2, 2.0 and "2" are the same."""
    text = str(label).strip()
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text
