"""A model of one number for each run, such as its area, that may collapse and may be censored at a floor.

It averages the best of four GPs: with and without a learnt warp, and with and without a ridge feature.
Left-out runs choose among them and give the distribution of the error.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from ..gp.censoring import censor
from ..gp.folds import shortest_ranges
from ..gp.process import GaussianProcess, Kernel
from ..gp.ridge import RidgeFeature, fit_ridge
from ..gp.search import fit_kernel, search_rows
from ..gp.warp import Warp, fit_warp
from ..parallel import cluster

FAMILY = "matern32"
MIN_RUNS = 4
_MIN_RUNS_TO_LEARN = 40  # for a warp or a ridge feature
_RUNS_PER_SLOPE = 4  # the fewest for a linear trend
_OUTLIER = 3.0  # standard deviations
_MAX_CENSORED = 400
_GAUSSIAN = ndtri((np.arange(9) + 0.5) / 9)
_SCORE_GRID = np.sinh(np.linspace(-3.5, 3.5, 141))


@dataclass(frozen=True)
class Latent:
    """One GP on a number's score. `noise` is 0 for measured runs, and positive for censored ones."""

    warp: Warp
    ridge: RidgeFeature
    kernel: Kernel
    unit: np.ndarray  # (n, d)
    targets: np.ndarray  # (n,)
    noise: np.ndarray  # (n,)
    linear: bool  # whether the trend has a slope
    dependent: tuple[int, ...] = ()  # columns that have none, since the others determine them

    @cached_property
    def gp(self) -> GaussianProcess:
        inputs, trend = self.inputs_at(self.unit)
        return GaussianProcess(self.kernel, inputs, self.targets[:, None], trend, self.noise)

    def mean(self, unit: np.ndarray) -> np.ndarray:
        return self.gp.mean(*self.inputs_at(unit))[:, 0]

    def moments(self, unit: np.ndarray) -> np.ndarray:
        """The mean and standard deviation (2, k) of the score."""
        mean, variance = self.gp.predict(*self.inputs_at(unit))
        return np.array([mean[:, 0], np.sqrt(variance[:, 0]) + 1e-9])

    def censored(self, points: np.ndarray, floor: float) -> "Latent":
        """Also told that (m, d) points lie below the floor. Those that the other runs contradict are ignored."""
        ceiling = float(self.warp(np.array(floor)))
        mean, sd = self.moments(points)
        surprise = (mean - ceiling) / sd
        telling = np.flatnonzero(np.abs(surprise) < _OUTLIER)
        points = points[telling[np.argsort(-surprise[telling])[:_MAX_CENSORED]]]
        if not len(points):
            return self
        targets, noise = censor(self.gp, *self.inputs_at(points), ceiling)
        unit = np.vstack([self.unit, points])
        targets = np.append(self.targets, targets)
        return replace(self, unit=unit, targets=targets, noise=np.append(self.noise, noise))

    def inputs_at(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The GP's inputs and trend at (k, d) points."""
        return self.ridge.extend(unit), _trend(unit, self.linear, self.dependent)

    def export(self) -> dict[str, Any]:
        """What emulator.js predicts from."""
        trend = {"linear": self.linear, "dependent": self.dependent}
        return {"gp": self.gp, "ridge": self.ridge.coefficients, "warp": asdict(self.warp), **trend}

    def to_json(self) -> dict[str, Any]:
        saved = asdict(self)
        return {"index": saved.pop("ridge"), **saved}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Latent":
        unit, targets, noise = (np.array(saved[name], float) for name in ("unit", "targets", "noise"))
        parts = Warp(**saved["warp"]), RidgeFeature(**saved["index"]), Kernel(**saved["kernel"])
        return cls(*parts, unit, targets, noise, saved["linear"], tuple(saved.get("dependent", ())))


def _trend(unit: np.ndarray, linear: bool, dependent: tuple[int, ...]) -> np.ndarray:
    level = np.ones((len(unit), 1))
    if not linear:
        return level
    return np.hstack([level, np.delete(unit, dependent, axis=1) if dependent else unit])


def _dependent_columns(unit: np.ndarray) -> tuple[int, ...]:
    """Those of an (n, d) design that a constant and the earlier ones determine, as the last of a one-hot set is."""
    independent = np.ones((len(unit), 1))
    dependent = []
    for position, column in enumerate(unit.T):
        widened = np.column_stack([independent, column])
        if np.linalg.matrix_rank(widened) > independent.shape[1]:
            independent = widened
        else:
            dependent.append(position)
    return tuple(dependent)


@dataclass(frozen=True)
class ScalarEmulator:
    members: tuple[Latent, ...]
    errors: np.ndarray  # sorted standard scores of left-out runs

    def quantiles(self, unit: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The value (k, q) at (k, d) points, for standard scores (q,) or (k, q). It may be below the floor."""
        return _quantiles([m.warp for m in self.members], [m.moments(unit) for m in self.members], scores)

    def median(self, unit: np.ndarray) -> np.ndarray:
        """The value (k,) for a standard score of 0. Cheap: no variances."""
        return np.mean([member.warp.inverse(member.mean(unit)) for member in self.members], axis=0)

    def standard_scores(self, levels: np.ndarray) -> np.ndarray:
        """Quantiles of the error on left-out runs. A few Gaussian scores join them, in case they are few."""
        return np.quantile(np.concatenate([self.errors, _GAUSSIAN]), levels)

    def latent(self, unit: np.ndarray) -> np.ndarray:
        """The predicted value (k,) on the scale of `warp`. Cheap: no variances."""
        return np.mean([member.mean(unit) for member in self.members], axis=0)

    def warp(self, values: np.ndarray) -> np.ndarray:
        return np.mean([member.warp(values) for member in self.members], axis=0)

    @cached_property
    def unwarp(self) -> Warp:
        """The inverse of `warp`."""
        knots = np.unique(np.concatenate([member.warp.knots for member in self.members]))
        return Warp(tuple(self.warp(knots)), tuple(knots))

    def to_json(self) -> dict[str, Any]:
        return {"members": [member.to_json() for member in self.members], "errors": self.errors}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(tuple(map(Latent.from_json, saved["members"])), np.array(saved["errors"], float))


@dataclass(frozen=True)
class FoldEmulator:
    """The chosen GPs refitted without one fold, on the scale of the whole fit's warps."""

    warps: list[Warp]
    members: list[Latent]

    def latent(self, unit: np.ndarray) -> np.ndarray:
        pairs = zip(self.warps, self.members, strict=True)
        return np.mean([whole(member.warp.inverse(member.mean(unit))) for whole, member in pairs], axis=0)


@dataclass(frozen=True)
class HeldOut:
    """What the chosen GPs, refitted, said of the runs that each fold left out. Folds follow each other."""

    warps: list[Warp]
    moments: list[np.ndarray]  # (2, m) for each member, on the scale of its warp in the whole fit
    members: list[list[Latent]]  # for each fold

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        return _quantiles(self.warps, self.moments, scores)

    @property
    def median(self) -> np.ndarray:
        return self.quantiles(np.zeros(1))[:, 0]

    def in_fold(self, fold: int) -> FoldEmulator:
        return FoldEmulator(self.warps, self.members[fold])


def _quantiles(warps: list[Warp], moments: list[np.ndarray], scores: np.ndarray) -> np.ndarray:
    pairs = zip(warps, moments, strict=True)
    return np.mean([warp.inverse(mean[:, None] + sd[:, None] * scores) for warp, (mean, sd) in pairs], axis=0)


def fit_scalar(
    unit: np.ndarray, values: np.ndarray, folds: list[np.ndarray], floor: float | None = None, label: str = "scalar"
) -> tuple[ScalarEmulator, HeldOut]:
    """Model (n,) values at an (n, d) design. Values at the `floor`, if there is one, are censored."""
    kinds = (False, True) if _measured(values, floor).sum() >= _MIN_RUNS_TO_LEARN else (False,)
    tasks = [(unit, values, floor, warped, rows) for rows in [np.zeros(0, int), *folds] for warped in kinds]
    results = cluster.run_tasks(_fit_without, tasks, f"{label} GPs")
    whole, *refits = (list(chain(*results[k : k + len(kinds)])) for k in range(0, len(results), len(kinds)))
    moments = []
    for k, (latent, _) in enumerate(whole):
        moments.append(np.hstack([_on_scale_of(latent.warp, *fits[k]) for fits in refits]))
    truth = values[np.concatenate(folds)]
    low = -np.inf if floor is None else floor

    def held_out(chosen: tuple[int, ...]) -> HeldOut:
        members = [[fits[k][0] for k in chosen] for fits in refits]
        return HeldOut([whole[k][0].warp for k in chosen], [moments[k] for k in chosen], members)

    options = [chosen for size in (1, 2) for chosen in combinations(range(len(whole)), size)]
    best = min(options, key=lambda chosen: np.abs(held_out(chosen).median.clip(low) - truth).sum())
    curves = held_out(best).quantiles(_SCORE_GRID)
    errors = np.array([np.interp(value, curve, _SCORE_GRID) for value, curve in zip(truth, curves, strict=True)])
    errors = errors[(truth > low) | (errors < 0)]  # a censored run that was expected says nothing
    return ScalarEmulator(tuple(whole[k][0] for k in best), np.sort(errors)), held_out(best)


def _measured(values: np.ndarray, floor: float | None) -> np.ndarray:
    return np.ones(len(values), bool) if floor is None else values > floor


def _on_scale_of(whole: Warp, latent: Latent, moments: np.ndarray) -> np.ndarray:
    low, mean, high = whole(latent.warp.inverse(moments[0] + np.array([[-1], [0], [1]]) * moments[1]))
    return np.array([mean, (high - low) / 2 + 1e-9])


def _fit_without(
    unit: np.ndarray, values: np.ndarray, floor: float | None, warped: bool, rows: np.ndarray
) -> list[tuple[Latent, np.ndarray]]:
    """GPs without and with a ridge feature, and their moments at the rows left out."""
    measured = _measured(values, floor)
    kept = ~np.isin(np.arange(len(unit)), rows)
    if (kept & measured).sum() < MIN_RUNS - 1:
        kept[:] = True
    inputs = unit[kept & measured]
    known = values[kept & measured]
    linear = len(inputs) >= _RUNS_PER_SLOPE * unit.shape[1]
    some = search_rows(len(inputs))
    dependent = _dependent_columns(inputs[some]) if linear else ()
    trend = _trend(inputs[some], linear, dependent)
    if warped:
        warp, kernel = fit_warp(FAMILY, inputs[some], known[some])
    else:
        warp = Warp.linear(known)
        scores = warp(known[some])[:, None]
        kernel = fit_kernel(FAMILY, inputs[some], scores, trend, shortest=shortest_ranges(inputs))
    targets = warp(known)
    fits = [Latent(warp, RidgeFeature(), kernel, inputs, targets, np.zeros(len(inputs)), linear, dependent)]
    if measured.sum() >= _MIN_RUNS_TO_LEARN:
        ridge, kernel = fit_ridge(inputs[some], targets[some, None], trend, kernel)
        fits.append(replace(fits[0], ridge=ridge, kernel=kernel))
    if floor is not None and (kept & ~measured).any():
        fits = [latent.censored(unit[kept & ~measured], floor) for latent in fits]
    # A copy takes the n x n factor with it when it goes.
    return [(latent, replace(latent).moments(unit[rows]) if len(rows) else np.zeros((2, 0))) for latent in fits]
