"""`project_map`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..emulators.model import FittedModel
from ..errors import InputError
from ..forecasts import constants
from ..forecasts.maps import PastMap, forecast_map, persistence_of, runs_spread
from ..io.observations.places import read_places
from ..io.tables.table import TableSource
from ..sampling.posterior import Draws, some_draws
from ..settings import MapProjectionSettings, checked
from ..storage.store import Record
from .cache import cached_result
from .observations import kept_observations
from .question import assignments
from .recipe import Recipe
from .results import Emulator, expect
from .scenario import Scenario

_DEFAULTS = MapProjectionSettings()


def project_map(
    emulator: Emulator,
    posterior: Draws | str | None,
    *,
    of: str | None = None,
    known: Mapping[str, Any] | None = None,
    less: Mapping[str, Any] | None = None,
    thresholds: Sequence[float] = (),
    quantiles: Sequence[float] = tuple(_DEFAULTS.quantiles),
    at: TableSource | None = None,
    error: float | None = None,
    persistence: float | None = None,
    seed: int = _DEFAULTS.seed,
) -> xr.Dataset:
    """A forecast of the real world's map, such as a hazard map, kept in the study. See docs/forecasts.md.

    Parameters
    ----------
    posterior, known, less
        As for `project`.
    of
        The variable. By default the first.
    thresholds, quantiles
        The values whose chance of being exceeded is wanted, in the map's units, and the levels of the quantiles.
    at
        A table of places, with `x` and `y` or `lon` and `lat`, and perhaps a `name`. The result is then for those.
    error
        The root mean square of the simulator's error, as for `model_error` in `calibrate`. By default that which
        the observations show. 0 gives the simulator's own map.
    persistence
        The correlation between the simulator's error in the observed event and in the forecast one, from 0 to 1.
        By default 0.9, and 1 under the known inputs of the observed event itself.

    Returns
    -------
    xarray.Dataset
        `mean` and `sd` on the map's dimensions, `quantiles` (quantile, ...), and `exceedance` (threshold, ...), the
        chance of a larger value. With `at`, the dimension `place` stands for those of space.

    Examples
    --------
    >>> ic.project_map(emulator, posterior, thresholds=[500])["exceedance"].dims
    ('threshold', 'y', 'x')
    """
    model = expect(emulator, Emulator, "fit").model.map(of)
    given = {"thresholds": thresholds, "quantiles": quantiles, "error": error, "persistence": persistence, "seed": seed}
    settings = checked(MapProjectionSettings, given, "project_map")
    scenario = Scenario.of(emulator, posterior, known, less, settings.seed)
    if scenario.less and scenario.less == scenario.known:
        raise InputError(
            "project_map: `less` is the scenario itself, so the difference would be 0 everywhere. Give a different "
            "scenario to subtract, or leave `less` out."
        )
    places = None if at is None else read_places(at, model.ensemble.cells)
    rows = some_draws(np.arange(len(scenario.future)), constants.MAP_DRAWS)
    future = scenario.future[rows]
    control = None if scenario.control is None else scenario.control[rows]

    def compute() -> Record:
        past = _past_map(emulator, model, scenario, rows, settings.error)
        if past is None and settings.persistence is not None:
            raise InputError(
                "project_map: this forecast is the simulator's own map, with no model error to carry forward. Leave "
                "`persistence` out."
            )
        is_past = past is not None and settings.persistence is None and np.array_equal(past.points, future)
        persistence = 1.0 if is_past else persistence_of(settings)
        cells = None if places is None else places.values.ravel()
        maps = _labelled(forecast_map(model, future, control, past, settings, cells), model, settings, places)
        about = {"of": variable, "under": scenario.source, "scenario": scenario_text(scenario), "draws": len(rows)}
        about |= {"known": json.dumps(scenario.known), "less": json.dumps(scenario.less)}
        about |= {"world": "simulator" if past is None else "real", "persistence": persistence}
        about |= settings.model_dump(include={"seed", "error"}, exclude_none=True)
        return {"maps": maps.assign_attrs(about)}

    variable = model.ensemble.variable
    where = None if places is None else [places.values.tolist(), places["place"].values.tolist()]
    inputs = {"settings": settings.model_dump(), "past": scenario.past[rows], "future": future, "control": control}
    subject = json.dumps([variable, scenario.subject, where], sort_keys=True)
    recipe = Recipe("map_projections", scenario.made_from, inputs, subject)
    name = cached_result(emulator.study.store, recipe, f"{variable}-{scenario.source}", compute)
    return emulator.study.map_projections[name].assign_attrs(under=scenario.source)


def scenario_text(scenario: Scenario) -> str:
    """Such as "inflow = 300, less that at inflow = 130". Empty in a study with no known inputs."""
    text = assignments(scenario.known)
    changed = {name: value for name, value in scenario.less.items() if value != scenario.known.get(name)}
    return f"{text}, less that at {assignments(changed)}" if scenario.less else text


def _past_map(
    emulator: Emulator, model: FittedModel, scenario: Scenario, rows: np.ndarray, error: float | None
) -> PastMap | None:
    """What the observations of this map show, of the event that is most like the forecast's."""
    summaries = None if error == 0 else scenario.summaries(emulator)
    if summaries is None and not error:
        return None
    space = model.ensemble.space
    cells = model.ensemble.cells
    evidence = [] if scenario.posterior is None else kept_observations(scenario.posterior, emulator.model)
    own = [one for one in evidence if one.on_cells and one.of == model.ensemble.variable]

    def points_of(known: Mapping[str, Any]) -> np.ndarray:
        event = space.known_columns(known)
        return np.where(np.isnan(event), scenario.past[rows], event)

    points = scenario.past[rows]
    if own:
        points = min((points_of(one.known) for one in own), key=lambda at: np.abs(at - scenario.future[rows]).sum())
    own = [one for one in own if np.array_equal(points_of(one.known), points)]
    observed = np.full(cells.size, np.nan)
    errors = np.full(cells.size, np.inf)
    for one in own:
        is_better = one.covered & (np.isnan(observed) | (one.errors < errors))
        observed[is_better] = one.values[is_better]
        errors[is_better] = one.errors[is_better]

    if error:
        return PastMap(points, observed, errors, error, False)
    assert summaries is not None
    if own:
        size = max(one.about.get("model_error", 0.0) for one in own)
    else:
        size = summaries.relative_error(np.nanvar(summaries.runs, axis=0)) * runs_spread(model)
    return PastMap(points, observed, errors, size, not any(one.about["model_error_given"] for one in own))


def _labelled(
    flat: da.Array, model: FittedModel, settings: MapProjectionSettings, places: xr.DataArray | None
) -> xr.Dataset:
    """From statistics (2 + q + t, cells)."""
    cells = model.ensemble.cells
    variable = model.ensemble.variable
    maps = cells.to_maps(flat, {"statistic": np.arange(len(flat))}) if places is None else None
    if places is not None:
        values = flat.reshape(len(flat), *places.shape)
        attrs = {"units": cells.attrs["units"]} if "units" in cells.attrs else {}
        maps = xr.DataArray(values, places.coords, ("statistic", *places.dims), attrs=attrs)
    assert maps is not None
    maps = maps.drop_vars("statistic", errors="ignore")
    split = 2 + len(settings.quantiles)
    quantiles = maps[2:split].rename(statistic="quantile").assign_coords(quantile=settings.quantiles)
    chances = maps[split:].rename(statistic="threshold")
    levels = xr.Variable("threshold", np.array(settings.thresholds, float), {"units": cells.attrs.get("units", "")})
    chances = chances.assign_coords(threshold=levels)
    found = {
        "mean": maps[0].assign_attrs(long_name=f"mean of {variable}"),
        "sd": maps[1].assign_attrs(long_name=f"standard deviation of {variable}"),
        "quantiles": quantiles.assign_attrs(long_name=f"quantile of {variable}"),
        "exceedance": chances.assign_attrs(long_name=f"chance that {variable} exceeds the threshold", units="1"),
    }
    return xr.Dataset(found)
