"""The robust emulator's choices, each made by predicting left-out runs on a sample of cells.

For each fold the loadings and the GPs' weights are fitted again without its runs. The other runs'
scores and the kernels are kept, since one fold hardly moves them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...basis.alternate import Block, Factors, OneBlock, factorise
from ...basis.empca import ThicknessBlock
from ...basis.logistic import MEAN_RIDGE, PresenceBlock, sigmoid
from ...responses.semicontinuous import Loadings, predict_maps, probability_of_presence
from ...responses.transform import Transform
from ..scalar import HeldOut
from ..score_gps import ScoreGPs, group_kernel
from .scores import RobustScores, forecast_at, node_scores, score_inputs

FAMILIES = ("matern32", "matern52", "exponential")
PENALTIES = {"presence": (0.1, 0.4, 1.6), "thickness": (0.03, 0.2, 1.2)}
COMPONENTS = {"presence": (2, 4, 6, 9, 12), "thickness": (4, 8, 12, 16, 20, 25, 30)}
_LINEAR_COMPONENTS = 16
_SHARPNESS = 2.0 ** np.arange(-1.5, 3.1, 0.5)
_INFLATION = 2.0 ** np.arange(-2.0, 5.1)
_MOST_GRADED = 48  # runs of each fold whose whole predictive distribution is graded


@dataclass(frozen=True)
class Trial:
    """What every choice is tried on."""

    values: np.ndarray  # (n, c)
    weights: np.ndarray  # (c,)
    unit: np.ndarray  # (n, d)
    folds: list[np.ndarray]
    transform: Transform

    def block(self, part: str, rows: np.ndarray | slice = slice(None)) -> Block:
        if part == "presence":
            return PresenceBlock.of(self.values[rows], self.weights)
        return ThicknessBlock.of(self.values[rows], self.transform.forward, self.weights)

    def shape(self, amounts: np.ndarray, scores: np.ndarray, family: str) -> ScoreGPs:
        """GPs with one kernel for all (n, J) scores."""
        wet = amounts > 0
        inputs = score_inputs(self.unit[wet], amounts[wet], amounts[wet])
        return ScoreGPs(inputs, scores[wet], [(0, scores.shape[1])], [group_kernel(family, inputs, scores[wet])])

    def refits(self, shape: ScoreGPs, amounts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, ScoreGPs]]:
        """For each fold: its rows, the other rows, and the GPs without it."""
        for rows in self.folds:
            out = np.isin(np.arange(len(amounts)), rows)
            yield rows, np.flatnonzero(~out), shape.without(np.flatnonzero(out[amounts > 0]))

    def error(self, guess: np.ndarray, rows: np.ndarray | slice) -> float:
        """The summed absolute error of (k, c) maps, on the additive scale."""
        gaps = self.transform.additive(guess) - self.transform.additive(self.values[rows])
        return float(np.nan_to_num(np.abs(gaps)).sum(axis=0) @ self.weights)


def try_inputs(trial: Trial, amounts: np.ndarray, predicted: np.ndarray, family: str) -> float:
    """The error of a plain linear emulator with one kind of amount, `predicted` fold after fold, and one family."""
    additive = np.nan_to_num(trial.transform.additive(trial.values)).astype(float)
    mean = additive[amounts > 0].mean(axis=0)
    scores = np.linalg.svd(additive - mean, full_matrices=False)[0][:, :_LINEAR_COMPONENTS]
    loadings, known, total = scores.T @ (additive - mean), amounts[amounts > 0], 0.0
    guesses = np.split(predicted, np.cumsum([len(rows) for rows in trial.folds])[:-1])
    for (rows, _, shape), guess in zip(
        trial.refits(trial.shape(amounts, scores, family), amounts), guesses, strict=True
    ):
        maps = (mean + shape.mean(score_inputs(trial.unit[rows], guess, known)) @ loadings).clip(0)
        total += trial.error(trial.transform.from_additive(maps * (guess[:, None] > 0)), rows)
    return total


def try_basis(
    trial: Trial, amounts: np.ndarray, family: str, part: str, penalty: float, sizes: list[int], seed: int
) -> np.ndarray:
    """The error for each number of components. Runs keep their true amounts, whose error would drown the rest."""
    mean_ridge = MEAN_RIDGE if part == "presence" else 0.0
    factors = factorise(OneBlock(trial.block(part)), len(amounts), max(sizes), penalty, mean_ridge, seed, 5e-3)[0]
    errors, count = np.zeros(len(sizes)), factors.scores.shape[1]
    if not count:
        return errors
    for rows, others, shape in trial.refits(trial.shape(amounts, factors.scores, family), amounts):
        rows = rows[amounts[rows] > 0]
        table, truth = factors.table(trial.block(part, others), rows=others), trial.values[rows]
        scores = shape.mean(score_inputs(trial.unit[rows], amounts[rows], amounts[amounts > 0]))
        for position, size in enumerate(np.minimum(sizes, count)):
            fitted = table[:, 0] + scores[:, :size] @ table[:, 1 : size + 1].T
            if part == "presence":
                errors[position] += ((sigmoid(fitted) - (truth > 0)) ** 2 * (truth >= 0)).sum(axis=0) @ trial.weights
            else:
                errors[position] += trial.error(np.where(truth > 0, trial.transform.backward(fitted), 0), rows)
    return errors


class Grade(NamedTuple):
    sharpness: float
    inflation: float
    unexplained: float  # the left-out error over that of each cell's median


def grade(trial: Trial, scores: RobustScores, presence: Factors, thickness: Factors, left_out: HeldOut) -> Grade:
    """The sharpness with the best Brier score, and the inflation at which 90% of positive values are covered."""
    known, cases = scores.amounts[scores.amounts > 0], []
    slices = np.split(left_out.quantiles(node_scores(scores.amount)), np.cumsum([len(f) for f in trial.folds])[:-1])
    for (rows, others, shape), amounts in zip(trial.refits(scores.shape, scores.amounts), slices, strict=True):
        some = np.random.default_rng(0).permutation(len(rows))[:_MOST_GRADED]
        parts = (("presence", presence), ("thickness", thickness))
        table = np.hstack([factors.table(trial.block(part, others), rows=others) for part, factors in parts])
        forecast = forecast_at(shape, trial.unit[rows[some]], amounts[some], known)
        cases.append((rows[some], Loadings(table, scores.presence.shape[1]), forecast))

    def brier(sharpness: float) -> float:
        total = 0.0
        for rows, loadings, forecast in cases:
            chance = probability_of_presence(loadings, forecast._replace(sharpness=sharpness)) * (
                loadings.runs_present > 0
            )
            total += ((chance - (trial.values[rows] > 0)) ** 2 * (trial.values[rows] >= 0)).sum(axis=0) @ trial.weights
        return total

    sharpness = float(min(_SHARPNESS, key=brier))
    graded = np.concatenate([rows for rows, _, _ in cases])
    truth = trial.values[graded]

    def maps(inflation: float) -> np.ndarray:
        tuned: dict[str, Any] = {"sharpness": sharpness, "inflation": inflation}
        return np.hstack([predict_maps(table, f._replace(**tuned), trial.transform) for _, table, f in cases])

    for inflation in _INFLATION:
        value, mean, sd, _ = maps(inflation)
        counted = (truth > 0) * (sd > 0) * trial.weights
        if ((np.abs(truth - mean) <= 1.645 * sd) * counted).sum() >= 0.9 * counted.sum():
            break
    baseline = trial.error(np.median(np.nan_to_num(trial.values), axis=0), graded)
    return Grade(sharpness, float(inflation), trial.error(value, graded) / baseline if baseline else 0.0)
