"""An emulator of the observation's summaries, and its errors on held-out runs.

The summaries are the leading principal components of each part. They are rough functions of the
parameters, but smooth once a run's amount is known, so the amount is emulated first.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from ...emulators.robust.scores import score_inputs, wet_runs
from ...emulators.scalar import FoldEmulator, ScalarEmulator, fit_scalar
from ...emulators.score_gps import ScoreGPs, score_groups
from ...gp.folds import SEARCH_POINTS, some_rows
from ...gp.process import Kernel
from ...parallel import cluster
from . import constants


@dataclass(frozen=True)
class SummaryEmulator:
    """From parameters to the warped amount, and from both to the K scores."""

    amounts: np.ndarray  # (n,) of the runs
    amount: ScalarEmulator
    gps: ScoreGPs
    _on_search_points: dict[bytes, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_search_points": {}}

    def scores(self, unit: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """(k, K) at (k, d) points that have these amounts."""
        return self.gps.mean(score_inputs(unit, amounts, self._wet_range))

    def expected(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warped amount (k,) at (k, d) points, and the scores (k, K) at that amount.

        Every observation's search begins at the same points, so the last answer for so many is kept.
        """
        key = unit.tobytes() if len(unit) == SEARCH_POINTS else b""
        if found := self._on_search_points.get(key):
            return found
        latent = self.amount.latent(unit)
        found = latent, self.scores(unit, self.amount.unwarp(latent))
        if key:
            self._on_search_points.clear()
            self._on_search_points[key] = found
        return found

    def expected_scores(self, unit: np.ndarray) -> np.ndarray:
        return self.expected(unit)[1]

    @cached_property
    def _wet_range(self) -> np.ndarray:
        wet = self.amounts[self.amounts > 0]
        return np.array([wet.min(), wet.max()])


@dataclass(frozen=True)
class ErrorModel:
    """All that the likelihood learns from the runs. Each of m held-out runs has one row."""

    emulator: SummaryEmulator
    bases: list[np.ndarray]  # for each part, orthonormal columns (c, components)
    held_out: np.ndarray  # (m,) which run
    residuals: np.ndarray  # (m, 1 + K) of the warped amount, then of the scores given the true amount
    misfits: np.ndarray  # (m, parts) the mean square error of the whole emulated part

    @cached_property
    def columns(self) -> list[slice]:
        """Where each part's scores lie among the K."""
        return _columns(self.bases)

    def nearness(self, amount: float) -> np.ndarray:
        """Weights (m,) that add up to 1 and fall to 0 with distance in amount. Dry runs have none."""
        amounts = self.emulator.amounts[self.held_out]
        distances = np.where(amounts > 0, np.abs(amounts - amount), np.inf)
        ranks = distances.argsort(kind="stable").argsort()
        reach = constants.RUNS_PER_SUMMARY * self.residuals.shape[1]
        weights = (1 - (ranks / reach) ** 2).clip(0) * (amounts > 0)
        return weights / weights.sum()

    def to_dataset(self, name: str) -> xr.Dataset:
        """All that it holds is called after `name`, so that those of several data can be merged."""
        gps = self.emulator.gps
        arrays = {"amounts": self.emulator.amounts, "inputs": gps.inputs, "scores": gps.scores}
        arrays |= {"held_out": self.held_out, "residuals": self.residuals, "misfits": self.misfits}
        arrays |= {f"basis{part}": basis for part, basis in enumerate(self.bases)}
        variables = {}
        for role, array in arrays.items():
            variables[f"{name}_{role}"] = [f"{name}_{role}_{k}" for k in range(array.ndim)], array
        kernels = [asdict(kernel) for kernel in gps.kernels]
        about = {"amount": self.emulator.amount.to_json(), "groups": gps.groups, "kernels": kernels}
        return xr.Dataset(variables, attrs={name: about})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset, name: str) -> "ErrorModel":
        arrays = {str(role).removeprefix(f"{name}_"): array.values for role, array in saved.items()}
        about = saved.attrs[name]
        kernels = [Kernel(**kernel) for kernel in about["kernels"]]
        gps = ScoreGPs(arrays["inputs"], arrays["scores"], about["groups"], kernels)
        emulator = SummaryEmulator(arrays["amounts"], ScalarEmulator.from_json(about["amount"]), gps)
        bases = [arrays[f"basis{part}"] for part in range(arrays["misfits"].shape[1])]
        return cls(emulator, bases, arrays["held_out"], arrays["residuals"], arrays["misfits"])


def cross_validate(
    places: Any, parts: int, unit: np.ndarray, amounts: np.ndarray, folds: list[np.ndarray]
) -> ErrorModel:
    """Fit the summaries' emulator to an (n, d) design, and again without each fold.

    `places`, which may be shared with the workers, has a list of so many `parts`.
    """
    tasks = [(places, position, amounts > 0, folds) for position in range(parts)]
    steps: list[Callable[[], Any]] = [
        partial(cluster.run_tasks, _summarised, tasks, "summaries"),
        partial(fit_scalar, unit, amounts, folds, 0.0, "observed amount"),
    ]
    summarised, (amount, left_out) = cluster.side_by_side(steps)
    bases, truncation, by_part = zip(*summarised, strict=True)
    scores = np.hstack(by_part)
    groups = score_groups([basis.shape[1] for basis in bases], (constants.LEADING_COMPONENTS,))
    gps = ScoreGPs.fit(*wet_runs(unit, amounts, scores), groups, "matern32")
    emulator = SummaryEmulator(amounts, amount, gps)

    shared = cluster.share(emulator)
    jobs = [(shared, left_out.in_fold(fold), rows, unit[rows], scores[rows]) for fold, rows in enumerate(folds)]
    residuals, errors = map(np.vstack, zip(*cluster.run_tasks(_held_out, jobs, "held-out runs"), strict=True))
    within = [(errors[:, columns] ** 2).sum(axis=1) for columns in _columns(bases)]
    return ErrorModel(emulator, list(bases), np.concatenate(folds), residuals, np.add(within, truncation).T)


def _summarised(places: Any, position: int, wet: np.ndarray, folds: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """What `principal_components` gives of one part, and the runs' scores (n, k)."""
    part = places.parts[position]
    basis, missed = principal_components(
        part.runs, wet, folds, min(constants.COMPONENTS[part.kind], part.runs.shape[1])
    )
    return basis, missed, part.runs @ basis


def _held_out(
    emulator: SummaryEmulator, amount: FoldEmulator, rows: np.ndarray, unit: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One fold's residuals (m, 1 + K), and the errors (m, K) of its scores when the amount is not known."""
    wet_rows = np.flatnonzero(emulator.amounts > 0)
    gps = emulator.gps.without(np.flatnonzero(np.isin(wet_rows, rows)))
    refitted = SummaryEmulator(emulator.amounts, emulator.amount, gps)
    true_amounts = emulator.amounts[rows]
    latent = amount.latent(unit)
    residuals = [emulator.amount.warp(true_amounts) - latent, scores - refitted.scores(unit, true_amounts)]
    return np.column_stack(residuals), scores - refitted.scores(unit, emulator.amount.unwarp(latent))


def principal_components(
    runs: np.ndarray, wet: np.ndarray, folds: list[np.ndarray], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The basis (c, k) of the wet runs, and the squared length (m,) of what a fold's basis misses of its runs."""
    centred = runs - runs[wet].mean(axis=0)
    squares = np.einsum("nc,nc->n", centred, centred)
    wet_rows = np.flatnonzero(wet)
    count = min(most, max(1, len(wet_rows) // 3))

    def basis_of(rows: np.ndarray) -> np.ndarray:
        """The orthonormal components (c, k) of these runs."""
        some = centred[rows[some_rows(len(rows), constants.BASIS_RUNS)]]
        leading = [max(0, len(some) - count), len(some) - 1]
        variances, vectors = linalg.eigh(some @ some.T, subset_by_index=leading)
        real = variances > 1e-10 * squares.sum()
        return some.T @ (vectors[:, real] / np.sqrt(variances[real]))[:, ::-1]

    missed = []
    for rows in folds:
        others = np.setdiff1d(wet_rows, rows) if not np.isin(wet_rows, rows).all() else wet_rows
        scores = centred[rows] @ basis_of(others)
        missed.append((squares[rows] - (scores**2).sum(axis=1)).clip(0))
    return basis_of(wet_rows), np.concatenate(missed)


def _columns(bases: Sequence[np.ndarray]) -> list[slice]:
    ends = np.cumsum([basis.shape[1] for basis in bases])
    return [slice(end - basis.shape[1], end) for end, basis in zip(ends, bases, strict=True)]
