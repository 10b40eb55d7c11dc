"""The robust emulator: the amount first, then the scores given the amount."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ...basis.sweep import Basis
from ...data.ensemble import MapEnsemble
from ...gp.folds import design_folds
from ...gp.process import GaussianProcess, Kernel
from ...parallel import cluster
from ..base import BasisDiagnostics, FitDiagnostics, ScoreEmulator
from ..decoder import Forecast
from ..encoder import MapEncoder
from ..outputs import DirectOutput, OutputData
from ..scalar import ScalarEmulator, fit_scalar
from ..score_gps import ScoreGPs, score_groups
from . import selection
from .scores import SHARES, forecast_at, node_scores, score_inputs, wet_runs

_KERNEL_CUTS = (2, 6, 14)
_AMOUNT_WORDS = {"area": "share of positive values", "volume": "mean"}  # for a response that has no such total


class RobustOutput(ScalarEmulator, DirectOutput):
    """With errors as on held-out runs."""

    @classmethod
    def fit_each(cls, data: Mapping[str, OutputData], seed: int) -> list[Self]:
        steps = [partial(fit_scalar, *runs, design_folds(runs[0], seed), label=name) for name, runs in data.items()]
        return [cls(fit.members, fit.errors) for fit, _ in cluster.side_by_side(steps)]

    def spread(self, unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.quantiles(unit, self.standard_scores(levels))

    @property
    def main_gp(self) -> GaussianProcess:
        return self.members[0].gp

    def main_inputs(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.members[0].inputs_at(unit)

    @classmethod
    def from_json(cls, saved: dict[str, Any], runs: OutputData | None = None) -> Self:
        return super().from_json(saved)


class RobustDiagnostics(FitDiagnostics):
    amount: str
    kernel: str
    sharpness: float
    inflation: float


@dataclass(frozen=True)
class RobustScores(ScoreEmulator):
    method = "robust"
    output_kind = RobustOutput
    diagnostics_kind = RobustDiagnostics
    mixture = True

    presence: np.ndarray
    thickness: np.ndarray
    kind: str  # one of AMOUNTS
    amounts: np.ndarray  # (n,)
    amount: ScalarEmulator
    gps: ScoreGPs
    sharpness: float
    inflation: float

    @classmethod
    def fit(cls, encoder: MapEncoder) -> tuple[list[Basis], Self, FitDiagnostics]:
        unit = encoder.ensemble.unit
        folds = design_folds(unit, encoder.settings.seed)
        trial = cluster.share(selection.Trial.of(encoder, folds))
        kind, family, amounts, amount, held_out = selection.choose_amount(encoder, trial, folds)
        chosen = selection.choose_bases(encoder, trial, amounts, family)
        presence, thickness = encoder.bases(chosen)

        runs = wet_runs(unit, amounts, np.hstack([presence.scores, thickness.scores]))
        gps = ScoreGPs.fit(*runs, score_groups([presence.components, thickness.components], _KERNEL_CUTS), family)
        slices = held_out.quantiles(node_scores(amount))
        grade = cluster.on_worker(selection.grade, trial, gps, amounts, slices, presence.factors, thickness.factors)
        diagnostics = RobustDiagnostics(
            amount=kind if kind in encoder.ensemble.cells.response.totals else _AMOUNT_WORDS[kind],
            kernel=family,
            gps_converged=all(kernel.converged for kernel in gps.kernels + [m.kernel for m in amount.members]),
            presence=BasisDiagnostics.of(presence, chosen["presence"][1]),
            thickness=BasisDiagnostics.of(thickness, chosen["thickness"][1]),
            **grade._asdict(),
        )
        scores = cls(presence.scores, thickness.scores, kind, amounts, amount, gps, grade.sharpness, grade.inflation)
        return [presence, thickness], scores, diagnostics

    @property
    def _known(self) -> np.ndarray:
        return self.amounts[self.amounts > 0]

    def forecast(self, unit: np.ndarray) -> Forecast:
        amounts = self.amount.quantiles(unit, node_scores(self.amount))
        forecast = forecast_at(self.gps, unit, amounts, self._known)
        return forecast._replace(sharpness=self.sharpness, inflation=self.inflation)

    def median(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amounts = self.amount.median(unit)
        return self.gps.mean(score_inputs(unit, amounts, self._known)), amounts > 0

    def main_kernels(self, unit: np.ndarray) -> Iterator[tuple[Kernel, np.ndarray, np.ndarray]]:
        for member in self.amount.members:
            yield member.kernel, member.gp.inputs, member.ridge.extend(unit)
        inputs = score_inputs(unit, self.amount.median(unit), self._known)
        for kernel in self.gps.kernels:
            yield kernel, self.gps.inputs, inputs

    def export(self) -> dict[str, Any]:
        return {
            "members": [member.export() for member in self.amount.members],
            "nodes": node_scores(self.amount).tolist(),
            "shares": SHARES.tolist(),
            "amounts": [float(self._known.min()), float(np.ptp(self._known) or 1)],
            "gps": self.gps.gps,
            "inputs": self.gps.inputs,
            "sharpness": self.sharpness,
        }

    def describe(self, diagnostics: FitDiagnostics) -> str:
        assert isinstance(diagnostics, RobustDiagnostics)
        return (
            f"We first emulated each run's {diagnostics.amount}, and then its component scores given that and the "
            f"inputs. The scores had Gaussian processes with {selection.FAMILIES[diagnostics.kernel]} covariances. "
            "Cross-validation chose the covariance family and the components' ridge penalties, and scaled the "
            "emulator's error bars."
        )

    def to_json(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("kind", "amounts", "sharpness", "inflation")}
        kernels = [asdict(kernel) for kernel in self.gps.kernels]
        return {**plain, "amount": self.amount.to_json(), "groups": self.gps.groups, "kernels": kernels}

    @classmethod
    def from_json(cls, saved: dict[str, Any], runs: MapEnsemble, presence: np.ndarray, thickness: np.ndarray) -> Self:
        amounts = np.array(saved["amounts"])
        wet = wet_runs(runs.unit, amounts, np.hstack([presence, thickness]))
        gps = ScoreGPs(*wet, saved["groups"], [Kernel(**kernel) for kernel in saved["kernels"]])
        amount = ScalarEmulator.from_json(saved["amount"])
        return cls(presence, thickness, saved["kind"], amounts, amount, gps, saved["sharpness"], saved["inflation"])
