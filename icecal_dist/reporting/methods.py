"""What was done, in paragraphs that can stand in the user's own paper."""

import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..data.ensemble import MapEnsemble
from ..diagnostics.held_out_regions import held_out_sentence
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..likelihoods.base import Likelihood
from ..study.observations import Evidence
from ..study.posterior import Calibrated
from ..study.question import assignments
from .provenance import as_text, model_error, stated_error
from .verdict import Verdict, check_sentence, mixing, validation_sentence
from .words import Units, amount, counted, joined, number

REFERENCES = (
    "Chang, W., Konomi, B. A., Karagiannis, G., Guan, Y. and Haran, M. (2019). Ice model calibration using "
    "semi-continuous spatial data. arXiv:1907.13554. https://arxiv.org/abs/1907.13554",
    "Foreman-Mackey, D., Hogg, D. W., Lang, D. and Goodman, J. (2013). emcee: the MCMC hammer. Publications of the "
    "Astronomical Society of the Pacific 125, 306-312. https://doi.org/10.1086/670067",
)
_FIRST_WITH_WEIGHTS = 3  # the version of the robust likelihood from which on several observations are weighed so
_DATA = {
    "full": "its values, zeros included",
    "binary": "only where it is present",
    "positive": "only its positive values",
}


def emulator_methods(fitted: StudyModel, validations: Sequence[xr.Dataset]) -> list[str]:
    """The paragraphs on the runs and on the emulator."""
    ensemble = fitted.ensemble
    runs = [f"We used {counted(len(ensemble.ids), 'run')} of the simulator, which vary {joined(ensemble.space.names)}."]
    if ensemble.left_out:
        runs.append(f"Another {len(ensemble.left_out)} could not be used.")
    if excluded := fitted.settings.exclude:
        runs.append(f"We held {counted(len(excluded), 'further run')} out of the fit.")
    runs += [_field(one) for one in ensemble.maps.values()]
    emulator = [f"We emulated the simulator with icecal-dist {version('icecal-dist')}."]
    if fitted.maps:
        emulator.append("It builds on the two-part model of Chang et al. (2019).")
    for model in fitted.maps.values():
        emulator += [_bases(model), _cited(model.scores.describe(model.diagnostics))]
    if fitted.outputs:
        emulator.append("Each scalar output had a Gaussian process of its own.")
    if logged := [name for name, output in fitted.outputs.items() if output.is_log]:
        emulator.append(f"We emulated the logarithm of {joined(logged)}.")
    if ensemble.space.labels:
        emulator.append(f"The labels of {joined(ensemble.space.labels)} entered as indicators, which imply no order.")
    emulator += map(validation_sentence, validations)
    return [" ".join(runs), " ".join(emulator)]


def posterior_methods(found: Calibrated, units: Units, check: xr.Dataset | None, verdict: Verdict) -> list[str]:
    """The paragraphs that follow those of its emulator."""
    data = [_observation(found, observed) for observed in found.evidence]
    if found.truth is not None:
        data.append(f"The observation was made from run {found.truth.attrs['run']}, whose parameters are known.")
    if found.known:
        data.append(f"The observations were taken to hold under {assignments(found.known)}.")
    model = [_priors(found, units), *_likelihood(found), *(_discrepancy(found, one) for one in found.evidence)]
    tests = [_sampling(found), *_projections(found, units)]
    if check is None:
        tests.append("The intervals' coverage was not tested on left-out runs.")
    else:
        tests.append(check_sentence(found, check))
        if "held_out_skill" in check:
            tests.append(held_out_sentence(check))
    warned = [finding for finding in verdict.findings if finding.warning not in ("", "chains")]
    if warned:
        tests.append("The diagnostics warned of the following.")
        tests += [_without_advice(finding.detail) for finding in warned]
    return [" ".join(filter(None, sentences)) for sentences in (data, model, tests)]


def _cited(sentence: str) -> str:
    """The package's own sentences speak of "the paper", which in a user's would be theirs."""
    sentence = sentence.replace("the paper's likelihood", "the likelihood of Chang et al. (2019),")
    return sentence.replace("the paper's", "that of Chang et al. (2019)").replace("the paper", "Chang et al. (2019)")


def _without_advice(warning: str) -> str:
    """A warning ends with what to do, which is no part of a paper."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", warning)
    orders = re.compile(r"^(Add|Check|Give|Raise|Set)\b|[:,] (so )?(check|raise|give)\b")
    kept = [orders.split(sentence, maxsplit=1)[0].rstrip(".") for sentence in sentences]
    return " ".join(f"{sentence}." for sentence in kept if sentence)


def _field(ensemble: MapEnsemble) -> str:
    cells = ensemble.cells
    options = ensemble.attrs["settings"]
    units = cells.attrs.get("units", "")
    times = cells.sizes[cells.time_dim] if cells.time_dim else 1
    sentence = f"Each run gave {ensemble.variable}" + f" ({units})" * bool(units)
    if cells.response.figure == "line":
        return f"{sentence} at {times} times."
    sentence += f" on {counted(int(cells.used.sum()) // times, 'cell')}"
    if cells.region is not None:
        sentence += f" of {cells.size // times:,}, in the region given by {as_text(options.get('region'))}"
    if times > 1:
        sentence += f", at {times} times"
    sentences = [f"{sentence}."]
    if cells.threshold:
        sentences.append(f"Values up to {amount(f'{cells.threshold:g}', units)} counted as absent, in runs and data.")
    return " ".join(sentences + _preparation(options))


def _preparation(options: Mapping[str, Any]) -> list[str]:
    """The sentences for what runs and observations have in common."""
    said = {
        "time": "It was taken at the time {}.",
        "terrain": "Its values were water levels, from which the terrain ({}) was taken off.",
        "mask": "Cells outside a mask ({}) counted as absent.",
        "coverage": "Cells outside its coverage ({}) counted as unobserved.",
        "fill": "The values {} stood for missing ones.",
        "nan": "Missing values counted as {}.",
        "unreached": "Cells that are present in it and in no run counted as {}.",
        "min_fraction": "In regridding, a cell was present if more than {} of its area was.",
    }
    return [sentence.format(text) for key, sentence in said.items() if (text := as_text(options.get(key)))]


def _bases(model: FittedModel) -> str:
    def components(part: str, kind: str) -> str:
        count = counted(getattr(model.diagnostics, part).components, kind)
        if getattr(model.settings, f"{part}_components") or model.settings.method == "paper":
            return f"{count} (a number that we fixed)"
        return f"{count} (a number chosen by cross-validation)"

    variable = model.ensemble.variable
    values = components("thickness", "principal component")
    if not model.ensemble.cells.response.has_absence:
        return f"The {model.ensemble.cells.response.noun} {variable} was reduced to {values}."
    switch = amount(number(model.transform.switch), model.ensemble.cells.attrs.get("units", ""))
    scale = {
        "q": f"on a scale that is linear above {switch} and logarithmic below",
        "log": "on a logarithmic scale",
        "identity": "on their own scale",
    }[model.transform.name]
    return (
        f"The presence of {variable} was reduced to {components('presence', 'logistic principal component')}, and "
        f"its positive values, {scale}, to {values}."
    )


def _observation(found: Calibrated, observed: Evidence) -> str:
    count = int((~np.isnan(observed.values) | observed.bounded).sum())
    options = observed.about.get("options", {})
    if observed.on_cells:
        cells = found.model(observed).ensemble.cells
        noun = "point measurements" if observed.kind == "points" else f"a {cells.response.noun}"
        places = "cells" if cells.response.figure == "map" else "times"
        what = f"{noun} for {observed.of}, at {count:,} of the {int(cells.used.sum()):,} {places}"
        if cells.response.has_absence:
            what += f", using {_DATA[observed.data]}"
    elif observed.kind == "totals":
        what = f"{counted(count, 'total')} of the {options.get('total', 'amount')} of {observed.of}"
    elif count == 1 and observed.bounded.any():
        lower, upper = (observed.content[side].values[0] for side in ("lower", "upper"))
        sides = [f"at least {lower:.6g}"] * bool(lower > -np.inf) + [f"at most {upper:.6g}"] * bool(upper < np.inf)
        what = f"a value of {joined(sides)} for {observed.of}"
    elif count == 1:
        what = f"a value of {observed.values[0]:.6g} for {observed.of}"
    else:
        what = f"{count} values of {observed.of}"
    lead = "We calibrated against" if observed is found.evidence[0] else "We also used"
    sentences = [f"{lead} '{observed.name}', {what}.", *_preparation(options)]
    if count > 1 and observed.bounded.any():
        sentences.append(f"Of these, {observed.bounded.sum():,} gave only bounds.")
    if observed.known:
        sentences.append(f"It was made at {assignments(observed.known)}.")
    error = stated_error(observed)
    if not error:
        sentences.append("No measurement error was stated for it.")
    elif found.emulator.method == "paper":
        sentences.append(f"Its stated error, {error}, is not used by this likelihood.")
    else:
        sentences.append(f"Its measurement error had a standard deviation of {error}.")
    return " ".join(sentences)


def _priors(found: Calibrated, units: Units) -> str:
    space = found.space
    priors = []
    for name, low, high in zip(space.names, space.lower, space.upper, strict=True):
        prior = found.priors[name]
        bounds = amount(f"from {low:.6g} to {high:.6g}", units.get(name, ""))
        if name in space.labels:
            chances = f"equal chances of {joined(space.labels[name])}" if prior == "uniform" else f"the chances {prior}"
            priors.append(f"{name}, {chances}")
        elif prior in ("uniform", "log-uniform"):
            priors.append(f"{name}, {prior} {bounds}")
        else:
            priors.append(f"{name}, {prior} in SciPy's notation, cut to the range {bounds}")
    return f"The priors were independent: {'; '.join(priors)}."


def _likelihood(found: Calibrated) -> list[str]:
    about = found.tree.attrs
    own = _cited(about.get("likelihood_description") or Likelihood.named(about["method"]).describe(about))
    if about["likelihood"] != "robust":
        return [own]
    of_maps = sum(observed.kind != "number" for observed in found.evidence)
    sentences = [own] if of_maps else []
    if about.get("likelihood_version", 1) < _FIRST_WITH_WEIGHTS:
        return sentences
    if of_maps < len(found.evidence):
        sentences.append(
            "Each number was Gaussian around its emulator, with the variances of its measurement, its discrepancy "
            "and the emulator. These were raised where no parameters fit all the numbers."
        )
    if any(observed.bounded.any() for observed in found.evidence):
        sentences.append("A value known only by bounds counted by the Gaussian chance of lying within them.")
    if len(found.evidence) > 1:
        sentences.append(
            "Each observation's log likelihood was weighted by what it added to the others. Of what two both said of "
            "the parameters, the second counted half, or not at all if one could be worked out from the other."
        )
    return sentences


def _discrepancy(found: Calibrated, observed: Evidence) -> str:
    if not (size := model_error(observed)):
        is_estimated = "model_error" in found.tree.attrs and observed.on_cells and observed.data != "binary"
        return f"The values of '{observed.name}' showed no discrepancy beyond the emulator's error." * is_estimated
    how = "estimated from the misfit as"
    if observed.about.get("model_error_given"):
        how = "set to"
    elif observed.kind == "number" or not observed.covered.any():
        how = "not known, and was allowed for as"
    return f"The root mean square discrepancy of '{observed.name}' was {how} {size}."


def _sampling(found: Calibrated) -> str:
    about = found.tree.attrs
    settings = found.settings
    rule = f"R-hat up to {settings['max_rhat']:g}, and {settings['min_ess']:,.0f} effective draws"
    ending = "They converged" if about["converged"] else "They did not converge"
    return (
        f"We ran {settings['chains']} independent ensembles of {about['walkers']} walkers with emcee (Foreman-Mackey "
        f"et al. 2013) for {about['steps']:,} steps, with seed {about['seed']}. "
        f"{ending} by our rule ({rule}): {mixing(found)}."
    )


def _projections(found: Calibrated, units: Units) -> list[str]:
    is_real = "summaries" in found.tree.children
    sentences = []
    if found.questions:
        sentences.append("Projections include the emulator's error.")
    if is_real and any(question.error != 0 for question in found.questions):
        sentences.append("They were conditioned on the residuals between the observations and the emulator.")
    if is_real and any(question.error is None for question in found.questions):
        sentences.append(
            "We allowed for the simulator's error about them, in proportion to its error about the observations, both "
            "taken relative to the spread of the runs."
        )
    for question in found.questions:
        if question.known or question.less:
            sentences.append(f"We projected {question.label}, with the same parameters throughout.")
        if question.error:
            error = amount(f"{question.error:g}", units.get(question.output, ""))
            sentences.append(f"To {question.label} we added a Gaussian error with a deviation of {error}.")
        elif is_real and question.error == 0:
            sentences.append(f"The projection of {question.label} is the simulator's own output.")
    for maps in found.map_projections:
        about = maps.attrs
        scenario = f" for {about['scenario']}" if about["scenario"] else ""
        sentences.append(
            f"The forecast map of {about['of']}{scenario} came from {about['draws']} draws of the emulator."
        )
        if about["world"] == "real":
            sentences.append(
                "The simulator's error in it was taken to have a correlation of "
                f"{about['persistence']:g} with that in the observed event."
            )
    return sentences
