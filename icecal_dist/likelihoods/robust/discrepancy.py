"""The discrepancy between simulator and reality: how much shows as misfit, and how much may hide."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...gp.folds import new_points
from . import constants
from .best_fit import least_squares
from .error_model import ErrorModel, SummaryEmulator
from .parts import Part

_STARTS = 1024


@dataclass(frozen=True)
class Discrepancy:
    """Of one part. All are mean squares over its cells."""

    misfit: float  # of the best fit, less the observation's own error
    usual: float  # the emulator's, on held-out runs
    spread: float  # the runs' variance
    part: Part

    @property
    def shown(self) -> float:
        return max(self.misfit - self.usual, 0.0)

    @property
    def size(self) -> float:
        return self.shown if self.part.model_error is None else self.part.model_error

    @property
    def along_a_component(self) -> float:
        """The variance that may hide along any one."""
        # A margin can move within a cell unseen, so even the usual misfit of presence may be the simulator's.
        unseen = np.clip(self.misfit, 0, self.usual) if self.part.kind == "presence" else 0.0
        ratio = constants.ALONG_A_COMPONENT[self.part.kind].ratio((self.shown + unseen) / self.spread)
        return ratio * (self.size + unseen)

    @property
    def like_other_runs(self) -> float:
        """The share of each summary's variance over the runs that may hide."""
        ratio = constants.LIKE_OTHER_RUNS[self.part.kind].ratio(self.shown / self.spread)
        return ratio * self.size / self.spread


def estimate_discrepancy(parts: Sequence[Part], errors: ErrorModel, nearness: np.ndarray) -> list[Discrepancy]:
    emulator = errors.emulator
    starts = new_points(emulator.gps.inputs.shape[1] - 1, _STARTS)
    emulated = emulator.expected_scores(starts)
    found = []
    for part, basis, columns, misfits in zip(parts, errors.bases, errors.columns, errors.misfits.T, strict=True):
        wet_runs = part.runs[emulator.amounts > 0]
        anomaly = part.observed - wet_runs.mean(axis=0)
        beyond_basis = anomaly @ anomaly - ((anomaly @ basis) ** 2).sum()
        scores = part.observed @ basis
        start = starts[((emulated[:, columns] - scores) ** 2).sum(axis=1).argmin()]
        within_basis = least_squares(partial(_score_errors, emulator, columns, scores), start).beyond
        usual = np.quantile(misfits, 0.5, weights=nearness, method="inverted_cdf")
        spread = part.runs.var(axis=0).sum()
        found.append(Discrepancy(within_basis + beyond_basis - part.noise.sum(), float(usual), spread, part))
    return found


def _score_errors(emulator: SummaryEmulator, columns: slice, scores: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return emulator.expected_scores(unit)[:, columns] - scores


def hidden_variances(found: Sequence[Discrepancy], errors: ErrorModel) -> np.ndarray:
    """What the discrepancy adds to the variance (K + 2,) of each element of a residual."""
    emulator = errors.emulator
    warped = emulator.amount.warp(emulator.amounts[emulator.amounts > 0])
    over_runs = np.append(warped.var(), emulator.gps.scores.var(axis=0))
    variances = found[0].like_other_runs * over_runs
    for one, columns in zip(found, errors.columns, strict=True):
        variances[1:][columns] += one.along_a_component
    variances = np.append(variances, constants.AMOUNT_DISCREPANCY * variances[0])
    parameters = emulator.gps.inputs.shape[1] - 1
    return variances * parameters / constants.REFERENCE_PARAMETERS
