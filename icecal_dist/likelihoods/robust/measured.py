"""The measured values of one map, series, set of points or of totals: from the runs to their density."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...data.datum import Datum
from ...data.inputs import ParameterSpace
from ...emulators.model import FittedModel
from ...emulators.scalar import MIN_RUNS
from ...gp.folds import design_folds
from ...parallel import cluster
from ..subsample import Subsample
from .amounts import Amounts
from .density import DryDensity, Residuals, StudentDensity, emulator_covariance
from .discrepancy import estimate_discrepancy, hidden_variances
from .error_model import ErrorModel, cross_validate
from .joint import Factor
from .noise import stated_errors
from .parts import Part, cell_weights, parts_of


class Sizes(NamedTuple):
    """Under the names of a posterior's attributes. Errors are root mean squares on the additive scale."""

    model_error: float = 0.0
    model_error_estimate: float = 0.0
    margin_trusted: int = 0
    width: float = 1.0  # the variance inflation s


@dataclass(frozen=True)
class MeasuredPlaces:
    model: FittedModel
    datum: Datum
    subsample: Subsample

    @classmethod
    def of(cls, model: FittedModel, datum: Datum, whole: Subsample) -> "MeasuredPlaces | None":
        subsample = whole.on(~datum.bounded[whole.cells])
        return cls(model, datum, subsample) if len(subsample.cells) else None

    @cached_property
    def parts(self) -> list[Part]:
        return parts_of(self.model, self.datum, self.subsample)

    @property
    def preparation_inputs(self) -> list:
        datum = self.datum
        cells = self.subsample.cells
        what = [datum.data, datum.of] if datum.on_cells else self.subsample.runs
        return [what, cells, cell_weights(self.model, datum, self.subsample), stated_errors(datum, cells)]

    def prepare(self) -> ErrorModel | None:
        """None if the runs hardly differ in what is observed."""
        unit = self.model.ensemble.unit
        folds = design_folds(unit, self.model.settings.seed)
        places = cluster.share(self)
        amounts, parts = cluster.on_worker(MeasuredPlaces._differences, places, folds)
        return cross_validate(places, parts, unit, amounts, folds) if parts else None

    def _differences(self, folds: list[np.ndarray]) -> tuple[np.ndarray, int]:
        """The runs' amounts (n,), and the number of parts, or 0 if the runs hardly differ."""
        amounts = Amounts.of(self.model, self.datum, self.subsample).runs
        wet = amounts > 0
        if wet.sum() < MIN_RUNS or not wet[np.concatenate(folds)].any():
            return amounts, 0
        differ = any(np.ptp(part.runs[wet], axis=0).any() for part in self.parts)
        return amounts, len(self.parts) if differ else 0

    def factor(self, errors: ErrorModel, space: ParameterSpace) -> tuple[Factor, Sizes]:
        amounts = Amounts.of(self.model, self.datum, self.subsample)
        if amounts.observed == 0:
            return Factor(DryDensity.of(errors, space, amounts.raised), amounts.runs[:, None], space), Sizes()
        found = estimate_discrepancy(self.parts, errors, errors.nearness(amounts.observed), space)
        pairs = list(zip(self.parts, errors.bases, strict=True))
        scores = np.concatenate([part.observed @ basis for part, basis in pairs])
        residuals = Residuals(errors.emulator, space, amounts.observed, scores)
        emulated, noise = self._known_covariances(errors, amounts)
        hidden = np.diag(hidden_variances(found, errors.emulator, space))
        density = StudentDensity.of(residuals, emulated + noise + hidden, space.continuous, noise)

        first = found[0]
        used, shown = np.sqrt(first.part.in_data_units * np.array([first.size, first.shown])).tolist()
        trusted = any(one.part.kind == "presence" and not one.shown for one in found)
        runs = np.hstack([part.runs @ basis for part, basis in pairs])
        sizes = Sizes(used, shown, int(trusted), float(density.inflation))
        return Factor(density, runs, space, (emulated, noise, hidden)), sizes

    def _known_covariances(self, errors: ErrorModel, amounts: Amounts) -> tuple[np.ndarray, np.ndarray]:
        """Those of a residual (K + 2, K + 2), from the emulator's error and from the observation's own."""
        emulated = emulator_covariance(errors.residuals, errors.nearness(amounts.observed))
        emulated += np.finfo(float).eps * np.diag(np.append(1, errors.emulator.gps.scores.var(axis=0)))
        blocks = [basis.T * part.noise @ basis for part, basis in zip(self.parts, errors.bases, strict=True)]
        amount_error = np.ptp(errors.emulator.amount.warp(np.array([amounts.observed, amounts.raised])))
        return linalg.block_diag(emulated, emulated[0, 0]), linalg.block_diag(0, *blocks, amount_error**2)
