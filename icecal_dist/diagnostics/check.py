"""Grading a method's error bars: held-out runs serve as observations, whose parameters are known."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from ..data.datum import Datum
from ..data.ensemble import Ensemble
from ..emulators.study_model import StudyModel
from ..errors import InputError, note
from ..gp.folds import design_folds
from ..likelihoods.base import Likelihood
from ..likelihoods.subsample import Subsample
from ..parallel import cluster
from ..sampling.priors import Prior
from ..settings import CheckSettings
from .fold import LEVELS, Fold, Scores
from .synthetic_discrepancy import STRENGTH

CASES = ("clean", "model error")
_FEWEST_RUNS = 10
_DENSITY_STEP = 0.01  # of a parameter's range
_RUNS_PER_FOLD = 30


def check_model(
    likelihood: Likelihood,
    subsamples: Sequence[Subsample],
    settings: CheckSettings,
    prior: Prior,
    shown: Callable[[], Sequence[float]],
) -> xr.Dataset:
    """Each fold's likelihood, and the emulators that it uses, are made afresh without the runs that grade them.

    The runs get the gaps, errors and settings of its data, and discrepancies at least as large as those have `shown`.
    """
    whole = likelihood.fitted
    ensemble = whole.ensemble
    prior = prior.of_parameters(ensemble.space.given(ensemble.known_of(0)))  # each run has its own known inputs
    rng = np.random.default_rng(settings.seed)
    cube = prior.space.cube(ensemble.unit)
    eligible = _eligible(whole, likelihood.data)
    plausible = eligible & drawn_from(prior, cube, rng)
    if prior.marginals and plausible.sum() < min(settings.runs, _FEWEST_RUNS):
        note(f"Only {plausible.sum()} runs are plausible under these priors, so the check uses flat priors instead.")
        prior = Prior.of(prior.space)
        plausible = eligible

    chosen = _graded_folds(ensemble, cube, plausible, settings, rng)
    steps: list[Callable[[], Any]] = [shown]
    for (left_out, graded), own_rng in zip(chosen, rng.spawn(len(chosen)), strict=True):
        steps.append(partial(Fold.of, likelihood, subsamples, left_out, graded, own_rng))
    sizes, *folds = cluster.side_by_side(steps)

    tasks = []
    for fold, (_, graded) in zip(map(cluster.share, folds), chosen, strict=True):
        rows = graded.repeat(len(CASES))
        truths = np.hstack([cube[rows], _true_outputs(whole, likelihood.data, rows, rng)])
        for position, (row, own) in enumerate(zip(graded, np.split(truths, len(graded)), strict=True)):
            own_prior = replace(prior, space=ensemble.space.given(ensemble.known_of(row)))
            tasks.append((fold, position, own_prior, sizes, own, np.random.SeedSequence([settings.seed, int(row)])))
    scores = cluster.run_tasks(Fold.grade, tasks, "left-out runs as observations")
    positions = list(chain(*(graded for _, graded in chosen)))
    about = {"method": whole.settings.method, "priors": json.dumps(prior.describe())}
    return _table(whole, prior, np.array(positions), scores).assign_attrs(settings.model_dump(), **about)


def _eligible(fitted: StudyModel, data: Sequence[Datum]) -> np.ndarray:
    """Which runs (n,) have something present, and every observed output."""
    names = [name for datum in data if datum.of_outputs for name in datum.quantities]
    eligible = fitted.ensemble.outputs[names].notna().all(axis=1).to_numpy()
    if data[0].of_outputs:
        return eligible
    return eligible & (fitted.map(data[0].of).ensemble.present > 0)


def drawn_from(prior: Prior, cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which runs (n,) of a flat design are kept by rejection sampling, and so are draws from the prior."""
    low = (cube - _DENSITY_STEP).clip(0, 1)
    high = (cube + _DENSITY_STEP).clip(0, 1)
    spans = np.where(high > low, high - low, np.inf)
    grid = np.arange(0, 1 + _DENSITY_STEP, 2 * _DENSITY_STEP)[:, None].repeat(cube.shape[1], axis=1)
    highest = np.diff(prior.levels(grid), axis=0).max(axis=0) / (2 * _DENSITY_STEP)
    chances = (prior.levels(high) - prior.levels(low)) / spans / highest
    labels = prior.space.from_cube(cube).astype(int)
    for axis, of_labels in prior.label_chances().items():
        chances[:, axis] = of_labels[labels[:, axis]] / of_labels.max()
    return rng.uniform(size=len(cube)) < chances[:, list(prior.marginals)].prod(axis=1)


def _graded_folds(
    ensemble: Ensemble, cube: np.ndarray, eligible: np.ndarray, settings: CheckSettings, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to leave out, and those of them to grade: `eligible` ones (n,), inner ones first."""
    faces = ((cube <= 0) | (cube >= 1)).sum(axis=1)
    eligible = eligible.copy()
    chosen = []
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
        raise InputError("The check has no run to test on: those that could be left out are zero everywhere. Add runs.")
    return chosen


def _true_outputs(whole: StudyModel, data: Sequence[Datum], rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Those (rows, outputs) of each run, clean and then wrong. A simulator that errs about the data errs about these.

    An output that is observed keeps its value, since the pseudo-observation holds its error.
    """
    outputs = whole.ensemble.outputs[list(whole.outputs)]
    observed = [name for datum in data if datum.of_outputs for name in datum.quantities]
    values = outputs.to_numpy()
    moves = (
        STRENGTH
        * rng.standard_normal((len(rows), 1))
        * (values[rng.integers(len(values), size=len(rows))] - values[rows])
    )
    is_wrong = np.arange(len(rows)) % len(CASES) == 1
    return values[rows] + np.nan_to_num(moves) * np.outer(is_wrong, ~outputs.columns.isin(observed))


def _table(model: StudyModel, prior: Prior, positions: np.ndarray, by_run: list[list[Scores]]) -> xr.Dataset:
    ensemble = model.ensemble
    coords = {
        "run": [ensemble.ids[row] for row in positions],
        "case": [*CASES, "prior"],
        "level": LEVELS,
        "quantity": [*prior.space.names, *model.outputs],
    }

    def gathered(field: str, *dims: str) -> xr.DataArray:
        dims = ("run", "case", *dims)
        values: Any = [[getattr(one, field) for one in row] for row in by_run]
        return xr.DataArray(values, {dim: coords[dim] for dim in dims}, dims)

    # No interval can hold a value on a face of the box.
    cube = prior.space.cube(ensemble.unit[positions])
    inner = (cube > 0) & (cube < 1)
    counted = xr.DataArray(
        np.pad(inner, ((0, 0), (0, len(model.outputs))), constant_values=True), dims=("run", "quantity")
    )
    levels = xr.DataArray(LEVELS, {"level": LEVELS})
    needed = gathered("level", "quantity")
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
