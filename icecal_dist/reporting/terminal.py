"""Tables and paragraphs as plain text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..diagnostics.held_out_regions import held_out_sentence
from ..study.question import Question
from .estimates import LEVELS, evenly, projection_units
from .grades import left_out_runs
from .words import Units, interval, number, units_of

_MOST_OUTPUTS = 12


def validation(figures: xr.Dataset, units: Units) -> str:
    lines = []
    for frame in validation_tables(figures, units):
        lines += [f"Validation of {figures.attrs['emulator']}. {frame.index.name}:", table(frame.rename_axis(None))]
    return "\n".join(lines)


def validation_tables(figures: xr.Dataset, units: Units) -> list[pd.DataFrame]:
    """As text, with the units first: the maps' errors beside the nearest run's, and then the outputs'."""
    runs = f"{left_out_runs(figures)} left-out runs"
    tables = []
    if "mae" in figures:
        frame = pd.DataFrame({"units": figures.attrs["units"]}, figures["predictor"].values)
        frame["Mean absolute error"] = [number(value) for value in figures["mae"].values]
        if figures["specificity"].notnull().any():  # or nothing is ever absent
            frame["Where present"] = [number(value) for value in figures["mae_positive"].values]
            for key, heading in (("sensitivity", "Present cells found"), ("specificity", "Absent cells found")):
                frame[heading] = [f"{value:.1%}" if pd.notna(value) else "none" for value in figures[key].values]
        tables.append(frame.rename_axis(f"{figures.attrs.get('of', 'Emulated values')} in {runs}"))
    if "output_mae" in figures:
        errors = figures["output_mae"].transpose("output", "predictor").to_pandas()
        errors = errors.iloc[evenly(len(errors), _MOST_OUTPUTS)]
        frame = pd.DataFrame({"units": [units_of(name, units) for name in errors.index]}, errors.index)
        frame["Emulator's error"] = errors["emulator"].map(number)
        frame["Nearest run's"] = errors["nearest run"].map(number)
        tables.append(frame.rename_axis(f"Outputs of {runs}"))
    return tables


def check(figures: xr.Dataset) -> str:
    def stated(name: str, form: str, **where: Any) -> list[str]:
        pairs = zip(*(figures[key].sel(where).values.ravel() for key in (name, f"{name}_error")), strict=True)
        return [f"{value:{form}} ±{error:.2g}" for value, error in pairs]

    columns = {f"in {level:.0%}": stated("coverage", ".2f", level=level) for level in figures["level"].values}
    columns |= {"90% width": stated("width", ".3g", level=0.9), "CRPS": stated("crps", ".3g")}
    frame = pd.DataFrame(columns, pd.MultiIndex.from_product([figures["case"].values, figures["quantity"].values]))
    joint = zip(figures["case"].values, stated("joint_coverage", ".2f", level=0.9), strict=True)
    regions = f"\n{paragraph(held_out_sentence(figures))}" if "held_out_skill" in figures else ""
    return (
        f"Check of {figures.attrs['emulator']} on {figures.sizes['run']} left-out runs: the share inside each "
        f"interval. A parameter's width and CRPS are shares of its range.\n{table(frame)}\n"
        f"  In the joint 90% region: {', '.join(f'{case} {share}' for case, share in joint)}{regions}"
    )


def projections(several: Sequence[xr.DataArray], units: Units) -> str:
    """A series is stated at its end."""
    rows = []
    for draws in several:
        question = Question.of_draws(draws, {})
        name = question.label
        if "time" in draws.dims:
            name = question.label_at(draws["time"].values[-1])
            draws = draws.isel(time=-1)
        low, median, high = np.quantile(draws, LEVELS)
        rows.append([name, draws.attrs["under"], projection_units(draws, units), number(median), interval(low, high)])
    frame = pd.DataFrame(rows, columns=["", "under", "units", "median", "90% interval"])
    return "Projections\n" + table(frame.set_index("").rename_axis(None))


def paragraph(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="  ", subsequent_indent="    ")


def table(frame: pd.DataFrame) -> str:
    lines = frame.to_string(float_format="{:.4g}".format).splitlines()
    return "\n".join(f"  {line}".rstrip() for line in lines)
