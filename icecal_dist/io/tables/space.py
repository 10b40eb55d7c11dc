"""The space of inputs that a table spans."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.inputs import ParameterSpace
from ...errors import InputError, choices, listing, note
from ..options import IngestSettings
from ..refusals import Refusals
from .table import Table, spelt


def parameter_space(table: Table, settings: IngestSettings) -> ParameterSpace:
    """The box of the parameters that vary. Bounds default to the table's range."""
    design = table.parameters
    where = table.where
    refusals = Refusals()
    bounds = {spelt(name, design.columns): pair for name, pair in settings.bounds.items()}
    scales = {spelt(name, design.columns): scale for name, scale in settings.scale.items()}
    for name in [*bounds, *scales]:
        if name not in design:
            refusals.add(f"{where} has no parameter '{name}' to bound or scale. {choices(name, design)}")
        elif name in table.labels:
            refusals.add(f"'{name}' is categorical, so has no bounds or scale. Leave them out.")
        elif name in table.known and name in bounds:
            refusals.add(f"'{name}' is a known input, so its range is that of the runs. Leave its bounds out.")
    constant = [name for name in design if design[name].nunique() == 1]
    if constant:
        note(f"{where}: {listing(constant)} is the same in every run, so it is left out of the study.")
    names = tuple(name for name in design if name not in constant)
    if set(names) <= set(table.known):
        raise InputError(f"{where}: no parameter varies between the runs. Check `parameters` and `outputs`.")
    limits = np.array([bounds.get(name, (design[name].min(), design[name].max())) for name in names])
    log = np.array([scales.get(name) == "log" for name in names])
    for name, (low, high), is_log in zip(names, limits, log, strict=True):
        least, most = design[name].min(), design[name].max()
        if not (np.isfinite([low, high]).all() and low < high):
            refusals.add(f"The bounds of '{name}' are {low:g} and {high:g}. Give finite [lower, upper].")
        elif low >= most or high <= least:
            refusals.add(
                f"The bounds of '{name}', {low:g} to {high:g}, do not overlap its range in {where}, {least:g} to "
                f"{most:g}. Give them in the table's units."
            )
        if is_log and min(low, least) <= 0:
            refusals.add(
                f"{where}: '{name}' reaches {min(low, least):g}. A log scale needs positive values and bounds. Remove "
                "it from `scale`, or correct them."
            )
    refusals.raise_any()
    labels = {name: table.labels[name] for name in names if name in table.labels}
    known = tuple(name for name in names if name in table.known)
    return ParameterSpace(names, limits[:, 0], limits[:, 1], log, labels, known)


def spanning(space: ParameterSpace, design: pd.DataFrame, bounded: Collection[str]) -> ParameterSpace:
    """The space, widened to take in some runs, except along the parameters that the user has `bounded`."""
    is_free = ~np.isin(space.names, [spelt(name, space.names) for name in bounded])
    values = np.vstack([space.lower, space.upper, np.where(is_free, design, space.lower)])
    return replace(space, lower=values.min(axis=0), upper=values.max(axis=0))
