"""Penalised logistic PCA on one block of cells: logits = mean + scores @ loadings.T (the paper's eq. 7)."""

from dataclasses import dataclass

import numpy as np

from .algebra import Sums, pair_products, solve_each, with_intercept

# A weak N(0, 10^2) prior keeps the mean logit finite in cells that never change.
MEAN_RIDGE = 0.01
_HALVINGS = 12
_MAX_NEWTON_STEPS = 25
_SETTLED = 0.02  # the gain in log likelihood at which a pattern stops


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

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None) -> "PresenceBlock":
        """From (n, c) values: positive, zero, or NaN where not observed."""
        present = np.ascontiguousarray((values > 0).T)
        absent = np.ascontiguousarray((values == 0).T)
        bits = np.hstack([np.packbits(present, axis=1), np.packbits(absent, axis=1)])
        _, first, inverse = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_index=True, return_inverse=True)
        counts = np.bincount(inverse, weights).astype(float)
        return cls(present[first].astype(np.int8) - absent[first], counts, inverse)

    def centred(self) -> np.ndarray:
        """A (u, n) matrix whose leading right singular vectors start the scores."""
        seen = np.abs(self.signs)
        mean = self.signs.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
        return (self.signs - mean) * seen * np.sqrt(self.counts)[:, None]

    def variation(self) -> np.ndarray:
        """The weight of the cells that vary, that of their values, those values' squared scale, and a count."""
        varying = (self.signs.max(axis=1) > 0) & (self.signs.min(axis=1) < 0)
        return np.array([self.counts @ varying] * 3 + [varying[self.pattern_of_cell].sum()])

    def solve(self, scores: np.ndarray, ridge: float) -> np.ndarray:
        """Each pattern's best [mean, loadings] (u, J + 1) for fixed scores, from nothing."""
        design = with_intercept(scores)
        ridges = _ridges(scores, ridge)
        products = pair_products(design)
        solved = np.zeros((len(self.signs), len(ridges)))
        active = np.arange(len(self.signs))
        signs = self.signs.astype(float)
        margins = np.zeros(self.signs.shape)
        loss = np.log(2) * np.abs(signs).sum(axis=1)
        for _ in range(_MAX_NEWTON_STEPS):
            before = loss.copy()
            solved[active] = _newton(signs, design, products, ridges, solved[active], margins, loss)
            going = before - loss > _SETTLED
            if not going.any():
                break
            if not going.all():
                active, signs, margins, loss = active[going], signs[going], margins[going], loss[going]
        return solved

    def update(self, loadings: np.ndarray | None, scores: np.ndarray, ridge: float) -> tuple[np.ndarray, Sums]:
        """Improve each pattern's [mean, loadings] (u, J + 1) by a Newton step, for fixed scores."""
        design = with_intercept(scores)
        ridges = _ridges(scores, ridge)
        signs = self.signs.astype(float)
        loadings = self.solve(scores, ridge) if loadings is None else loadings
        margins = signs * (loadings @ design.T)
        loss = _loss(signs, margins, loadings, ridges)
        loadings = _newton(signs, design, pair_products(design), ridges, loadings.copy(), margins, loss)
        slope, curvature = _derivatives(signs, margins)
        weighted = loadings * self.counts[:, None]
        hessian = curvature.T @ (pair_products(loadings[:, 1:]) * self.counts[:, None])
        return loadings, Sums(loss @ self.counts, slope.T @ weighted[:, 1:], hessian, loadings.T @ weighted)

    def per_cell(self, loadings: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(c, J + 3): mean logit, loadings, and the numbers of runs present and absent."""
        tallies = [(self.signs > 0).sum(axis=1), (self.signs < 0).sum(axis=1)]
        return np.column_stack([loadings, *tallies])[self.pattern_of_cell]


def _ridges(scores: np.ndarray, ridge: float) -> np.ndarray:
    return np.array([MEAN_RIDGE] + [ridge] * scores.shape[1])


def _loss(signs: np.ndarray, margins: np.ndarray, loadings: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    return np.einsum("un,un->u", softplus(-margins), np.abs(signs)) + 0.5 * loadings**2 @ ridges


def _derivatives(signs: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    wrong = sigmoid(-margins)
    slope = -signs * wrong
    return slope, np.abs(slope) * (1 - wrong)


def _newton(
    signs: np.ndarray,
    design: np.ndarray,
    products: np.ndarray,
    ridges: np.ndarray,
    loadings: np.ndarray,
    margins: np.ndarray,
    loss: np.ndarray,
) -> np.ndarray:
    """Take each pattern's Newton step, halved until its loss falls. Works in place.

    Halving pattern by pattern keeps the result independent of how cells fall into blocks.
    """
    slope, curvature = _derivatives(signs, margins)
    step = -solve_each(curvature @ products, ridges, slope @ design + ridges * loadings)
    waiting = np.arange(len(loadings))
    for halving in range(_HALVINGS):
        trial = loadings[waiting] + step[waiting] / 2**halving
        trial_signs = signs[waiting]
        trial_margins = trial_signs * (trial @ design.T)
        trial_loss = _loss(trial_signs, trial_margins, trial, ridges)
        better = trial_loss <= loss[waiting] * (1 + 1e-9)
        done = waiting[better]
        loadings[done], margins[done], loss[done] = trial[better], trial_margins[better], trial_loss[better]
        waiting = waiting[~better]
        if not len(waiting):
            break
    return loadings
