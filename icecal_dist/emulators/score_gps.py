"""GPs for scores, given the parameters and the run's amount.

Scores are rough functions of the parameters alone, but smooth once the amount is known.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..gp.folds import shortest_ranges
from ..gp.process import GaussianProcess, Kernel
from ..gp.search import fit_kernel, search_rows
from ..parallel import cluster

Group = tuple[int, int]


def score_groups(widths: list[int], cuts: tuple[int, ...]) -> list[Group]:
    """Ranges of columns that share a kernel: each part of the scores is cut at the same places."""
    starts = np.cumsum([0, *widths]).tolist()
    edges = set(starts)
    for start, stop in pairwise(starts):
        edges.update(min(start + cut, stop) for cut in cuts)
    return list(pairwise(sorted(edges)))


@dataclass(frozen=True)
class ScoreGPs:
    inputs: np.ndarray  # (n, d + 1): the unit design, then the amount on a scale of about 1
    scores: np.ndarray  # (n, J)
    groups: list[Group]
    kernels: list[Kernel]

    @classmethod
    def fit(cls, inputs: np.ndarray, scores: np.ndarray, groups: list[Group], family: str) -> "ScoreGPs":
        tasks = [(family, inputs, scores[:, start:stop]) for start, stop in groups]
        return cls(inputs, scores, groups, cluster.run_tasks(group_kernel, tasks, "score GPs"))

    @cached_property
    def gps(self) -> list[GaussianProcess]:
        return [
            GaussianProcess(kernel, self.inputs, self.scores[:, start:stop], _level(self.inputs))
            for kernel, (start, stop) in zip(self.kernels, self.groups, strict=True)
        ]

    def mean(self, inputs: np.ndarray) -> np.ndarray:
        level = _level(inputs)
        return np.concatenate([inputs[:, :0], *(gp.mean(inputs, level) for gp in self.gps)], axis=1)

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, J) at (k, d + 1) inputs."""
        parts = [(inputs[:, :0],) * 2, *(gp.predict(inputs, _level(inputs)) for gp in self.gps)]
        return np.hstack([mean for mean, _ in parts]), np.hstack([variance for _, variance in parts])

    def without(self, rows: np.ndarray) -> "ScoreGPs":
        """The same kernels, conditioned on the other runs."""
        kept = np.setdiff1d(np.arange(len(self.inputs)), rows)
        return ScoreGPs(self.inputs[kept], self.scores[kept], self.groups, self.kernels) if len(kept) > 1 else self


def group_kernel(family: str, inputs: np.ndarray, scores: np.ndarray) -> Kernel:
    some = search_rows(len(inputs))
    return fit_kernel(family, inputs[some], scores[some], _level(inputs[some]), shortest=shortest_ranges(inputs))


def _level(inputs: np.ndarray) -> np.ndarray:
    return np.ones((len(inputs), 1))
