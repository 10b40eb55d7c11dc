"""The discrepancy between simulator and reality: how much shows as misfit, and how much may hide."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data.inputs import ParameterSpace
from ...gp.folds import search_points
from . import constants
from .best_fit import least_squares
from .error_model import ErrorModel, SummaryEmulator
from .parts import Part


@dataclass(frozen=True)
class Discrepancy:
    """Of one part. All are mean squares over its cells."""

    misfit: float  # of the best fit, less the observation's own error
    usual: float  # the emulator's, on held-out runs
    spread: float  # the runs' variance
    of_scores: np.ndarray  # (k,) that of each of its scores
    part: Part
    parameters: int

    @property
    def shown(self) -> float:
        return max(self.misfit - self.usual, 0.0)

    @property
    def size(self) -> float:
        return self._estimate if self.part.model_error is None else self.part.model_error

    @property
    def _estimate(self) -> float:
        """What shows, and what so few values could not show."""
        spare = max(len(self.part.observed) - self.parameters, 0)
        unmeasured = self.part.unmeasured**2 * self.spread * max(1 - spare / constants.FEW_VALUES, 0) ** 2
        return self.shown + (unmeasured if self.part.model_error is None else 0.0)

    @property
    def along_a_component(self) -> float:
        """The variance that may hide along any one."""
        # A margin can move within a cell unseen, so even the usual misfit of presence may be the simulator's.
        unseen = np.clip(self.misfit, 0, self.usual) if self.part.kind == "presence" else 0.0
        ratio = constants.ALONG_A_COMPONENT[self.part.kind].ratio((self._estimate + unseen) / self.spread)
        if self.part.kind == "values":  # among a few values, what shows is spread over those that the fit leaves
            fitted = self.parameters if self.part.model_error is None else 0
            ratio = max(ratio, 1 / max(len(self.part.observed) - fitted, 1))
        return ratio * (self.size + unseen)

    @property
    def like_other_runs(self) -> float:
        """The share of each summary's variance over the runs that may hide."""
        ratio = constants.LIKE_OTHER_RUNS[self.part.kind].ratio(self._estimate / self.spread)
        return ratio * self.size / self.spread


def estimate_discrepancy(
    parts: Sequence[Part], errors: ErrorModel, nearness: np.ndarray, space: ParameterSpace
) -> list[Discrepancy]:
    """Of each part of a datum."""
    emulator = errors.emulator
    parameters = len(space.names)
    starts = search_points(parameters)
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
        noise_left += np.sqrt(2 * part.noise @ part.noise)  # its standard error: chance alone often gives that much
        usual = np.quantile(misfits, 0.5, weights=nearness, method="inverted_cdf")
        spread = part.runs.var(axis=0).sum()
        of_scores = emulator.gps.scores[:, columns].var(axis=0)
        if space.whole is not None:  # the runs of other events say nothing of how wrong this one may be
            of_scores = emulated[:, columns].var(axis=0)
            spread = of_scores.sum() + usual + np.finfo(float).eps * spread
        return Discrepancy(within_basis + beyond_basis - noise_left, float(usual), spread, of_scores, part, parameters)

    return [estimate(part, *next(summaries)) for part in parts]


def _score_errors(
    emulator: SummaryEmulator, space: ParameterSpace, columns: slice, scores: np.ndarray, cube: np.ndarray
) -> np.ndarray:
    return emulator.expected_scores(space.unit_at(cube))[:, columns] - scores


def hidden_variances(found: Sequence[Discrepancy], emulator: SummaryEmulator, space: ParameterSpace) -> np.ndarray:
    """What a datum's discrepancy adds to the variance of each element of a residual, (K + 2,)."""
    parameters = len(space.names)
    share = found[0].like_other_runs
    of_scores = np.concatenate([share * one.of_scores + one.along_a_component for one in found])
    if space.whole is None:
        amounts = emulator.amount.warp(emulator.amounts[emulator.amounts > 0])
    else:
        amounts = emulator.amount.latent(space.unit_at(search_points(parameters)))
    of_amount = share * amounts.var()
    variances = np.hstack([of_amount, of_scores, constants.AMOUNT_DISCREPANCY * of_amount])
    return variances * parameters / constants.REFERENCE_PARAMETERS
