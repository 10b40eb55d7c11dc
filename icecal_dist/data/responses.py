"""The kinds of quantity that a simulator gives. Each says how it is encoded, totalled and drawn."""

from typing import ClassVar, Literal

import dask.array as da
import numpy as np

from ..settings import Total
from .transforms import CutAtZero, Log, Q, Transform, Unchanged


class Response:
    """Other code reads these traits, and never asks which kind it has. A subclass is known by its `name`."""

    kinds: ClassVar[dict[str, type["Response"]]] = {}

    name: str  # as it is stored
    noun: str  # for messages and reports
    figure: Literal["map", "line", "interval"] = "map"
    totals: tuple[Total, ...] = ()  # the sums over its cells that mean something
    has_absence = False  # whether zero means that nothing is there, so that it has a threshold and an extent
    floor = -np.inf  # the least value that it can have
    transforms: ClassVar[dict[str, type[Transform]]] = {"identity": Unchanged}  # by users' names, the default first
    bases: tuple[str, ...] = ()  # the parts of it that are encoded as principal components

    def __init_subclass__(cls) -> None:
        Response.kinds[cls.name] = cls

    def transform(self, name: str) -> type[Transform]:
        """The one that users call so, if it has one, or else its default."""
        return self.transforms.get(name, next(iter(self.transforms.values())))

    def present(self, values: np.ndarray) -> np.ndarray:
        """Where values (...) show that something is there."""
        return ~np.isnan(values)

    def lift(self, values: da.Array) -> float:
        """What to add to the runs (n, p) while their basis is fitted, which takes only positive values."""
        return 0.0

    def along_time(self) -> "Response":
        """The kind that it is where there is only one number at each time."""
        return self


class SemiContinuous(Response):
    """Encoded in two parts: presence, and thickness where present (the paper's eq. 1)."""

    name = "semi-continuous map"
    noun = "map of zeros and positive values"
    totals: tuple[Total, ...] = ("area", "volume")
    has_absence = True
    floor = 0.0
    transforms: ClassVar = {"q": Q, "log": Log, "identity": CutAtZero}
    bases = ("presence", "thickness")

    def present(self, values: np.ndarray) -> np.ndarray:
        return values > 0

    def along_time(self) -> Response:
        return PositiveSeries()


class SignedMap(Response):
    """A map of any sign, such as a rate of thinning, encoded as a mean and components."""

    name = noun = "signed map"
    totals: tuple[Total, ...] = ("volume",)
    bases = ("thickness",)

    def lift(self, values: da.Array) -> float:
        """Clear of zero by the runs' whole range, so that no emulated run comes near it either."""
        lowest, highest = da.compute(da.nanmin(values), da.nanmax(values))
        return float(highest - 2 * lowest)

    def along_time(self) -> Response:
        return Series()


class Series(SignedMap):
    """One number at each time, encoded as a signed map is."""

    name = noun = "series"
    figure = "line"
    totals = ()


class PositiveSeries(SemiContinuous):
    """A series in which zero means that nothing is there, such as the flow of a river that runs dry."""

    name = "positive series"
    noun = "series"
    figure = "line"
    totals = ()


class Number(Response):
    """One number for each run, such as sea-level rise. It is its own score."""

    name = noun = "number"
    figure = "interval"
    transforms: ClassVar = {"identity": Unchanged, "log": Log}
