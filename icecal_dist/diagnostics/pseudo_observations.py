"""Held-out runs made into observations, with the gaps and errors of the real one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data.datum import Datum
from ..data.ensemble import Ensemble
from ..data.transforms import Transform
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..gp.folds import some_rows
from ..likelihoods.subsample import Subsample
from ..parallel import blockwise
from .synthetic_discrepancy import STRENGTH, SyntheticDiscrepancy, similar_runs

_SIZING_CELLS = 2**14  # of a large map, on which a synthetic discrepancy's size is measured


@dataclass(frozen=True)
class _RunMaps:
    """One variable's maps of m runs, on c of its p cells."""

    size: int  # p
    cells: np.ndarray  # (c,)
    own: np.ndarray  # (m, c)
    others: np.ndarray  # (m, c) for each, a run that is not too different
    positions: np.ndarray  # (c, k)
    reached: np.ndarray  # (c,) whether any run has something there
    transform: Transform
    lift: float  # a synthetic discrepancy keeps values positive, so signed ones are raised meanwhile

    @classmethod
    def of(cls, model: FittedModel, rows: np.ndarray, others: np.ndarray, needed: np.ndarray | None) -> Self:
        """On the `needed` cells and some more, or on all."""
        layout = model.ensemble.cells
        cells = np.arange(layout.size)
        if needed is not None:
            cells = np.union1d(needed, some_rows(layout.size, _SIZING_CELLS))
        wanted, where = np.unique(np.append(rows, others), return_inverse=True)
        maps = blockwise.take_cells(model.ensemble.subset(wanted).values, cells, axis=1)
        lift = 0 if layout.response.has_absence else 2 * np.nanmax(maps) - 3 * np.nanmin(maps)
        own, similar = np.split(maps[where], 2)
        reached = model.runs_present()[cells] > 0
        return cls(layout.size, cells, own, similar, layout.positions[cells], reached, model.transform, lift)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """(p,) from (c,)."""
        spread = np.full(self.size, np.nan, values.dtype)
        spread[self.cells] = values
        return spread

    def wrong(self, position: int, like: Datum | None, size: float, seed: int) -> np.ndarray:
        """One run (c,) with a discrepancy of at least that size, or of the one that the datum was given."""
        measured = self.reached if like is None else self.reached & like.covered[self.cells]
        discrepancy = SyntheticDiscrepancy(self.positions, self.transform, measured)
        given = None if like is None else like.model_error
        if given is not None:
            pattern = np.broadcast_to(np.asarray(given), self.size)[self.cells]
            size = float(np.sqrt(np.mean(pattern[measured] ** 2)))
            discrepancy = replace(discrepancy, pattern=pattern / (size or 1))
        run = self.own[position] + self.lift
        other = self.others[position] + self.lift
        return discrepancy.apply(run, other, np.random.default_rng(seed), size, given is not None) - self.lift


@dataclass(frozen=True)
class PseudoObservations:
    """Of m runs. A run is one event, so all its data have its own known inputs."""

    like: Sequence[Datum]
    ids: list[str]
    maps: dict[str, _RunMaps]  # by variable
    numbers: dict[int, np.ndarray]  # by position among the data: those (2, m, values) of the runs and of similar ones

    @classmethod
    def of(
        cls,
        fitted: StudyModel,
        rows: np.ndarray,
        like: Sequence[Datum],
        subsamples: Sequence[Subsample] | None,
        rng: np.random.Generator,
    ) -> Self:
        """Of these rows of its runs. With `subsamples`, a large map is made only where those need it."""
        ensemble: Ensemble = fitted.ensemble
        amounts = ensemble.map().present if ensemble.maps else np.ones(len(ensemble.ids))
        others = similar_runs(amounts.astype(float), rows, rng)
        maps = {}
        for variable in dict.fromkeys(datum.of for datum in like if not datum.of_outputs):
            positions = [k for k, datum in enumerate(like) if datum.of == variable]
            needed = None
            if subsamples is not None and all(like[k].on_cells for k in positions):
                needed = np.concatenate([subsamples[k].cells for k in positions])
            maps[variable] = _RunMaps.of(fitted.map(variable), rows, others, needed)
        both = np.array([rows, others])
        numbers = {k: datum.of_runs(ensemble)[both] for k, datum in enumerate(like) if datum.of_outputs}
        return cls(like, [ensemble.ids[row] for row in rows], maps, numbers)

    def common(self) -> list[Datum]:
        """Data that cover only what all of these do. Their values play no part."""
        data = []
        for datum in self.like:
            values = datum.values
            if datum.on_cells:
                maps = self.maps[datum.of]
                values = datum.operator(maps.whole(maps.own.sum(axis=0)))
            gaps = datum.bounded | (np.isnan(values) & datum.on_cells)
            data.append(replace(datum, values=np.where(gaps, np.nan, 1), known={}))
        return data

    def of_run(self, position: int, shown: Sequence[float] | None, rng: np.random.Generator) -> list[Datum]:
        """One run's data: clean, or with a synthetic discrepancy at least as large as each datum has `shown`."""
        seed = int(rng.integers(2**32))  # one for all of its variables, whose errors then go together
        true_maps = {}
        for variable, maps in self.maps.items():
            values = maps.own[position]
            if shown is not None:
                pairs = zip(self.like, shown, strict=True)
                on_cells = [(datum, size) for datum, size in pairs if datum.of == variable and datum.on_cells]
                first, size = on_cells[0] if on_cells else (None, 0.0)
                values = maps.wrong(position, first, size, seed)
            true_maps[variable] = maps.whole(values)

        is_wrong = shown is not None
        data = []
        for k, datum in enumerate(self.like):
            if datum.of_outputs:
                own, other = self.numbers[k][:, position]
                values = _moved(own, other, rng) if is_wrong and datum.model_error is None else own
            else:
                values = datum.operator(_noisy(true_maps[datum.of], datum, rng))
            if not datum.on_cells:
                spread = np.hypot(0 if datum.error is None else datum.error, is_wrong * (datum.model_error or 0))
                values = values + spread * rng.standard_normal(len(values))
            data.append(replace(_seen_like(datum, values), known={}, where=f"run {self.ids[position]}"))
        return data


def _seen_like(datum: Datum, values: np.ndarray) -> Datum:
    """Where it has only bounds, the true values (p,) are told only as below, between or above those."""
    measured = np.where(datum.bounded, np.nan, values).astype(datum.values.dtype)
    if datum.bounds is None:
        return replace(datum, values=measured)
    lower, upper = datum.bounds
    unlimited = np.full(len(values), np.inf)
    bounds = np.where(values <= lower, [-unlimited, lower], datum.bounds)
    return replace(datum, values=measured, bounds=np.where(values > upper, [upper, unlimited], bounds))


def _noisy(values: np.ndarray, datum: Datum, rng: np.random.Generator) -> np.ndarray:
    if datum.error is None or not datum.on_cells:
        return values
    noisy = values + np.nan_to_num(datum.error) * rng.standard_normal(len(values))
    if not datum.zero_is_absent:
        return noisy
    return np.where((values > 0) & (noisy > 0), noisy, 0.1 * values)


def _moved(own: np.ndarray, other: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With no stated discrepancy, a run's numbers move some way toward or away from another's."""
    return own + STRENGTH * rng.standard_normal() * np.nan_to_num(other - own)
