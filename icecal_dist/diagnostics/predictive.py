"""The predictive check: the observed area and volume, and the misfit, beside those of the prior and the posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..data.areas import cell_areas, total_units
from ..data.datum import Datum
from ..emulators.decoder import Decoder, Forecast
from ..emulators.model import FittedModel
from ..emulators.outputs import draw_output
from ..emulators.study_model import StudyModel
from ..gp.folds import new_points
from ..parallel import blockwise, cluster
from ..sampling.posterior import some_draws
from ..sampling.priors import Prior

_MAP_VALUES = 2**26  # the most work for each of prior and posterior, within these numbers of draws
_DRAWS = 64, 1024
_SOURCES = ["prior", "posterior"]


def predictive_check(fitted: StudyModel, observed: Datum, prior: Prior, levels: np.ndarray) -> xr.Dataset:
    """What the emulator says of an observation, under the prior and at the levels (k, d) of posterior draws.

    For a map, statistics (source, draw) over the cells in use. Each has the attribute `units`, and `area` and
    `volume` also have `observed`. For numbers and totals, their `value` (source, draw, quantity).
    """
    size = 0 if observed.of_outputs else fitted.map(observed.of).ensemble.cells.size
    work_of_a_draw = max(size, len(fitted.ensemble.ids) ** 2)  # the second for the GPs' variances
    count = min(int(np.clip(_MAP_VALUES // work_of_a_draw, *_DRAWS)), len(levels))
    from_prior = new_points(len(prior.space.names), _DRAWS[1])[:count]
    at_event = replace(prior, space=prior.space.at_event(observed.known))
    unit = at_event.unit(np.vstack([from_prior, some_draws(levels, count)]))
    if observed.on_cells:
        return _of_map(fitted.map(observed.of), observed, unit)
    if observed.of_outputs:
        rng = np.random.default_rng(0)
        values = np.column_stack([draw_output(fitted.outputs[name], unit, rng) for name in observed.quantities])
    else:
        values = fitted.map(observed.of).summed_over_draws(observed.operator, unit, np.arange(size))
    coords = {"source": _SOURCES, "quantity": list(observed.quantities)}
    return xr.Dataset({"value": (("source", "draw", "quantity"), values.reshape(2, count, -1))}, coords)


def _of_map(model: FittedModel, observed: Datum, unit: np.ndarray) -> xr.Dataset:
    cells = model.ensemble.cells
    areas, area_units = cell_areas(cells)
    seen = model.runs_observed() > 0
    areas = areas * observed.measured * seen
    values = np.nan_to_num(observed.values)

    model = model.in_short_blocks()
    decoders = model.decoder_blocks()
    forecasts = cluster.on_worker(model.scores.forecasts, unit)
    variables = {}
    if (bounded := observed.bounded & seen).any():
        lower, upper = (model.split(np.where(bounded, edge, np.nan)) for edge in observed.edges)
        counts = blockwise.sum_blocks(_within, decoders, lower, upper, forecasts=forecasts)
        shares = counts.reshape(2, -1) / bounded.sum()
        variables["bounds met"] = ("source", "draw"), shares, {"units": "1", "observed": 1.0}
    if not areas.any():
        return xr.Dataset(variables, {"source": _SOURCES})
    sums = blockwise.sum_blocks(_sums, decoders, model.split(values), model.split(areas), forecasts=forecasts)
    area, volume, squares, both = sums.reshape(4, 2, -1)

    observed_area = (values > 0) @ areas
    either = area + observed_area - both
    volume_factor, volume_units = total_units(cells, area_units)
    statistics = {
        "area": (area, {"units": area_units, "observed": observed_area}),
        "volume": (volume_factor * volume, {"units": volume_units, "observed": volume_factor * values @ areas}),
        "misfit": (np.sqrt(squares / areas.sum()), {"units": model.additive_units}),
        "overlap": (np.divide(both, either, out=np.ones_like(both), where=either > 0), {"units": "1"}),
    }
    totals = cells.response.totals
    shown = {
        "area": "area" in totals and observed.has_presence,
        "volume": "volume" in totals and observed.has_values,
        "misfit": observed.has_values,
        "overlap": observed.has_presence and ("area" in totals or not observed.has_values),
    }
    variables |= {name: (("source", "draw"), *statistics[name]) for name in statistics if shown[name]}
    return xr.Dataset(variables, {"source": _SOURCES})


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


def _within(decoder: Decoder, lower: np.ndarray, upper: np.ndarray, forecasts: list[Forecast]) -> np.ndarray:
    """How many (k,) of one block's places with bounds lie within them."""
    used = ~np.isnan(lower)
    maps = np.vstack([decoder.on(used).best(forecast) for forecast in forecasts])
    return ((maps > lower[used]) & (maps <= upper[used])).sum(axis=1)


def _sums(decoder: Decoder, observed: np.ndarray, areas: np.ndarray, forecasts: list[Forecast]) -> np.ndarray:
    """Area, volume, squared misfit and area in common (4, k), over one block."""
    used = areas > 0
    decoder = decoder.on(used)
    observed = observed[used]
    areas = areas[used]
    sums = []
    for forecast in forecasts:
        maps = decoder.best(forecast)
        squares = (decoder.transform.additive(maps) - decoder.transform.additive(observed)) ** 2
        sums.append(np.array([maps > 0, maps, squares, (maps > 0) & (observed > 0)]) @ areas)
    return np.hstack(sums)
