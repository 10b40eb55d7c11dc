"""The kinds of quantity that a simulator gives. Each says how it is encoded, totalled and drawn."""

from dataclasses import dataclass
from typing import Literal

from ..settings import Total


@dataclass(frozen=True, kw_only=True)
class Response:
    noun: str  # for messages and reports
    has_absence: bool  # whether zero means that nothing is there, so that it has a threshold and an extent
    totals: tuple[Total, ...]  # the sums over its cells that mean something
    figure: Literal["map", "line", "interval"]


@dataclass(frozen=True, kw_only=True)
class SemiContinuous(Response):
    noun: str = "map of zeros and positive values"
    has_absence: bool = True
    totals: tuple[Total, ...] = ("area", "volume")
    figure: Literal["map", "line", "interval"] = "map"


@dataclass(frozen=True, kw_only=True)
class SignedMap(Response):
    noun: str = "signed map"
    has_absence: bool = False
    totals: tuple[Total, ...] = ("volume",)
    figure: Literal["map", "line", "interval"] = "map"


@dataclass(frozen=True, kw_only=True)
class Series(Response):
    noun: str = "series"
    has_absence: bool = False
    totals: tuple[Total, ...] = ()
    figure: Literal["map", "line", "interval"] = "line"
