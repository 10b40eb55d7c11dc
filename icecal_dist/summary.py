"""The closing tables of a command: validation figures, intervals and diagnostics."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

_LEVELS = {"5%": 0.05, "median": 0.5, "95%": 0.95}


def summarise(
    validations: Iterable[xr.Dataset], posteriors: Iterable[xr.DataTree], projections: Iterable[xr.DataArray]
) -> str:
    parts = [*map(_validation, validations), *map(_posterior, posteriors)]
    rows = {(str(draws.name), draws.attrs["under"]): _interval(draws) for draws in projections}
    if rows:
        parts.append("Projections\n" + _table(pd.DataFrame(rows).T))
    return "\n\n".join(parts)


def _validation(figures: xr.Dataset) -> str:
    units = f" (errors in {figures.attrs['units']})" if figures.attrs["units"] else ""
    table = figures.drop_dims("run").to_dataframe().rename_axis(None)
    return f"Validation of {figures.attrs['emulator']} on {figures.sizes['run']} left-out runs{units}\n{_table(table)}"


def _posterior(tree: xr.DataTree) -> str:
    draws, found = tree["posterior"].to_dataset(), tree["diagnostics"].to_dataset()
    table = pd.DataFrame({name: _interval(values) for name, values in draws.items()}).T
    if "truth" in tree.children:
        table["truth"] = [float(tree["truth"].to_dataset()[name]) for name in draws]
    table["R-hat"] = [f"{value:.3f}" for value in found["rhat"].values]
    table["ESS"] = [f"{value:.0f}" for value in found["ess_bulk"].values]
    table["tail ESS"] = [f"{value:.0f}" for value in found["ess_tail"].values]
    ending = "converged" if tree.attrs["converged"] else "NOT CONVERGED when the budget ended"
    return f"Posterior {tree.attrs['name']}: {ending} after {tree.attrs['steps']} steps\n{_table(table)}"


def _interval(draws: xr.DataArray) -> dict[str, float]:
    return {name: float(np.quantile(draws.values, level)) for name, level in _LEVELS.items()}


def _table(frame: pd.DataFrame) -> str:
    return "\n".join(f"  {line}" for line in frame.to_string(float_format="{:.4g}".format).splitlines())
