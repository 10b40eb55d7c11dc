"""The alternating Newton solver that both bases share. It sees the cells only through sums over them.

Both bases minimise

    misfit + ridge / 2 * (|loadings|^2 + p / n * |scores|^2)

where p counts the cells that vary: a finer grid of the same maps then gives the same scores.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .algebra import Sums, rebalance, solve_each
from .empca import ThicknessBlock
from .logistic import PresenceBlock

Block = PresenceBlock | ThicknessBlock
TOLERANCE = 1e-3
MAX_SWEEPS = 200
_OVERSAMPLING = 10
_POWER_ITERATIONS = 2


class Step(NamedTuple):
    """What a sweep's sums come to."""

    loss: float
    direction: np.ndarray  # (n, J) Newton's, to be taken from the scores
    gram: np.ndarray  # (J + 1, J + 1) of the loadings

    @classmethod
    def of(cls, sums: tuple[Any, ...], scores: np.ndarray, penalty: float) -> "Step":
        loss, gradient, hessian, gram = sums
        direction = solve_each(hessian, penalty, gradient + penalty * scores)
        return cls(float(loss + 0.5 * penalty * (scores**2).sum()), direction, gram)


class Blocks(Protocol):
    """All the cells, wherever they are held."""

    def total(self, function: Callable[..., Any], **constants: Any) -> Any:
        """The sum of `function(block, **constants)` over the blocks."""

    def sweep(
        self, loadings: Any, remap: np.ndarray | None, scores: np.ndarray, ridge: float, finish: Callable[[Any], Step]
    ) -> tuple[Any, Step]:
        """`update` on every block, and `finish` on their sum. Loadings are opaque here, and None to start afresh."""

    def checkpoints(self, *inputs: Any) -> Any:
        """Where the loop with these inputs keeps its state, or None."""


def update(
    block: Block, loadings: np.ndarray | None, remap: np.ndarray | None, scores: np.ndarray, ridge: float
) -> tuple[np.ndarray, Sums]:
    return block.update(None if loadings is None or remap is None else loadings @ remap, scores, ridge)


@dataclass(frozen=True)
class OneBlock:
    """Cells few enough to be fitted inside one task."""

    block: Block

    def total(self, function: Callable[..., Any], **constants: Any) -> Any:
        return function(self.block, **constants)

    def sweep(
        self, loadings: Any, remap: np.ndarray | None, scores: np.ndarray, ridge: float, finish: Callable[[Any], Step]
    ) -> tuple[Any, Step]:
        loadings, sums = update(self.block, loadings, remap, scores, ridge)
        return loadings, finish(sums)

    def checkpoints(self, *inputs: Any) -> None:
        return None


@dataclass(frozen=True)
class Factors:
    scores: np.ndarray  # (n, J) with mean 0 and variance 1, in order of importance
    balanced: np.ndarray  # (n, J') the same on the scale at which `ridge` applies
    remap: np.ndarray  # (J' + 1, J + 1) from [mean, loadings] for `balanced` to those for `scores`
    ridge: float
    loss: float
    sweeps: int
    converged: bool

    def table(self, block: Block, loadings: np.ndarray | None = None, rows: Any = slice(None)) -> np.ndarray:
        """`per_cell` of any cells, from a block that holds the given rows of runs."""
        loadings = block.solve(self.balanced[rows], self.ridge) if loadings is None else loadings
        return block.per_cell(loadings @ self.remap, self.scores[rows])


@dataclass(frozen=True)
class _Weights:
    loadings: float
    ratio: float  # of the penalty on the scores to that on the loadings
    mean: float
    floor: float  # components with a smaller singular value are dropped

    @property
    def scores(self) -> float:
        return self.loadings * self.ratio


@dataclass
class _Iterate:
    scores: np.ndarray
    loadings: Any
    step: Step
    sweeps: int = 1
    converged: bool = False


def factorise(
    blocks: Blocks,
    runs: int,
    components: int,
    penalty: float,
    mean_ridge: float,
    seed: int,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
) -> tuple[Factors, Any]:
    """The fitted factors, and the blocks' loadings for their `balanced` scores."""
    cells, count, squares, distinct = blocks.total(_variation)
    spread = np.sqrt(squares / count) if cells else 1.0
    weights = _Weights(penalty * spread, (cells or 1) / runs, mean_ridge, 1e-6 * spread * np.sqrt(runs * cells))
    scores = _start(blocks, runs, min(components, int(distinct)), seed) * np.sqrt(runs * spread)
    fit = _alternate(blocks, scores, weights, tolerance, max_sweeps)
    unit_scores, remap, singular = rebalance(fit.scores, fit.step.gram, fit.scores.mean(axis=0), weights.floor)
    remap[:, 1:] *= singular / np.sqrt(runs)
    scores = unit_scores * np.sqrt(runs)
    return Factors(scores, fit.scores, remap, weights.loadings, fit.step.loss, fit.sweeps, fit.converged), fit.loadings


def _start(blocks: Blocks, runs: int, components: int, seed: int) -> np.ndarray:
    """Leading singular vectors (n, J) by a randomised SVD whose sketch does not depend on the blocks."""
    if not components:
        return np.zeros((runs, 0))
    product = np.random.default_rng(seed).standard_normal((runs, min(runs, components + _OVERSAMPLING)))
    for _ in range(_POWER_ITERATIONS + 1):
        frame = np.linalg.qr(product)[0]
        product = blocks.total(_gram_times, frame=frame)
    vectors = np.linalg.eigh(frame.T @ product)[1]
    return frame @ vectors[:, ::-1][:, :components]


def _alternate(blocks: Blocks, scores: np.ndarray, weights: _Weights, tolerance: float, max_sweeps: int) -> _Iterate:
    """Newton steps in the scores, halved whenever the sweep that follows finds a higher loss."""

    def sweep(loadings: Any, remap: np.ndarray | None, scores: np.ndarray) -> _Iterate:
        finish = partial(Step.of, scores=scores, penalty=weights.scores)
        return _Iterate(scores, *blocks.sweep(loadings, remap, scores, weights.loadings, finish))

    loop = blocks.checkpoints(scores, vars(weights), tolerance, max_sweeps)
    if saved := loop and loop.resume():
        (scores, step, done, length), loadings = saved
        best = _Iterate(scores, loadings, Step(*step), done)
    else:
        best, length = sweep(None, None, scores), 1.0
    for sweeps in range(best.sweeps + 1, max_sweeps + 1):
        scores, remap = _balanced(best.scores - length * best.step.direction, best.step.gram, weights)
        trial = sweep(best.loadings, remap, scores)
        gain = best.step.loss - trial.step.loss
        if gain >= 0:
            best = trial
        best.sweeps = sweeps
        if abs(gain) <= tolerance * length * best.step.loss + weights.floor**2:
            best.converged = True
            break
        length = min(1.0, 2 * length) if gain >= 0 else length / 2
        if loop:
            loop.reached((best.scores, best.step, sweeps, length), best.loadings)
    return best


def _balanced(scores: np.ndarray, gram: np.ndarray, weights: _Weights) -> tuple[np.ndarray, np.ndarray]:
    """The same fit with the least penalty. Plain alternation is slow to find it."""
    pull = weights.scores * len(scores)
    shift = np.linalg.solve(
        pull * np.eye(scores.shape[1]) + weights.mean * gram[1:, 1:],
        pull * scores.mean(axis=0) - weights.mean * gram[1:, 0],
    )
    unit_scores, remap, singular = rebalance(scores, gram, shift, weights.floor)
    remap[:, 1:] *= np.sqrt(singular) * weights.ratio**0.25
    return unit_scores * np.sqrt(singular) / weights.ratio**0.25, remap


def _variation(block: Block) -> np.ndarray:
    return block.variation()


def _gram_times(block: Block, frame: np.ndarray) -> np.ndarray:
    centred = block.centred()
    return centred.T @ (centred @ frame)
