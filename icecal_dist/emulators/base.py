"""What every method of emulation must give."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel

from ..basis.sweep import Basis
from ..data.ensemble import MapEnsemble
from ..gp.process import Kernel
from .decoder import Forecast
from .encoder import MapEncoder
from .outputs import DirectOutput

_POINTS_PER_BLOCK = 64


def in_batches(unit: np.ndarray) -> list[np.ndarray]:
    return [unit[start : start + _POINTS_PER_BLOCK] for start in range(0, len(unit), _POINTS_PER_BLOCK)]


class BasisDiagnostics(BaseModel):
    penalty: float | None = None  # if it was chosen
    components: int
    sweeps: int
    converged: bool

    @classmethod
    def of(cls, basis: Basis, penalty: float | None = None) -> Self:
        fit = basis.factors
        return cls(penalty=penalty, components=basis.components, sweeps=fit.sweeps, converged=fit.converged)


class FitDiagnostics(BaseModel):
    """What a fit chose, and whether its solvers converged."""

    unexplained: float  # the error on held-out runs, over that of ignoring the parameters
    gps_converged: bool
    presence: BasisDiagnostics
    thickness: BasisDiagnostics

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class ScoreEmulator(ABC):
    """From points of the unit cube to the scores of a map. Defining a subclass makes it known by its `method`."""

    method: ClassVar[str]
    output_kind: ClassVar[type[DirectOutput]]
    diagnostics_kind: ClassVar[type[FitDiagnostics]] = FitDiagnostics
    caveat: ClassVar[str | None] = None  # for the report's verdicts
    mixture: ClassVar[bool] = False  # whether its forecast is one, whose means then depend on a GP's variance
    kinds: ClassVar[dict[str, type["ScoreEmulator"]]] = {}

    presence: np.ndarray  # (n, Jw) the runs' scores
    thickness: np.ndarray  # (n, Ju)

    def __init_subclass__(cls) -> None:
        ScoreEmulator.kinds[cls.method] = cls

    @classmethod
    @abstractmethod
    def fit(cls, encoder: MapEncoder) -> tuple[list[Basis], Self, FitDiagnostics]:
        """Choose the bases of presence and thickness, and emulate their scores."""

    @abstractmethod
    def forecast(self, unit: np.ndarray) -> Forecast:
        """The distribution of the scores at (k, d) points."""

    def forecasts(self, unit: np.ndarray) -> list[Forecast]:
        """The same, a block of points at a time."""
        return [self.forecast(batch) for batch in in_batches(unit)]

    @abstractmethod
    def median(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores (k, J) at (k, d) points, and whether anything is present (k,)."""

    @abstractmethod
    def main_kernels(self, unit: np.ndarray) -> Iterator[tuple[Kernel, np.ndarray, np.ndarray]]:
        """For each GP that new runs should improve: its kernel, and its inputs at the runs and at (k, d) points."""

    @abstractmethod
    def export(self) -> dict[str, Any]:
        """What emulator.js predicts from: JSON values, arrays, GPs and splines."""

    @abstractmethod
    def describe(self, diagnostics: FitDiagnostics) -> str:
        """A sentence for the report's methods."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """All but the runs and their scores, which are stored apart."""

    @classmethod
    @abstractmethod
    def from_json(cls, saved: dict[str, Any], runs: MapEnsemble, presence: np.ndarray, thickness: np.ndarray) -> Self:
        """The inverse of `to_json`."""
