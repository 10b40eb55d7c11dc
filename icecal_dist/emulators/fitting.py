"""Fitting the model, by either method."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import dask.array as da
import numpy as np

from ..basis.sweep import Basis, presence_basis, thickness_basis
from ..data.ensemble import Ensemble
from ..data.subsampling import CellSample, runs_present, subsample_cells
from ..errors import InputError, note
from ..gp.folds import design_folds
from ..parallel import cluster
from ..responses.transform import PAPER_THICKNESS, Transform
from ..settings import FitSettings
from .model import FittedModel
from .outputs import fit_outputs
from .paper import PaperScores
from .robust import selection
from .robust.scores import RobustScores, amount_sums, amounts_of, score_inputs
from .scalar import MIN_RUNS, fit_scalar
from .score_gps import ScoreGPs, score_groups

PARTS = ("presence", "thickness")
PAPER_COMPONENTS = {"presence": 10, "thickness": 20}
# The paper has no penalty. A larger one emulates a little better, but shrinks the runs' scores away
# from those that its likelihood finds for an observation, which biases the posterior.
PAPER_PENALTY = 0.1
MAX_RESIDENT_VALUES = 2**25  # a larger ensemble's scores come from a sample of its cells, half this size
_TRIAL_CELLS = 1000
_NEARLY_BEST = 1.02  # fewer components win if their error is within this of the least
_KERNEL_CUTS = (2, 6, 14)


@dataclass(frozen=True)
class _Job:
    ensemble: Ensemble
    settings: FitSettings
    transform: Transform

    @cached_property
    def resident(self) -> CellSample:
        """The cells that the sweeps hold in memory."""
        values, weights = self.ensemble.values, self.ensemble.cells.weights
        if values.size <= MAX_RESIDENT_VALUES:
            return CellSample(values, np.arange(len(weights)), weights)
        sample = subsample_cells(values, weights, runs_present(values), MAX_RESIDENT_VALUES // 2 // len(values))
        return replace(sample, values=sample.values.persist())

    def basis(self, part: str, components: int, penalty: float) -> Basis:
        cells, seed = self.resident, self.settings.seed
        if part == "presence":
            return presence_basis(cells.values, components, penalty, seed, cells.weights)
        return thickness_basis(cells.values, self.transform.forward, components, penalty, seed, cells.weights)

    def table(self, bases: list[Basis]) -> da.Array:
        values = self.ensemble.values
        tables = [basis.table if self.resident.values is values else basis.extended(values) for basis in bases]
        return da.concatenate(tables, axis=1).rechunk({1: -1})

    def most_components(self, part: str) -> int:
        return max(1, int(len(self.ensemble.ids) if part == "presence" else (self.ensemble.present > 0).sum()) // 3)

    def components(self, part: str, default: int | None = None) -> int | None:
        wanted, most = getattr(self.settings, f"{part}_components") or default, self.most_components(part)
        if wanted and wanted > most:
            note(f"{len(self.ensemble.ids)} runs are too few for {wanted} {part} components, so {most} are used.")
        return wanted and min(wanted, most)


def fit_model(ensemble: Ensemble, settings: FitSettings) -> FittedModel:
    if (wet := (ensemble.present > 0).sum()) < MIN_RUNS:
        raise InputError(
            f"Only {wet} of the runs to fit have a positive value, and an emulator needs "
            f"{MIN_RUNS}. Add runs, or leave fewer out."
        )
    job = _Job(ensemble, settings, Transform(settings.transform, settings.switch or ensemble.typical / PAPER_THICKNESS))
    bases, scores, diagnostics = _fit_paper(job) if settings.method == "paper" else _fit_robust(job)
    diagnostics["gps_converged"] = scores.converged
    for part, basis in zip(PARTS, bases, strict=True):
        factors = basis.factors
        about = {"components": basis.components, "sweeps": factors.sweeps, "converged": factors.converged}
        diagnostics[part] = diagnostics.get(part, {}) | about
        if not factors.converged:
            note(f"The {part} basis had not converged after {factors.sweeps} sweeps. Check the validation figures.")
    outputs = fit_outputs(ensemble.unit, ensemble.outputs, settings)
    return FittedModel(ensemble, settings, job.transform, job.table(bases), scores, outputs, diagnostics)


def _fit_paper(job: _Job) -> tuple[list[Basis], PaperScores, dict[str, Any]]:
    bases = [job.basis(part, job.components(part, PAPER_COMPONENTS[part]) or 1, PAPER_PENALTY) for part in PARTS]
    scores = PaperScores.fit(job.ensemble.unit, bases[0].scores, bases[1].scores, job.ensemble.present > 0)
    return bases, scores, {"unexplained": scores.unexplained()}


def _fit_robust(job: _Job) -> tuple[list[Basis], RobustScores, dict[str, Any]]:
    unit, cells = job.ensemble.unit, job.resident
    sample = subsample_cells(cells.values, cells.weights, runs_present(cells.values), _TRIAL_CELLS)
    folds = design_folds(unit, job.settings.seed)
    trial = cluster.share(selection.Trial(sample.values.compute(), sample.weights, unit, folds, job.transform))

    weights = np.split(cells.weights, np.cumsum(cells.values.chunks[1])[:-1])
    kinds = amounts_of(
        cluster.sum_blocks(amount_sums, cluster.blocks_of(cells.values), weights, transform=job.transform)
    )
    if np.ptp(kinds["area"]) < 0.01 * kinds["area"].max():  # presence hardly varies
        del kinds["area"]
    fits = {kind: fit_scalar(unit, amounts, folds, 0.0, kind) for kind, amounts in kinds.items()}
    options = list(product(kinds, selection.FAMILIES))
    tasks = [(trial, kinds[kind], fits[kind][1].quantiles(np.zeros(1))[:, 0], family) for kind, family in options]
    kind, family = options[np.argmin(cluster.run_tasks(selection.try_inputs, tasks, "choosing the kernel"))]
    amounts, (amount, left_out) = kinds[kind], fits[kind]

    chosen = _choose_bases(job, trial, amounts, family)
    bases = [job.basis(part, *chosen[part]) for part in PARTS]
    wet, both = amounts > 0, np.hstack([basis.scores for basis in bases])
    groups = score_groups([basis.components for basis in bases], _KERNEL_CUTS)
    shape = ScoreGPs.fit(score_inputs(unit[wet], amounts[wet], amounts[wet]), both[wet], groups, family)
    scores = RobustScores(bases[0].scores, bases[1].scores, kind, amounts, amount, shape)
    task = (trial, scores, bases[0].factors, bases[1].factors, left_out)
    (grade,) = cluster.run_tasks(selection.grade, [task], "calibrating the emulator")
    diagnostics = {"amount": kind, "kernel": family, **grade._asdict()}
    diagnostics |= {part: {"penalty": chosen[part][1]} for part in PARTS}
    return bases, replace(scores, sharpness=grade.sharpness, inflation=grade.inflation), diagnostics


def _choose_bases(job: _Job, trial: Any, amounts: np.ndarray, family: str) -> dict[str, tuple[int, float]]:
    """The number of components and the penalty for each part."""
    sizes = {}
    for part in PARTS:
        given, most = job.components(part), job.most_components(part)
        sizes[part] = [given] if given else sorted({min(size, most) for size in selection.COMPONENTS[part]})
    options = [(part, penalty) for part in PARTS[::-1] for penalty in selection.PENALTIES[part]]
    tasks = [(trial, amounts, family, part, penalty, sizes[part], job.settings.seed) for part, penalty in options]
    errors = dict(zip(options, cluster.run_tasks(selection.try_basis, tasks, "choosing the bases"), strict=True))
    chosen = {}
    for part in PARTS:
        table = np.array([errors[part, penalty] for penalty in selection.PENALTIES[part]])
        best = int(table.min(axis=1).argmin())
        chosen[part] = (
            sizes[part][(table[best] <= _NEARLY_BEST * table.min()).argmax()],
            selection.PENALTIES[part][best],
        )
    return chosen
