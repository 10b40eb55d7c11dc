"""What the observations show, as a few numbers that the runs have too. A posterior keeps them for its forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import linalg

from ..data.areas import total_weights
from ..data.datum import Datum
from ..emulators.study_model import StudyModel
from ..gp.folds import some_rows
from ..likelihoods.subsample import Subsample
from . import constants

_TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True)
class Summaries:
    """K of them: each observed number or total, and the leading principal components of each map.

    Those of one map form a group, and any other is a group by itself. All sizes are variances.
    """

    runs: np.ndarray  # (n, K); NaN where a run lacks an output
    observed: np.ndarray  # (K,)
    noise: np.ndarray  # (K,) from the stated errors
    own_error: np.ndarray  # (K,) the discrepancy that bears on nothing else
    discrepancy: np.ndarray  # (K,) that of its whole group
    group: np.ndarray  # (K,)
    is_total: np.ndarray  # (K,) a whole map's area or volume, which serves only a forecast of that very total
    event: np.ndarray  # (K, d) the GP columns of its own known inputs, and NaN for all others

    @classmethod
    def of(
        cls,
        fitted: StudyModel,
        data: Sequence[Datum],
        subsamples: Sequence[Subsample],
        model_errors: Sequence[float],
        with_totals: bool = True,
    ) -> Self | None:
        """`model_errors` are the root mean square discrepancies that the likelihood used. None if the runs agree."""
        groups: list[dict] = []
        for datum, subsample, size in zip(data, subsamples, model_errors, strict=True):
            if datum.on_cells:
                own = _components(fitted, datum, subsample, size)
            else:
                own = _values(fitted, datum, subsample, size)
            if with_totals and datum.kind == "map" and own:
                own += _totals(fitted, datum, own[0])
            event = fitted.ensemble.space.known_columns(datum.known)
            for group in own:
                count = len(group["observed"])
                group |= {"group": len(groups), "event": np.tile(event, (count, 1))}
                groups.append({name: _repeated(value, count) for name, value in group.items()})
        if not groups:
            return None
        joined = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
        return cls(**joined | {"runs": joined["runs"].T})

    def select(self, kept: np.ndarray) -> Self:
        """Those where `kept` (K,) is true."""
        parts = {name: values[kept] for name, values in vars(self).items() if name != "runs"}
        return type(self)(runs=self.runs[:, kept], **parts)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """For each summary (K,), the sum of `values` (K,) over its group."""
        return np.bincount(self.group, values)[self.group]

    def overall(self, values: np.ndarray, spread: np.ndarray) -> float:
        """The mean over the groups of `values` (K,), in which a group counts as far as its errors leave it useful.

        `spread` (K,) is the variance of each summary over the runs.
        """
        usefulness = self.by_group(spread**2 / (spread + self.noise + _TINY)) / (self.by_group(spread) + _TINY)
        weights = usefulness * ~self.is_total / self.by_group(np.ones(len(values)))
        return float(weights @ values / max(weights.sum(), 1))

    def relative_error(self, spread: np.ndarray) -> float:
        """The discrepancy's root mean square over the runs' own, whose variances are `spread` (K,)."""
        return float(np.sqrt(self.overall(self.discrepancy / (self.by_group(spread) + _TINY), spread)))

    def times(self, factor: float) -> Self:
        """If the discrepancy were so many times as large."""
        return replace(self, own_error=factor**2 * self.own_error, discrepancy=factor**2 * self.discrepancy)

    def to_dataset(self, ids: Sequence[str]) -> xr.Dataset:
        dims = {"runs": ("run", "summary"), "event": ("summary", "column")}
        arrays = {name: (dims.get(name, "summary"), values) for name, values in vars(self).items()}
        return xr.Dataset(arrays, {"run": list(ids)})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset, ids: Sequence[str]) -> Self:
        """For the runs of these ids. Those that were added since have none."""
        saved = saved.reindex(run=list(ids))
        return cls(**{field.name: saved[field.name].values for field in fields(cls)})


def _repeated(value: np.ndarray | float, count: int) -> np.ndarray:
    return np.full(count, value) if np.ndim(value) == 0 else np.asarray(value)


def _group(runs: np.ndarray, observed: np.ndarray, noise: np.ndarray | float, discrepancy: float, own: float) -> dict:
    """Of summaries (m,) of the runs (n, m). `own` is the share of the discrepancy in each that is its own."""
    sizes = {"noise": noise, "own_error": own * discrepancy, "discrepancy": discrepancy}
    return {"runs": runs.T.astype(float), "observed": observed.astype(float), **sizes, "is_total": False}


def _errors(datum: Datum, cells: np.ndarray) -> np.ndarray:
    if datum.error is None or not datum.has_values:
        return np.zeros(len(cells))
    return np.nan_to_num(datum.error[cells].astype(float))


def _values(fitted: StudyModel, datum: Datum, subsample: Subsample, size: float) -> list[dict]:
    """Each number or total, on the scale on which it is emulated."""
    groups = []
    errors = _errors(datum, subsample.cells)
    for position in np.flatnonzero(np.isfinite(datum.values)):
        runs = subsample.runs[:, [position]]
        observed = datum.values[[position]]
        slope = 1.0
        if datum.of_outputs and fitted.outputs[datum.quantities[position]].is_log and observed[0] > 0:
            slope = 1 / float(observed[0])
            runs = np.log(runs)
            observed = np.log(observed)
        noise = (slope * errors[position]) ** 2
        groups.append(_group(runs, observed, noise, (slope * size) ** 2, 1 - constants.LIKE_OTHER_RUNS))
    return groups


def _components(fitted: StudyModel, datum: Datum, subsample: Subsample, size: float) -> list[dict]:
    """Of its values and of its presence, as far as it has them. A squared length is a mean square over the cells."""
    transform = fitted.map(datum.of).transform
    maps = np.vstack([subsample.runs, datum.values[subsample.cells]]).astype(float)
    errors = transform.additive(maps[-1] + _errors(datum, subsample.cells)) - transform.additive(maps[-1])
    weights = subsample.weights * np.isfinite(maps[-1])
    values = _anomalies(transform.additive(maps))
    varies = weights * values[:-1].any(axis=0)
    if not varies.any():
        return []
    relative = size**2 / np.average(values[:-1].var(axis=0), weights=varies)
    is_estimate = datum.model_error is None
    groups = []
    if datum.has_values:
        groups += _reduced(values, weights, np.nan_to_num(errors) ** 2, relative, is_estimate, constants.COMPONENTS)
    if datum.has_presence:
        presence = _anomalies(np.sign(maps))
        # A stated error leaves presence in doubt too, as much as it does the values.
        doubt = np.nan_to_num(errors) ** 2 * presence[:-1].var(axis=0) / (values[:-1].var(axis=0) + _TINY)
        most = constants.PRESENCE_COMPONENTS if datum.has_values else constants.COMPONENTS
        groups += _reduced(presence, weights, doubt, relative, is_estimate, most)
    return groups


def _reduced(
    field: np.ndarray, weights: np.ndarray, noise: np.ndarray, relative: float, is_estimate: bool, most: int
) -> list[dict]:
    """The group of a field's anomalies (n + 1, c), if runs differ. Its discrepancy is `relative` to their variance."""
    weights = weights * field[:-1].any(axis=0)
    if not weights.any():
        return []
    weights = weights / weights.sum()
    field = field * np.sqrt(weights)
    noise = noise * weights
    basis = _basis(field[:-1], most)
    scores = field @ basis
    discrepancy = relative * field[:-1].var(axis=0).sum()
    if is_estimate:  # what the runs' components cannot reproduce is a discrepancy, whatever the likelihood
        missed = (field**2).sum(axis=1) - (scores**2).sum(axis=1)
        discrepancy = max(discrepancy, missed[-1] - noise.sum() - missed[:-1].max())
    own = max(constants.ALONG_A_COMPONENT, 1 / np.count_nonzero(weights))
    return [_group(scores[:-1], scores[-1], noise @ basis**2, discrepancy, own)]


def _anomalies(maps: np.ndarray) -> np.ndarray:
    """The runs and the observation (n + 1, c), less the runs' mean. Gaps become 0."""
    return np.nan_to_num(maps - np.nanmean(maps[:-1], axis=0))


def _basis(runs: np.ndarray, most: int) -> np.ndarray:
    """The leading principal components (c, k) of anomalies (n, c)."""
    some = runs[some_rows(len(runs), constants.MOST_RUNS)]
    count = min(most, max(1, len(some) // 4))
    variances, vectors = linalg.eigh(some @ some.T, subset_by_index=[len(some) - count, len(some) - 1])
    real = variances > 1e-10 * variances.max()
    return some.T @ (vectors[:, real] / np.sqrt(variances[real]))[:, ::-1]


def _totals(fitted: StudyModel, datum: Datum, components: dict) -> list[dict]:
    """The area and the volume at each time at which the map covers all that the runs reach."""
    model = fitted.map(datum.of)
    cells = model.ensemble.cells
    times = cells.time_index
    gaps = np.bincount(times, (model.runs_present() > 0) & ~datum.measured)
    whole = np.flatnonzero(gaps == 0)
    shown = {"area": datum.has_presence, "volume": datum.has_values}
    relative = components["discrepancy"] / (components["runs"].var(axis=1).sum() + _TINY)
    groups = []
    for total in cells.response.totals:
        if not (shown[total] and len(whole)):
            continue
        weights = total_weights(cells, total)[0]
        runs = model.ensemble.totals(np.where(cells.used, times, -1), weights, total)
        terms = datum.values > 0 if total == "area" else np.nan_to_num(datum.values)
        observed = np.bincount(times, terms * weights)
        noise = np.bincount(times, (_errors(datum, np.arange(cells.size)) * weights) ** 2) * (total == "volume")
        for time in whole:
            group = _group(runs[:, [time]], observed[[time]], noise[time], relative * runs[:, time].var(), 1.0)
            groups.append(group | {"is_total": True})
    return groups
