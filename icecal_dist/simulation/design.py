"""`design`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator
from scipy.stats import qmc

from ..data.inputs import Continuous, Label, label_text
from ..errors import choices
from ..io.options import Names
from ..settings import Count, Seed, Settings, checked

RESERVED = ("run", "status", "cores")  # columns of a table of runs, or placeholders of a template
_MOST_OPTIMISED = 1000  # runs; more fill the space well as they are, and take long to rearrange


def _as_values(given: Any) -> Any:
    values = [np.asarray(value).item() for value in np.array(given, object, ndmin=1)]
    for value in values:
        if isinstance(value, bool):
            raise ValueError('Give true and false as labels, spelt as the simulator reads them, such as "true"')
        if isinstance(value, float) and not np.isfinite(value):
            raise ValueError("Give finite numbers")
    return values


class DesignSettings(Settings):
    ranges: Annotated[dict[str, Annotated[list[Label], BeforeValidator(_as_values)]], Field(min_length=1)]
    scale: dict[str, Literal["linear", "log"]] = {}
    known: Names = []
    categorical: Names = []
    seed: Seed = 0

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those of the continuous inputs."""
        bounds = {}
        for name, values in self.ranges.items():
            are_numbers = not any(isinstance(value, str) for value in values)
            if len(values) == 2 and are_numbers and name not in self.categorical:
                bounds[name] = float(values[0]), float(values[1])
        return bounds

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        for name in [*self.scale, *self.known, *self.categorical]:
            if name not in self.ranges:
                raise ValueError(f"'{name}' has no range. {choices(name, self.ranges)[:-1]}")
        for name, values in self.ranges.items():
            if name.lower() in RESERVED:
                raise ValueError(f"A parameter cannot be called '{name}'. Rename it")
            if not values or len(set(map(label_text, values))) < len(values):
                raise ValueError(f"'{name}' is {values}. Give (lower, upper), different labels, or one value")
            if name in self.scale and name not in self.bounds:
                raise ValueError(f"'{name}' is not a range of numbers, so it has no `scale`. Leave that out")
        for name, (lower, upper) in self.bounds.items():
            if lower > upper:
                raise ValueError(f"The range of '{name}' is {lower:g} to {upper:g}. Give the lower end first")
            if lower <= 0 and self.scale.get(name) == "log":
                raise ValueError(f"'{name}' reaches {lower:g}. A log scale needs positive values")
        return self


class _Request(DesignSettings):
    runs: Count


def design(
    ranges: Mapping[str, Any],
    runs: int,
    *,
    scale: Mapping[str, str] | None = None,
    known: Sequence[str] = (),
    categorical: Sequence[str] = (),
    seed: int = 0,
) -> pd.DataFrame:
    """A first table of runs that fills the space of the inputs: a Latin hypercube. See docs/simulator.md.

    Parameters
    ----------
    ranges
        By input: (lower, upper), a list of labels, which are used equally often, or one value for all the runs.
    scale
        By input: "linear" or "log".
    known
        The inputs that will be given and not calibrated. Runs lie at both ends of their ranges, so that a forecast
        can be made anywhere between.
    categorical
        The inputs whose two numbers are labels, and no range.

    Returns
    -------
    DataFrame
        A column `run` of ids from 1, and a column for each input.

    Examples
    --------
    >>> ic.design({"n": (0.02, 0.06), "law": ["a", "b"]}, 100, scale={"n": "log"}).shape
    (100, 3)
    """
    given = {"ranges": ranges, "runs": runs, "scale": scale or {}, "known": known, "categorical": categorical}
    settings = checked(_Request, given | {"seed": seed}, "design")
    count = settings.runs
    optimization = "random-cd" if 2 < count <= _MOST_OPTIMISED else None
    cube = qmc.LatinHypercube(len(settings.ranges), optimization=optimization, rng=settings.seed).random(count)
    columns: dict[str, Any] = {"run": np.arange(1, count + 1)}
    for (name, values), levels in zip(settings.ranges.items(), cube.T, strict=True):
        if name not in settings.bounds:
            ranks = levels.argsort().argsort()
            columns[name] = [values[rank * len(values) // count] for rank in ranks]
            continue
        lower, upper = settings.bounds[name]
        column = Continuous(lower, upper, settings.scale.get(name) == "log").from_cube(levels).clip(lower, upper)
        if name in settings.known:
            column[[levels.argmin(), levels.argmax()]] = lower, upper
        columns[name] = column
    return pd.DataFrame(columns)
