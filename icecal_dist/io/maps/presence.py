"""What a map's numbers mean: present, absent or a gap, and which numbers can be none of these."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose
from typing import Any, NamedTuple

import numpy as np

from ...data.cells import Cells
from ...data.units import unit_factor
from ...errors import InputError
from ..options import MapOptions

_NETCDF_FILL = 9.969209968386869e36  # what NetCDF holds where nothing was written
_USUAL_FILLS = (9999, 32767, 65535, 99999, 999999, 2**31)
_NO_QUANTITY = 1e15  # in a cell of a map
_NO_SUM = 1e30  # in a series or a total: an ice sheet has 1e19 kg
_CMIP_FILL = 1e20
_SIGNED_ADVICE = (
    "If it can have either sign, as a rate of change can, list its variable in the ensemble's `signed`. If they are "
    "noise around zero, set the ensemble's `threshold` to at least their size, and name a fill value in `fill`."
)
_SYMMETRIC = 8  # a symmetric map repeats a value up to this often


class Oddity(NamedTuple):
    """Something odd in a map's values. One that is not `fatal` might be real."""

    text: str
    fixes: dict[str, Any]
    fatal: bool = True


class ValueScale(NamedTuple):
    """What values are read as. By default numbers of any sign and size, as outputs and totals are."""

    units: str | None
    has_absence: bool = False
    threshold: float | None = None
    has_places: bool = False
    base: float | None = None  # for water levels: values become heights above this, and are absent below it

    @classmethod
    def of(cls, cells: Cells) -> "ValueScale":
        has_places = cells.response.figure == "map"
        return cls(cells.attrs.get("units"), cells.response.has_absence, cells.threshold, has_places)

    def cleaner(self, options: MapOptions, units: str | None) -> "Cleaner":
        """For values in these `units`."""
        absent = options.use("nan") == "absent"
        factor = unit_factor(units, self.units)
        signed = not self.has_absence
        return Cleaner(self.threshold, options.use("fill"), factor, absent, signed, self.has_places, self.base)


@dataclass
class Cleaner:
    """Turns one map's numbers, whole or a tile at a time, into 0, positive and NaN, and keeps count."""

    threshold: float | None = None
    fill: Sequence[float] | None = None
    factor: float = 1.0
    absent: bool = False  # whether NaN and fill values mean that nothing is there
    signed: bool = False  # whether values of any sign stay as they are
    has_places: bool = True  # whether they are those of a map, which are kept as float32, and no sums
    base: float | None = None
    cells: int = 0
    gaps: int = 0  # before any mask
    positive: int = 0
    infinite: int = 0
    negative: int = 0
    tiny: int = 0
    lowest: float = 0.0
    highest: float = 0.0
    at_highest: int = 0
    floor: float = np.inf  # the smallest positive value
    at_floor: int = 0
    near_floor: int = 0

    def __call__(self, raw: np.ndarray, keep: np.ndarray | None = None, seen: np.ndarray | None = None) -> np.ndarray:
        """A clean copy. `keep` and `seen` come from `picked`: what can be present, and what was observed."""
        with np.errstate(over="ignore"):
            values = np.array(raw, np.float32 if self.has_places else float)
        gaps = self.is_gap(values)
        values[gaps] = np.nan
        if self.base is not None:
            levels = np.abs(values) < min(_USUAL_FILLS)  # an undeclared fill value is still to be found
            values[levels] = np.maximum(values[levels] - self.base / self.factor, 0)
        self.cells += values.size
        self.gaps += int(np.count_nonzero(gaps if seen is None else gaps & (seen == 1)))
        if keep is not None:
            values[keep == 0] = 0
            values[np.isnan(keep) & (values != 0)] = np.nan
        if self.absent:
            values[np.isnan(values)] = 0
        if seen is not None:
            values[seen != 1] = np.nan
        infinite = np.isinf(values)
        self.infinite += int(infinite.sum())
        values[infinite] = np.nan
        positive = values[values > 0]
        round_off = 1e-12 * float(positive.max(initial=0))
        self._count(values[values < 0], positive[positive > round_off])
        if self.factor != 1:
            values *= self.factor
        if not self.signed:
            values[values <= np.float32(max(self.threshold or 0, round_off * self.factor))] = 0
        return values

    def errors(self, raw: np.ndarray, where: str) -> np.ndarray:
        """Standard deviations in the values' units, with NaN where none is stated."""
        errors = np.where(self.is_gap(raw), np.nan, raw) * self.factor
        bad = (errors < 0) | (errors > _NO_SUM)
        if bad.any():
            raise InputError(
                f"The error of {where} holds {errors[bad][0]:g}. Give standard deviations, which are not negative. "
                "If that is a fill value, name it in `fill`."
            )
        return errors

    def is_gap(self, raw: np.ndarray) -> np.ndarray:
        """Where numbers are NaN or a fill value."""
        with np.errstate(over="ignore"):
            values = np.asarray(raw, np.float32)
            gaps = np.isnan(values)
            for fill in np.array([_NETCDF_FILL, *(self.fill or ())], np.float32):
                # People round the long fill values when they type them.
                slack = 1e-3 * abs(fill) if _NO_QUANTITY < abs(fill) < np.inf else 0
                gaps |= (values >= fill - slack) & (values <= fill + slack)
        return gaps

    def _count(self, negative: np.ndarray, positive: np.ndarray) -> None:
        part = Cleaner(negative=len(negative), lowest=float(negative.min(initial=0)), positive=len(positive))
        if len(positive):
            part.highest, part.floor = float(positive.max()), float(positive.min())
            part.at_highest = int(np.count_nonzero(positive == part.highest))
            part.tiny = int(np.count_nonzero(positive < 1e-8 * part.highest))
            part.at_floor = int(np.count_nonzero(positive <= min(1.001 * part.floor, part.highest)))
            part.near_floor = int(np.count_nonzero(positive <= min(3 * part.floor, part.highest))) - part.at_floor
        self.absorb(part)

    def absorb(self, part: "Cleaner") -> None:
        """Add the counts of another part of the same map."""
        for name in ("cells", "gaps", "positive", "infinite", "negative", "tiny"):
            setattr(self, name, getattr(self, name) + getattr(part, name))
        self.lowest = min(self.lowest, part.lowest)
        if part.highest >= self.highest:
            self.at_highest = part.at_highest + self.at_highest * (part.highest == self.highest)
            self.highest = part.highest
        if part.floor < 0.999 * self.floor:
            self.floor = part.floor
            self.at_floor = part.at_floor
            self.near_floor = part.near_floor
        elif part.floor <= 1.001 * self.floor:
            self.at_floor, self.near_floor = self.at_floor + part.at_floor, self.near_floor + part.near_floor
        elif part.floor <= 3 * self.floor:
            self.near_floor += part.at_floor

    def findings(self) -> list[Oddity]:
        """What was odd in the values so far. Each text follows the map's name."""
        found = []
        if self.infinite:
            found.append(Oddity(f"has {self.infinite} infinite values. If they are gaps, set fill=inf.", {}))
        if self.signed:
            if self._is_huge(-self.lowest) or -self.lowest in _USUAL_FILLS:
                found.append(_undeclared_fill(self.lowest))
        elif -self.lowest > max(1e-6 * self.highest, 1e-9, (self.threshold or 0) / self.factor):
            found.append(self._negative())
        is_round = np.isclose(float(f"{self.highest:.3g}"), self.highest, rtol=1e-6)
        if self._is_huge(self.highest) and self.at_highest == 1 and not is_round:
            found.append(
                Oddity(
                    f"holds {self.highest:.7g}, as if it blew up. If that value marks missing data, name it in `fill`.",
                    {},
                )
            )
        elif self._is_huge(self.highest) or (self.highest in _USUAL_FILLS and self.at_highest > 1):
            found.append(_undeclared_fill(self.highest))
        elif self.threshold is None and not self.signed:
            found += self._floor()
        return found

    def _is_huge(self, size: float) -> bool:
        return size >= (_NO_QUANTITY if self.has_places else _NO_SUM) or isclose(size, _CMIP_FILL, rel_tol=1e-7)

    def _negative(self) -> Oddity:
        text = f"has {self.negative} negative values, down to {self.lowest:.7g}."
        if self.lowest <= -99 and (self.lowest < -1e6 or float(f"{self.lowest:.7g}") * 10 % 1 == 0):
            return Oddity(f"{text} If that is a fill value, set fill={self.lowest:.9g}.", {"fill": self.lowest})
        if -self.lowest < 1e-4 * self.highest:  # as packing into 16 bits leaves
            level = float(f"{-1.1 * self.lowest * self.factor:.2g}")
            return Oddity(f"{text} If that is noise, set the ensemble's threshold={level:g}.", {"threshold": level})
        if self.negative > _SYMMETRIC and -self.lowest > 0.01 * self.highest:
            return Oddity(f"{text} {_SIGNED_ADVICE}", {"signed": True})
        return Oddity(
            f"{text} If that is a fill value, name it in `fill`. If it is noise around zero, set the ensemble's "
            "`threshold` to at least its size. Otherwise check `variable`, or list it in `signed`.",
            {},
        )

    def _floor(self) -> list[Oddity]:
        advice = "Set the ensemble's threshold={:g} to count them as absent, or threshold=0 if they are real."
        many = max(_SYMMETRIC, 0.02 * self.positive, 5 * self.near_floor)
        if self.at_floor > many and self.highest > 3 * self.floor:
            # Just above the floor, to take in its round-off.
            level = float(f"{1.01 * self.floor * self.factor:.3g}")
            text = (
                f"has {self.at_floor} cells at {self.floor:g}, its least positive value, which looks like a floor: a "
                "minimum that the model keeps in empty cells. "
            )
            return [Oddity(text + advice.format(level), {"threshold": level}, self.floor < 0.01 * self.highest)]
        if self.tiny > max(_SYMMETRIC, 0.1 * self.positive):
            level = 10.0 ** int(np.ceil(np.log10(1e-7 * self.highest * self.factor)))
            text = f"has {self.tiny} positive values under {level:g}, which look like noise around zero. "
            return [Oddity(text + advice.format(level), {"threshold": level})]
        return []


def _undeclared_fill(value: float) -> Oddity:
    return Oddity(
        f"holds {value:.7g}, which looks like an undeclared fill value. Set fill={value:.9g}.", {"fill": value}
    )
