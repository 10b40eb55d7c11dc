"""`project`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from ..emulators.series import SeriesEmulator
from ..emulators.study_model import StudyModel
from ..errors import InputError
from ..forecasts.numbers import Simulated, real_draws
from ..forecasts.summaries import Summaries
from ..io.maps.times import find_times
from ..parallel import cluster
from ..sampling.posterior import Draws
from ..settings import ProjectionSettings, checked
from .cache import cached_result
from .quantities import Quantity
from .question import derived_name
from .recipe import Recipe
from .results import Emulator, expect
from .scenario import Scenario


def project(
    emulator: Emulator,
    posterior: Draws | str | None,
    output: str,
    *,
    seed: int = 0,
    error: float | None = None,
    known: Mapping[str, Any] | None = None,
    less: Mapping[str, Any] | None = None,
    of: str | None = None,
    thresholds: Sequence[float] = (),
    factor: float = 1.0,
    since: Any = None,
    name: str | None = None,
    units: str | None = None,
) -> xr.DataArray:
    """A forecast of the real world's output, series, area or volume, kept in the study. See docs/forecasts.md.

    Parameters
    ----------
    posterior
        A posterior or its name. Its group `posterior["prior"]`, the space that `history_match` left, and None for
        the default prior, show nothing of the simulator's error, so they give the simulator's own output.
    output
        Outputs that share a stem, such as `rise_2050` and `rise_2100`, are a time series: ask for "rise".
        "area" and "volume" are those of a map, unless an output has that name and `of` is left out.
    error
        The standard deviation of the simulator's error about this output, beyond what the observations show, in
        the result's units. By default it is scaled from the error that shows. 0 gives the simulator's own output.
    known
        The known inputs, such as a scenario: each a value, a scipy.stats distribution, or draws. By default those
        of the calibration.
    less
        Other values of some of them, such as a control. Each draw is then the difference at its own parameters.
    of
        The variable whose area or volume is meant. By default the first.
    thresholds
        Values whose chance of being exceeded the summary gives.
    factor, since, name, units
        For a derived output, such as sea level from volume: a factor, the time of a series from which the change
        is taken, and the name and units of the result.

    Returns
    -------
    xarray.DataArray
        (chain, draw), or for a series (chain, draw, time), in which each draw is one path.

    Examples
    --------
    >>> ic.project(emulator, posterior, "volume").dims
    ('chain', 'draw')
    """
    options = {"seed": seed, "error": error, "thresholds": thresholds, "factor": factor, "since": since}
    request = _Request.of(emulator, posterior, output, known, less, of, name=name, units=units, **options)
    label = f"{request.name}-{request.scenario.source}"
    store = emulator.study.store
    kept = cached_result(store, request.recipe, label, lambda: {"draws": request.draws(keep=True).to_dataset()})
    return emulator.study.projections[kept].assign_attrs(under=request.scenario.source)


def projected(emulator: Emulator, posterior: Draws | str | None, output: str, **options: Any) -> xr.DataArray:
    """As `project`, but nothing is written, so that the study may be read-only or busy."""
    request = _Request.of(emulator, posterior, output, **options)
    key = request.recipe.key
    if emulator.study.store.holds("projections", key):
        return emulator.study.projection_at(key)
    return request.draws(keep=False)


@dataclass(frozen=True)
class _Request:
    quantity: Quantity
    scenario: Scenario
    settings: ProjectionSettings
    start: int | None  # the step of the time `since`

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        posterior: Draws | str | None,
        output: str,
        known: Mapping[str, Any] | None = None,
        less: Mapping[str, Any] | None = None,
        of: str | None = None,
        **given: Any,
    ) -> Self:
        quantity = Quantity.named(expect(emulator, Emulator, "fit"), output, of)
        settings = checked(ProjectionSettings, given, "project")
        if settings.name in (*emulator.model.ensemble.space.names, *emulator.model.outputs):
            raise InputError(
                f"project: the study already has a parameter or output '{settings.name}'. Give the forecast another "
                "`name`."
            )
        start = None
        if settings.since is not None:
            if quantity.time is None:
                raise InputError(
                    f"'{quantity.name}' is one number, so it has no change `since` a time. Leave that out."
                )
            axis = xr.DataArray(quantity.time, name="time")
            start = find_times(axis, settings.since, f"The series '{quantity.name}'")[0]
        return cls(quantity, Scenario.of(emulator, posterior, known, less, settings.seed), settings, start)

    @property
    def name(self) -> str:
        return derived_name(self.quantity.name, self.settings.model_dump())

    @property
    def recipe(self) -> Recipe:
        scenario = self.scenario
        inputs: dict[str, Any] = {"quantity": self.quantity.name, "settings": self.settings.model_dump()}
        inputs["shape"] = scenario.like.shape
        inputs |= {"past": scenario.past, "future": scenario.future, "control": scenario.control}
        return Recipe(
            "projections", scenario.made_from, inputs, json.dumps([self.name, scenario.subject], sort_keys=True)
        )

    def draws(self, keep: bool) -> xr.DataArray:
        quantity = self.quantity
        settings = self.settings
        like = self.scenario.like
        paths = self._paths(keep)
        if self.start is not None:
            paths = paths - paths[:, [self.start]]
        paths = settings.factor * paths
        paths += (settings.error or 0) * np.random.default_rng([settings.seed, 1]).standard_normal((len(paths), 1))
        draws = xr.DataArray(paths.reshape(*like.shape, -1), like.coords, (*like.dims, "time"))
        draws = draws.squeeze("time") if quantity.time is None else draws.assign_coords(time=quantity.time)
        return draws.rename(self.name).assign_attrs(self._attributes())

    def _paths(self, keep: bool) -> np.ndarray:
        """(k, T) in the output's own units."""
        emulator = self.quantity.emulator
        series = self.quantity.series_emulator(keep)
        summaries = None if self.settings.error == 0 else self.scenario.summaries(emulator)
        points = replace(self.scenario, posterior=None)
        return cluster.on_worker(_drawn_paths, emulator.model, series, summaries, points, self.settings)

    def _attributes(self) -> dict[str, Any]:
        quantity = self.quantity
        settings = self.settings
        scenario = self.scenario
        about = {"under": scenario.source, **settings.model_dump(include={"seed", "error"}, exclude_none=True)}
        derived = settings.model_dump(exclude={"seed", "error"}, exclude_defaults=True)
        if derived:
            about["derived"] = json.dumps(derived | {"output": quantity.name})
        for name, values in (("known", scenario.known), ("less", scenario.less)):
            if values:
                about[name] = json.dumps(values)
        if quantity.ensemble is not None:
            about["of"] = quantity.ensemble.variable
        if settings.units or settings.factor != 1:
            about["units"] = settings.units or ""
        elif quantity.ensemble is not None:
            about["units"] = quantity.units
        return about


def _drawn_paths(
    fitted: StudyModel,
    series: SeriesEmulator,
    summaries: Summaries | None,
    scenario: Scenario,
    settings: ProjectionSettings,
) -> np.ndarray:
    """(k, T) of the real world, or with no `summaries` of the simulator."""
    paths = series.draw(scenario.future, settings.seed, scenario.control)
    if summaries is None:
        return paths
    ensemble = fitted.ensemble
    is_difference = scenario.control is not None
    is_log = series.is_log and not is_difference
    scaled = np.log if is_log else np.asarray
    simulated = Simulated(
        ensemble.unit,
        scaled(series.runs),
        scaled(paths),
        lambda points: scaled(series.median(points)),
        scenario.past,
        scenario.future,
        ensemble.space.known_width,
        scenario.control,
    )
    real = real_draws(summaries, simulated, np.random.default_rng([settings.seed, 2]), settings.error is None)
    if is_log:
        return np.exp(real)
    return real if is_difference else real.clip(series.floor)
