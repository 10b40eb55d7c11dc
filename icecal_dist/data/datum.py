"""An observation on the study's cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..settings import Data
from ..storage.store import fingerprint


@dataclass(frozen=True)
class Datum:
    values: np.ndarray  # (p,) float32: positive, 0 where absent, NaN where not observed
    error: np.ndarray | None  # (p,) standard deviations in the same units
    where: str  # for messages
    label: str  # for the names of results
    source_run: str | None = None  # the run that a synthetic observation was made from
    data: Data = "full"  # what of it a calibration uses
    model_error: float | np.ndarray | None = None  # the discrepancy's root mean square, if given: one number or (p,)

    @property
    def covered(self) -> np.ndarray:
        """The cells (p,) that a calibration uses."""
        return self.values > 0 if self.data == "positive" else ~np.isnan(self.values)

    @property
    def stated_model_error(self) -> float | str | None:
        """As settings and keys record it."""
        if isinstance(self.model_error, np.ndarray):
            return f"map {fingerprint(self.model_error)}"
        return self.model_error

    @property
    def key(self) -> str:
        return fingerprint(np.nan_to_num(self.values, nan=-1), self.error)

    @classmethod
    def merge(cls, parts: Sequence["Datum"]) -> "Datum":
        """Average observations where they overlap. A cell on whose presence they disagree is unobserved."""
        values = np.array([part.values for part in parts], float)
        errors = np.array([np.zeros(values.shape[1]) if part.error is None else part.error for part in parts])
        seen = ~np.isnan(values)
        all_stated = ((errors > 0) | ~seen).all(axis=0)
        weights = seen * np.where(all_stated, np.where(errors > 0, errors, 1.0) ** -2.0, 1.0)
        weights /= np.where(seen.any(axis=0), weights.sum(axis=0), 1.0)
        mean = (weights * np.nan_to_num(values)).sum(axis=0)
        mean[~seen.any(axis=0) | ((values > 0).any(axis=0) & (values == 0).any(axis=0))] = np.nan
        error = np.sqrt(((weights * errors) ** 2).sum(axis=0)).astype(np.float32)
        stated = any(part.error is not None for part in parts)
        where = " + ".join(dict.fromkeys(part.where for part in parts))
        label = "+".join(dict.fromkeys(part.label for part in parts))
        return cls(mean.astype(np.float32), error if stated else None, where, label)
