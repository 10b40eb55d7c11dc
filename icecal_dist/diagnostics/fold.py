"""One fold of the check: a likelihood that has not seen some runs, and how its posteriors hold their truths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ..data.datum import Datum
from ..emulators.fit import fit_outputs, refitted_without
from ..emulators.study_model import StudyModel
from ..forecasts.outputs import OutputForecaster
from ..forecasts.summaries import Summaries
from ..gp.folds import search_points
from ..likelihoods.base import Likelihood
from ..likelihoods.subsample import Subsample
from ..parallel import blockwise, cluster
from ..sampling.importance import graded_draws
from ..sampling.priors import Prior
from . import scoring
from .pseudo_observations import PseudoObservations

LEVELS = np.array([0.5, 0.8, 0.9, 0.95])


@dataclass(frozen=True)
class Scores:
    """Of one set of draws, for each parameter and then each output."""

    level: np.ndarray  # of the least central interval that holds the truth
    widths: np.ndarray  # (levels, .)
    crps: np.ndarray
    joint: float


@dataclass(frozen=True)
class Fold:
    """A worker is sent it once. All the truths that it grades there share the GPs' factors and first predictions."""

    likelihood: Likelihood  # of the other runs, for the places that all the pseudo-observations cover
    subsamples: Sequence[Subsample]
    prepared: xr.Dataset
    runs: PseudoObservations
    outputs: list[str]  # that are graded

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        subsamples: Sequence[Subsample],
        left_out: np.ndarray,
        graded: np.ndarray,
        rng: np.random.Generator,
    ) -> Self:
        """From the likelihood and subsamples of all the runs. `graded` are some of the rows that are `left_out`."""
        whole = likelihood.fitted
        runs = PseudoObservations.of(
            whole, graded, likelihood.data, None if likelihood.decodes_maps else subsamples, rng
        )
        data = runs.common()
        if likelihood.decodes_maps:
            own = replace(likelihood, fitted=_in_memory(refitted_without(whole, left_out)), data=data)
            subsamples = [Subsample.of(own.fitted, datum) for datum in data]
            return cls(own, subsamples, own.prepare(subsamples), runs, list(whole.outputs))

        own = replace(likelihood, fitted=whole.runs_without(left_out), data=data)
        subsamples = [one.without(left_out).seen_by(datum) for one, datum in zip(subsamples, data, strict=True)]
        steps: list[Callable[[], Any]] = [
            partial(own.prepare, subsamples),
            partial(fit_outputs, own.fitted.ensemble, whole.settings_by_response),
        ]
        prepared, outputs = cluster.side_by_side(steps)
        own = replace(own, fitted=replace(own.fitted, outputs=outputs))
        return cls(own, subsamples, prepared, runs, list(whole.outputs))

    def grade(
        self, position: int, prior: Prior, shown: Sequence[float], truths: np.ndarray, seed: np.random.SeedSequence
    ) -> list[Scores]:
        """Of one run's posterior when it is clean, of that when it is wrong, and of the prior.

        `truths` (2, .) are its parameters in the cube and its outputs, clean and wrong.
        """
        rng = np.random.default_rng(seed)
        scores = []
        for sizes, truth, own_seed in zip((None, shown), truths, seed.spawn(2), strict=True):
            likelihood = replace(self.likelihood, data=self.runs.of_run(position, sizes, rng))
            target = likelihood.target(self.subsamples, self.prepared, prior)
            summaries = self._summaries(likelihood.data, [error.used for error in likelihood.model_errors(target)])
            scores.append(self._scores(prior, graded_draws(target, own_seed), summaries, truth, rng))
        return [*scores, self._scores(prior, search_points(target.parameters), None, truths[0], rng)]

    def _summaries(self, data: Sequence[Datum], sizes: Sequence[float]) -> Summaries | None:
        fitted = self.likelihood.fitted
        return Summaries.of(fitted, data, self.subsamples, sizes, with_totals=False) if fitted.outputs else None

    @cached_property
    def _forecaster(self) -> OutputForecaster:
        data = self.runs.of_run(0, None, np.random.default_rng(0))
        return OutputForecaster.of(self.likelihood.fitted, self._summaries(data, [0.0] * len(data)))

    def _scores(
        self, prior: Prior, levels: np.ndarray, summaries: Summaries | None, truth: np.ndarray, rng: np.random.Generator
    ) -> Scores:
        space = prior.space
        count = len(space.names)
        unit = prior.unit(levels)
        cube = space.cube(unit)
        forecaster = self._forecaster
        projected = pd.DataFrame(forecaster.draws(summaries, unit, rng), columns=list(forecaster.outputs))
        draws = np.column_stack([cube, projected.reindex(columns=self.outputs)])
        weights = np.full(len(unit), 1 / len(unit))
        crps = scoring.crps(draws, weights, truth)
        level = np.where(np.isnan(crps), np.nan, np.abs(2 * scoring.ranks(draws, weights, truth) - 1))
        widths = scoring.widths(draws, weights, LEVELS)
        labels = space.from_cube(np.vstack([cube, truth[:count]])).astype(int)
        for axis in np.flatnonzero(~space.continuous):
            chances = np.bincount(labels[:-1, axis], weights, len(space.labels[space.names[axis]]))
            level[axis], widths[:, axis], crps[axis] = scoring.label_scores(chances, labels[-1, axis], LEVELS, rng)
        joint = scoring.joint_rank(cube[:, space.continuous], weights, truth[:count][space.continuous])
        return Scores(level, widths, crps, joint)


def _in_memory(fitted: StudyModel) -> StudyModel:
    """With tables that any worker can be sent."""
    maps = {}
    for variable, model in fitted.maps.items():
        table = da.from_array(blockwise.computed(model.table), model.table.chunks, name=False)
        maps[variable] = replace(model, table=table)
    return replace(fitted, maps=maps)
