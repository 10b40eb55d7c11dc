"""The robust likelihood: the emulator's error from held-out runs, plus a discrepancy sized by the misfit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from ...emulators.robust.scores import amount_sums, amounts_of
from ...emulators.scalar import MIN_RUNS
from ...errors import InputError
from ...gp.folds import design_folds
from ...sampling.priors import Prior
from ...sampling.sampler import PlainTarget, Target
from ...settings import PaperConstants
from ..base import Likelihood
from ..subsample import Subsample
from . import constants
from .density import DryDensity, FlatDensity, Residuals, StudentDensity, emulator_covariance
from .discrepancy import Discrepancy, estimate_discrepancy, hidden_variances
from .error_model import ErrorModel, cross_validate
from .parts import Part, cell_weights, parts_of


@dataclass(frozen=True)
class RobustTarget(PlainTarget):
    density: StudentDensity | DryDensity | FlatDensity
    prior: Prior
    attrs: dict[str, Any] = field(default_factory=dict)
    covariances: tuple[np.ndarray, np.ndarray] | None = None  # of emulator and observation, and of the discrepancy

    @property
    def parameters(self) -> int:
        return len(self.prior.space.names)

    def features(self, levels: np.ndarray) -> np.ndarray:
        return self.density(self.prior.unit(levels))[:, None]


class RobustLikelihood(Likelihood):
    name = "robust"
    version = 2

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
        parts, amounts = self._parts(subsamples), self._amounts(subsamples[0])[:-1]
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
            return RobustTarget(DryDensity.of(errors), prior, self._attrs([], 1.0))

        parts, nearness = self._parts(subsamples), errors.nearness(amount)
        discrepancy = estimate_discrepancy(parts, errors, nearness)
        # However the discrepancies of several data are correlated, this bounds their covariance.
        hidden = len(self.data) * np.diag(hidden_variances(discrepancy, errors))
        pairs = list(zip(parts, errors.bases, strict=True))
        noise = linalg.block_diag(0, *(basis.T * part.noise @ basis for part, basis in pairs))
        known = emulator_covariance(errors.residuals, nearness) + noise
        known += np.finfo(float).eps * np.diag(np.append(1, errors.emulator.shape.scores.var(axis=0)))
        known = linalg.block_diag(known, known[0, 0])

        scores = np.concatenate([part.observed @ basis for part, basis in pairs])
        density = StudentDensity.of(Residuals(errors.emulator, amount, scores), known + hidden, len(prior.space.names))
        return RobustTarget(density, prior, self._attrs(discrepancy, density.inflation), (known, hidden))

    def attributes(self, target: Target) -> dict[str, Any]:
        assert isinstance(target, RobustTarget)
        return target.attrs

    def with_discrepancy_times(self, factor: float, target: Target) -> RobustTarget | None:
        assert isinstance(target, RobustTarget)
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
        by_area = datum.data == "binary" or (datum.data == "full" and area_varies)
        return amounts["area" if by_area else "volume"]

    def _attrs(self, discrepancy: Sequence[Discrepancy], inflation: float) -> dict[str, Any]:
        """Sizes are root mean squares on the additive scale, over the cells in which runs differ."""
        used = shown = 0.0
        if discrepancy:
            first = discrepancy[0]
            used, shown = np.sqrt(first.part.in_data_units * np.array([first.size, first.shown])).tolist()
        margins = [one.misfit <= one.usual for one in discrepancy if one.part.kind == "presence"]
        return {
            "model_error": used,
            "model_error_estimate": shown,
            "model_error_units": self.model.additive_units,
            "margin_trusted": int(any(margins)),
            "width": inflation,
        }
