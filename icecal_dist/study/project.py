"""`project`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..sampling.posterior import Draws, draws_of, known_of, prior_draws, unit_draws
from ..sampling.priors import Prior
from ..settings import ProjectionSettings, checked
from .cache import cached_result
from .quantities import Quantity
from .recipe import Recipe
from .results import Emulator, expect

_DEFAULTS = ProjectionSettings()


def project(
    emulator: Emulator,
    posterior: Draws | str | None,
    output: str,
    *,
    seed: int = _DEFAULTS.seed,
    error: float = _DEFAULTS.error,
    known: Mapping[str, Any] | None = None,
    less: Mapping[str, Any] | None = None,
    of: str | None = None,
) -> xr.DataArray:
    """Draws of an output, a series, or a map's area or volume, emulator error included, kept in the study.

    Parameters
    ----------
    posterior
        A posterior, its name, its group `posterior["prior"]`, or the space that `history_match` left.
        None stands for the default prior.
    output
        Outputs that share a stem, such as `rise_2050` and `rise_2100`, are a time series: ask for "rise".
        "area" and "volume" are those of a map, unless an output has that name and `of` is left out.
    error
        The standard deviation of what the simulator may get wrong about this output, in its units.
        It is added as a Gaussian, the same at every time of a series.
    known
        The values of the known inputs, such as a scenario. By default those of the calibration.
    less
        Other values of some of them, such as a control. Each draw is then the difference at its own parameters.
    of
        The variable whose area or volume is meant. By default the first.

    Returns
    -------
    xarray.DataArray
        (chain, draw), or for a series (chain, draw, time), in which each draw is one path.

    Examples
    --------
    >>> ic.project(emulator, posterior, "volume").dims
    ('chain', 'draw')
    """
    request = _Request.of(emulator, posterior, output, seed=seed, error=error, known=known, less=less, of=of)
    label = f"{request.quantity.name}-{request.source}"
    store = emulator.study.store
    name = cached_result(store, request.recipe, label, lambda: {"draws": request.draws(keep=True).to_dataset()})
    return emulator.study.projections[name].assign_attrs(under=request.source)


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
    settings: ProjectionSettings
    source: str  # what the draws are of
    made_from: dict[str, str]  # the key of the posterior or the history match that they are of, if any
    like: xr.DataArray  # one parameter's draws
    unit: np.ndarray  # (k, d)
    less: np.ndarray | None  # (k, d)
    scenarios: dict[str, Any]

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        posterior: Draws | str | None,
        output: str,
        known: Mapping[str, Any] | None = None,
        less: Mapping[str, Any] | None = None,
        of: str | None = None,
        **settings: Any,
    ) -> "_Request":
        whole = expect(emulator, Emulator, "fit").model.ensemble.space
        quantity = Quantity.named(emulator, output, of)
        chosen = checked(ProjectionSettings, settings, "project")
        if not isinstance(known, Mapping | None) or not isinstance(less, Mapping | None):
            raise InputError("`known` and `less` must map names to values, as in {'scenario': 'control'}.")
        if isinstance(posterior, str):
            posterior = emulator.study.posterior_named(posterior)
        space = whole.given(known_of(posterior) | dict(known or {}))
        if posterior is None:
            posterior = xr.DataTree(prior_draws(Prior.of(space), chosen.seed), name="prior")
        unit, columns = unit_draws(posterior, whole, space.held)
        scenarios = {"known": space.held} if space.held else {}
        control = None
        if less:
            scenarios["less"] = whole.given({**space.held, **less}).held
            control = unit_draws(posterior, whole, scenarios["less"])[0]
        return cls(
            quantity, chosen, draws_of(posterior)[1], _source_key(posterior), columns[0], unit, control, scenarios
        )

    @property
    def recipe(self) -> Recipe:
        subject = json.dumps([self.quantity.name, self.scenarios, list(self.made_from) or self.source], sort_keys=True)
        inputs = {"draws": self.unit, "shape": self.like.shape, "settings": self.settings.model_dump()}
        return Recipe("projections", {"emulator": self.quantity.emulator.key, **self.made_from}, inputs, subject)

    def draws(self, keep: bool) -> xr.DataArray:
        quantity = self.quantity
        seed = self.settings.seed
        paths = quantity.series_emulator(keep).draw(self.unit, seed, self.less)
        paths += self.settings.error * np.random.default_rng([seed, 1]).standard_normal((len(paths), 1))
        draws = xr.DataArray(paths.reshape(*self.like.shape, -1), self.like.coords, (*self.like.dims, "time"))
        draws = draws.squeeze("time") if quantity.time is None else draws.assign_coords(time=quantity.time)
        about = {"under": self.source, **self.settings.model_dump()}
        about |= {name: json.dumps(values) for name, values in self.scenarios.items()}
        if quantity.ensemble is not None:
            about |= {"units": quantity.units, "of": quantity.ensemble.variable}
        return draws.rename(quantity.name).assign_attrs(about)


def _source_key(draws: Draws) -> dict[str, str]:
    if isinstance(draws, xr.DataTree):
        key = draws.root.attrs.get("key")
        return {"posterior": key} if key and draws.name != "prior" else {}
    return {"history_match": draws.attrs["key"]} if "key" in draws.attrs else {}
