"""The steps that all observed values pass through, whatever their source: fills, units, and a review."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.units import compare_units
from ...errors import note
from ..maps.presence import Cleaner, ValueScale
from ..options import ObservationOptions
from ..refusals import Refusals

# Gives values and errors, having passed them through a cleaner. A large map does so a tile at a time.
ValueReader = Callable[[Cleaner], tuple[np.ndarray, np.ndarray | None]]


class CleanValues(NamedTuple):
    values: np.ndarray  # in the runs' units, and NaN where not observed
    errors: np.ndarray | None  # standard deviations in those units
    is_extent: bool  # whether they are 0 and 1 alone, and the user has not said that they are amounts


def clean_values(
    read: ValueReader,
    units: str | None,
    scale: ValueScale,
    options: ObservationOptions,
    where: str,
    made_here: bool = False,
) -> CleanValues:
    """From numbers in `units`, which are empty where the source might have stated some, and None where it cannot."""
    clean = scale.cleaner(options, units)
    values, errors = read(clean)
    may_be_extent = scale.has_absence and scale.has_places and options.data in (None, "binary")
    is_extent = may_be_extent and clean.floor == clean.highest == 1
    if is_extent and (scale.threshold or clean.factor != 1):  # both are for amounts
        values = read(scale._replace(threshold=None).cleaner(options, None))[0]
    if not is_extent and scale.units:
        options.use("units")
    if not is_extent and units is not None and options.data != "binary":
        compare_units(units or None, scale.units, where)
    _review(values, clean, options, where, made_here)
    return CleanValues(values, errors, is_extent)


def _review(values: np.ndarray, clean: Cleaner, options: ObservationOptions, where: str, made_here: bool) -> None:
    refusals = Refusals()
    for finding in clean.findings():
        if finding.fatal and not (made_here and "threshold" in finding.fixes):
            refusals.add(f"{where} {finding.text}", **finding.fixes)
        else:
            note(f"{where} {finding.text}")
    if np.isnan(values).all():
        refusals.add(f'{where}: every value is NaN, so nothing is observed. Should nan be "absent"?')
    refusals.raise_any()
    if options.nan is None and clean.gaps and clean.has_places:
        note(f'{where}: {clean.gaps} NaN cells count as not observed. Set nan="absent" if nothing is there.')
    if options.mask and not (values > 0).any():
        note(f"{where} has nothing present where its `mask` allows it. Check the mask's codes.")
