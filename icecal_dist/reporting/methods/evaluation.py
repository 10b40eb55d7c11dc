"""The paragraphs on how well the observations are fitted, and on the test of the intervals."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...diagnostics.conflicts import FALSE_ALARMS
from ...diagnostics.held_out_regions import held_out_sentence
from ...study.observations import Evidence
from ...study.posterior import Calibrated
from ..grade_texts import Coverage, forecast_coverage, forecast_subject, ungraded_forecasts
from ..verdict import Verdict
from ..words import Units, amount, counted, interval, joined, number
from .observations import units_of_values


def fit_sentences(found: Calibrated, units: Units, verdict: Verdict) -> Iterator[str]:
    for observed in found.evidence:
        if observed.predictive is not None and observed.on_cells:
            yield from _fit_of_map(observed, observed.predictive, found.model(observed).transform.is_relative)
        elif observed.predictive is not None:
            yield _fit_of_numbers(observed, observed.predictive, units)
    if any(one.predictive is not None and not one.on_cells for one in found.evidence):
        yield "These intervals leave out the measurement error and the discrepancy."
    if "alone" in found.tree.children:
        groups = " and for each one against all the others" if found.tree["alone"].sizes["observation"] > 2 else ""
        yield (
            "We also calibrated against each observation alone. We tested for conflict by the likelihood that is lost "
            f"in fitting observations together (Maltoni and Schwetz 2003), for every pair{groups}, at an overall "
            f"significance level of {FALSE_ALARMS:.0%}."
        )
        if "conflict" not in found.warnings:
            yield "The test found no conflict."
    for finding in verdict.findings:
        if finding.warning not in ("", "chains"):  # the paragraph on sampling has that one
            yield finding.gist if found.is_outdated else finding.detail  # earlier versions stored advice with the facts


def _fit_of_map(observed: Evidence, check: xr.Dataset, is_relative: bool) -> Iterator[str]:
    means = check.mean("draw", keep_attrs=True).sel(source=["posterior", "prior"])
    results = []
    if "misfit" in means:
        after, before = (amount(number(value), check["misfit"].attrs["units"]) for value in means["misfit"].values)
        scale = " on the logarithmic scale" if is_relative else ""
        results.append(f"a root mean square misfit of {after}{scale} ({before} under the prior)")
    if "overlap" in means and (observed.kind == "map" or observed.data == "binary"):
        after, before = (f"{value:.0%}" for value in means["overlap"].values)
        results.append(f"an overlap in extent, as intersection over union, of {after} ({before} under the prior)")
    if "bounds met" in means:
        after, before = (f"{value:.0%}" for value in means["bounds met"].values)
        results.append(f"{after} of the bounds met ({before} under the prior)")
    if results:
        yield f"Compared with '{observed.name}', the emulator had on average over the posterior {joined(results)}."


def _fit_of_numbers(observed: Evidence, check: xr.Dataset, units: Units) -> str:
    ends = check["value"].quantile([0.05, 0.95], "draw").transpose("source", "quantile", "quantity")
    low, high = ends.sel(source="posterior").values
    if len(low) == 1:
        unit = units_of_values(observed, units)
        before = amount(interval(*ends.sel(source="prior").values[:, 0]), unit)
        value = "" if observed.bounded.any() else f", observed as {amount(f'{observed.values[0]:.6g}', unit)}"
        return (
            f"For '{observed.name}'{value}, the emulator's 90% interval was {amount(interval(low[0], high[0]), unit)} "
            f"under the posterior, and {before} under the prior."
        )
    lower = observed.content.get("lower", observed.content["observed"]).fillna(observed.content["observed"]).values
    upper = observed.content.get("upper", observed.content["observed"]).fillna(observed.content["observed"]).values
    met = np.count_nonzero((lower <= high) & (upper >= low))
    return (
        f"For '{observed.name}', {met} of the {len(low)} observed values lay in the emulator's 90% intervals under the "
        "posterior."
    )


def check_sentences(found: Calibrated, check: xr.Dataset | None) -> Iterator[str]:
    if check is None:
        yield "We did not test the coverage of this calibration's intervals on left-out runs."
        return
    yield (
        f"To test the intervals, we treated each of {counted(check.sizes['run'], 'run')} in turn as the truth (seed "
        f"{check.attrs['seed']}), and calibrated against it with an emulator fitted without it. Each run was observed "
        "in the same way as the real data, once as it was and once with random synthetic model error."
    )
    tested_priors = json.loads(check.attrs["priors"])
    if any(found.priors[name] != prior for name, prior in tested_priors.items()):
        yield "Too few runs were plausible under our priors, so this test used flat priors."
    graded = {"the parameters": Coverage.of(check, found.space.names)}
    if forecast := forecast_coverage(found, check):
        graded = {forecast_subject(forecast): forecast} | graded
    citation = " (Gneiting and Raftery 2007), for which lower is better,"
    for subject, coverage in graded.items():
        assert coverage is not None
        yield coverage.sentence(subject)
        yield f"The continuous ranked probability score{citation} was {joined(coverage.both('crps'))} of the prior's."
        citation = ""
    if ungraded := ungraded_forecasts(found):
        yield f"This test did not grade the forecast of {' or of '.join(ungraded)}."
    if "held_out_skill" in check:
        first = found.evidence[0]
        presence = ", whose cells count as 1 where present and 0 elsewhere" if first.data == "binary" else ""
        yield f"A second test needed no known truth, and used '{first.name}' alone{presence}."
        yield held_out_sentence(check)
