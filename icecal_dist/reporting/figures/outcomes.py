"""Figures of projections."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.weights import misfit_weights
from ...data.inputs import column_name
from ...data.series import time_series
from ...study.labels import kept_units
from ...study.posterior import Calibrated, Posteriors
from ...study.question import Question
from ...study.results import Study
from ..estimates import projection_units, true_value
from ..words import with_units
from . import style
from .axes import LEVEL_NAMES, all_of, band, interval, layers, mark_truth, prior_layers, quantiles, smoothed
from .panels import Panels
from .style import Figure, styled

_BINS = 300
_RESAMPLED_RUNS = 8000


@dataclass(frozen=True)
class _Spread:
    label: str
    colour: str
    values: np.ndarray  # (k, times)
    weights: np.ndarray | None = None  # (k,)
    line: str = "-"


@styled
def projections(
    study: Study,
    posteriors: Posteriors,
    output: str,
    *,
    units: Mapping[str, str] | None = None,
    known: Mapping[str, Any] | None = None,
    less: Mapping[str, Any] | None = None,
    of: str | None = None,
) -> Figure:
    """An output under each posterior, its prior and the misfit-weighted runs. A stem draws its time series.

    `known`, `less` and `of` are as for `project`.

    >>> figure = ic.plot.projections(study, posterior, "volume")
    """
    found = all_of(study, posteriors)
    asked: dict[str, Any] = {"known": known or {}, "less": less or {}, "of": of or ""}
    question = replace(found[0].question(column_name(output)), **asked)
    return projection(found, question, kept_units(study, units), with_runs=True)


@style.look()
def projection(
    found: list[Calibrated], question: Question, units: Mapping[str, str], with_runs: bool = False
) -> Figure:
    def drawn(one: Calibrated, group: str) -> np.ndarray:
        own = one.question(question.output) if question.label == question.output else question
        draws = one.projection(own, group)
        return draws.values.reshape(-1, draws.sizes.get("time", 1))

    first = found[0].projection(question)
    outputs = found[0].fitted.outputs
    columns = [question.output] if question.output in outputs else list(time_series(question.output, outputs))
    spreads = [_Spread(label, colour, drawn(one, "prior"), line=":") for one, label, colour in prior_layers(found)]
    truth = np.full(first.sizes.get("time", 1), np.nan)
    if columns and question.label == question.output:
        spreads += _weighted_runs(found[0], columns) if with_runs else []
        truth = np.array([true_value(found[0], name) for name in columns])
    spreads += [_Spread(label, colour, drawn(one, "posterior")) for one, label, colour in layers(found)[::-1]]
    quantity = with_units(question.name + found[0].scenario(question), projection_units(first, units))
    if "time" in first.dims:
        return _fans(spreads, first["time"].values, truth, quantity)
    return _curves(spreads, truth[0], quantity, question.thresholds)


def _weighted_runs(found: Calibrated, columns: list[str]) -> list[_Spread]:
    """A comparison only where one map is all the data, and every run is of the same scenario."""
    if found.known or len(found.evidence) > 1 or found.misfits is None:
        return []
    runs = found.fitted.ensemble.outputs[columns].to_numpy()
    weights = misfit_weights(found.misfits) * np.isfinite(runs).all(axis=1)
    if not weights.any():
        return []
    return [_Spread("misfit-weighted runs", style.GREEN, runs[weights > 0], weights[weights > 0])]


def _curves(spreads: list[_Spread], truth: float, quantity: str, thresholds: list[float]) -> Figure:
    panels = Panels(2, 2, 1.9)
    curves = panels.add("How likely each value is", quantity)
    ends = np.array([truth, *(end for spread in spreads for end in np.quantile(spread.values, [0.004, 0.996]))])
    span = (np.nanmax(ends) - np.nanmin(ends)) or 1.0
    low = np.nanmin(ends) - 0.04 * span
    span *= 1.08
    places = low + span * (np.arange(_BINS) + 0.5) / _BINS
    for spread in spreads:
        values = spread.values
        if spread.weights is not None:
            values = np.random.default_rng(0).choice(values, _RESAMPLED_RUNS, p=spread.weights / spread.weights.sum())
        density = smoothed((values - low) / span, _BINS) / span
        (line,) = curves.plot(places, density, color=spread.colour, linewidth=1.6, linestyle=spread.line)
        curves.fill_between(places, density, color=spread.colour, alpha=0.1, linewidth=0)
        panels.keys[spread.label] = line
    curves.set(yticks=[], ylim=(0, None))
    curves.spines["left"].set_visible(False)
    bars = _intervals(panels, spreads, "Median, 50% and 90% intervals", quantity, truth)
    for ax in (curves, bars):
        ax.set_xlim(low, low + span)
    for threshold in thresholds:
        if low < threshold < low + span:
            panels.keys["threshold"] = curves.axvline(threshold, color=style.RED, linewidth=1)
    mark_truth(panels.keys, curves, truth)
    return panels.finish(_table(spreads, None))


def _fans(spreads: list[_Spread], times: np.ndarray, truth: np.ndarray, quantity: str) -> Figure:
    panels = Panels(2, 2, 2.4)
    ax = panels.add("Median and 90% interval", "time", quantity)
    places = times if times.dtype.kind in "fiuM" else np.arange(len(times))
    for spread in spreads:
        ends = quantiles(spread.values, spread.weights)
        panels.keys[spread.label] = band(ax, places, ends, spread.colour, spread.line)
    if np.isfinite(truth).any():
        (panels.keys["truth"],) = ax.plot(places, truth, color=style.INK, linestyle="--", linewidth=1)
    _intervals(panels, spreads, "Median, 50% and 90% at the last time", quantity, truth[-1])
    return panels.finish(_table(spreads, times))


def _intervals(panels: Panels, spreads: list[_Spread], title: str, quantity: str, truth: float) -> Any:
    """A panel of each spread at the last time."""
    ax = panels.add(title, quantity, rows=[spread.label for spread in spreads])
    for row, spread in enumerate(spreads):
        interval(ax, row, quantiles(spread.values[:, -1], spread.weights), spread.colour)
    mark_truth(panels.keys, ax, truth)
    return ax


def _table(spreads: list[_Spread], times: np.ndarray | None) -> pd.DataFrame:
    tables = []
    for spread in spreads:
        when = {} if times is None else {"time": times}
        ends = dict(zip(LEVEL_NAMES, quantiles(spread.values, spread.weights), strict=True))
        tables.append(pd.DataFrame({"under": spread.label, **when, **ends}))
    return pd.concat(tables, ignore_index=True)
