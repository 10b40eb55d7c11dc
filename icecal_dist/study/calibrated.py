"""A posterior together with the emulator and the observation that it came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ..analysis.weights import best_draw, run_misfits
from ..data.series import time_series
from ..emulators.model import FittedModel
from ..errors import InputError, choices
from ..settings import Data
from .projecting import project, unit_draws
from .results import Emulator, Study, expect


@dataclass(frozen=True)
class Calibrated:
    emulator: Emulator
    tree: xr.DataTree
    given_errors: Mapping[str, float] | None = None  # of the projections, by output

    @classmethod
    def of(cls, study: Study, posterior: "PosteriorLike") -> "Calibrated":
        """From a posterior of the study, or its name."""
        expect(study, Study, "ingest")
        if isinstance(posterior, Calibrated):
            return posterior
        if isinstance(posterior, str):
            if posterior not in study.posteriors:
                raise InputError(f"{study.path} has no posterior '{posterior}'. {choices(posterior, study.posteriors)}")
            posterior = study.posteriors[posterior]
        tree = expect(posterior, xr.DataTree, "calibrate").root
        if (name := tree.attrs.get("emulator")) not in study.emulators:
            raise InputError(f"The posterior's emulator, '{name}', is not in {study.path}. Pass that study's own.")
        return cls(study.emulators[str(name)], tree)

    @property
    def model(self) -> FittedModel:
        return self.emulator._model

    @property
    def name(self) -> str:
        return self.tree.attrs["name"]

    @property
    def data(self) -> Data:
        return self.tree.attrs["data"]

    @cached_property
    def unit(self) -> np.ndarray:
        """The draws (k, d) in the unit cube."""
        return unit_draws(self.tree, self.model.ensemble.space)[0]

    @cached_property
    def projection_errors(self) -> Mapping[str, float]:
        """By output. Unless they are given, those with which this posterior was last projected."""
        if self.given_errors is not None:
            return self.given_errors
        own = [draws for draws in self.emulator.study.projections.values() if draws.attrs["under"] == self.name]
        return {
            name: draws.attrs.get("error", 0.0)
            for draws in own
            for name in (str(draws.name), *time_series(str(draws.name), self.model.outputs))
        }

    def projection(self, output: str, group: str = "posterior") -> xr.DataArray:
        """Draws of an output or a series under the posterior, or under its "prior"."""
        names = [output, *time_series(output, self.model.outputs)]
        error = next((self.projection_errors[name] for name in names if name in self.projection_errors), 0.0)
        return project(self.emulator, self.tree.children[group], output, seed=self.tree.attrs["seed"], error=error)

    @cached_property
    def best(self) -> np.ndarray:
        """A draw (d,) whose emulated map fits the observation well."""
        return best_draw(self.model, self.unit, self.observed, self.data)

    @property
    def observed(self) -> np.ndarray:
        """(p,): positive, 0 where absent, NaN where not observed."""
        return np.ravel(self.tree["observed_data"].to_dataset()["observed"].values)

    @cached_property
    def misfits(self) -> np.ndarray:
        """(n,), of the runs that the emulator was fitted to."""
        return run_misfits(self.model, self.observed, self.data)


PosteriorLike = xr.DataTree | str | Calibrated
