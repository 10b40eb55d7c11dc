"""Penalised logistic PCA on one block of cells: logits = mean + scores @ loadings.T (the paper's eq. 7)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .algebra import Sums, pair_products, solve_each, with_intercept

# A weak N(0, 10^2) prior keeps the mean logit finite in cells that never change.
MEAN_RIDGE = 0.01
_HALVINGS = 12
_MAX_NEWTON_STEPS = 25
_SETTLED = 0.015  # the promised gain in log likelihood at which a pattern stops
_CERTAIN = 30.0  # a logit beyond which the chance of being wrong is lost in round-off, and would soon be subnormal
_HOPELESS = 80.0  # the same on the wrong side: single precision would soon overflow
_VALUES_AT_ONCE = 2**17  # so that a Newton step's arrays stay in the processor's cache


def sigmoid(logits: np.ndarray) -> np.ndarray:
    """Several times faster than scipy's expit, and exact to round-off in absolute terms."""
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


def softplus(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0) + np.log(1 + np.exp(-np.abs(values)))


@dataclass(frozen=True)
class PresenceBlock:
    """A block's distinct presence patterns. Cells that share one share their loadings too."""

    signs: np.ndarray  # (u, n) int8: 1 present, -1 absent, 0 not observed
    counts: np.ndarray  # (u,) the weight of the cells with each pattern
    pattern_of_cell: np.ndarray  # (c,)
    precision: type  # of its arithmetic

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None, precision: type = float) -> "PresenceBlock":
        """From (n, c) values: positive, zero, or NaN where not observed."""
        present = np.ascontiguousarray((values > 0).T)
        absent = np.ascontiguousarray((values == 0).T)
        bits = np.hstack([np.packbits(present, axis=1), np.packbits(absent, axis=1)])
        _, first, inverse = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_index=True, return_inverse=True)
        counts = np.bincount(inverse, weights).astype(float)
        return cls(present[first].astype(np.int8) - absent[first], counts, inverse, precision)

    def centred(self) -> np.ndarray:
        """A (u, n) matrix whose leading right singular vectors start the scores."""
        seen = np.abs(self.signs)
        mean = self.signs.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
        return (self.signs - mean) * seen * np.sqrt(self.counts)[:, None]

    def variation(self) -> np.ndarray:
        """The weight of the cells that vary, that of their values, those values' squared scale, and a count."""
        varying = (self.signs.max(axis=1) > 0) & (self.signs.min(axis=1) < 0)
        return np.array([self.counts @ varying] * 3 + [varying[self.pattern_of_cell].sum()])

    def solve(self, scores: np.ndarray, ridge: float, starts: np.ndarray | None = None) -> np.ndarray:
        """Each pattern's best [mean, loadings] (u, J + 1) for fixed scores.

        Without `starts` (s, J + 1), each begins from nothing. With them it begins from the one that fits it best.
        """
        problem = _Regression.on(scores, ridge, self.precision)
        starts = np.zeros((1, scores.shape[1] + 1)) if starts is None else starts
        # The loss of a start is this, less half the sum of its margins.
        logits = starts @ problem.design.T
        baseline = (softplus(logits) - logits / 2).sum(axis=1) + 0.5 * starts**2 @ problem.ridges
        solved = np.empty((len(self.signs), starts.shape[1]))
        for rows in self._pieces():
            signs = self.signs[rows].astype(problem.design.dtype)
            best = (baseline - (signs @ problem.design) @ starts.T / 2).argmin(axis=1)
            solved[rows] = problem.solve(signs, starts[best])
        return solved

    def update(self, loadings: np.ndarray | None, scores: np.ndarray, ridge: float) -> tuple[np.ndarray, Sums]:
        """Improve each pattern's [mean, loadings] (u, J + 1) by a Newton step, for fixed scores."""
        problem = _Regression.on(scores, ridge, self.precision)
        loadings = self.solve(scores, ridge) if loadings is None else loadings.copy()
        runs, components = scores.shape
        loss = 0.0
        gradient = np.zeros(scores.shape)
        hessian = np.zeros((runs, components * (components + 1) // 2))
        for rows in self._pieces():
            signs = self.signs[rows].astype(problem.design.dtype)
            counts = self.counts[rows]
            fit = problem.at(signs, loadings[rows])
            fit = problem.improved(signs, fit, problem.newton_step(fit)[0])
            loadings[rows] = fit.loadings
            loss += fit.loss @ counts
            rooted = (fit.loadings[:, 1:] * np.sqrt(counts)[:, None]).astype(signs.dtype)
            gradient -= fit.pull.T @ (fit.loadings[:, 1:] * counts[:, None]).astype(signs.dtype)
            hessian += fit.curvature.T @ pair_products(rooted)
        return loadings, Sums(loss, gradient, hessian, loadings.T * self.counts @ loadings)

    def per_cell(self, loadings: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(c, J + 3): mean logit, loadings, and the numbers of runs present and absent."""
        tallies = [(self.signs > 0).sum(axis=1), (self.signs < 0).sum(axis=1)]
        return np.column_stack([loadings, *tallies])[self.pattern_of_cell]

    def _pieces(self) -> list[slice]:
        patterns, runs = self.signs.shape
        step = max(1, _VALUES_AT_ONCE // runs)
        return [slice(start, start + step) for start in range(0, patterns, step)]


class _PatternFit(NamedTuple):
    """Of u patterns."""

    loadings: np.ndarray  # (u, J + 1) with the mean first
    loss: np.ndarray  # (u,)
    pull: np.ndarray  # (u, n) how fast the loss falls as each logit rises
    curvature: np.ndarray  # (u, n)


class _Regression(NamedTuple):
    """The penalised logistic regression of patterns on the scores. Signs (u, n) have the design's precision."""

    design: np.ndarray  # (n, J + 1)
    products: np.ndarray  # (n, .) packed
    ridges: np.ndarray  # (J + 1,)

    @classmethod
    def on(cls, scores: np.ndarray, ridge: float, precision: type) -> "_Regression":
        design = with_intercept(scores.astype(precision))
        return cls(design, pair_products(design), np.array([MEAN_RIDGE] + [ridge] * scores.shape[1]))

    def at(self, signs: np.ndarray, loadings: np.ndarray) -> _PatternFit:
        """One exponential serves the loss and both derivatives."""
        odds = (-loadings).astype(signs.dtype) @ self.design.T
        odds *= signs
        np.exp(odds.clip(-_CERTAIN, _HOPELESS, out=odds), out=odds)  # of the outcome that did not happen
        if not signs.all():
            odds *= signs != 0
        total = 1 + odds
        loss = np.log(total).sum(axis=1) + 0.5 * loadings**2 @ self.ridges
        wrong = np.divide(odds, total, out=odds)
        curvature = np.divide(wrong, total, out=total)
        wrong *= signs
        return _PatternFit(loadings, loss, wrong, curvature)

    def newton_step(self, fit: _PatternFit) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's step (u, J + 1), and the gain (u,) that it promises."""
        gradient = self.ridges * fit.loadings - fit.pull @ self.design
        step = -solve_each(fit.curvature @ self.products, self.ridges, gradient)
        return step, -0.5 * np.einsum("uj,uj->u", step, gradient)

    def improved(self, signs: np.ndarray, fit: _PatternFit, step: np.ndarray) -> _PatternFit:
        """After each pattern's step, halved until its loss falls.

        Halving pattern by pattern keeps the result independent of how cells fall into blocks.
        """
        allowed = fit.loss * (1 + max(1e-9, 10 * np.finfo(signs.dtype).eps))
        trial = self.at(signs, fit.loadings + step)
        for halving in range(1, _HALVINGS + 1):
            worse = np.flatnonzero(~(trial.loss <= allowed))
            if not len(worse):
                break
            length = 0.5**halving if halving < _HALVINGS else 0.0
            shorter = self.at(signs[worse], fit.loadings[worse] + length * step[worse])
            for whole, part in zip(trial, shorter, strict=True):
                whole[worse] = part
        return trial

    def solve(self, signs: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Newton steps from (u, J + 1), until each pattern has settled."""
        solved = np.empty(start.shape)
        active = np.arange(len(start))
        fit = self.at(signs, start)
        for _ in range(_MAX_NEWTON_STEPS):
            step, gain = self.newton_step(fit)
            going = gain > _SETTLED
            solved[active] = fit.loadings + step * ~going[:, None]  # so small a step needs no test
            if not going.any():
                break
            if not going.all():
                active = active[going]
                signs = signs[going]
                fit = _PatternFit(*(part[going] for part in fit))
            fit = self.improved(signs, fit, step[going])
        return solved
