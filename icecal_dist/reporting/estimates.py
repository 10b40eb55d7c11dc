"""What a posterior says of each parameter, label and projection, beside its own prior."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from ..data.inputs import label_text
from ..study.posterior import Calibrated
from ..study.question import Question
from .words import Units, amount, number, percent, units_of

LEVELS = [0.05, 0.5, 0.95]
_MOST_TIMES = 4  # of a series; its figure and the exports have them all


@dataclass(frozen=True)
class Estimate:
    """A continuous parameter or a projection."""

    name: str
    units: str
    posterior: np.ndarray  # (3,) at LEVELS
    prior: np.ndarray  # (3,)
    truth: float = np.nan
    bounds: tuple[float, float] | None = None  # a parameter's
    log: bool = False
    leading: bool = True  # false for the earlier times of a series
    scenario: str = ""  # the calibration's own, where the name does not give another

    @property
    def title(self) -> str:
        """Its name for a reader, which always has its scenario."""
        return self.name + self.scenario

    def text(self, value: float) -> str:
        """With as many figures as the interval's width needs."""
        return number(value, self.posterior[2] - self.posterior[0])

    @property
    def median(self) -> str:
        return self.text(self.posterior[1])

    @property
    def interval(self) -> str:
        return f"{self.text(self.posterior[0])} to {self.text(self.posterior[2])}"

    @property
    def prior_interval(self) -> str:
        return f"{self.text(self.prior[0])} to {self.text(self.prior[2])}"

    @property
    def true(self) -> str:
        return self.text(self.truth) if np.isfinite(self.truth) else ""

    @property
    def held(self) -> bool:
        return bool(self.posterior[0] <= self.truth <= self.posterior[2])

    @property
    def places(self) -> np.ndarray:
        """From 0 to 1 along a bar, on its own scale: the three quantiles, the prior's two ends, and the truth."""
        values = np.array([*self.posterior, *self.prior[::2], self.truth])
        ends = np.array(self.bounds or (np.nanmin(values), np.nanmax(values)))
        if self.log:
            values = np.log(values)
            ends = np.log(ends)
        return ((values - ends[0]) / (np.ptp(ends) or 1)).clip(0, 1)

    @property
    def narrowing(self) -> float:
        """The interval's width over the prior's, on its own scale."""
        low, _, high, least, most, _ = self.places
        return float((high - low) / (most - least)) if most > least else 1.0


@dataclass(frozen=True)
class Chance:
    """That of one label of a categorical parameter, or of a projection's passing a threshold."""

    parameter: str
    label: str
    posterior: float
    prior: float
    truth: bool | None  # whether it is the true label, if that is known
    kind: Literal["label", "threshold"] = "label"
    scenario: str = ""  # as an Estimate's

    @property
    def title(self) -> str:
        return self.name if self.kind == "label" else f"{self.parameter}{self.scenario} exceeds {self.label}"

    @property
    def name(self) -> str:
        sign = {"label": "=", "threshold": ">"}[self.kind]
        return f"{self.parameter} {sign} {self.label}"

    @property
    def probability(self) -> str:
        return percent(self.posterior)

    @property
    def prior_probability(self) -> str:
        return percent(self.prior)


def parameter_estimates(found: Calibrated, units: Units) -> list[Estimate]:
    space = found.space
    after = np.quantile(found.values(), LEVELS, axis=0)
    before = np.quantile(found.values("prior"), LEVELS, axis=0)
    estimates = []
    for k in np.flatnonzero(space.continuous):
        name = space.names[k]
        estimate = Estimate(name, units.get(name, ""), after[:, k], before[:, k], true_value(found, name))
        estimates.append(replace(estimate, bounds=(space.lower[k], space.upper[k]), log=bool(space.log[k])))
    return estimates


def label_chances(found: Calibrated) -> list[Chance]:
    chances = []
    for name, labels in found.space.labels.items():
        k = found.space.names.index(name)
        after = shares(found.values()[:, k], len(labels))
        before = shares(found.values("prior")[:, k], len(labels))
        for position, label in enumerate(labels):
            truth = None if found.truth is None else label_text(found.truth[name].item()) == label_text(label)
            chances.append(Chance(name, str(label), after[position], before[position], truth))
    return chances


def threshold_chances(found: Calibrated, units: Units) -> list[Chance]:
    """A series is judged at its last time."""
    chances = []
    for question in found.questions:
        for threshold in question.thresholds:
            after = found.projection(question)
            before = found.projection(question, "prior")
            name = question.label
            if "time" in after.dims:
                name = question.label_at(after["time"].values[-1])
                after = after.isel(time=-1)
                before = before.isel(time=-1)
            text = amount(f"{threshold:.10g}", projection_units(after, units))
            shares = float((after > threshold).mean()), float((before > threshold).mean())
            chances.append(Chance(name, text, *shares, None, "threshold", _unnamed_scenario(found, question)))
    return chances


def shares(positions: np.ndarray, count: int) -> np.ndarray:
    """The share (count,) of draws (k,) that each label has."""
    return np.bincount(positions.astype(int), minlength=count) / len(positions)


def projection_estimates(found: Calibrated, units: Units) -> list[Estimate]:
    estimates = []
    for question in found.questions:
        if question.label in found.series:
            names = list(found.series[question.label])
            names = [name for name in names if name not in found.observed_outputs] or names
            rows = [_projected(found, found.question(names[k]), units)[0] for k in evenly(len(names), _MOST_TIMES)]
        else:
            rows = _projected(found, question, units)
        scenario = _unnamed_scenario(found, question)
        estimates += [replace(row, leading=row is rows[-1], scenario=scenario) for row in rows]
    return estimates


def _unnamed_scenario(found: Calibrated, question: Question) -> str:
    return "" if question.scenario else found.scenario(question)


def _projected(found: Calibrated, question: Question, units: Units) -> list[Estimate]:
    after = found.projection(question)
    before = found.projection(question, "prior")
    own_units = projection_units(after, units)
    if "time" not in after.dims:
        truth = true_value(found, question.label)
        return [Estimate(question.label, own_units, np.quantile(after, LEVELS), np.quantile(before, LEVELS), truth)]
    rows = []
    for k in evenly(after.sizes["time"], _MOST_TIMES):
        name = question.label_at(after["time"].values[k])
        posterior, prior = (np.quantile(draws.isel(time=k), LEVELS) for draws in (after, before))
        rows.append(Estimate(name, own_units, posterior, prior))
    return rows


def projection_units(draws: xr.DataArray, units: Units) -> str:
    return draws.attrs.get("units") or units_of(str(draws.name), units)


def evenly(count: int, most: int) -> np.ndarray:
    """Evenly spaced positions, which end at the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, most)).round().astype(int))


def true_value(found: Calibrated, name: str) -> float:
    return float(found.truth[name]) if found.truth is not None and name in found.truth.data_vars else np.nan
