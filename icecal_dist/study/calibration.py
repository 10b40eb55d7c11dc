"""What a posterior, its check and its history match have in common: an emulator, observations and a prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..data.datum import Datum
from ..io.observations.gather import as_observations
from ..io.observations.model_error import ModelErrorLike
from ..likelihoods.base import Likelihood
from ..sampling.events import events_of
from ..sampling.priors import Prior
from ..settings import Data, PaperConstants, checked
from ..storage import keys
from .observations import Observations, read_data
from .results import Emulator, expect


@dataclass(frozen=True)
class Calibration:
    emulator: Emulator
    likelihood: Likelihood
    prior: Prior
    apart: Sequence[Datum]  # the likelihood's data, but with points, and maps that overlap, kept apart

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        observations: Observations,
        data: Data,
        known: Mapping[str, Any] | None,
        model_error: ModelErrorLike | None,
        priors: Mapping[str, Any] | None = None,
        constants: Mapping[str, Any] | None = None,
        likelihood: str | None = None,
    ) -> Self:
        """From the arguments of `calibrate`."""
        model = expect(emulator, Emulator, "fit").model
        owns = [one.known for one in as_observations(observations)]
        prior, events = events_of(model.ensemble.space, known, owns, priors)
        merged, apart = read_data(model, observations, data, model_error, events)
        own_constants = checked(PaperConstants, constants or {}, "constants")
        chosen = Likelihood.named(likelihood or model.settings.method)
        return cls(emulator, chosen(model, merged, own_constants), prior, apart)

    @property
    def data(self) -> Sequence[Datum]:
        return self.likelihood.data

    @property
    def made_from(self) -> dict[str, str]:
        """The keys by which its results find each other. No name or path has a part in them."""
        return {
            "emulator": self.emulator.key,
            "observations": keys.key("observations", 1, data=_keys(self.data), known=self.prior.space.held),
            "survey": keys.key("survey", 1, data=_keys([_without_values(datum) for datum in self.data])),
            "assumptions": keys.key(
                "assumptions",
                1,
                likelihood=self.likelihood.name,
                constants=self.likelihood.constants.model_dump(),
                priors=self.prior.describe(),
                quantiles=self.prior.outline(),
            ),
        }


def _without_values(datum: Datum) -> Datum:
    """Where it was observed, and how well."""
    return replace(datum, values=np.where(datum.measured, np.float32(1), np.float32(np.nan)))


def _keys(data: Sequence[Datum]) -> list[str]:
    return [datum.key for datum in data]
