"""A quantity through time, or at one time, drawn so that the emulator's errors go together as they should."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import ndtr, ndtri

from .outputs import Output, quantiles_of, random_levels

MOST_EMULATED = 8  # times of a long series; the others follow from them


def telling_times(runs: np.ndarray) -> np.ndarray:
    """The few of T times from which the rest of (n, T) values are best predicted, by pivoted QR."""
    if runs.shape[1] <= MOST_EMULATED:
        return np.arange(runs.shape[1])
    _, triangle, pivots = linalg.qr(runs - runs.mean(axis=0), mode="economic", pivoting=True)
    gains = np.abs(triangle.diagonal())[:MOST_EMULATED]
    return np.sort(pivots[: max(1, np.count_nonzero(gains > 1e-6 * gains[0]))])


@dataclass(frozen=True)
class SeriesEmulator:
    runs: np.ndarray  # (n, T); NaN only where every time has its own emulator
    times: np.ndarray  # (P,) those that are emulated
    outputs: Sequence[Output]  # (P,)
    floor: float = -np.inf

    def draw(self, unit: np.ndarray, seed: int, less: np.ndarray | None = None) -> np.ndarray:
        """One path (k, T) at each of (k, d) points, less that at the same row of `less`."""
        rng = np.random.default_rng(seed)
        mixing = self._mixing()
        levels = random_levels(len(unit), rng)
        scores = np.column_stack([ndtri(levels), rng.standard_normal((len(unit), len(mixing) - 1))]) @ mixing
        paths = self._paths(unit, ndtr(scores) if len(mixing) > 1 else levels[:, None], rng)
        if less is None:
            return paths
        correlations = np.column_stack([output.correlation(unit, less) for output in self.outputs]).clip(-1, 1)
        own = rng.standard_normal(scores.shape) @ mixing
        control = self._paths(less, ndtr(correlations * scores + np.sqrt(1 - correlations**2) * own), rng)
        return np.where((unit == less).all(axis=1, keepdims=True), 0.0, paths - control)

    def _mixing(self) -> np.ndarray:
        """(P, P): gives independent scores the correlation of held-out errors. The first goes to the last time."""
        errors = np.full((len(self.runs), len(self.times)), np.nan)
        if len(self.times) == 1:
            return np.ones((1, 1))
        for column, time, output in zip(errors.T, self.times, self.outputs, strict=True):
            column[~np.isnan(self.runs[:, time])] = output.held_out_scores()
        correlation = np.nan_to_num(pd.DataFrame(errors[:, ::-1]).corr("spearman").to_numpy())
        np.fill_diagonal(correlation, 1)
        variances, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * correlation))  # as a Gaussian copula has it
        triangle = linalg.qr((vectors * np.sqrt(variances.clip(0))).T)[1]
        triangle *= np.where(triangle.diagonal() < 0, -1, 1)[:, None]
        return (triangle / np.linalg.norm(triangle, axis=0))[:, ::-1]

    @property
    def is_log(self) -> bool:
        return all(output.is_log for output in self.outputs)

    def median(self, unit: np.ndarray) -> np.ndarray:
        """The path (k, T) at each of (k, d) points, with no error."""
        return self._at_all_times(np.column_stack([output.median(unit) for output in self.outputs]))[0].clip(self.floor)

    def _paths(self, unit: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(self.outputs, levels.T, strict=True)
        emulated = np.column_stack([quantiles_of(output, unit, column) for output, column in pairs])
        paths, unexplained = self._at_all_times(emulated)
        if unexplained is not None:
            paths += rng.choice(unexplained, len(paths))
        return paths.clip(self.floor)

    def _at_all_times(self, emulated: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Paths (k, T) regressed on their emulated times (k, P), and what that leaves of the runs' own (n, T)."""
        if len(self.times) == self.runs.shape[1]:
            return emulated, None
        mean = self.runs.mean(axis=0)
        anomalies = self.runs - mean
        slopes = np.linalg.lstsq(anomalies[:, self.times], anomalies)[0]
        return mean + (emulated - mean[self.times]) @ slopes, anomalies - anomalies[:, self.times] @ slopes
