"""The paper's likelihood, put together for one observed map."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ...data.datum import Datum
from ...data.transforms import PAPER_THICKNESS
from ...emulators.paper import PaperScores
from ...errors import InputError, listing, note
from ...sampling.priors import Prior
from ..base import Likelihood
from ..subsample import Subsample
from .densities import ThicknessLikelihood
from .discrepancy import PAPER_RANGE_SHARE, binary_likelihood, thickness_likelihood
from .target import Hyperpriors, PaperTarget


class PaperLikelihood(Likelihood):
    name = "paper"
    version = 2
    unused_settings = ("model_error",)

    def __post_init__(self) -> None:
        if len(self.data) > 1 or not self.data[0].on_cells:
            raise InputError(
                f"The paper's method takes one map, and was given {listing(datum.label for datum in self.data)}. "
                'For other or further observations, fit with method="robust".'
            )
        if self.data[0].bounded.any():
            raise InputError(
                f"{self.data[0].where} has places with only bounds, or with a level below the terrain, which the "
                'paper\'s method cannot use. Fit with method="robust".'
            )
        if not isinstance(self.model.scores, PaperScores):
            raise InputError("The paper's likelihood needs the paper's emulator. Fit with method=\"paper\".")
        if any(datum.model_error is not None for datum in self.data):
            raise InputError('`model_error` belongs to the robust method. Leave it out, or fit with method="robust".')

    def target(self, subsamples: Sequence[Subsample], prepared: xr.Dataset, prior: Prior) -> PaperTarget:
        (datum,) = self.data
        assert isinstance(self.model.scores, PaperScores)
        if datum.error is not None:
            note("The paper's method estimates one error for all cells, so the observation's own is not used.")
        binary = None if datum.data == "positive" else binary_likelihood(self.model, datum.values)
        thickness = self._thickness(datum)
        if binary is None and thickness is None:
            raise InputError(f'{datum.where} has no positive value where any run has one. Use data="full".')
        return PaperTarget(self.model.scores, prior, binary, thickness, self._hyperpriors())

    def attributes(self, target: PaperTarget) -> dict[str, Any]:
        """The constants as they were used, with those that scale with the data filled in."""
        used = {f"{name}_prior": prior for name, prior in target.hyperpriors._asdict().items()}
        return {"constants": json.dumps(self.constants.model_dump() | used | {"range_km": self._range_km})}

    @classmethod
    def describe(cls, attrs: Mapping[Any, Any]) -> str:
        return "The likelihood was that of Chang et al. (2019)."

    @property
    def _range_km(self) -> float:
        return self.constants.range_km or float(PAPER_RANGE_SHARE * self.model.ensemble.cells.extent)

    def _thickness(self, datum: Datum) -> ThicknessLikelihood | None:
        if datum.data == "binary":
            return None
        constants = self.constants
        components = constants.discrepancy_components
        thickness = thickness_likelihood(self.model, datum.values, constants.knots, components, self._range_km)
        return thickness if thickness.cells else None

    def _hyperpriors(self) -> Hyperpriors:
        """Those of section 4.3, with its metres put on the scale of the data."""
        typical = 1.0 if self.model.transform.is_relative else self.model.ensemble.typical
        square_metre = (typical / PAPER_THICKNESS) ** 2
        return Hyperpriors(
            error=self.constants.error_prior or (10.0, 11000 * square_metre),
            discrepancy=self.constants.discrepancy_prior or (2.0, 3 * square_metre),
            presence=self.constants.presence_prior,
            sill=self.constants.sill_prior,
        )
