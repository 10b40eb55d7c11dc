"""The steps that all observed values pass through, whatever their source: fills, units, and a review."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.units import compare_units, unit_factor
from ...errors import note
from ..maps.presence import Cleaner, ValueScale
from ..options import ObservationOptions
from ..refusals import Refusals

# Gives values, errors and any bounds, having passed them through a cleaner. A large map does so a tile at a time.
ValueReader = Callable[[Cleaner], tuple[np.ndarray, np.ndarray | None, np.ndarray | None]]


class CleanValues(NamedTuple):
    values: np.ndarray  # in the runs' units, and NaN where not observed
    errors: np.ndarray | None  # standard deviations in those units, and NaN where one is left blank
    is_extent: bool  # whether they are 0 and 1 alone, and the user has not said that they are amounts
    bounds: np.ndarray | None = None  # (2, values) lower and upper

    @property
    def measured(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def covered(self) -> np.ndarray:
        """Which places have a value or a bound."""
        return self.measured if self.bounds is None else self.measured | ~np.isnan(self.bounds).all(axis=0)


def clean_values(
    read: ValueReader,
    units: str | None,
    scale: ValueScale,
    options: ObservationOptions,
    where: str,
    made_here: bool = False,
) -> CleanValues:
    """From numbers in `units`, which are empty where the source might have stated some, and None where it cannot."""
    if options.units == "runs" and options.use("units"):
        units = None
    clean = scale.cleaner(options, units)
    values, errors, bounds = read(clean)
    may_be_extent = scale.has_absence and scale.has_places and options.data in (None, "binary")
    is_extent = may_be_extent and clean.floor == clean.highest == 1 and bounds is None and scale.base is None
    if is_extent and (scale.threshold or clean.factor != 1):  # both are for amounts
        values = read(scale._replace(threshold=None).cleaner(options, None))[0]
    if not is_extent and scale.units:
        options.use("units")
    if not is_extent and units is not None and options.data != "binary":
        compare_units(units or None, scale.units, where)
    cleaned = CleanValues(values, errors, is_extent, bounds)
    _review(cleaned, clean, options, where, made_here)
    return cleaned


def error_factor(own: str, wanted: str | None, values: np.ndarray, where: str) -> np.ndarray | float:
    """What turns errors in a unit of their `own`, which may be a share of each value, into that of the `values`."""
    if own in ("%", "percent") and not unit_factor(own, wanted, unknown=0):
        return np.abs(np.nan_to_num(values)) / 100
    compare_units(own, wanted, f"The error of {where}")
    return unit_factor(own, wanted)


def _review(read: CleanValues, clean: Cleaner, options: ObservationOptions, where: str, made_here: bool) -> None:
    refusals = Refusals()
    for finding in clean.findings():
        if finding.fatal and not (made_here and "threshold" in finding.fixes):
            refusals.add(f"{where} {finding.text}", **finding.fixes)
        else:
            note(f"{where} {finding.text}")
    if not read.covered.any():
        refusals.add(
            f"{where}: every value is NaN, so nothing is observed. If NaN means that nothing is there, set "
            'nan="absent".'
        )
    elif read.errors is not None and np.isnan(read.errors[read.covered]).all() and read.bounds is None:
        refusals.add(f"{where}: every error is blank. Fill them in, or give one number as `error`.")
    refusals.raise_any()
    if options.nan is None and clean.gaps and clean.has_places and read.bounds is None:
        note(
            f'{where}: {clean.gaps} NaN cells count as not observed. Set nan="absent" if they mean that nothing is '
            "there."
        )
    if options.mask and not (read.values > 0).any():
        note(f"{where} has no positive value in the cells that its `mask` keeps. Check the mask's codes.")
