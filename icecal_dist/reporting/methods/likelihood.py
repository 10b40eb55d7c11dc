"""The paragraph on the likelihood and the discrepancy. docs/likelihood.md and docs/method.md say more."""

import json
from collections.abc import Iterator

import numpy as np

from ...likelihoods.base import Likelihood
from ...likelihoods.paper.discrepancy import MAX_BINARY_CELLS
from ...likelihoods.robust import constants
from ...likelihoods.subsample import MAX_CELLS
from ...study.observations import Evidence
from ...study.posterior import Calibrated
from ..provenance import model_error
from ..words import amount, joined, number

_FIRST_OF_TODAYS_FORM = 3  # the version of the robust likelihood from which on the details below hold


def likelihood_sentences(found: Calibrated) -> Iterator[str]:
    about = found.tree.attrs
    if about["likelihood"] not in ("robust", "paper"):  # a user's own, which may not be imported now
        yield about["likelihood_description"]
        return
    yield Likelihood.named(about["likelihood"]).describe(about)
    if about["likelihood"] == "paper":
        yield from _paper(found)
        return
    if about.get("likelihood_version", 1) >= _FIRST_OF_TODAYS_FORM:
        yield from _robust(found)
    yield from _discrepancies(found)
    yield (
        "This likelihood is not derived from a full probability model of the data, so the result is a generalised "
        "posterior (Bissiri et al. 2016)."
    )


def _paper(found: Calibrated) -> Iterator[str]:
    used = json.loads(found.tree.attrs.get("constants", "{}")) or found.settings["constants"]
    (observed,) = found.evidence
    model = found.model(observed)
    variances = {}
    if found.data != "positive":
        cells = np.count_nonzero(observed.covered & (model.runs_observed() > 0))
        yield (
            f"Presence in each of {cells:,} cells was a Bernoulli variable. Its log odds were the emulator's plus a "
            "discrepancy, a multiple of the pattern in which most runs disagree with the observation."
        )
        if cells > MAX_BINARY_CELLS:
            yield f"A weighted random sample of about {MAX_BINARY_CELLS:,} cells stood for them all."
        variances["presence_prior"] = "the variance of the discrepancy in presence"
    if found.data != "binary":
        kernel_range = f" and a range of {number(used['range_km'])} km" if used["range_km"] else ""
        cells = np.count_nonzero((observed.values > 0) & (model.runs_present() > 0))
        yield f"Values were compared in the {cells:,} cells that are positive in the observation and in some run."
        yield (
            "After the transform, they were Gaussian around the emulator's plus a smooth discrepancy, with one "
            f"error variance for all cells. That discrepancy had {used['discrepancy_components']} components, from "
            f"exponential kernels with {used['knots']} knots{kernel_range}."
        )
        variances["error_prior"] = "the error variance"
        variances["discrepancy_prior"] = "the variance of the smooth discrepancy"
        variances["sill_prior"] = "the factors on the emulator's variances"
    priors = [f"({used[key][0]:.4g}, {used[key][1]:.4g}) for {what}" for key, what in variances.items() if used[key]]
    yield f"We sampled the variances too, under inverse gamma priors with a shape and scale of {joined(priors)}."


def _robust(found: Calibrated) -> Iterator[str]:
    evidence = found.evidence
    if measured := [one for one in evidence if one.kind != "number" and one.covered.any()]:
        yield from _compared_by_components(found, measured)
    if any(one.kind == "number" for one in evidence):
        yield (
            "Each observed number was Gaussian around its emulator, with the sum of the three variances. Where no "
            "parameters fitted all the numbers, we inflated the variances until the best ones did."
        )
    if any(one.bounded.any() for one in evidence):
        yield "A value that was known only by its bounds counted by the probability of lying within them."
    if len(evidence) > 1:
        yield (
            "The errors of different observations may be related, so we discounted the information about the "
            f"parameters that they shared: by {constants.SHARED:.0%}, or wholly where one observation could be worked "
            "out from another."
        )
    if sum(len(one.values) for one in evidence if one.kind == "number") > 1:
        yield "Among numbers from one event, we took only their systematic errors to be related."


def _compared_by_components(found: Calibrated, measured: list[Evidence]) -> Iterator[str]:
    parts = []
    if any(one.data != "binary" for one in measured):
        parts.append(f"up to {constants.COMPONENTS['values']} of the values")
    if any(one.on_cells and one.data != "positive" and _has_absence(found, one) for one in measured):
        parts.append(f"up to {constants.COMPONENTS['presence']} of presence")
    yield (
        f"We reduced {joined(repr(one.name) for one in measured)} to the leading principal components of the runs at "
        f"the observed places ({joined(parts)}), and emulated these components by Gaussian processes of their own. "
        "The full emulator described above did not enter this comparison, but gave the measures of fit below."
    )
    for one in measured:
        yield from _cells_used(found, one)
    for model in {one.of: found.model(one) for one in measured if one.on_cells and one.data != "binary"}.values():
        if model.transform.is_relative:
            switch = amount(number(model.transform.switch), model.ensemble.cells.attrs.get("units", ""))
            yield f"A value v of {model.ensemble.variable} was compared as log(1 + v / {switch})."
    yield (
        "The differences between the observed and the emulated components had a Student's t density with "
        f"{constants.POSTERIOR_SHAPE[0]:g} degrees of freedom. Its covariance was the sum of the emulator's error in "
        "cross-validation, the measurement error and the discrepancy. Since a change of parameters can hide part of a "
        "discrepancy, we allowed for a hidden part that grew with the visible one, and inflated the covariance where "
        "even the best fit was poor."
    )


def _cells_used(found: Calibrated, observed: Evidence) -> Iterator[str]:
    if not observed.on_cells:
        return
    reached = np.count_nonzero(observed.covered & (found.model(observed).runs_present() > 0))
    if reached < observed.covered.sum():
        having = "is positive" if _has_absence(found, observed) else "has a value"
        yield f"Of '{observed.name}', only the {reached:,} places at which some run {having} could be used."
    if reached > MAX_CELLS:
        yield f"A weighted sample of at most {MAX_CELLS:,} cells stood for '{observed.name}'."


def _has_absence(found: Calibrated, observed: Evidence) -> bool:
    return found.model(observed).ensemble.cells.response.has_absence


def _discrepancies(found: Calibrated) -> Iterator[str]:
    unknown = []
    for one in found.evidence:
        size = model_error(one)
        subject = f"the root mean square discrepancy of '{one.name}'"
        if one.about.get("model_error_given"):
            yield f"We set {subject} to {size or number(one.about['model_error']) + ', in the units of its values'}."
        elif size and (one.kind == "number" or not one.covered.any()):
            unknown.append(f"{size} for '{one.name}'")
        elif size:
            are_few = one.covered.sum() < len(found.space.names) + constants.FEW_VALUES
            allowance = ", including an allowance for what so few values cannot show" if are_few else ""
            yield f"From the misfit of the best fit, we estimated {subject} as {size}{allowance}."
        elif one.data == "binary":
            yield f"We sized the discrepancy of '{one.name}' by the mismatch between it and the best fit's extent."
        elif "model_error" in found.tree.attrs and one.on_cells:
            yield f"The values of '{one.name}' showed no discrepancy beyond the emulator's and the measurement's error."
    if unknown:
        yield (
            "A single number or a bound cannot show how large its discrepancy is. So we averaged over several sizes, "
            "each a fraction of the simulator's spread under the prior and weighted by how well it explained the "
            f"misfit. The resulting root mean square discrepancy was {joined(unknown)}."
        )
