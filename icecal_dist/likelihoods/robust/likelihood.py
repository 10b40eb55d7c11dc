"""The robust likelihood: the emulator's error from held-out runs, plus a discrepancy sized by the misfit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from ...data.datum import Datum
from ...emulators.model import FittedModel
from ...emulators.scalar import MIN_RUNS
from ...errors import InputError, listing
from ...gp.folds import design_folds
from ...sampling.priors import Prior
from ...sampling.sampler import PlainTarget
from ...settings import PaperConstants
from ..base import Likelihood, ModelErrors
from ..subsample import Subsample
from . import constants
from .amounts import Amounts
from .density import DryDensity, FlatDensity, Residuals, StudentDensity, emulator_covariance
from .discrepancy import Discrepancy, estimate_discrepancy, hidden_variances
from .error_model import ErrorModel, cross_validate
from .intersection import intersected
from .numbers import NumbersDensity
from .parts import Part, cell_weights, parts_of


class Sizes(NamedTuple):
    """Under the names of a posterior's attributes. Errors are root mean squares on the additive scale."""

    model_error: float = 0.0
    model_error_estimate: float = 0.0
    margin_trusted: int = 0
    width: float = 1.0  # the variance inflation s

    @classmethod
    def of(cls, found: Sequence[Discrepancy], inflation: float) -> "Sizes":
        """From those of one datum's parts."""
        if not found:
            return cls()
        first = found[0]
        used, shown = np.sqrt(first.part.in_data_units * np.array([first.size, first.shown])).tolist()
        trusted = any(one.part.kind == "presence" and not one.shown for one in found)
        return cls(used, shown, int(trusted), inflation)


@dataclass(frozen=True)
class RobustTarget(PlainTarget):
    """Its densities are functions of the cube on which the default prior is flat."""

    prior: Prior
    of_numbers: NumbersDensity | FlatDensity
    of_maps: StudentDensity | DryDensity | FlatDensity = field(default_factory=FlatDensity)
    sizes: Sequence[Sizes] = ()  # for each datum of a map
    covariances: tuple[np.ndarray, np.ndarray] | None = None  # of emulator and observation, and of the discrepancy

    @property
    def parameters(self) -> int:
        return len(self.prior.space.names)

    def features(self, levels: np.ndarray) -> np.ndarray:
        cube = self.prior.cube(levels)
        return (self.of_maps(cube) + self.of_numbers(cube))[:, None]

    def tail_probability(self, cube: np.ndarray, cutoff: float) -> np.ndarray:
        """The chance (k,) of a fit as poor, if these (k, d) points were true."""
        tails = self.of_maps.tail_probability(cube)
        if isinstance(self.of_numbers, FlatDensity):
            return tails
        return np.minimum(tails, self.of_numbers.tail_probability(cube, cutoff))


class RobustLikelihood(Likelihood[RobustTarget]):
    """Data of maps come before numbers, and the first of them gives the amount."""

    name = "robust"
    version = 2
    unused_settings = ("constants",)
    weighs_several = True

    def __post_init__(self) -> None:
        if self.constants != PaperConstants():
            raise InputError('`constants` belong to the paper\'s method. Leave them out, or fit with method="paper".')

    def preparation_inputs(self, subsamples: Sequence[Subsample]) -> list[Any] | None:
        inputs: list[Any] = []
        for model, datum, subsample in self._of_maps(subsamples):
            what = [datum.data, datum.of] if datum.on_cells else subsample.runs
            inputs += [what, subsample.cells, cell_weights(model, datum, subsample)]
        return inputs or None

    def prepare(self, subsamples: Sequence[Subsample]) -> xr.Dataset:
        """Empty if the runs hardly differ in what is observed of their maps."""
        if not (of_maps := self._of_maps(subsamples)):
            return xr.Dataset()
        parts = [part for own in self._parts(subsamples) for part in own]
        amounts = Amounts.of(*of_maps[0]).runs
        unit = self.fitted.ensemble.unit
        folds = design_folds(unit, self.fitted.settings.seed)
        wet = amounts > 0
        if wet.sum() < MIN_RUNS or not wet[np.concatenate(folds)].any():
            return xr.Dataset()
        if not any(np.ptp(part.runs[wet], axis=0).any() for part in parts):
            return xr.Dataset()
        return cross_validate(parts, unit, amounts, folds).to_dataset()

    def target(self, subsamples: Sequence[Subsample], prepared: xr.Dataset, prior: Prior) -> RobustTarget:
        space = prior.space
        numbers = [datum for datum in self.data if datum.of_outputs]
        target = RobustTarget(prior, NumbersDensity.of(self.fitted, numbers, space) if numbers else FlatDensity())
        if not prepared.data_vars:
            return target
        errors = ErrorModel.from_dataset(prepared)
        amounts = Amounts.of(*self._of_maps(subsamples)[0])
        if amounts.observed == 0:
            return replace(target, of_maps=DryDensity.of(errors, space))

        parts = self._parts(subsamples)
        found = estimate_discrepancy(parts, errors, errors.nearness(amounts.observed), space)
        known = self._known_covariance(parts, errors, amounts)
        pairs = zip([part for own in parts for part in own], errors.bases, strict=True)
        scores = np.concatenate([part.observed @ basis for part, basis in pairs])
        residuals = Residuals(errors.emulator, space, amounts.observed, scores)

        each = hidden_variances(found, errors, len(space.names))
        hidden = np.diag(len(each) * each.sum(axis=0))
        density = StudentDensity.of(residuals, known + hidden, space.continuous)
        if len(each) > 1:
            hidden = np.diag(intersected(density, known, each, space.continuous))
            density = StudentDensity.of(residuals, known + hidden, space.continuous)
        sizes = [Sizes.of(own, density.inflation) for own in found]
        return replace(target, of_maps=density, sizes=sizes, covariances=(known, hidden))

    def attributes(self, target: RobustTarget) -> dict[str, Any]:
        if self.data[0].of_outputs:
            return {}
        sizes = target.sizes[0] if target.sizes else Sizes()
        return sizes._asdict() | {"model_error_units": self.model_errors(target)[0].units}

    def model_errors(self, target: RobustTarget) -> list[ModelErrors]:
        found = super().model_errors(target)
        for k, sizes in enumerate(target.sizes):
            found[k] = found[k]._replace(used=sizes.model_error, shown=sizes.model_error_estimate)
        return found

    def warnings(self, target: RobustTarget) -> dict[str, str]:
        sentences = []
        for datum, (used, shown, _) in zip(self.data, self.model_errors(target), strict=True):
            whose = f" of '{datum.label}'" if len(self.data) > 1 else ""
            if shown > constants.UNDERSTATED * used:
                sentences.append(
                    f"`model_error`{whose} is {used:.3g}, but the best fit's misfit shows an error of {shown:.3g}. "
                    "The intervals may be far too narrow: raise it, or leave it out."
                )
        messages = {"model_error": " ".join(sentences)} if sentences else {}
        unsized = [datum for datum in self.data if datum.model_error is None]
        if few := [datum.label for datum in unsized if datum.covered.sum() <= target.parameters]:
            messages["unmeasured"] = (
                f"{listing(few)}: so few values cannot show how wrong the simulator is, so it is taken to be right "
                "about them. Give each a `model_error`, or 0 if it is."
            )
        return messages

    def with_discrepancy_times(self, factor: float, target: RobustTarget) -> RobustTarget | None:
        changed = target
        if isinstance(target.of_numbers, NumbersDensity) and target.of_numbers.discrepancy.any():
            changed = replace(changed, of_numbers=target.of_numbers.with_discrepancy_times(factor))
        if target.covariances is not None and isinstance(target.of_maps, StudentDensity):
            known, hidden = target.covariances
            movable = target.prior.space.continuous
            changed = replace(
                changed, of_maps=StudentDensity.of(target.of_maps.residuals, known + factor**2 * hidden, movable)
            )
        return None if changed is target else changed

    @classmethod
    def describe(cls, attrs: Mapping[Any, Any]) -> str:
        if attrs.get("likelihood_version", 1) == 1:
            return (
                "In place of the paper's likelihood we used one learnt from left-out runs, with and without simulated "
                "model error, so the result is a generalised posterior."
            )
        return (
            "In place of the paper's likelihood we compared the leading principal components of the observation and "
            "the emulator under a Student's t density. Its covariance was the emulator's error on held-out runs plus "
            "a discrepancy in proportion to the best fit's misfit, so the result is a generalised posterior."
        )

    def _of_maps(self, subsamples: Sequence[Subsample]) -> list[tuple[FittedModel, Datum, Subsample]]:
        pairs = zip(self.data, subsamples, strict=True)
        return [(self.fitted.map(datum.of), datum, runs) for datum, runs in pairs if not datum.of_outputs]

    def _parts(self, subsamples: Sequence[Subsample]) -> list[list[Part]]:
        """Those of each datum of a map."""
        return [parts_of(*one) for one in self._of_maps(subsamples)]

    def _known_covariance(self, parts: list[list[Part]], errors: ErrorModel, amounts: Amounts) -> np.ndarray:
        """That of a residual (K + 2, K + 2), from the emulator's error and the observations' own."""
        of_data = [datum.repeats(self.data) for datum in self.data]
        each = [(count, part) for count, own in zip(of_data, parts, strict=False) for part in own]
        blocks = [count * basis.T * part.noise @ basis for (count, part), basis in zip(each, errors.bases, strict=True)]
        repeats = np.repeat([1, *(count for count, _ in each)], [1, *map(len, blocks)])
        known = emulator_covariance(errors.residuals, errors.nearness(amounts.observed), repeats)
        known += linalg.block_diag(0, *blocks)
        known += np.finfo(float).eps * np.diag(np.append(1, errors.emulator.gps.scores.var(axis=0)))
        amount_error = np.ptp(errors.emulator.amount.warp(np.array([amounts.observed, amounts.raised])))
        return linalg.block_diag(known, known[0, 0] + of_data[0] * amount_error**2)
