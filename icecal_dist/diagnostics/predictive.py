"""The predictive check: the observed area and volume, and the misfit, beside those of the prior and the posterior."""

import numpy as np
import pandas as pd
import xarray as xr

from ..data.areas import cell_areas, total_units
from ..data.datum import Datum
from ..emulators.model import FittedModel
from ..gp.folds import new_points
from ..parallel import cluster
from ..responses.semicontinuous import Forecast, SemiContinuousMap
from ..sampling.posterior import some_draws
from ..sampling.priors import Prior

_MAP_VALUES = 2**26  # the most work for each of prior and posterior, within these numbers of draws
_DRAWS = 64, 1024
_STATISTICS = {
    "full": ("area", "volume", "misfit", "overlap"),
    "binary": ("area", "overlap"),
    "positive": ("volume", "misfit"),
}


def predictive_check(model: FittedModel, observed: Datum, prior: Prior, draws: np.ndarray) -> xr.Dataset:
    """Statistics (source, draw) of emulated maps, over the cells in use, for posterior draws (k, d) in the unit cube.

    Each has the attribute `units`, and `area` and `volume` also have `observed`.
    """
    cells = model.ensemble.cells
    work_of_a_draw = max(cells.size, len(model.ensemble.ids) ** 2)  # the second for the GPs' variances
    count = min(int(np.clip(_MAP_VALUES // work_of_a_draw, *_DRAWS)), len(draws))
    from_prior = prior.unit(new_points(draws.shape[1], _DRAWS[1])[:count])
    areas, area_units = cell_areas(cells)
    areas = areas * observed.covered * (model.runs_observed() > 0)
    values = np.nan_to_num(observed.values)

    model = model.in_short_blocks()
    forecasts = model.forecasts(np.vstack([from_prior, some_draws(draws, count)]))
    blocks = model.response_blocks(), model.split(values), model.split(areas)
    sums = cluster.sum_blocks(_sums, *blocks, forecasts=forecasts)
    area, volume, squares, both = sums.reshape(4, 2, count)

    observed_area = (values > 0) @ areas
    either = area + observed_area - both
    volume_factor, volume_units = total_units(cells, area_units)
    statistics = {
        "area": (area, {"units": area_units, "observed": observed_area}),
        "volume": (volume_factor * volume, {"units": volume_units, "observed": volume_factor * values @ areas}),
        "misfit": (np.sqrt(squares / areas.sum()), {"units": model.additive_units}),
        "overlap": (np.divide(both, either, out=np.ones_like(both), where=either > 0), {"units": "1"}),
    }
    variables = {name: (("source", "draw"), *statistics[name]) for name in _STATISTICS[observed.data]}
    return xr.Dataset(variables, {"source": ["prior", "posterior"]})


def predictive_table(check: xr.Dataset) -> pd.DataFrame:
    """A row for each statistic: its `units`, the `observed` value, and each source's mean and 90% interval."""
    rows = {}
    for name, drawn in check.items():
        units = drawn.attrs["units"]
        row = {("units", ""): "" if units == "1" else units, ("observed", ""): drawn.attrs.get("observed", np.nan)}
        for source in ("posterior", "prior"):
            values = drawn.sel(source=source).values
            low, high = np.quantile(values, [0.05, 0.95])
            row |= {(source, "5%"): low, (source, "mean"): values.mean(), (source, "95%"): high}
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def _sums(
    response: SemiContinuousMap, observed: np.ndarray, areas: np.ndarray, forecasts: list[Forecast]
) -> np.ndarray:
    """Area, volume, squared misfit and area in common (4, k), over one block."""
    used = areas > 0
    response = response.on(used)
    observed = observed[used]
    areas = areas[used]
    sums = []
    for forecast in forecasts:
        maps = response.best(forecast)
        squares = (response.transform.additive(maps) - response.transform.additive(observed)) ** 2
        sums.append(np.array([maps > 0, maps, squares, (maps > 0) & (observed > 0)]) @ areas)
    return np.hstack(sums)
