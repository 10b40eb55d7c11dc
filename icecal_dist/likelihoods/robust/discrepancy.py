"""The discrepancy between simulator and reality: how much shows as misfit, and how much may hide."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data.inputs import ParameterSpace
from . import constants
from .best_fit import least_squares, starts_for
from .error_model import ErrorModel, SummaryEmulator
from .parts import Part


@dataclass(frozen=True)
class Discrepancy:
    """Of one part. All are mean squares over its cells."""

    misfit: float  # of the best fit, less the observation's own error
    usual: float  # the emulator's, on held-out runs
    spread: float  # the runs' variance
    part: Part
    parameters: int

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
        if self.part.kind == "values":  # among a few values, what shows is spread over those that the fit leaves
            fitted = self.parameters if self.part.model_error is None else 0
            ratio = max(ratio, 1 / max(len(self.part.observed) - fitted, 1))
        return ratio * (self.size + unseen)

    @property
    def like_other_runs(self) -> float:
        """The share of each summary's variance over the runs that may hide."""
        ratio = constants.LIKE_OTHER_RUNS[self.part.kind].ratio(self.shown / self.spread)
        return ratio * self.size / self.spread


def estimate_discrepancy(
    parts: Sequence[Sequence[Part]], errors: ErrorModel, nearness: np.ndarray, space: ParameterSpace
) -> list[list[Discrepancy]]:
    """Of each part of each datum."""
    emulator = errors.emulator
    parameters = len(space.names)
    starts = starts_for(parameters)
    emulated = emulator.expected_scores(space.unit_at(starts))
    summaries = zip(errors.bases, errors.columns, errors.misfits.T, strict=True)

    def estimate(part: Part, basis: np.ndarray, columns: slice, misfits: np.ndarray) -> Discrepancy:
        wet_runs = part.runs[emulator.amounts > 0]
        anomaly = part.observed - wet_runs.mean(axis=0)
        beyond_basis = anomaly @ anomaly - ((anomaly @ basis) ** 2).sum()
        scores = part.observed @ basis
        start = starts[((emulated[:, columns] - scores) ** 2).sum(axis=1).argmin()]
        score_errors = partial(_score_errors, emulator, space, columns, scores)
        within_basis = least_squares(score_errors, start, space.continuous).beyond
        noise_left = part.noise.sum() * max(1 - parameters / len(part.observed), 0)
        usual = np.quantile(misfits, 0.5, weights=nearness, method="inverted_cdf")
        spread = part.runs.var(axis=0).sum()
        return Discrepancy(within_basis + beyond_basis - noise_left, float(usual), spread, part, parameters)

    return [[estimate(part, *next(summaries)) for part in own] for own in parts]


def _score_errors(
    emulator: SummaryEmulator, space: ParameterSpace, columns: slice, scores: np.ndarray, cube: np.ndarray
) -> np.ndarray:
    return emulator.expected_scores(space.unit_at(cube))[:, columns] - scores


def hidden_variances(found: Sequence[Sequence[Discrepancy]], errors: ErrorModel, parameters: int) -> np.ndarray:
    """What each datum's discrepancy adds to the variance of each element of a residual, (data, K + 2)."""
    emulator = errors.emulator
    found = [own for own in found if own]
    over_runs = emulator.gps.scores.var(axis=0)
    of_scores = np.zeros((len(found), len(over_runs)))
    owners = [(datum, one) for datum, own in enumerate(found) for one in own]
    for (datum, one), columns in zip(owners, errors.columns, strict=True):
        of_scores[datum, columns] = found[datum][0].like_other_runs * over_runs[columns] + one.along_a_component
    of_amount = np.zeros(len(found))
    of_amount[0] = found[0][0].like_other_runs * emulator.amount.warp(emulator.amounts[emulator.amounts > 0]).var()
    variances = np.column_stack([of_amount, of_scores, constants.AMOUNT_DISCREPANCY * of_amount])
    return variances * parameters / constants.REFERENCE_PARAMETERS
