"""The robust likelihood: the emulator's error from held-out runs, plus a discrepancy sized by the misfit."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...data.datum import Datum
from ...errors import InputError
from ...sampling.priors import Prior
from ...sampling.sampler import PlainTarget
from ...settings import PaperConstants
from ...storage import keys
from ..base import Likelihood, ModelErrors
from ..subsample import Subsample
from . import constants
from .bounds import BoundedPlaces
from .error_model import ErrorModel
from .joint import Factor, JointDensity
from .measured import MeasuredPlaces, Sizes
from .numbers import numbers_density

Places = MeasuredPlaces | BoundedPlaces


@dataclass(frozen=True)
class RobustTarget(PlainTarget):
    """Its densities are functions of the cube on which the default prior is flat."""

    prior: Prior
    factors: Sequence[Factor]
    density: JointDensity
    sizes: Sequence[Sizes]  # for each datum

    @property
    def parameters(self) -> int:
        return len(self.prior.space.names)

    def features(self, levels: np.ndarray) -> np.ndarray:
        return self.density(self.prior.cube(levels))[:, None]

    def tail_probability(self, cube: np.ndarray, cutoff: float) -> np.ndarray:
        """The chance (k,) of a fit as poor as the worst observation's, if these (k, d) points were true."""
        tails = [factor.density.tail_probability(cube, cutoff) for factor in self.factors]
        levels = self.prior.levels(cube)[:, self.parameters - len(self.prior.space.drawn) :]
        of_known = 2 * np.minimum(levels, 1 - levels)  # an uncertain known input is observed, too
        return np.min([np.ones(len(cube)), *tails, *of_known.T], axis=0)


class RobustLikelihood(Likelihood[RobustTarget]):
    name = "robust"
    version = 3
    unused_settings = ("constants",)
    weighs_several = True
    prepares_each = True
    decodes_maps = False

    def __post_init__(self) -> None:
        if self.constants != PaperConstants():
            raise InputError('`constants` belong to the paper\'s method. Leave them out, or fit with method="paper".')

    def preparation_inputs(self, subsamples: Sequence[Subsample]) -> list[Any] | None:
        return list(self._all_places(subsamples)) or None

    def prepare(self, subsamples: Sequence[Subsample]) -> xr.Dataset:
        """The error model of each datum's values and of its bounds, unless the runs hardly differ in them."""
        saved = []
        for name, places in self._all_places(subsamples).items():
            if (errors := places.prepare()) is not None:
                saved.append(errors.to_dataset(name))
        return xr.merge(saved, combine_attrs="drop_conflicts")

    def target(self, subsamples: Sequence[Subsample], prepared: xr.Dataset, prior: Prior) -> RobustTarget:
        factors = []
        sizes = [Sizes()] * len(self.data)
        events: dict[str, list[int]] = {}
        for position, (datum, subsample) in enumerate(zip(self.data, subsamples, strict=True)):
            space = prior.space.at_event(datum.known)
            if datum.of_outputs:
                events.setdefault(json.dumps(space.event, sort_keys=True), []).append(position)
            for name, places in self._places(datum, subsample).items():
                if name not in prepared.attrs:
                    continue
                errors = subsample.shared(name, partial(ErrorModel.from_dataset, prepared, name))
                if isinstance(places, MeasuredPlaces):
                    factor, sizes[position] = places.factor(errors, space)
                else:
                    of_bounds = places.density(errors, space)
                    factor = Factor(of_bounds, places.runs, space)
                    sizes[position] = _sizes_of(of_bounds.discrepancies)
                factors.append(factor)

        for positions in events.values():
            numbers = [self.data[position] for position in positions]
            space = prior.space.at_event(numbers[0].known)
            density = numbers_density(self.fitted, numbers, space)
            factors.append(Factor(density, np.hstack([subsamples[position].runs for position in positions]), space))
            ends = np.cumsum([len(datum.values) for datum in numbers])
            for position, own in zip(positions, np.split(density.discrepancies, ends[:-1]), strict=True):
                sizes[position] = _sizes_of(own)
        return RobustTarget(prior, factors, JointDensity.of(factors), sizes)

    def attributes(self, target: RobustTarget) -> dict[str, Any]:
        if self.data[0].of_outputs:
            return {}
        return target.sizes[0]._asdict() | {"model_error_units": self.model_errors(target)[0].units}

    def model_errors(self, target: RobustTarget) -> list[ModelErrors]:
        pairs = zip(super().model_errors(target), target.sizes, strict=True)
        return [errors._replace(used=sizes.model_error, shown=sizes.model_error_estimate) for errors, sizes in pairs]

    def warnings(self, target: RobustTarget) -> dict[str, str]:
        sentences = []
        for datum, (used, shown, _) in zip(self.data, self.model_errors(target), strict=True):
            whose = f" of '{datum.label}'" if len(self.data) > 1 else ""
            if shown > constants.UNDERSTATED * used:
                sentences.append(
                    f"The model error{whose} was given as {used:.3g}, but even the best fit shows an error of "
                    f"{shown:.3g}. The intervals may be far too narrow."
                )
        return {"model_error": " ".join(sentences)} if sentences else {}

    def with_discrepancy_times(self, factor: float, target: RobustTarget) -> RobustTarget | None:
        if not any(one.has_discrepancy for one in target.factors):
            return None
        factors = [one.with_discrepancy_times(factor) for one in target.factors]
        return replace(target, factors=factors, density=JointDensity.of(factors))

    @classmethod
    def describe(cls, attrs: Mapping[Any, Any]) -> str:
        if attrs.get("likelihood_version", 1) == 1:
            return "The likelihood was learnt from left-out runs, with and without simulated model error."
        return (
            "The likelihood allowed for the emulator's error, for any stated measurement error, and for the "
            "discrepancy (or model error), which is the difference between reality and the simulator at its best "
            "parameters (Kennedy and O'Hagan 2001)."
        )

    def _places(self, datum: Datum, subsample: Subsample) -> dict[str, Places]:
        """Those of a datum of a map that have bounds, then those that have values, by the key of their error model."""
        if datum.of_outputs:
            return {}
        model = self.fitted.map(datum.of)
        found = [BoundedPlaces.of(model, datum, subsample), MeasuredPlaces.of(model, datum, subsample)]
        return {keys.key("error model", 1, inputs=one.preparation_inputs): one for one in found if one is not None}

    def _all_places(self, subsamples: Sequence[Subsample]) -> dict[str, Places]:
        found: dict[str, Places] = {}
        for datum, subsample in zip(self.data, subsamples, strict=True):
            found |= self._places(datum, subsample)
        return found


def _sizes_of(discrepancies: np.ndarray) -> Sizes:
    return Sizes(float(np.sqrt(np.mean(discrepancies**2))))
