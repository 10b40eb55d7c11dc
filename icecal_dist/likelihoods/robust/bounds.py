"""Places and totals that are known only by bounds, such as houses that flooded."""

from dataclasses import dataclass

import numpy as np

from ...data.datum import Datum
from ...data.inputs import ParameterSpace
from ...emulators.model import FittedModel
from ...gp.folds import design_folds
from ..subsample import Subsample
from . import constants
from .amounts import lifted
from .error_model import ErrorModel, SummaryEmulator, cross_validate
from .noise import noise_variance, scale_of
from .parts import Part, additive_runs, model_error_variance, reliability
from .values import ValuesDensity


@dataclass(frozen=True)
class PlacePredictor:
    emulator: SummaryEmulator
    space: ParameterSpace
    loadings: np.ndarray  # (K, m)
    offsets: np.ndarray  # (m,)
    errors: np.ndarray  # (m,) root mean squares on held-out runs

    def sides(self, cube: np.ndarray) -> np.ndarray:
        means = self.offsets + self.emulator.expected_scores(self.space.unit_at(cube)) @ self.loadings
        return np.array(np.broadcast_arrays(means, self.errors, self.errors))

    def moments(self, cube: np.ndarray) -> np.ndarray:
        return self.sides(cube)[:2]


@dataclass(frozen=True)
class BoundedPlaces:
    """The m places of a datum that have bounds, and in which the runs differ."""

    model: FittedModel
    datum: Datum
    subsample: Subsample

    @classmethod
    def of(cls, model: FittedModel, datum: Datum, whole: Subsample) -> "BoundedPlaces | None":
        subsample = whole.on(datum.bounded[whole.cells])
        if not len(subsample.cells):
            return None
        varies = np.ptp(additive_runs(model, datum, subsample), axis=0) > 0
        used = np.flatnonzero(varies & (reliability(model, datum, subsample) > 0))
        if not len(used):
            return None
        return cls(model, datum, subsample.on(used[:: -(-len(used) // constants.MOST_BOUNDS)]))

    @property
    def runs(self) -> np.ndarray:
        """(n, m) on the additive scale. Zeros become negative, so that a bound of 0 is one like any other."""
        runs = additive_runs(self.model, self.datum, self.subsample)
        if not self.datum.zero_is_absent:
            return runs
        return below_ground(runs, np.sqrt(self.model.ensemble.total))

    @property
    def preparation_inputs(self) -> list:
        return ["bounds", self.runs]

    @property
    def parts(self) -> list[Part]:
        runs = self.runs / self._units
        count = runs.shape[1]
        return [Part("values", runs, np.zeros(count), np.zeros(count), None, 1.0)]

    def prepare(self) -> ErrorModel:
        runs = self.parts[0].runs
        unit = self.model.ensemble.unit
        amounts = lifted(runs.sum(axis=1), len(runs))
        return cross_validate(self, 1, unit, amounts, design_folds(unit, self.model.settings.seed))

    def density(self, errors: ErrorModel, space: ParameterSpace) -> ValuesDensity:
        runs = self.runs
        count = runs.shape[1]
        (basis,) = errors.bases
        means = runs.mean(axis=0)
        loadings = basis.T * self._units
        offsets = means - (means / self._units) @ basis @ loadings
        held_out = np.sqrt(errors.misfits.mean()) * runs.std(axis=0)
        edges = self.datum.edges[:, self.subsample.cells]
        finite = np.isfinite(edges)
        edges[finite] = scale_of(self.model, self.datum).additive(edges[finite])
        unknown = (self.datum.model_error is None) * (constants.AT_A_PLACE if self.datum.on_cells else 1.0)
        density = ValuesDensity(
            PlacePredictor(errors.emulator, space, loadings, offsets, held_out),
            space.continuous,
            edges=edges,
            is_log=np.zeros(count, bool),
            noise=np.sqrt(noise_variance(self.model, self.datum, self.subsample)),
            stated=np.sqrt(model_error_variance(self.datum, self.subsample)),
            unknown=np.full(count, unknown),
            cutoffs=np.full(count, self.datum.cutoff or np.nan),
            at_places=self.datum.on_cells,
        )
        return density.settled()

    @property
    def _units(self) -> np.ndarray:
        """In which (m,) every place varies as much, and a squared length is a mean square."""
        runs = self.runs
        return runs.std(axis=0) * np.sqrt(runs.shape[1])


def below_ground(runs: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Runs (n, m) in which a zero is the lower, the further that run's amount (n,) is from reaching the place.

    Such is the height of a water table that lies under the ground.
    """
    continued = runs.copy()
    for values in continued.T:
        wet = values > 0
        if wet.all() or not wet.any():
            continue
        reached = np.quantile(amounts, 1 - wet.mean())
        slope = values[wet].mean() / (np.abs(amounts[wet] - reached).mean() or np.inf)
        values[~wet] = -values[wet].min() - slope * (reached - amounts[~wet]).clip(0)
    return continued
