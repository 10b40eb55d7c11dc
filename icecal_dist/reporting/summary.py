"""`summary`: the one account of a posterior, which the terminal, notebooks, the report and the exports all show."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..diagnostics.predictive import predictive_table
from ..parallel import blas
from ..study.display import card
from ..study.labels import kept_units
from ..study.observations import Evidence
from ..study.posterior import Calibrated, PosteriorLike
from ..study.results import Study
from . import terminal
from .estimates import (
    Chance,
    Estimate,
    evenly,
    label_chances,
    parameter_estimates,
    projection_estimates,
    threshold_chances,
)
from .grades import Grades
from .methods import posterior_methods, references_in
from .provenance import Settings, model_error, posterior_settings
from .verdict import Verdict, verdict_on
from .words import Units, amount, interval, number, units_of

_MOST_STATED = 2  # projections in the answer's sentences
_MOST_CHECKED = 12  # values of one observation, in its predictive check
_NARROWED = 0.9  # of the prior's width
_SETTLED = 0.9  # the probability from which one label is singled out, as the intervals are of 90%
_MIXING = {"rhat": "R-hat", "ess_bulk": "ESS", "ess_tail": "tail ESS"}


@dataclass(frozen=True, repr=False)
class Summary:
    """What a posterior says, and whether to trust it. Made by `summary`. It prints itself, also in a notebook.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each parameter, label and projection. See docs/report.md for its columns.
    verdict
        Its `headline`, its `advice`, and the `findings` behind them.
    methods : str
        Paragraphs for a paper, with their references.
    settings : dict
        Every setting as text, by section.

    Examples
    --------
    >>> ic.summary(study, posterior).table.index.tolist()
    ['radius', 'height', 'volume']
    """

    calibrated: Calibrated
    units: Units
    grades: Grades
    label: str = ""  # how it differs from the posteriors beside it

    @cached_property
    def parameters(self) -> list[Estimate]:
        return parameter_estimates(self.calibrated, self.units)

    @cached_property
    def chances(self) -> list[Chance]:
        with blas.one_blas_thread():
            return threshold_chances(self.calibrated, self.units) + label_chances(self.calibrated)

    @cached_property
    def projections(self) -> list[Estimate]:
        with blas.one_blas_thread():
            return projection_estimates(self.calibrated, self.units)

    @cached_property
    def verdict(self) -> Verdict:
        leading = [row for row in self.projections if row.leading]
        leading += sorted(self.parameters, key=lambda row: row.narrowing)
        return verdict_on(self.calibrated, leading, self.grades, self.units)

    @property
    def settings(self) -> Settings:
        return posterior_settings(self.calibrated)

    @cached_property
    def paragraphs(self) -> list[str]:
        return posterior_methods(self.calibrated, self.units, self.grades, self.verdict)

    @property
    def references(self) -> list[str]:
        return references_in(self.paragraphs)

    @property
    def methods(self) -> str:
        return "\n\n".join([*self.paragraphs, *self.references])

    @property
    def table(self) -> pd.DataFrame:
        rows: dict[str, dict[str, Any]] = {}
        for kind, estimates in (("parameter", self.parameters), ("projection", self.projections)):
            for one in estimates:
                row: dict[str, Any] = {"kind": kind, "units": one.units}
                row |= dict(zip(("5%", "median", "95%"), one.posterior, strict=True))
                row |= dict(zip(("prior 5%", "prior median", "prior 95%"), one.prior, strict=True))
                rows[one.name] = row | {"truth": one.truth} | self._mixing(one.name)
        for chance in self.chances:
            row = {"kind": chance.kind, "units": "", "probability": chance.posterior, "prior probability": chance.prior}
            truth = np.nan if chance.truth is None else float(chance.truth)
            rows[chance.name] = row | {"truth": truth} | self._mixing(chance.parameter)
        table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="quantity"))
        return table.dropna(axis="columns", how="all")

    def _mixing(self, name: str) -> dict[str, float]:
        figures = self.calibrated.tree["diagnostics"].to_dataset()
        if name not in figures["parameter"].values:
            return {}
        return {heading: figures[key].sel(parameter=name).item() for key, heading in _MIXING.items()}

    @property
    def _stated(self) -> pd.DataFrame:
        """The table as text, with the figures that the report gives."""
        rows = {}
        for one in self.projections + self.parameters:
            row = {"units": one.units, "median": one.median, "90% interval": one.interval}
            rows[one.title] = row | {"prior": one.prior_interval, "truth": one.true} | self._stated_mixing(one.name)
        for chance in self.chances:
            row = {"probability": chance.probability, "prior": chance.prior_probability}
            rows[chance.title] = row | {"truth": "true" * bool(chance.truth)} | self._stated_mixing(chance.parameter)
        order = ["units", "median", "90% interval", "probability", "prior", "truth", *_MIXING.values()]
        table = pd.DataFrame(list(rows.values()), list(rows), order, object).fillna("")
        return table.loc[:, (table != "").any()]

    def _stated_mixing(self, name: str) -> dict[str, str]:
        figures = self._mixing(name).items()
        return {heading: f"{value:.3f}" if heading == "R-hat" else f"{value:.0f}" for heading, value in figures}

    @property
    def answer(self) -> list[str]:
        sentences = []
        for row in [row for row in self.projections if row.leading][:_MOST_STATED]:
            sentences.append(
                f"The forecast of {row.title} is {amount(row.median, row.units)}, with a 90% interval of "
                f"{row.interval}. Before calibration that was {row.prior_interval}."
            )
        for chance in [chance for chance in self.chances if chance.kind == "threshold"][:_MOST_STATED]:
            event = f"{chance.parameter} exceeds {chance.label}{chance.scenario}"
            sentences.append(f"The chance that {event} is {chance.probability}.")
        if self.parameters:
            sentences.append(_most_learnt(min(self.parameters, key=lambda row: row.narrowing)))
        for name in self.calibrated.space.labels:
            sentences.append(_likeliest([one for one in self.chances if one.parameter == name]))
        if known := [row for row in self.parameters + self.projections if row.true]:
            sentences.append(
                f"{sum(row.held for row in known)} of the {len(known)} true values lie in their intervals."
            )
        return sentences

    @property
    def brief(self) -> str:
        """What a whole study ends with: the answer, its table, and the verdict."""
        label = f" ({self.label})" if self.label else ""
        lines = [f"Posterior {self.calibrated.name}{label}", terminal.paragraph(" ".join(self.answer))]
        lines += [terminal.table(self._stated.drop(columns=list(_MIXING.values()), errors="ignore")), ""]
        return "\n".join(lines + self._judgement)

    def __repr__(self) -> str:
        about = self.calibrated.tree.attrs
        ending = "converged" if about["converged"] else "NOT CONVERGED when the budget ended"
        label = f" ({self.label})" if self.label else ""
        lines = [f"Posterior {self.calibrated.name}{label}: {ending} after {about['steps']} steps"]
        lines.append(terminal.table(self._stated))
        for observed in self.calibrated.evidence:
            if size := model_error(observed):
                lines.append(f"  Discrepancy of '{observed.name}' (root mean square): {size}")
            if observed.predictive is not None:
                rows = predictive_rows(observed, self.units)
                lines += [f"  Predictive check of '{observed.name}':", terminal.table(rows)]
        return "\n".join(lines + self._judgement)

    @property
    def _judgement(self) -> list[str]:
        paragraphs = [f"Warning: {message}" for message in self.calibrated.warnings.values()]
        paragraphs += [f"Verdict: {self.verdict.headline}. {self._reasons}", f"Next: {self.verdict.advice}"]
        return list(map(terminal.paragraph, paragraphs))

    @property
    def _reasons(self) -> str:
        """What gives concern, or if nothing does, the tests that were passed."""
        findings = self.verdict.findings
        if self.verdict.level == "passed":
            findings = sorted(findings, key=lambda one: one.level != "passed")
        else:
            findings = [one for one in findings if one.level != "passed"]
        return " ".join(dict.fromkeys(one.gist for one in findings))

    def _repr_html_(self) -> str:
        facts = {"answer": " ".join(self.answer), "verdict": f"{self.verdict.headline}. {self._reasons}"}
        facts |= {f"warning ({kind})": message for kind, message in self.calibrated.warnings.items()}
        return card(f"Posterior {self.calibrated.name}", facts | {"next": self.verdict.advice}, self._stated)


def summary(study: Study, posterior: PosteriorLike, *, units: Mapping[str, str] | None = None) -> Summary:
    """The intervals, the verdict and the methods of a posterior, or of the one of that name.

    The report, the exports and the commands give these same numbers. Nothing is written to the study.

    Parameters
    ----------
    units
        Those of parameters and outputs, by name. By default those that the study keeps.

    Returns
    -------
    Summary

    Examples
    --------
    >>> ic.summary(study, posterior).verdict.headline
    '...'
    """
    return Summary(Calibrated.of(study, posterior), kept_units(study, units), Grades.stored(study))


def _likeliest(labels: list[Chance]) -> str:
    """Of one parameter's labels. The sentence claims no more than their probabilities do."""
    best, second = sorted(labels, key=lambda one: -one.posterior)[:2]
    if best.posterior >= _SETTLED:
        return f"The data favour {best.label} for {best.parameter}, with a probability of {best.probability}."
    return (
        f"The data do not settle {best.parameter}: {best.label} has a probability of {best.probability}, and "
        f"{second.label} of {second.probability}."
    )


def _most_learnt(row: Estimate) -> str:
    if row.narrowing >= _NARROWED:
        return "The data hardly narrow any one parameter's interval."
    width = f"an interval {row.narrowing:.0%} as wide as the prior's"
    if row.log:
        after = number(row.posterior[2] / row.posterior[0])
        width = f"a span of a factor {after} against the prior's {number(row.prior[2] / row.prior[0])}"
    return f"Of the parameters, the data say most about {row.name}: {amount(row.interval, row.units)}, {width}."


def predictive_rows(observed: Evidence, units: Units) -> pd.DataFrame:
    """For each statistic, as text: its units, the observed value, and the posterior's and the prior's spread."""
    check = observed.predictive
    assert check is not None
    if observed.kind == "points" and "misfit" in check:
        check = check.drop_vars(["area", "volume", "overlap"], errors="ignore")  # scattered cells have none
    if not observed.on_cells:
        about = {"units": observed.content["observed"].attrs.get("units") or units_of(observed.of, units)}
        names = check["quantity"].values
        drawn = {names[k]: check["value"].isel(quantity=k, drop=True) for k in evenly(len(names), _MOST_CHECKED)}
        values = dict(zip(names, observed.values, strict=True))
        check = xr.Dataset({name: one.assign_attrs(about, observed=values[name]) for name, one in drawn.items()})
    rows = {}
    for name, row in predictive_table(check).iterrows():
        value = row["observed", ""]
        rows[name] = {"units": row["units", ""], "observed": "" if np.isnan(value) else number(value)}
        for source in ("posterior", "prior"):
            low, mean, high = (row[source, key] for key in ("5%", "mean", "95%"))
            rows[name][source] = f"{number(mean, high - low)} ({interval(low, high)})"
    return pd.DataFrame.from_dict(rows, orient="index")
