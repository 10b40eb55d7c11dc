"""The robust emulator's choices, each made by predicting left-out runs on a sample of cells.

For each fold the loadings and the GPs' weights are fitted again without its runs. The other runs'
scores and the kernels are kept, since one fold hardly moves them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...basis.alternate import Block, Factors, OneBlock, factorise
from ...basis.empca import ThicknessBlock
from ...basis.logistic import MEAN_RIDGE, PresenceBlock
from ...data.cell_sample import runs_present, subsample_cells
from ...data.transforms import Transform
from ...parallel import blockwise, cluster
from ..decoder import Decoder, decode_part, probability_of_presence
from ..encoder import PARTS, MapEncoder
from ..scalar import HeldOut, ScalarEmulator, fit_scalar
from ..score_gps import ScoreGPs, group_kernel
from .scores import amount_sums, amounts_of, forecast_at, score_inputs, wet_runs

FAMILIES = {"matern32": "Matérn 3/2", "matern52": "Matérn 5/2", "exponential": "exponential"}
PENALTIES = {"presence": (0.1, 0.4, 1.6), "thickness": (0.03, 0.2, 1.2)}
COMPONENTS = {"presence": (2, 4, 6, 9, 12), "thickness": (4, 8, 12, 16, 20, 25, 30)}
_TRIAL_CELLS = 1000
_NEARLY_BEST = 1.02  # fewer components win if their error is within this of the least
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

    @classmethod
    def of(cls, encoder: MapEncoder, folds: list[np.ndarray]) -> "Trial":
        cells = encoder.resident
        sample = subsample_cells(cells.weights, runs_present(cells.values), _TRIAL_CELLS)
        values = blockwise.take_cells(cells.values, sample.cells, axis=1)
        return cls(values, sample.weights, encoder.ensemble.unit, folds, encoder.transform)

    def block(self, part: str, rows: np.ndarray | slice = slice(None)) -> Block:
        if part == "presence":
            return PresenceBlock.of(self.values[rows], self.weights)
        return ThicknessBlock.of(self.values[rows], self.transform.forward, self.weights)

    def score_gps(self, amounts: np.ndarray, scores: np.ndarray, family: str) -> ScoreGPs:
        """GPs with one kernel for all (n, J) scores."""
        runs = wet_runs(self.unit, amounts, scores)
        return ScoreGPs(*runs, [(0, scores.shape[1])], [group_kernel(family, *runs)])

    def refits(self, gps: ScoreGPs, amounts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, ScoreGPs]]:
        """For each fold: its rows, the other rows, and the GPs without it."""
        for rows in self.folds:
            out = np.isin(np.arange(len(amounts)), rows)
            yield rows, np.flatnonzero(~out), gps.without(np.flatnonzero(out[amounts > 0]))

    def by_fold(self, held_out: np.ndarray) -> list[np.ndarray]:
        return np.split(held_out, np.cumsum([len(rows) for rows in self.folds])[:-1])

    def brier(self, chance: np.ndarray, rows: np.ndarray) -> float:
        """The summed Brier score of (k, c) chances of presence."""
        truth = self.values[rows]
        return ((chance - (truth > 0)) ** 2 * ~np.isnan(truth)).sum(axis=0) @ self.weights

    def error(self, guess: np.ndarray, rows: np.ndarray | slice) -> float:
        """The summed absolute error of (k, c) maps, on the additive scale."""
        gaps = self.transform.additive(guess) - self.transform.additive(self.values[rows])
        return float(np.nan_to_num(np.abs(gaps)).sum(axis=0) @ self.weights)


def choose_amount(
    encoder: MapEncoder, trial: Any, folds: list[np.ndarray]
) -> tuple[str, str, np.ndarray, ScalarEmulator, HeldOut]:
    """The kind of amount and the kernel's family, then the runs' amounts (n,) and their `fit_scalar`."""
    cells = encoder.resident
    weights = np.split(cells.weights, np.cumsum(cells.values.chunks[1])[:-1])
    sums = blockwise.sum_blocks(amount_sums, blockwise.blocks_of(cells.values), weights, transform=encoder.transform)
    kinds = amounts_of(sums)
    if np.ptp(kinds["area"]) < 0.01 * kinds["area"].max():  # presence hardly varies
        del kinds["area"]
    steps = [partial(fit_scalar, encoder.ensemble.unit, amounts, folds, 0.0, kind) for kind, amounts in kinds.items()]
    fits = dict(zip(kinds, cluster.side_by_side(steps), strict=True))
    options = list(product(kinds, FAMILIES))
    tasks = [(trial, kinds[kind], fits[kind][1].median, family) for kind, family in options]
    kind, family = options[np.argmin(cluster.run_tasks(try_inputs, tasks, "choosing the kernel"))]
    return kind, family, kinds[kind], *fits[kind]


def try_inputs(trial: Trial, amounts: np.ndarray, predicted: np.ndarray, family: str) -> float:
    """The error of a plain linear emulator with one kind of amount, `predicted` fold after fold, and one family."""
    additive = np.nan_to_num(trial.transform.additive(trial.values)).astype(float)
    mean = additive[amounts > 0].mean(axis=0)
    scores = _leading_scores(additive - mean)
    loadings = scores.T @ (additive - mean)
    refits = trial.refits(trial.score_gps(amounts, scores, family), amounts)
    total = 0.0
    for (rows, _, gps), guess in zip(refits, trial.by_fold(predicted), strict=True):
        maps = (mean + gps.mean(score_inputs(trial.unit[rows], guess, amounts[amounts > 0])) @ loadings).clip(0)
        total += trial.error(trial.transform.from_additive(maps * (guess[:, None] > 0)), rows)
    return total


def _leading_scores(centred: np.ndarray) -> np.ndarray:
    """Left singular vectors (n, j) of an (n, c) matrix, by the smaller of its two Gram matrices."""
    runs, cells = centred.shape
    gram = centred @ centred.T if runs <= cells else centred.T @ centred
    leading = max(0, len(gram) - _LINEAR_COMPONENTS), len(gram) - 1
    vectors = linalg.eigh(gram, subset_by_index=leading)[1][:, ::-1]
    return vectors if runs <= cells else np.linalg.qr(centred @ vectors)[0]


def choose_bases(encoder: MapEncoder, trial: Any, amounts: np.ndarray, family: str) -> dict[str, tuple[int, float]]:
    """The number of components and the penalty for each part."""
    sizes = {}
    for part in PARTS:
        given = encoder.components(part)
        most = encoder.most_components(part)
        sizes[part] = [given] if given else sorted({min(size, most) for size in COMPONENTS[part]})
    options = [(part, penalty) for part in PARTS[::-1] for penalty in PENALTIES[part]]
    tasks = [(trial, amounts, family, part, penalty, sizes[part], encoder.settings.seed) for part, penalty in options]
    errors = dict(zip(options, cluster.run_tasks(try_basis, tasks, "choosing the bases"), strict=True))
    chosen = {}
    for part in PARTS:
        table = np.array([errors[part, penalty] for penalty in PENALTIES[part]])
        best = int(table.min(axis=1).argmin())
        fewest = (table[best] <= _NEARLY_BEST * table.min()).argmax()
        chosen[part] = sizes[part][fewest], PENALTIES[part][best]
    return chosen


def try_basis(
    trial: Trial, amounts: np.ndarray, family: str, part: str, penalty: float, sizes: list[int], seed: int
) -> np.ndarray:
    """The error for each number of components. Runs keep their true amounts, whose error would drown the rest."""
    mean_ridge = MEAN_RIDGE if part == "presence" else 0.0
    factors = factorise(OneBlock(trial.block(part)), len(amounts), max(sizes), penalty, mean_ridge, seed, 5e-3)[0]
    errors = np.zeros(len(sizes))
    if not factors.scores.size:
        return errors
    for rows, others, gps in trial.refits(trial.score_gps(amounts, factors.scores, family), amounts):
        rows = rows[amounts[rows] > 0]
        table = factors.table(trial.block(part, others), rows=others)
        scores = gps.mean(score_inputs(trial.unit[rows], amounts[rows], amounts[amounts > 0]))
        for position, size in enumerate(sizes):
            fitted = decode_part(part, table, scores[:, :size], trial.transform)
            if part == "presence":
                errors[position] += trial.brier(fitted, rows)
            else:
                errors[position] += trial.error(np.where(trial.values[rows] > 0, fitted, 0), rows)
    return errors


class Grade(NamedTuple):
    sharpness: float
    inflation: float
    unexplained: float  # the left-out error over that of each cell's median


def grade(
    trial: Trial, gps: ScoreGPs, amounts: np.ndarray, slices: np.ndarray, presence: Factors, thickness: Factors
) -> Grade:
    """The sharpness with the best Brier score, and the inflation at which 90% of positive values are covered.

    `slices` (m, q) are those of the predicted amount of each held-out run, fold after fold.
    """
    folds = []
    for (rows, others, refitted), predicted in zip(trial.refits(gps, amounts), trial.by_fold(slices), strict=True):
        some = np.random.default_rng(0).permutation(len(rows))[:_MOST_GRADED]
        parts = zip(PARTS, (presence, thickness), strict=True)
        table = np.hstack([factors.table(trial.block(part, others), rows=others) for part, factors in parts])
        forecast = forecast_at(refitted, trial.unit[rows[some]], predicted[some], amounts[amounts > 0])
        folds.append((rows[some], Decoder(table, presence.scores.shape[1], trial.transform), forecast))

    def brier(sharpness: float) -> float:
        total = 0.0
        for rows, decoder, forecast in folds:
            chance = probability_of_presence(decoder, forecast._replace(sharpness=sharpness))
            total += trial.brier(chance * (decoder.runs_present > 0), rows)
        return total

    sharpness = float(min(_SHARPNESS, key=brier))
    graded = np.concatenate([rows for rows, _, _ in folds])
    truth = trial.values[graded]
    for inflation in _INFLATION:
        tuned = {"sharpness": sharpness, "inflation": inflation}
        maps = [decoder.predict(forecast._replace(**tuned)) for _, decoder, forecast in folds]
        value, mean, sd, _ = np.hstack(maps)
        counted = (truth > 0) * (sd > 0) * trial.weights
        if ((np.abs(truth - mean) <= 1.645 * sd) * counted).sum() >= 0.9 * counted.sum():
            break
    baseline = trial.error(np.median(np.nan_to_num(trial.values), axis=0), graded)
    return Grade(sharpness, float(inflation), trial.error(value, graded) / baseline if baseline else 0.0)
