"""Grading a method's error bars: left-out runs stand for observations, whose parameters are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .. import cluster
from ..calibration import scoring
from ..calibration.disturb import Disturber, similar_runs
from ..calibration.learning import learn
from ..calibration.priors import Prior
from ..calibration.sampler import Target, advance, start_chain
from ..calibration.targets import paper_target, robust_target
from ..calibration.view import View
from ..emulator.fitting import fit_model
from ..emulator.folds import design_folds, new_points
from ..emulator.model import Model
from ..emulator.outputs import Output, draw_output
from ..ensemble import Ensemble
from ..errors import InputError
from ..observed import Observed
from ..settings import CalibrationSettings, CheckSettings

LEVELS = np.array([0.5, 0.8, 0.9, 0.95])
CASES = ("clean", "model error")
_STEPS = 60
_RUNS_PER_FOLD = 30


@dataclass(frozen=True)
class _Scores:
    """Of one set of draws, for each parameter and then each output."""

    level: np.ndarray  # of the least central interval that holds the truth
    widths: np.ndarray  # (levels, .)
    crps: np.ndarray
    joint: float


def check_model(model: Model, settings: CheckSettings, like: Observed | None) -> xr.Dataset:
    """Each fold's emulator, choices and width are made afresh without the runs that grade them."""
    ensemble, rng = model.ensemble, np.random.default_rng(settings.seed)
    prior, scores = Prior.of(ensemble.space), []
    positions: list[int] = []
    for left_out, graded in _graded_folds(ensemble, settings, rng):
        fitted = fit_model(ensemble.without(left_out), model.settings)
        outputs = cluster.share([fitted.outputs.get(name) for name in model.outputs])
        targets = _targets(fitted, _observations(ensemble, fitted, graded, like, rng), prior, settings)
        truths = np.hstack([ensemble.unit, ensemble.outputs[list(model.outputs)].to_numpy()])[graded]
        seeds = np.random.SeedSequence([settings.seed, len(positions)]).spawn(len(targets))
        tasks = [(target, outputs, truths[k // len(CASES)], seeds[k]) for k, target in enumerate(targets)]
        scores += cluster.run_tasks(_grade, tasks, "left-out runs as observations")
        positions += list(graded)
    return _table(model, np.array(positions), scores).assign_attrs(settings.model_dump(), method=model.settings.method)


def _graded_folds(
    ensemble: Ensemble, settings: CheckSettings, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to leave out, and those of them to grade: runs with something present, inner ones first."""
    faces = ((ensemble.unit <= 0) | (ensemble.unit >= 1)).sum(axis=1)
    eligible, chosen = ensemble.present > 0, []
    wanted = settings.runs
    for left_out in design_folds(ensemble.unit, settings.seed + 1):
        rows = rng.permutation(left_out[eligible[left_out]])
        rows = np.sort(
            rows[np.argsort(faces[rows], kind="stable")][: min(wanted, max(_RUNS_PER_FOLD, settings.runs // 4))]
        )
        if len(rows):
            chosen.append((left_out, rows))
            eligible[rows] = False
            wanted -= len(rows)
    if not chosen:
        raise InputError("No run that can be left out has a positive value. Add runs.")
    return chosen


def _observations(
    ensemble: Ensemble, fitted: Model, rows: np.ndarray, like: Observed | None, rng: np.random.Generator
) -> list[Observed]:
    """Each run clean and then disturbed, through the gaps and with the noise of `like`."""
    disturber = Disturber.on(ensemble.cells.positions, ensemble.cells.size, fitted.transform)
    others = similar_runs(ensemble.present.astype(float), rows, rng)
    wanted, where = np.unique(np.append(rows, others), return_inverse=True)
    maps = ensemble.subset(wanted).values.compute()
    error = None if like is None else like.error
    observations = []
    for row, own, other in zip(rows, *np.split(where, 2), strict=True):
        for values in (maps[own], disturber.of_one_kind(maps[own], maps[other], rng)):
            if error is not None:
                noisy = values + np.nan_to_num(error) * rng.standard_normal(len(values))
                values = np.where((values > 0) & (noisy > 0), noisy, 0.1 * values)
            values = values if like is None else np.where(np.isnan(like.values), np.nan, values)
            observations.append(Observed(values.astype(np.float32), error, f"run {ensemble.ids[row]}", "check"))
    return observations


def _targets(model: Model, observations: list[Observed], prior: Prior, settings: CheckSettings) -> list[Target]:
    if model.settings.method == "paper":
        return [paper_target(model, one, prior, CalibrationSettings(data=settings.data)) for one in observations]
    # One view serves all: the cells that every one of them covers.
    first = observations[0]
    shared = np.where(np.isnan([one.values for one in observations[:: len(CASES)]]).any(axis=0), np.nan, 1)
    view = View.of(model, Observed(shared, first.error, first.where, first.label), settings.data)
    lessons = learn(model, view, settings.data, None if first.error is None else first.error[view.cells])
    return [robust_target(lessons, view, one, prior, None)[0] for one in observations]


def _grade(
    target: Target, outputs: list[Output | None], truth: np.ndarray, seed: np.random.SeedSequence
) -> tuple[_Scores, _Scores]:
    """The scores of one short chain, and of the prior."""
    count, rng = target.parameters, np.random.default_rng(seed)
    posterior = advance(target, start_chain(target, seed), _STEPS)[1].levels.reshape(-1, count)

    def scores(unit: np.ndarray) -> _Scores:
        projected = [draw_output(output, unit, rng) if output else np.full(len(unit), np.nan) for output in outputs]
        draws, weights = np.column_stack([unit, *projected]), np.full(len(unit), 1 / len(unit))
        crps = scoring.crps(draws, weights, truth)
        level = np.where(np.isnan(crps), np.nan, np.abs(2 * scoring.ranks(draws, weights, truth) - 1))
        joint = scoring.joint_rank(unit, weights, truth[:count])
        return _Scores(level, scoring.widths(draws, weights, LEVELS), crps, joint)

    return scores(posterior), scores(new_points(count, 1024))


def _table(model: Model, positions: np.ndarray, scores: list[tuple[_Scores, _Scores]]) -> xr.Dataset:
    ensemble = model.ensemble
    coords = {
        "run": [ensemble.ids[row] for row in positions],
        "case": [*CASES, "prior"],
        "level": LEVELS,
        "quantity": [*ensemble.space.names, *model.outputs],
    }
    by_run = [
        [clean, disturbed, prior] for (clean, prior), (disturbed, _) in zip(scores[::2], scores[1::2], strict=True)
    ]

    def gathered(field: str, *dims: str) -> xr.DataArray:
        dims = ("run", "case", *dims)
        values: Any = [[getattr(one, field) for one in row] for row in by_run]
        return xr.DataArray(values, {dim: coords[dim] for dim in dims}, dims)

    # No interval can hold a value on a face of the box.
    inner = (ensemble.unit[positions] > 0) & (ensemble.unit[positions] < 1)
    counted = xr.DataArray(
        np.pad(inner, ((0, 0), (0, len(model.outputs))), constant_values=True), dims=("run", "quantity")
    )
    levels, needed = xr.DataArray(LEVELS, {"level": LEVELS}), gathered("level", "quantity")
    each = {
        "coverage": (needed <= levels).where(counted & needed.notnull()),
        "joint_coverage": (gathered("joint") <= levels).where(counted.all("quantity")),
        "width": gathered("widths", "level", "quantity"),
        "crps": gathered("crps", "quantity"),
    }
    figures: dict[str, Any] = {}
    for name, values in each.items():
        count = values.count("run")
        figures[name] = values.sum("run") / count.where(count > 0)
        variance = ((values - figures[name]) ** 2).sum("run") / (count - 1).where(count > 1)
        if "coverage" in name:  # Agresti and Coull's, which is not 0 when every run is covered
            share = (values.sum("run") + 2) / (count + 4)
            variance = share * (1 - share)
        figures[f"{name}_error"] = np.sqrt(variance / count.where(count > 0))
    return xr.Dataset(figures | {"run_crps": each["crps"]})
