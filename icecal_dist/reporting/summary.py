"""The closing tables of a command: validation figures, intervals and diagnostics."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..diagnostics.held_out_regions import held_out_sentence
from ..diagnostics.predictive import predictive_table

_LEVELS = {"5%": 0.05, "median": 0.5, "95%": 0.95}


def summarise(
    validations: Iterable[Any], checks: Iterable[Any], posteriors: Iterable[Any], projections: Iterable[Any]
) -> str:
    parts = [*map(_validation, validations), *map(_check, checks), *map(_posterior, posteriors)]
    rows = {(name, draws.attrs["under"]): _interval(part) for draws in projections for name, part in _by_time(draws)}
    if rows:
        parts.append("Projections\n" + _table(pd.DataFrame(rows).T))
    return "\n\n".join(parts)


def _validation(figures: xr.Dataset) -> str:
    units = f" (errors in {figures.attrs['units']})" if figures.attrs["units"] else ""
    table = figures.drop_dims("run").to_dataframe().rename_axis(None)
    return f"Validation of {figures.attrs['emulator']} on {figures.sizes['run']} left-out runs{units}\n{_table(table)}"


def _check(figures: xr.Dataset) -> str:
    def stated(name: str, form: str, **where: Any) -> list[str]:
        pairs = zip(*(figures[key].sel(where).values.ravel() for key in (name, f"{name}_error")), strict=True)
        return [f"{value:{form}} ±{error:.2g}" for value, error in pairs]

    columns = {f"in {level:.0%}": stated("coverage", ".2f", level=level) for level in figures["level"].values}
    columns |= {"90% width": stated("width", ".3g", level=0.9), "CRPS": stated("crps", ".3g")}
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([figures["case"].values, figures["quantity"].values]))
    joint = zip(figures["case"].values, stated("joint_coverage", ".2f", level=0.9), strict=True)
    regions = f"\n{_paragraph(held_out_sentence(figures))}" if "held_out_skill" in figures else ""
    return (
        f"Check of {figures.attrs['emulator']} on {figures.sizes['run']} left-out runs: the share inside each "
        f"interval. A parameter's width and CRPS are shares of its range.\n{_table(table)}\n"
        f"  In the joint 90% region: {', '.join(f'{case} {share}' for case, share in joint)}{regions}"
    )


def _posterior(tree: xr.DataTree) -> str:
    draws, found = tree["posterior"].to_dataset(), tree["diagnostics"].to_dataset()
    table = pd.DataFrame({name: _interval(values) for name, values in draws.items()}).T
    if "truth" in tree.children:
        table["truth"] = [float(tree["truth"].to_dataset()[name]) for name in draws]
    table["R-hat"] = [f"{value:.3f}" for value in found["rhat"].values]
    table["ESS"] = [f"{value:.0f}" for value in found["ess_bulk"].values]
    table["tail ESS"] = [f"{value:.0f}" for value in found["ess_tail"].values]
    ending = "converged" if tree.attrs["converged"] else "NOT CONVERGED when the budget ended"
    lines = [f"Posterior {tree.attrs['name']}: {ending} after {tree.attrs['steps']} steps", _table(table)]
    if "model_error" in tree.attrs and tree.attrs["data"] != "binary":
        units = {"1": "(relative)"}.get(tree.attrs["model_error_units"], tree.attrs["model_error_units"])
        lines.append(f"  Discrepancy (root mean square): {tree.attrs['model_error']:.3g} {units}".rstrip())
    if "predictive_check" in tree.children:
        predictive = predictive_table(tree["predictive_check"].to_dataset())
        lines += ["  Predictive check, over the cells in use:", _table(predictive, missing="")]
    lines += [_paragraph(f"Warning: {message}") for message in tree["warnings"].attrs.values()]
    return "\n".join(lines)


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="  ", subsequent_indent="    ")


def _by_time(draws: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    if "time" not in draws.dims:
        return [(str(draws.name), draws)]
    return [(f"{draws.name} at {time:g}", draws.sel(time=time)) for time in draws["time"].values]


def _interval(draws: xr.DataArray) -> dict[str, float]:
    return {name: float(np.quantile(draws.values, level)) for name, level in _LEVELS.items()}


def _table(frame: pd.DataFrame, missing: str = "NaN") -> str:
    return "\n".join(f"  {line}" for line in frame.to_string(float_format="{:.4g}".format, na_rep=missing).splitlines())
