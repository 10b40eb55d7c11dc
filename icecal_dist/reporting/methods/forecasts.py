"""The paragraph on the forecasts. docs/forecasts.md says more."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from ...emulators.series import MOST_EMULATED
from ...forecasts import constants
from ...study.posterior import Calibrated
from ...study.question import Question
from ..usage import variable_of
from ..words import Units, amount, counted, joined, units_of
from .runs import listed
from .sampling import known_in_words


def forecast_sentences(found: Calibrated, units: Units) -> Iterator[str]:
    if found.questions:
        yield from _numbers(found, units)


def map_forecast_sentences(found: Calibrated, units: Units) -> Iterator[str]:
    for position, maps in enumerate(found.map_projections):
        is_first_real = all(other.attrs["world"] != "real" for other in found.map_projections[:position])
        yield from _map(found, maps, is_first_real, units)


def _numbers(found: Calibrated, units: Units) -> Iterator[str]:
    questions = found.questions
    seeds = list(dict.fromkeys(question.seed for question in questions))
    labels = [question.name + _scenario(question.known, question.less, units) for question in questions]
    yield (
        f"We forecast {listed(labels)}. Each posterior draw gave one value, with a random draw of the emulator's error "
        f"(seed {joined(seeds)})."
    )
    yield from dict.fromkeys(sentence for question in questions for sentence in _definition(found, question, units))
    summaries = found.tree.children.get("summaries")
    real = [question for question in questions if question.error != 0 and summaries is not None]
    if real:
        yield (
            "To forecast the real world rather than the simulator, we corrected each draw by Gaussian conditioning on "
            "the differences between the observations and the emulator, with covariances estimated from the runs."
        )
    is_estimated = any(one.error is None for one in real)
    if summaries is not None and is_estimated and not summaries["discrepancy"].any():
        yield "The calibration gave no discrepancy to carry over, so we added no further error for the simulator."
    elif is_estimated:
        yield (
            "We also added an independent error for what the observations cannot show. As a share of the runs' "
            f"spread, its standard deviation was {constants.UNSEEN_ERROR:g} times the observations' discrepancy, and "
            f"at most {constants.MOST_UNSEEN_ERROR:.0%}. This assumes that the simulator is about as wrong about the "
            "forecast as about the observations."
        )
    for question in questions:
        if question.error:
            error = amount(f"{question.error:g}", _units(found, question, units))
            yield f"For {question.label}, we set the simulator's own error to a standard deviation of {error}."
        elif question not in real:
            yield f"The forecast of {question.label} is of the simulator's own output, with no allowance for its error."


def _scenario(known: Mapping[str, Any], less: Mapping[str, Any], units: Units) -> str:
    words = f" under {known_in_words(known, units)}" if known else ""
    return f"{words}, less its value under {known_in_words(less, units)} at the same parameters" if less else words


def _units(found: Calibrated, question: Question, units: Units) -> str:
    return found.projection(question).attrs.get("units", units_of(question.output, units))


def _definition(found: Calibrated, question: Question, units: Units) -> Iterator[str]:
    derived = question.derived
    source = question.output
    if variable := variable_of(found, question):
        source = variable if question.output == variable else f"the {question.output} of {variable}"
        sentence = f"For the forecast, we emulated {source} directly by Gaussian processes"
        cells = found.fitted.map(variable).ensemble.cells
        if cells.time_dim and cells.sizes[cells.time_dim] > MOST_EMULATED:
            sentence += f", at up to {MOST_EMULATED} of its times, and regressed the other times on those"
        yield f"{sentence}."
    if derived.keys() - {"thresholds"}:
        meaning = source if derived.get("since") is None else f"the change in {source} since {derived['since']}"
        meaning += f", multiplied by {derived['factor']:g}" if "factor" in derived else ""
        meaning += f", in {derived['units']}" if derived.get("units") else ""
        yield f"We defined {question.name} as {meaning}."
    if question.thresholds:
        values = amount(joined(f"{value:g}" for value in question.thresholds), _units(found, question, units))
        yield f"We took the probability that {question.name} exceeds {values} as the share of the draws above it."


def _map(found: Calibrated, maps: xr.Dataset, is_first_real: bool, input_units: Units) -> Iterator[str]:
    about = maps.attrs
    model = found.fitted.map(about["of"])
    units = model.ensemble.cells.attrs.get("units", "")
    where = f"at {counted(maps.sizes['place'], 'chosen place')}" if "place" in maps.dims else "in every cell"
    scenario = _scenario(json.loads(about["known"]), json.loads(about["less"]), input_units)
    statistics = ["the mean", "the standard deviation"]
    if maps.sizes["quantile"]:
        statistics.append(f"the quantiles at {joined(f'{100 * level:g}%' for level in maps['quantile'].values)}")
    if maps.sizes["threshold"]:
        thresholds = amount(joined(f"{value:g}" for value in maps["threshold"].values), units)
        statistics.append(f"the probability of exceeding {thresholds}")
    yield (
        f"We forecast {about['of']} {where}{scenario}. We drew one emulated map for each of {about['draws']} "
        f"posterior draws (seed {about['seed']}), and took {joined(statistics)}."
    )
    if about["world"] != "real":
        yield "This forecast is of the simulator's own map, with no allowance for its error."
        return
    is_observed = any(one.on_cells and one.of == about["of"] for one in found.evidence)
    if is_observed and is_first_real:
        yield (
            "To each map we added the simulator's error in the observed event, which we estimated from the differences "
            "between the observation and the emulator, by kriging where no value was measured."
        )
    if is_observed:
        yield f"We gave the errors in the observed and the forecast event a correlation of {about['persistence']:g}."
    if "error" in about:
        error = amount(f"{about['error']:g}", model.additive_units)
        yield f"We set the root mean square of the simulator's error in this map to {error}."
    elif not is_observed:
        yield (
            "We added a Gaussian error for the simulator, whose share of the runs' spread was that of the "
            "observations' discrepancy."
        )
