"""The points at which a projection asks the emulator: a posterior's draws, under its known inputs and others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from ..data.inputs import ParameterSpace
from ..errors import InputError
from ..forecasts.summaries import Summaries
from ..sampling.known import known_draws, recorded_known
from ..sampling.posterior import Draws, draws_of, known_of, prior_draws
from ..sampling.priors import Prior
from .results import Emulator, expect, made_from


@dataclass(frozen=True)
class Scenario:
    source: str  # what the draws are of
    made_from: dict[str, str]  # the keys of the emulator, and of the posterior or the history match
    posterior: xr.DataTree | None  # None unless the draws are those of a whole calibration
    like: xr.DataArray  # one parameter's draws
    known: dict[str, Any]  # as recorded
    less: dict[str, Any]
    past: np.ndarray  # (k, d) GP columns
    future: np.ndarray
    control: np.ndarray | None

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        posterior: Draws | str | None,
        known: Mapping[str, Any] | None,
        less: Mapping[str, Any] | None,
        seed: int,
    ) -> Self:
        """From the arguments of `project`."""
        space = expect(emulator, Emulator, "fit").model.ensemble.space
        if isinstance(posterior, str):
            posterior = emulator.study.posterior_named(posterior)
        own = known_of(posterior)
        known = own | recorded_known(space, known)
        less = known | recorded_known(space, less) if less else {}
        if posterior is None:
            middle = dict(zip(space.known, space.lower[len(space.calibrated) :], strict=True))
            middle = {name: space.decode(name, np.array(value)).item() for name, value in middle.items()}
            posterior = xr.DataTree(prior_draws(Prior.of(space.given(middle)), seed), name="prior")
        draws, source = draws_of(posterior)
        future, like = _points(space, draws, known, seed)
        past = _points(space, draws, {name: known[name] for name in known if name not in draws} | own, seed)[0]
        control = _points(space, draws, less, seed)[0] if less else None

        links = {"emulator": emulator.key}
        tree = None
        if isinstance(posterior, xr.DataTree) and posterior.name != "prior" and "key" in posterior.root.attrs:
            tree = posterior.root
            links["posterior"] = tree.attrs["key"]
        elif isinstance(posterior, xr.Dataset) and "key" in posterior.attrs:
            links["history_match"] = posterior.attrs["key"]
        return cls(source, links, tree, like, known, less, past, future, control)

    def summaries(self, emulator: Emulator) -> Summaries | None:
        """What the observations show of the runs. None for a prior, and for a posterior of format 1 or 2."""
        if self.posterior is None or "summaries" not in self.posterior.children:
            return None
        if not emulator.study.store.holds("emulators", made_from(self.posterior)["emulator"]):
            raise InputError(
                f"The posterior '{self.source}' comes from another study than the emulator '{emulator.name}', so it "
                "cannot tell this simulator's error. Calibrate again, or pass error=0 for the simulator's own output."
            )
        return Summaries.from_dataset(self.posterior["summaries"].to_dataset(), emulator.model.ensemble.ids)

    @property
    def subject(self) -> list[Any]:
        """What tells it from other scenarios of the same `made_from`."""
        return [self.known, self.less, self.source if len(self.made_from) == 1 else None]


def _points(
    space: ParameterSpace, draws: xr.Dataset, known: Mapping[str, Any], seed: int
) -> tuple[np.ndarray, xr.DataArray]:
    """GP columns (k, d), and one parameter's draws. A known input that was calibrated too may keep its own draws."""
    drawn = [name for name in space.names if name not in known]
    for name in drawn:
        if name not in draws and name in space.known:
            space.known_value(name, known)  # says what it needs
        if name not in draws:
            raise InputError(f"The posterior has no draws of '{name}'. Pass one that this study's emulator made.")
    broadcast = dict(zip(drawn, xr.broadcast(*(draws[name] for name in drawn)), strict=True))
    like = broadcast[drawn[0]]
    columns = []
    for name in space.names:
        if name in known:
            columns.append(known_draws(space, name, known[name], like.size, seed))
        else:
            columns.append(space.encode(name, broadcast[name].values.ravel(), "The posterior"))
    return space.to_unit(np.column_stack(columns)), like
