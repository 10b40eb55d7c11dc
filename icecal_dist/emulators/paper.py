"""The paper's score model: a GP for each score, those of thickness with a spline mean in those of presence."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..gp.process import GaussianProcess, Kernel, fit_kernel, search_rows
from ..gp.splines import AdditiveSplines, choose_degrees
from ..parallel import cluster
from ..responses.semicontinuous import Forecast

FAMILY = "exponential"


@dataclass(frozen=True)
class PaperScores:
    """Presence scores (n, Jw) and thickness scores (n, Ju) at a unit design (n, d)."""

    design: np.ndarray
    presence: np.ndarray
    thickness: np.ndarray
    has_thickness: np.ndarray  # (n,) runs with nothing present have no thickness scores
    kernels: tuple[Kernel, ...]  # Jw + Ju
    degrees: tuple[int, ...]  # Ju

    @classmethod
    def fit(
        cls, design: np.ndarray, presence: np.ndarray, thickness: np.ndarray, has_thickness: np.ndarray
    ) -> "PaperScores":
        fits = cluster.run_tasks(_fit_presence, [(design, column) for column in presence.T], "presence GPs")
        predicted = np.array([left_out for _, left_out in fits]).reshape(-1, len(design)).T
        covariates, targets = presence[has_thickness], thickness[has_thickness]
        degrees = tuple(choose_degrees(covariates, predicted[has_thickness], targets).tolist())
        tasks = [(design[has_thickness], covariates, *pair) for pair in zip(targets.T, degrees, strict=True)]
        kernels = [kernel for kernel, _ in fits] + cluster.run_tasks(_fit_thickness, tasks, "thickness GPs")
        return cls(design, presence, thickness, has_thickness, tuple(kernels), degrees)

    @property
    def converged(self) -> bool:
        return all(kernel.converged for kernel in self.kernels)

    def predict_presence(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, Jw) at (k, d) points."""
        return _side_by_side([gp.predict(unit, unit[:, :0]) for gp in self._presence_gps], len(unit))

    def predict(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, Jw + Ju) at (k, d) points."""
        presence = self.predict_presence(unit)
        trends = {degrees: splines(presence[0]) for degrees, splines in self._splines.items()}
        pairs = zip(self._thickness_gps, self.degrees, strict=True)
        return _side_by_side([presence, *(gp.predict(unit, trends[degrees]) for gp, degrees in pairs)], len(unit))

    def forecast(self, unit: np.ndarray) -> Forecast:
        mean, variance = self.predict(unit)
        return Forecast(mean[None], variance[None], np.ones((1, len(unit))))

    def unexplained(self) -> float:
        """The leave-one-out error of the better of the two leading scores, over its spread."""
        gps = [gp for part in (self._presence_gps, self._thickness_gps) for gp in part[:1]]
        errors = [(gp.targets - gp.leave_one_out()[0]).std() / (gp.targets.std() or 1) for gp in gps]
        return float(min(errors, default=0))

    def to_json(self) -> dict[str, Any]:
        return {"kernels": [asdict(kernel) for kernel in self.kernels], "degrees": self.degrees}

    @classmethod
    def from_json(cls, saved: dict[str, Any], *data: np.ndarray) -> "PaperScores":
        design, presence, thickness, has_thickness = data
        kernels = tuple(Kernel(**kernel) for kernel in saved["kernels"])
        return cls(design, presence, thickness, has_thickness, kernels, tuple(saved["degrees"]))

    @cached_property
    def _presence_gps(self) -> list[GaussianProcess]:
        return [
            GaussianProcess(kernel, self.design, column[:, None], self.design[:, :0])
            for kernel, column in zip(self.kernels, self.presence.T, strict=False)
        ]

    @cached_property
    def _splines(self) -> dict[int, AdditiveSplines]:
        return {
            degrees: AdditiveSplines.of(self.presence[self.has_thickness], degrees) for degrees in set(self.degrees)
        }

    @cached_property
    def _thickness_gps(self) -> list[GaussianProcess]:
        rows = self.has_thickness
        kernels = self.kernels[self.presence.shape[1] :]
        return [
            GaussianProcess(kernel, self.design[rows], column[rows, None], self._splines[degrees](self.presence[rows]))
            for kernel, column, degrees in zip(kernels, self.thickness.T, self.degrees, strict=True)
        ]


def _side_by_side(parts: list[tuple[np.ndarray, np.ndarray]], rows: int) -> tuple[np.ndarray, np.ndarray]:
    empty = np.zeros((rows, 0))
    return np.hstack([empty, *(mean for mean, _ in parts)]), np.hstack([empty, *(var for _, var in parts)])


def _fit_presence(design: np.ndarray, scores: np.ndarray) -> tuple[Kernel, np.ndarray]:
    data = design, scores[:, None], design[:, :0]
    kernel = fit_kernel(FAMILY, *(part[search_rows(len(design))] for part in data))
    return kernel, GaussianProcess(kernel, *data).leave_one_out()[0][:, 0]


def _fit_thickness(design: np.ndarray, covariates: np.ndarray, scores: np.ndarray, degrees: int) -> Kernel:
    some = search_rows(len(design))
    trend = AdditiveSplines.of(covariates[some], degrees)(covariates[some])
    return fit_kernel(FAMILY, design[some], scores[some, None], trend)
