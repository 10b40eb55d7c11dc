"""Held-out runs made into observations, with the gaps and errors of the real one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.datum import Datum
from ..data.ensemble import Ensemble, MapEnsemble
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from .synthetic_discrepancy import STRENGTH, SyntheticDiscrepancy, similar_runs


def pseudo_observations(
    ensemble: Ensemble,
    fitted: StudyModel,
    rows: np.ndarray,
    like: Sequence[Datum],
    shown: Sequence[float],
    rng: np.random.Generator,
) -> list[list[Datum]]:
    """The data of each run, clean and then with a synthetic discrepancy at least as large as each has `shown`.

    `fitted` has not seen these rows of the ensemble. A run is one event, so all its data have its own known inputs.
    """
    amounts = ensemble.map().present if ensemble.maps else np.ones(len(ensemble.ids))
    others = similar_runs(amounts.astype(float), rows, rng)
    seeds = rng.integers(2**32, size=len(rows))  # one for all of a run's variables, whose errors then go together
    maps = {}
    for variable in {datum.of for datum in like if not datum.of_outputs}:
        pairs = zip(like, shown, strict=True)
        first = next(((datum, size) for datum, size in pairs if datum.of == variable and datum.on_cells), None)
        maps[variable] = _maps(ensemble.maps[variable], fitted.map(variable), rows, others, first, seeds)

    cases = []
    for position, (row, other) in enumerate(zip(rows, others, strict=True)):
        for wrong in (0, 1):
            data = []
            for datum in like:
                if datum.of_outputs:
                    values = _numbers(ensemble, datum, row, other if wrong else row, rng)
                else:
                    values = datum.operator(_noisy(maps[datum.of][position][wrong], datum, rng))
                if not datum.on_cells:
                    spread = np.hypot(0 if datum.error is None else datum.error, wrong * (datum.model_error or 0))
                    values = values + spread * rng.standard_normal(len(values))
                data.append(replace(_seen_like(datum, values), known={}, where=f"run {ensemble.ids[row]}"))
            cases.append(data)
    return cases


def _seen_like(datum: Datum, values: np.ndarray) -> Datum:
    """Where it has only bounds, the true values (p,) are told only as below, between or above those."""
    measured = np.where(datum.bounded, np.nan, values).astype(datum.values.dtype)
    if datum.bounds is None:
        return replace(datum, values=measured)
    lower, upper = datum.bounds
    unlimited = np.full(len(values), np.inf)
    bounds = np.where(values <= lower, [-unlimited, lower], datum.bounds)
    return replace(datum, values=measured, bounds=np.where(values > upper, [upper, unlimited], bounds))


def _maps(
    ensemble: MapEnsemble,
    model: FittedModel,
    rows: np.ndarray,
    others: np.ndarray,
    like: tuple[Datum, float] | None,
    seeds: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each run's map (p,), clean and with a discrepancy."""
    wanted, where = np.unique(np.append(rows, others), return_inverse=True)
    maps = ensemble.subset(wanted).values.compute()
    lift = 0
    if not ensemble.cells.response.has_absence:  # a synthetic discrepancy keeps values positive
        lift = 2 * np.nanmax(maps) - 3 * np.nanmin(maps)
    measured = model.runs_present() > 0
    datum, size = like or (None, 0.0)
    if datum is not None:
        measured &= datum.covered
    discrepancy = SyntheticDiscrepancy(ensemble.cells.positions, model.transform, measured)
    given = datum is not None and datum.model_error is not None
    if datum is not None and given:
        pattern = np.broadcast_to(np.asarray(datum.model_error), measured.shape)
        size = float(np.sqrt(np.mean(pattern[measured] ** 2)))
        discrepancy = replace(discrepancy, pattern=pattern / (size or 1))
    pairs = []
    for own, other, seed in zip(*np.split(where, 2), seeds, strict=True):
        wrong = discrepancy.apply(maps[own] + lift, maps[other] + lift, np.random.default_rng(seed), size, given)
        pairs.append((maps[own], wrong - lift))
    return pairs


def _noisy(values: np.ndarray, datum: Datum, rng: np.random.Generator) -> np.ndarray:
    if datum.error is None or not datum.on_cells:
        return values
    noisy = values + np.nan_to_num(datum.error) * rng.standard_normal(len(values))
    if not datum.zero_is_absent:
        return noisy
    return np.where((values > 0) & (noisy > 0), noisy, 0.1 * values)


def _numbers(ensemble: Ensemble, datum: Datum, row: int, other: int, rng: np.random.Generator) -> np.ndarray:
    """With no stated discrepancy, a run moves some way toward or away from another."""
    own, theirs = datum.of_runs(ensemble)[[row, other]]
    return own + (datum.model_error is None) * STRENGTH * rng.standard_normal() * np.nan_to_num(theirs - own)
