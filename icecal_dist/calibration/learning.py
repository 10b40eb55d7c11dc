"""Learning `Lessons`: every run is passed through the observation's gaps and noise, and left out in turn."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .. import cluster
from ..emulator.amount import MIN_RUNS, LeftOut, fit_amount
from ..emulator.folds import design_folds, new_points
from ..emulator.maps import Loadings
from ..emulator.model import Model
from ..emulator.robust import shape_inputs
from ..emulator.shape import Shape, score_groups
from ..settings import Data
from .disturb import Disturber, similar_runs
from .lessons import Cases, Lessons
from .summaries import Summariser
from .tuning import Exercise, tune_width
from .view import View

_FAMILY = "matern32"
_KERNEL_CUTS = (6,)
_DISTURBANCES = 2
_CASES_PER_FOLD = 160
_EXERCISES = 150
_MIMICRY = 0.6  # of the step to a nearby run


def learn(model: Model, view: View, data: Data, error: np.ndarray | None) -> Lessons | None:
    """None if the runs hardly differ in what is observed. `error` (c,) is the observation's, in its units."""
    ensemble, unit = model.ensemble, model.ensemble.unit
    loadings = Loadings(view.table, model.presence_components)
    noise = _noise(model, loadings, error if data != "binary" else None)
    summariser = _summariser(model, view, loadings, data, noise)
    amounts = summariser.amounts(view.runs)
    wet = amounts > 0
    if wet.sum() < MIN_RUNS or np.ptp(amounts) <= 1e-9 * amounts.max():
        return None
    folds = design_folds(unit, model.settings.seed)
    if not wet[np.concatenate(folds)].any():
        return None
    amount, left_out = fit_amount(unit, amounts, folds, 0.0, "observed amount")
    inputs = shape_inputs(unit[wet], amounts[wet], amounts[wet])
    shape = Shape.fit(inputs, summariser.scores(view.runs[wet]), score_groups(summariser.widths, _KERNEL_CUTS), _FAMILY)

    disturber = Disturber.on(ensemble.cells.positions[view.cells], ensemble.cells.size, model.transform)
    school = cluster.share(_School(view.runs, unit, amounts, noise, summariser, disturber, shape, left_out, folds))
    tasks = [(school, fold, model.settings.seed) for fold, rows in enumerate(folds) if wet[rows].any()]
    parts, variances, exercises = zip(*cluster.run_tasks(_School.sit, tasks, "left-out runs"), strict=True)
    cases = Cases(*(np.concatenate(p, axis=max(0, p[0].ndim - 2)) for p in zip(*parts, strict=True)))
    points = new_points(unit.shape[1])
    expected = amount.quantiles(points, np.zeros(1))[:, 0]
    points = shape_inputs(points, expected, amounts[wet])[expected >= min(np.median(expected), 0)]
    ratios = np.append(left_out.ratio, replace(shape).error_ratios(points, np.vstack(variances)))
    edge = np.hstack([[left_out.in_fold(fold).latent(unit[rows]), ~wet[rows]] for fold, rows in enumerate(folds)])
    lessons = Lessons(summariser, amounts, amount, shape, cases, edge, ratios, 1.0)
    return replace(lessons, width=tune_width(lessons, exercises, unit))


def _noise(model: Model, loadings: Loadings, error: np.ndarray | None) -> np.ndarray:
    """The observation's error (c,) on the bulk scale, at each cell's usual value."""
    if error is None:
        return np.zeros(len(loadings.table))
    usual, bulk = model.transform.backward(loadings.thickness_mean), model.transform.bulk
    return bulk(usual + np.nan_to_num(error)) - bulk(usual)


def _summariser(model: Model, view: View, loadings: Loadings, data: Data, noise: np.ndarray) -> Summariser:
    """Later components add more error than information, so only the leading ones are used."""
    dimensions, most = model.ensemble.unit.shape[1], max(1, (view.runs > 0).any(axis=1).sum() // 6)
    varies = (view.runs > 0).any(axis=0) & (view.runs == 0).any(axis=0)
    counts = {
        "full": (6 + dimensions, 12 + dimensions),
        "binary": (6 + dimensions, 0),
        "positive": (0, 12 + dimensions),
    }
    presence_count, thickness_count = np.minimum(counts[data], most)
    presence = np.column_stack(
        [loadings.logit_mean, loadings.presence[:, : presence_count * varies.any()] * varies[:, None]]
    )
    thickness = np.column_stack([loadings.thickness_mean, loadings.thickness[:, :thickness_count]])
    floor = max(np.median(noise) ** 2, loadings.leftover_variance.mean(), 1e-300)
    # Area says where a run is on its way to collapse, and leaves thickness to the scores.
    areas = (view.runs > 0) @ view.weights
    by_area = data == "binary" or (
        data == "full" and len(np.unique(areas)) >= 20 and np.ptp(areas) > 0.05 * areas.max()
    )
    kind = "area" if by_area else "volume"
    leftover = float(np.average(loadings.leftover_variance, weights=view.weights * loadings.runs_present))
    return Summariser(presence, thickness, view.weights, floor / (floor + noise**2), model.transform, kind, leftover)


@dataclass(frozen=True)
class _School:
    runs: np.ndarray  # (n, c)
    unit: np.ndarray
    amounts: np.ndarray
    noise: np.ndarray
    summariser: Summariser
    disturber: Disturber
    shape: Shape
    left_out: LeftOut
    folds: list[np.ndarray]

    def sit(self, fold: int, seed: int) -> tuple[Cases, np.ndarray, Exercise]:
        """One fold's cases, the GPs' variances (m, J) at them, and its maps to tune the widths on."""
        rng, wet = np.random.default_rng([seed, fold]), self.amounts > 0
        rows = rng.permutation(self.folds[fold][wet[self.folds[fold]]])[:_CASES_PER_FOLD]
        shape = self.shape.without(np.flatnonzero(np.isin(np.flatnonzero(wet), self.folds[fold])))
        amount, known, unit = self.left_out.in_fold(fold), self.amounts[wet], self.unit[rows]
        latent = amount.latent(unit)

        def residuals(maps: np.ndarray) -> np.ndarray:
            amounts = self.summariser.amounts(maps)
            scores = self.summariser.scores(maps) - shape.mean(shape_inputs(unit, amounts, known))
            return np.column_stack([amount.warp(amounts) - latent, scores])

        maps = self.runs[rows].astype(float)
        clean, disturbances, sizes = residuals(maps), [], []
        neighbours = np.flatnonzero(wet)[cdist(unit, self.unit[wet]).argsort(axis=1)[:, 1 : 2 + wet.sum() // 10]]
        for _ in range(_DISTURBANCES):
            others = self.runs[similar_runs(self.amounts, rows, rng)]
            added, blended = (residuals(made) - clean for made in self.disturber.of_every_kind(maps, others, rng))
            # Some model error looks just like a change in the parameters, and leaves no misfit.
            mimic = self.runs[neighbours[np.arange(len(rows)), rng.integers(neighbours.shape[1], size=len(rows))]]
            anywhere = added + blended + _MIMICRY * (residuals(mimic) - clean)
            of_margin = np.arange(clean.shape[1]) <= self.summariser.widths[0]
            disturbances.append([anywhere, np.where(of_margin, added, anywhere)])
            sizes.append(np.sqrt(2) * self.disturber.size(maps, others))
        errors = residuals(self._noisy(maps, rng)) if self.noise.any() else clean
        cases = Cases(rows, np.full(len(rows), fold), errors, np.stack(disturbances, axis=1), np.mean(sizes, axis=0))

        # Runs on the faces of the box come last: no interval can hold them.
        inner = np.argsort(((unit <= 0) | (unit >= 1)).sum(axis=1), kind="stable")[: -(-_EXERCISES // len(self.folds))]
        exercise = Exercise(fold, rows[inner], self._noisy(maps[inner], rng), amount, shape)
        return cases, replace(shape).predict(shape_inputs(unit, self.amounts[rows], known))[1], exercise

    def _noisy(self, maps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noisy = self.disturber.add(maps, self.noise * rng.standard_normal(maps.shape))
        return np.where(noisy == 0, 0.1 * maps, noisy)  # the error is in the values, not in presence
