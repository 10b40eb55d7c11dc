"""The paper's emulator (section 4.1): a GP for each score, those of thickness with a spline mean in those of presence.

"The paper", throughout the package, is Chang, Konomi, Karagiannis, Guan and Haran (2019), arXiv:1907.13554.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from ..basis.sweep import Basis
from ..data.ensemble import MapEnsemble
from ..gp.batch import Batch, FineMean
from ..gp.covariances import MEAN_RANK
from ..gp.factorial import Grid
from ..gp.process import GaussianProcess, Kernel
from ..gp.search import fit_kernel, search_rows
from ..gp.splines import AdditiveSplines, choose_degrees
from ..parallel import cluster
from .base import BasisDiagnostics, FitDiagnostics, ScoreEmulator
from .decoder import Forecast
from .encoder import PARTS, MapEncoder
from .outputs import DirectOutput, OutputData

FAMILY = "exponential"  # eq. 8
PAPER_COMPONENTS = {"presence": 10, "thickness": 20}
# The paper has no penalty. A larger one emulates a little better, but shrinks the runs' scores away
# from those that its likelihood finds for an observation, which biases the posterior.
PAPER_PENALTY = 0.1
_MAIN_SCORES = 4  # of each part


@dataclass(frozen=True)
class PaperOutput(DirectOutput):
    """One GP with a constant mean."""

    gp: GaussianProcess

    @classmethod
    def fit_each(cls, data: Mapping[str, OutputData], seed: int) -> list[Self]:
        kernels = cluster.run_tasks(_fit_output, list(data.values()), "output GPs")
        return [cls.from_json(asdict(kernel), runs) for kernel, runs in zip(kernels, data.values(), strict=True)]

    def median(self, unit: np.ndarray) -> np.ndarray:
        return self.gp.mean(unit, np.ones((len(unit), 1)))[:, 0]

    def spread(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        mean, variance = self.gp.predict(unit, np.ones((len(unit), 1)))
        return mean + np.sqrt(variance) * ndtri(levels)

    @property
    def main_gp(self) -> GaussianProcess:
        return self.gp

    def main_inputs(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return unit, np.ones((len(unit), 1))

    def to_json(self) -> dict[str, Any]:
        return asdict(self.gp.kernel)

    @classmethod
    def from_json(cls, saved: dict[str, Any], runs: OutputData) -> Self:
        design, values = runs
        return cls(GaussianProcess(Kernel(**saved), design, values[:, None], np.ones((len(values), 1))))


@dataclass(frozen=True)
class PaperScores(ScoreEmulator):
    """Presence scores (n, Jw) and thickness scores (n, Ju) at a unit design (n, d)."""

    method = "paper"
    output_kind = PaperOutput
    caveat = "The paper's method tends to give intervals that are too narrow."

    design: np.ndarray
    presence: np.ndarray
    thickness: np.ndarray
    has_thickness: np.ndarray  # (n,) runs with nothing present have no thickness scores
    kernels: tuple[Kernel, ...]  # Jw + Ju
    degrees: tuple[int, ...]  # (Ju,) of the splines in eq. 9
    # Of each part's GPs, where there are so many runs that those are sparse.
    presence_means: tuple[FineMean, ...] = ()
    thickness_means: tuple[FineMean, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # The GPs are quicker to rebuild on a worker than to send.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def fit(cls, encoder: MapEncoder) -> tuple[list[Basis], Self, FitDiagnostics]:
        chosen = {part: (encoder.components(part, PAPER_COMPONENTS[part]) or 1, PAPER_PENALTY) for part in PARTS}
        presence, thickness = encoder.bases(chosen)
        scores = cls.fit_gps(encoder.ensemble.unit, presence.scores, thickness.scores, encoder.ensemble.present > 0)
        diagnostics = FitDiagnostics(
            unexplained=cluster.on_worker(scores.unexplained),
            gps_converged=all(kernel.converged for kernel in scores.kernels),
            presence=BasisDiagnostics.of(presence),
            thickness=BasisDiagnostics.of(thickness),
        )
        return [presence, thickness], scores, diagnostics

    @classmethod
    def fit_gps(
        cls, design: np.ndarray, presence: np.ndarray, thickness: np.ndarray, has_thickness: np.ndarray
    ) -> Self:
        fits = cluster.run_tasks(_fit_presence, [(design, column) for column in presence.T], "presence GPs")
        predicted = np.array([left_out for _, _, left_out in fits]).reshape(-1, len(design)).T
        covariates = presence[has_thickness]
        targets = thickness[has_thickness]
        degrees = tuple(cluster.on_worker(choose_degrees, covariates, predicted[has_thickness], targets).tolist())
        tasks = [(design[has_thickness], covariates, *pair) for pair in zip(targets.T, degrees, strict=True)]
        parts = [fit[:2] for fit in fits], cluster.run_tasks(_fit_thickness, tasks, "thickness GPs")
        kernels = tuple(kernel for part in parts for kernel, _ in part)
        means = [tuple(mean for _, mean in part if mean) for part in parts]
        return cls(design, presence, thickness, has_thickness, kernels, degrees, *means)

    def predict_presence(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, Jw) at (k, d) points."""
        if not self._presence_gps:
            return unit[:, :0], unit[:, :0]
        return self._presence_batch.predict(unit, [unit[:, :0]])

    def predict(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (k, Jw + Ju) at (k, d) points."""
        presence = self.predict_presence(unit)
        if not self._thickness_gps:
            return presence
        thickness = self._thickness_batch.predict(unit, self._trends(presence[0]))
        return np.hstack([presence[0], thickness[0]]), np.hstack([presence[1], thickness[1]])

    def forecast(self, unit: np.ndarray) -> Forecast:
        mean, variance = self.predict(unit)
        return Forecast(mean[None], variance[None], np.ones((1, len(unit))))

    def median(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._presence_batch.mean(unit, [unit[:, :0]]) if self._presence_gps else unit[:, :0]
        if self._thickness_gps:
            mean = np.hstack([mean, self._thickness_batch.mean(unit, self._trends(mean))])
        return mean, np.ones(len(unit), bool)

    def main_kernels(self, unit: np.ndarray) -> Iterator[tuple[Kernel, np.ndarray, np.ndarray]]:
        for gp in self._presence_gps[:_MAIN_SCORES] + self._thickness_gps[:_MAIN_SCORES]:
            yield gp.kernel, self.design, unit

    def export(self) -> dict[str, Any]:
        return {
            "presence": list(zip_longest(self._presence_gps, self.presence_means)),
            "thickness": list(zip_longest(self._thickness_gps, self.thickness_means)),
            "degrees": self.degrees,
            "splines": self._splines,
            "inputs": self.design,
            "thicknessInputs": self.design[self.has_thickness],
        }

    def describe(self, diagnostics: FitDiagnostics) -> str:
        return (
            "Each component's score had a Gaussian process with an exponential covariance. For the positive values, "
            "its mean was a spline in the presence scores. Unlike Chang et al. (2019), we fitted a mean map of the "
            f"positive values, and gave both sets of components a ridge penalty of {PAPER_PENALTY:g}."
        )

    def unexplained(self) -> float:
        """The leave-one-out error of the better of the two leading scores, over its spread."""
        gps = [gp for part in (self._presence_gps, self._thickness_gps) for gp in part[:1]]
        errors = [(gp.targets - gp.leave_one_out()[0]).std() / (gp.targets.std() or 1) for gp in gps]
        return float(min(errors, default=0))

    def to_json(self) -> dict[str, Any]:
        saved = {"kernels": [asdict(kernel) for kernel in self.kernels], "degrees": self.degrees}
        return saved | {"means": [self.presence_means, self.thickness_means]}

    @classmethod
    def from_json(cls, saved: dict[str, Any], runs: MapEnsemble, presence: np.ndarray, thickness: np.ndarray) -> Self:
        kernels = tuple(Kernel(**kernel) for kernel in saved["kernels"])
        means = [tuple(FineMean(*map(np.array, mean)) for mean in part) for part in saved.get("means", ())]
        return cls(runs.unit, presence, thickness, runs.present > 0, kernels, tuple(saved["degrees"]), *means)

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
        design = self.design[rows]
        kernels = self.kernels[self.presence.shape[1] :]
        return [
            GaussianProcess(kernel, design, column[rows, None], trend)
            for kernel, column, trend in zip(kernels, self.thickness.T, self._trends(self.presence[rows]), strict=True)
        ]

    @cached_property
    def _presence_batch(self) -> Batch:
        return Batch.of(self._presence_gps, self.presence_means)

    @cached_property
    def _thickness_batch(self) -> Batch:
        return Batch.of(self._thickness_gps, self.thickness_means)

    def _trends(self, presence: np.ndarray) -> list[np.ndarray]:
        """Each thickness GP's trend columns (k, q), at (k, Jw) presence scores."""
        trends = {degrees: splines(presence) for degrees, splines in self._splines.items()}
        return [trends[degrees] for degrees in self.degrees]


def _fit_presence(design: np.ndarray, scores: np.ndarray) -> tuple[Kernel, FineMean | None, np.ndarray]:
    """Also each run's score (n,) as the others predict it."""
    data = design, scores[:, None], design[:, :0]
    kernel = fit_kernel(FAMILY, *(part[search_rows(len(design))] for part in data))
    gp = GaussianProcess(kernel, *data)
    return kernel, _fine_mean(gp), gp.leave_one_out()[0][:, 0]


def _fit_thickness(
    design: np.ndarray, covariates: np.ndarray, scores: np.ndarray, degrees: int
) -> tuple[Kernel, FineMean | None]:
    some = search_rows(len(design))
    trend = AdditiveSplines.of(covariates[some], degrees)(covariates[some])
    kernel = fit_kernel(FAMILY, design[some], scores[some, None], trend)
    if len(some) < len(design):
        trend = AdditiveSplines.of(covariates, degrees)(covariates)
    return kernel, _fine_mean(GaussianProcess(kernel, design, scores[:, None], trend))


def _fine_mean(gp: GaussianProcess) -> FineMean | None:
    """None if the GP is exact as it is."""
    if len(gp.support) == len(gp.inputs) or Grid.of(gp.inputs):
        return None
    return FineMean.of(replace(gp, kernel=replace(gp.kernel, rank=MEAN_RANK)))


def _fit_output(design: np.ndarray, values: np.ndarray) -> Kernel:
    some = search_rows(len(values))
    if not np.ptp(values[some]):
        return Kernel(FAMILY, (1.0,), 1.0)
    return fit_kernel(FAMILY, design[some], values[some, None], np.ones((len(some), 1)))
