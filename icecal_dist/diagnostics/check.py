"""Grading a method's error bars: held-out runs stand for observations, whose parameters are known."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..data.datum import Datum
from ..data.ensemble import Ensemble
from ..emulators.fitting import fit_model
from ..emulators.model import FittedModel
from ..emulators.outputs import Output, draw_output
from ..errors import InputError, note
from ..gp.folds import design_folds, new_points
from ..likelihoods.base import Likelihood
from ..likelihoods.subsample import Subsample
from ..parallel import cluster
from ..sampling.priors import Prior
from ..sampling.sampler import Target, short_chain
from ..settings import CheckSettings
from . import scoring
from .synthetic_discrepancy import SyntheticDiscrepancy, similar_runs

LEVELS = np.array([0.5, 0.8, 0.9, 0.95])
CASES = ("clean", "model error")
_FEWEST_RUNS = 10
_DENSITY_STEP = 0.01  # of a parameter's range
_RUNS_PER_FOLD = 30


@dataclass(frozen=True)
class _Scores:
    """Of one set of draws, for each parameter and then each output."""

    level: np.ndarray  # of the least central interval that holds the truth
    widths: np.ndarray  # (levels, .)
    crps: np.ndarray
    joint: float


def check_model(likelihood: Likelihood, settings: CheckSettings, prior: Prior, shown: float) -> xr.Dataset:
    """Each fold's emulator and likelihood are made afresh without the runs that grade them.

    The runs get the gaps, error and settings of its datum, and a discrepancy at least as large as that has `shown`.
    """
    model = likelihood.model
    (like,) = likelihood.data
    ensemble = model.ensemble
    rng = np.random.default_rng(settings.seed)
    eligible = ensemble.present > 0
    plausible = eligible & _drawn_from(prior, ensemble.unit, rng)
    if prior.marginals and plausible.sum() < min(settings.runs, _FEWEST_RUNS):
        note(f"Only {plausible.sum()} runs could be draws from these priors, so the runs are graded under flat ones.")
        prior, plausible = Prior.of(ensemble.space), eligible

    scores = []
    positions: list[int] = []
    for left_out, graded in _graded_folds(ensemble, plausible, settings, rng):
        fitted = fit_model(ensemble.without(left_out), model.settings)
        outputs = cluster.share([fitted.outputs.get(name) for name in model.outputs])
        observations = _observations(ensemble, fitted, graded, like, shown, rng)
        targets = _targets(replace(likelihood, model=fitted), observations, prior)
        truths = np.hstack([ensemble.unit, ensemble.outputs[list(model.outputs)].to_numpy()])[graded]
        seeds = np.random.SeedSequence([settings.seed, len(positions)]).spawn(len(targets))
        tasks = [(target, prior, outputs, truths[k // len(CASES)], seeds[k]) for k, target in enumerate(targets)]
        scores += cluster.run_tasks(_grade, tasks, "left-out runs as observations")
        positions += list(graded)
    about = {"method": model.settings.method, "priors": json.dumps(prior.describe())}
    return _table(model, np.array(positions), scores).assign_attrs(settings.model_dump(), **about)


def _drawn_from(prior: Prior, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which runs (n,) of a flat design are kept by rejection sampling, and so are draws from the prior."""
    low = (unit - _DENSITY_STEP).clip(0, 1)
    high = (unit + _DENSITY_STEP).clip(0, 1)
    spans = np.where(high > low, high - low, np.inf)
    density = ((prior.levels(high) - prior.levels(low)) / spans)[:, list(prior.marginals)].prod(axis=1)
    grid = np.arange(0, 1 + _DENSITY_STEP, 2 * _DENSITY_STEP)[:, None].repeat(unit.shape[1], axis=1)
    highest = (np.diff(prior.levels(grid), axis=0).max(axis=0) / (2 * _DENSITY_STEP))[list(prior.marginals)].prod()
    return rng.uniform(size=len(unit)) * highest < density


def _graded_folds(
    ensemble: Ensemble, eligible: np.ndarray, settings: CheckSettings, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to leave out, and those of them to grade: `eligible` ones (n,), inner ones first."""
    faces = ((ensemble.unit <= 0) | (ensemble.unit >= 1)).sum(axis=1)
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
        raise InputError("No run that can be left out has a positive value. Add runs.")
    return chosen


def _observations(
    ensemble: Ensemble, fitted: FittedModel, rows: np.ndarray, like: Datum, shown: float, rng: np.random.Generator
) -> list[Datum]:
    """Each run clean and then with a synthetic discrepancy, through the gaps and with the noise of `like`."""
    measured = like.covered & (fitted.runs_present() > 0)
    discrepancy = SyntheticDiscrepancy(ensemble.cells.positions, fitted.transform, measured)
    given = like.model_error is not None
    if given:
        pattern = np.broadcast_to(np.asarray(like.model_error), measured.shape)
        shown = float(np.sqrt(np.mean(pattern[measured] ** 2)))
        discrepancy = replace(discrepancy, pattern=pattern / (shown or 1))
    others = similar_runs(ensemble.present.astype(float), rows, rng)
    wanted, where = np.unique(np.append(rows, others), return_inverse=True)
    maps = ensemble.subset(wanted).values.compute()
    observations = []
    for row, own, other in zip(rows, *np.split(where, 2), strict=True):
        for values in (maps[own], discrepancy.apply(maps[own], maps[other], rng, shown, exactly=given)):
            if like.error is not None:
                noisy = values + np.nan_to_num(like.error) * rng.standard_normal(len(values))
                values = np.where((values > 0) & (noisy > 0), noisy, 0.1 * values)
            values = like.operator(values).astype(np.float32)
            observations.append(replace(like, values=values, where=f"run {ensemble.ids[row]}", label="check"))
    return observations


def _targets(likelihood: Likelihood, observations: list[Datum], prior: Prior) -> list[Target]:
    """One preparation serves all, on the cells that every one of them covers."""
    gaps = np.isnan([one.values for one in observations]).any(axis=0)
    common = replace(observations[0], values=np.where(gaps, np.nan, 1))
    subsamples = [Subsample.of(likelihood.model, common)]
    prepared = replace(likelihood, data=[common]).prepare(subsamples)
    return [replace(likelihood, data=[one]).target(subsamples, prepared, prior) for one in observations]


def _grade(
    target: Target, prior: Prior, outputs: list[Output | None], truth: np.ndarray, seed: np.random.SeedSequence
) -> tuple[_Scores, _Scores]:
    """The scores of one short chain, and of the prior."""
    count = target.parameters
    rng = np.random.default_rng(seed)
    posterior = prior.unit(short_chain(target, seed))

    def scores(unit: np.ndarray) -> _Scores:
        projected = [draw_output(output, unit, rng) if output else np.full(len(unit), np.nan) for output in outputs]
        draws = np.column_stack([unit, *projected])
        weights = np.full(len(unit), 1 / len(unit))
        crps = scoring.crps(draws, weights, truth)
        level = np.where(np.isnan(crps), np.nan, np.abs(2 * scoring.ranks(draws, weights, truth) - 1))
        joint = scoring.joint_rank(unit, weights, truth[:count])
        return _Scores(level, scoring.widths(draws, weights, LEVELS), crps, joint)

    return scores(posterior), scores(prior.unit(new_points(count, 1024)))


def _table(model: FittedModel, positions: np.ndarray, scores: list[tuple[_Scores, _Scores]]) -> xr.Dataset:
    ensemble = model.ensemble
    coords = {
        "run": [ensemble.ids[row] for row in positions],
        "case": [*CASES, "prior"],
        "level": LEVELS,
        "quantity": [*ensemble.space.names, *model.outputs],
    }
    by_run = [[clean, wrong, prior] for (clean, prior), (wrong, _) in zip(scores[::2], scores[1::2], strict=True)]

    def gathered(field: str, *dims: str) -> xr.DataArray:
        dims = ("run", "case", *dims)
        values: Any = [[getattr(one, field) for one in row] for row in by_run]
        return xr.DataArray(values, {dim: coords[dim] for dim in dims}, dims)

    # No interval can hold a value on a face of the box.
    inner = (ensemble.unit[positions] > 0) & (ensemble.unit[positions] < 1)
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
