"""Comparing an observation with the runs themselves. Every yardstick is what left-out runs score."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

_RIDGE = 1e-4  # of the runs' mean squared distance from their mean
_USUAL = 0.975
_MARGIN = 1.5


@dataclass(frozen=True)
class Comparison:
    runs: np.ndarray  # (n, c)
    observed: np.ndarray  # (c,)
    weights: np.ndarray  # (c,)
    folds: list[np.ndarray]

    def on(self, cells: np.ndarray) -> "Comparison":
        return Comparison(self.runs[:, cells], self.observed[cells], self.weights[cells], self.folds)

    @cached_property
    def _centred(self) -> np.ndarray:
        """The runs, then the observation (n + 1, c), scaled so that lengths are root mean squares."""
        return (np.vstack([self.runs, self.observed]) - self.runs.mean(axis=0)) * self._scale

    @property
    def _scale(self) -> np.ndarray:
        return np.sqrt(self.weights / self.weights.sum())

    @cached_property
    def _gram(self) -> np.ndarray:
        return self._centred @ self._centred.T

    @cached_property
    def _distances(self) -> np.ndarray:
        """(n + 1, n), infinite between runs that are left out together."""
        squares = self._gram.diagonal()
        distances = np.sqrt((squares[:, None] + squares - 2 * self._gram).clip(0))[:, :-1]
        for rows in self.folds:
            distances[np.ix_(rows, rows)] = np.inf
        np.fill_diagonal(distances, np.inf)
        return distances

    @cached_property
    def _precision(self) -> np.ndarray:
        gram = self._gram[:-1, :-1]
        return linalg.inv(gram + (_RIDGE * gram.diagonal().mean() + 1e-30) * np.eye(len(gram)))

    @cached_property
    def unexplained(self) -> np.ndarray:
        """The observation (c,) less the best combination of runs: Salter et al.'s reconstruction error."""
        return (self._centred[-1] - self._precision @ self._gram[:-1, -1] @ self._centred[:-1]) / self._scale

    def outside(self, noise: float) -> tuple[str, float, float] | None:
        """What the observation is far from, its distance and a usual one, if it is far beyond that and the noise.

        Either no combination of runs comes near it, or only one that goes far past them all.
        """
        pulls = self._precision @ self._centred[:-1]
        gaps = [np.linalg.solve(self._precision[np.ix_(rows, rows)], pulls[rows]) for rows in self.folds]
        tests = [
            (np.linalg.norm(self.unexplained * self._scale), np.linalg.norm(np.vstack(gaps), axis=1)),
            (self._distances[-1].min(), self._distances[np.concatenate(self.folds)].min(axis=1)),
        ]
        tiny = 1e-6 * np.abs(self.runs).max()
        for (distance, usual), what in zip(tests, ("best combination of the runs", "most similar run"), strict=True):
            if distance > _MARGIN * np.hypot(np.quantile(usual, _USUAL), noise) + tiny:
                return what, float(distance), float(np.median(usual))
        return None

    def preferences(self, unit: np.ndarray) -> np.ndarray | None:
        """The mean parameters (n + 1, d) of the runs nearest each run, then nearest the observation.

        None if these cells cannot tell the runs apart.
        """
        if not self._gram[:-1, :-1].any():
            return None
        count = max(3, len(unit) // 20)
        near = self._distances <= np.partition(self._distances, count - 1, axis=1)[:, count - 1 : count]
        return near @ unit / near.sum(axis=1, keepdims=True)


def disagreement(parts: dict[str, Comparison], unit: np.ndarray) -> tuple[int, str, str] | None:
    """The parameter on which parts of the observation differ more than parts of nearly any run do.

    Also the parts that want it lowest and highest.
    """
    nearest_parameters = {name: found for name, part in parts.items() if (found := part.preferences(unit)) is not None}
    if len(nearest_parameters) < 2:
        return None
    table = np.array(list(nearest_parameters.values()))
    spreads = np.ptp(table, axis=0)
    relative = spreads / (np.quantile(spreads[:-1], 0.9, axis=0) + 0.05)
    parameter = int(relative[-1].argmax())
    if relative[-1, parameter] <= max(1, np.quantile(relative[:-1].max(axis=1), 0.99)):
        return None
    names = list(nearest_parameters)
    wanted = table[:, -1, parameter]
    return parameter, names[wanted.argmin()], names[wanted.argmax()]
