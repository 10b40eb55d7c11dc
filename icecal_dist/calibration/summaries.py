"""A map as a few numbers: its amount, and its scores on both bases, from the observed cells alone."""

from dataclasses import dataclass

import numpy as np

from ..basis.algebra import pair_products, solve_each
from ..basis.logistic import sigmoid
from ..emulator.robust import amount_sums, amounts_of
from ..emulator.transform import Transform

_NEWTON_STEPS = 20
_PRESENCE_RIDGE = 3.0
_THICKNESS_RIDGE = 1e-3  # of the weakest component's sum of squares
_PATCHES = 50  # what the basis leaves out is smooth, so a map holds about this many independent values of it


@dataclass(frozen=True)
class Summariser:
    """The bases on c cells, each with its mean first. A part that is not in use has the mean alone."""

    presence: np.ndarray  # (c, Jw + 1)
    thickness: np.ndarray  # (c, Ju + 1)
    weights: np.ndarray  # (c,) by area
    trust: np.ndarray  # (c,) less where the observation's error is large
    transform: Transform
    kind: str  # of amount
    leftover: float  # the variance that the thickness basis leaves in a cell

    @property
    def widths(self) -> list[int]:
        return [self.presence.shape[1] - 1, self.thickness.shape[1] - 1]

    def amounts(self, maps: np.ndarray) -> np.ndarray:
        """(m,) for (m, c) maps."""
        return amounts_of(amount_sums(maps, self.weights, self.transform))[self.kind]

    def scores(self, maps: np.ndarray) -> np.ndarray:
        """(m, Jw + Ju) for (m, c) maps."""
        return np.hstack([self._presence_scores(maps), self._thickness_scores(maps)])

    def _presence_scores(self, maps: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(maps), self.widths[0]))
        used = self.presence[:, 1:].any(axis=1)
        if not used.any():
            return scores
        mean, loadings = self.presence[used, 0], self.presence[used, 1:]
        present, weights = maps[:, used] > 0, (maps[:, used] >= 0) * self.weights[used]
        products, active = pair_products(loadings), np.arange(len(maps))
        for _ in range(_NEWTON_STEPS):
            chance = sigmoid(mean + scores[active] @ loadings.T)
            slope = (weights[active] * (present[active] - chance)) @ loadings - _PRESENCE_RIDGE * scores[active]
            step = solve_each((weights[active] * chance * (1 - chance)) @ products, _PRESENCE_RIDGE, slope)
            length = np.abs(step).max(axis=1)
            scores[active] += step / np.maximum(length, 1)[:, None]
            if not len(active := active[length > 1e-3]):
                break
        return scores

    def _thickness_scores(self, maps: np.ndarray) -> np.ndarray:
        if not self.widths[1]:
            return np.zeros((len(maps), 0))
        mean, loadings = self.thickness[:, 0], self.thickness[:, 1:]
        weights = (maps > 0) * (self.weights * self.trust)
        anomalies = self.transform.forward(np.where(maps > 0, maps, 1.0)) - mean
        strengths = (self.weights * self.trust) @ loadings**2
        ridge = _THICKNESS_RIDGE * max(strengths.min(), 1e-6 * strengths.max(), 1e-300)
        # The scores' prior is a standard normal. Without it, weak components blow up and drown the strong ones.
        ridge = max(ridge, self.leftover * self.weights.sum() / _PATCHES)
        return solve_each(weights @ pair_products(loadings), ridge, (weights * anomalies) @ loadings)
