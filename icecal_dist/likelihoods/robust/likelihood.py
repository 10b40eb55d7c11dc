"""The robust likelihood: the emulator's error from held-out runs, plus a discrepancy sized by the misfit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from ...emulators.robust.scores import amount_sums, amounts_of
from ...emulators.scalar import MIN_RUNS
from ...errors import InputError
from ...gp.folds import design_folds
from ...sampling.priors import Prior
from ...sampling.sampler import PlainTarget
from ...settings import PaperConstants
from ..base import Likelihood
from ..subsample import Subsample
from . import constants
from .density import DryDensity, FlatDensity, Residuals, StudentDensity, emulator_covariance
from .discrepancy import Discrepancy, estimate_discrepancy, hidden_variances
from .error_model import ErrorModel, cross_validate
from .parts import Part, cell_weights, parts_of


class Sizes(NamedTuple):
    """Under the names of a posterior's attributes. Errors are root mean squares on the additive scale."""

    model_error: float = 0.0
    model_error_estimate: float = 0.0
    margin_trusted: int = 0
    width: float = 1.0  # the variance inflation s

    @classmethod
    def of(cls, found: Sequence[Discrepancy], inflation: float) -> "Sizes":
        first = found[0]
        used, shown = np.sqrt(first.part.in_data_units * np.array([first.size, first.shown])).tolist()
        trusted = any(one.part.kind == "presence" and not one.shown for one in found)
        return cls(used, shown, int(trusted), inflation)


@dataclass(frozen=True)
class RobustTarget(PlainTarget):
    density: StudentDensity | DryDensity | FlatDensity
    prior: Prior
    sizes: Sizes = field(default_factory=Sizes)
    covariances: tuple[np.ndarray, np.ndarray] | None = None  # of emulator and observation, and of the discrepancy

    @property
    def parameters(self) -> int:
        return len(self.prior.space.names)

    def features(self, levels: np.ndarray) -> np.ndarray:
        return self.density(self.prior.unit(levels))[:, None]


class RobustLikelihood(Likelihood[RobustTarget]):
    name = "robust"
    version = 2
    unused_settings = ("constants",)

    def __post_init__(self) -> None:
        if self.constants != PaperConstants():
            raise InputError('`constants` belong to the paper\'s method. Leave them out, or fit with method="paper".')

    def preparation_inputs(self, subsamples: Sequence[Subsample]) -> list[Any]:
        pairs = zip(self.data, subsamples, strict=True)
        return [
            item
            for datum, subsample in pairs
            for item in (datum.data, subsample.cells, cell_weights(self.model, datum, subsample))
        ]

    def prepare(self, subsamples: Sequence[Subsample]) -> xr.Dataset:
        """Empty if the runs hardly differ in what is observed."""
        parts = self._parts(subsamples)
        amounts = self._amounts(subsamples[0])[:-1]
        unit = self.model.ensemble.unit
        folds = design_folds(unit, self.model.settings.seed)
        wet = amounts > 0
        if wet.sum() < MIN_RUNS or not wet[np.concatenate(folds)].any():
            return xr.Dataset()
        if not any(np.ptp(part.runs[wet], axis=0).any() for part in parts):
            return xr.Dataset()
        return cross_validate(parts, unit, amounts, folds).to_dataset()

    def target(self, subsamples: Sequence[Subsample], prepared: xr.Dataset, prior: Prior) -> RobustTarget:
        if not prepared.data_vars:
            return RobustTarget(FlatDensity(), prior)
        errors = ErrorModel.from_dataset(prepared)
        amount = float(self._amounts(subsamples[0])[-1])
        if amount == 0:
            return RobustTarget(DryDensity.of(errors), prior)

        parts = self._parts(subsamples)
        nearness = errors.nearness(amount)
        discrepancy = estimate_discrepancy(parts, errors, nearness)
        # However the discrepancies of several data are correlated, this bounds their covariance.
        hidden = len(self.data) * np.diag(hidden_variances(discrepancy, errors))
        pairs = list(zip(parts, errors.bases, strict=True))
        noise = linalg.block_diag(0, *(basis.T * part.noise @ basis for part, basis in pairs))
        known = emulator_covariance(errors.residuals, nearness) + noise
        known += np.finfo(float).eps * np.diag(np.append(1, errors.emulator.gps.scores.var(axis=0)))
        known = linalg.block_diag(known, known[0, 0])

        scores = np.concatenate([part.observed @ basis for part, basis in pairs])
        density = StudentDensity.of(Residuals(errors.emulator, amount, scores), known + hidden, len(prior.space.names))
        return RobustTarget(density, prior, Sizes.of(discrepancy, density.inflation), (known, hidden))

    def attributes(self, target: RobustTarget) -> dict[str, Any]:
        return target.sizes._asdict() | {"model_error_units": self.model.additive_units}

    def shown_model_error(self, target: RobustTarget) -> float:
        return target.sizes.model_error_estimate

    def warnings(self, target: RobustTarget) -> dict[str, str]:
        used, shown = target.sizes.model_error, target.sizes.model_error_estimate
        if shown <= constants.UNDERSTATED * used:
            return {}
        return {
            "model_error": f"`model_error` is {used:.3g}, but the best fit's misfit shows an error of {shown:.3g}. "
            "The intervals may be far too narrow: raise it, or leave it out."
        }

    def with_discrepancy_times(self, factor: float, target: RobustTarget) -> RobustTarget | None:
        if target.covariances is None or not isinstance(target.density, StudentDensity):
            return None
        known, hidden = target.covariances
        density = StudentDensity.of(target.density.residuals, known + factor**2 * hidden, target.parameters)
        return replace(target, density=density)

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

    def _parts(self, subsamples: Sequence[Subsample]) -> list[Part]:
        return [part for pair in zip(self.data, subsamples, strict=True) for part in parts_of(self.model, *pair)]

    def _amounts(self, subsample: Subsample) -> np.ndarray:
        """The amount (n + 1,) of each run, then of the first datum. Area shows best how near a run is to collapse."""
        datum = self.data[0]
        maps = np.vstack([subsample.runs, datum.values[subsample.cells]])
        amounts = amounts_of(amount_sums(maps, subsample.weights, self.model.transform))
        area_varies = len(np.unique(amounts["area"][:-1])) >= constants.AREA_LEVELS
        by_area = datum.has_presence and (area_varies or not datum.has_values)
        return amounts["area" if by_area else "volume"]
