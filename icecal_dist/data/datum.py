"""Observations on the study's cells. Each kind says what it would show of a simulated map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..settings import Data
from ..storage.store import fingerprint


@dataclass(frozen=True)
class Datum:
    """A whole map, zeros included. The other kinds are its subclasses."""

    data: ClassVar[Data] = "full"  # what users call this kind
    has_values: ClassVar[bool] = True
    has_presence: ClassVar[bool] = True

    values: np.ndarray  # (p,) float32: positive, 0 where absent. NaN alone is missing.
    error: np.ndarray | None  # (p,) standard deviations in the same units
    where: str  # for messages
    label: str  # for the names of results
    source_run: str | None = None  # the run that a synthetic observation was made from
    model_error: float | np.ndarray | None = None  # the discrepancy's root mean square, if given: one number or (p,)

    @property
    def covered(self) -> np.ndarray:
        """The cells (p,) that a calibration uses."""
        return ~np.isnan(self.values)

    def operator(self, maps: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What would be observed (..., c) if these maps (..., c), of some or all cells, were true."""
        return np.where(self.covered[cells], maps, np.nan)

    def as_kind(self, data: Data, model_error: float | np.ndarray | None) -> "Datum":
        kinds = {Datum.data: Datum} | {kind.data: kind for kind in Datum.__subclasses__()}
        return kinds[data](self.values, self.error, self.where, self.label, self.source_run, model_error)

    @property
    def stated_model_error(self) -> float | str | None:
        """As settings and keys record it."""
        if isinstance(self.model_error, np.ndarray):
            return f"map {fingerprint(self.model_error)}"
        return self.model_error

    @property
    def key(self) -> str:
        return fingerprint(np.nan_to_num(self.values, nan=-1), self.error)  # NaN has many bit patterns

    @classmethod
    def merge(cls, parts: Sequence["Datum"]) -> "Datum":
        """Average observations where they overlap. A cell on whose presence they disagree is unobserved."""
        values = np.array([part.values for part in parts], float)
        errors = np.array([np.zeros(values.shape[1]) if part.error is None else part.error for part in parts])
        seen = ~np.isnan(values)
        all_stated = ((errors > 0) | ~seen).all(axis=0)
        precisions = np.where(errors > 0, errors, 1.0) ** -2.0
        weights = seen * np.where(all_stated, precisions, 1.0)
        weights /= np.where(seen.any(axis=0), weights.sum(axis=0), 1.0)
        mean = (weights * np.nan_to_num(values)).sum(axis=0)
        disputed = (values > 0).any(axis=0) & (values == 0).any(axis=0)
        mean[disputed | ~seen.any(axis=0)] = np.nan
        error = None
        if any(part.error is not None for part in parts):
            error = np.sqrt(((weights * errors) ** 2).sum(axis=0)).astype(np.float32)
        where = " + ".join(dict.fromkeys(part.where for part in parts))
        label = "+".join(dict.fromkeys(part.label for part in parts))
        return cls(mean.astype(np.float32), error, where, label)


class Extent(Datum):
    """Only where something is present."""

    data = "binary"
    has_values = False

    def operator(self, maps: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.sign(super().operator(maps, cells))


class PositiveValues(Datum):
    """A map whose zeros and gaps say nothing."""

    data = "positive"
    has_presence = False

    @property
    def covered(self) -> np.ndarray:
        return self.values > 0
