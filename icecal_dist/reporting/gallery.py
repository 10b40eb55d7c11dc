"""Which figures a study has, each with its caption. The page and the exports both take them from here.

A figure of a posterior is drawn from that posterior alone, and from the tests that were made of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr

from ..study.fit import validation_examples
from ..study.observations import Evidence
from ..study.posterior import Calibrated
from .contents import Contents
from .explorer import drawn_as_maps
from .figures import comparisons, draws, grades, hazards, maps, outcomes, style, totals
from .words import number

_MOST_PROJECTIONS = 6
_TOTALS = "The intervals include the emulator's error, but not the model error."


@dataclass(frozen=True)
class Plate:
    name: str  # of its files
    title: str
    caption: str
    draw: Callable[[], style.Figure]

    def of(self, subject: str, several: bool) -> "Plate":
        """Named for its variable, if there are several."""
        if not several:
            return self
        return replace(self, name=f"{self.name}-{subject}", title=f"{self.title} ({subject})")


def forecast_plates(contents: Contents, found: Calibrated) -> Iterator[Plate]:
    for position, forecast in enumerate(found.map_projections, 1):
        about = forecast.attrs
        title = " under ".join(filter(None, [f"Forecast of {about['of']}", about["scenario"]]))
        draw = partial(hazards.hazard, forecast)
        yield Plate(f"forecast-{about['of']}-{position}", title, _hazard_caption(forecast), draw)
    for question in found.questions[:_MOST_PROJECTIONS]:
        caption = "Blue is the forecast. Grey is what the simulator gave before calibration."
        if question.error == 0:
            caption += " Both leave out the model error."
        title = f"Forecast of {question.name}{found.scenario(question)}"
        draw = partial(outcomes.projection, [found], question, contents.units)
        yield Plate(f"projection-{question.label}", title, caption, draw)


def _hazard_caption(forecast: xr.Dataset) -> str:
    sentences = []
    if "place" in forecast.dims:
        sentences.append("Each row is one of the places that were asked for.")
    elif forecast.sizes["quantile"]:
        level = 100 * forecast["quantile"].values[-1]
        sentences.append(
            f"The {level:g}% quantile is the value that has a {100 - level:g}% chance of being exceeded. "
            "It holds for each point by itself, and not for all of them at once."
        )
    if forecast.attrs["world"] == "real":
        sentences.append("The forecast allows for the uncertain parameters, the emulator's error and the model error.")
    else:
        sentences.append(
            "The forecast allows for the uncertain parameters and the emulator's error, but no model error."
        )
    return " ".join(sentences)


def coverage_plates(check: xr.Dataset | None) -> Iterator[Plate]:
    if check is None:
        return
    caption = (
        f"Each of {check.sizes['run']} runs was left out and treated as the observation, so its true values were "
        "known. This was done with the run as it is (blue), and with synthetic model error added (orange). Honest "
        "intervals hold the truth as often as they claim, which puts them on the dotted lines of the first two panels. "
        "The third shows the continuous ranked probability score (CRPS), a measure of the distance from the truth: "
        "below 1, calibration did better than the prior. Bars are standard errors."
    )
    yield Plate("coverage", "How often the intervals held the truth", caption, partial(grades.coverage, check))


def validation_plates(contents: Contents) -> Iterator[Plate]:
    emulator = contents.require_emulator()
    fitted = emulator.model
    caption = (
        "A typical left-out run (first row) and the one that was predicted worst (second row). Each row compares "
        "the simulator's result with the emulator's."
    )
    for figures in contents.grades.validations_of(emulator):
        if fitted.maps and (examples := validation_examples(contents.study, figures)) is not None:
            model = fitted.map(figures.attrs.get("of"))
            draw = partial(maps.left_out_maps, model, examples)
            plate = Plate("validation", "Two runs that the emulator had not seen", caption, draw)
            yield plate.of(model.ensemble.variable, len(fitted.maps) > 1)


def lesson_plates(contents: Contents, found: Calibrated) -> Iterator[Plate]:
    """What each of several observations says by itself."""
    if "alone" not in found.tree.children:
        return
    caption = (
        "Each parameter was calibrated on each observation alone, and on all of them together. A short interval "
        "means that the observation says much. Where intervals do not overlap, the observations conflict: no value "
        "lets the simulator match them all."
    )
    draw = partial(comparisons.alone, contents.study, found, units=contents.units)
    yield Plate("alone", "What each observation says about each parameter", caption, draw)


def fit_plates(contents: Contents, found: Calibrated, observed: Evidence) -> Iterator[Plate]:
    """Those of an observed map, series or set of points."""
    suffix = f"-{observed.name}" if len(found.evidence) > 1 else ""
    cells = found.model(observed).ensemble.cells
    draw = partial(maps.fit, contents.study, found, observation=observed.name)
    yield Plate(f"fit{suffix}", f"The best fit to '{observed.name}'", _fit_caption(observed), draw)
    if observed.kind != "map" or not cells.response.totals:
        return
    if cells.time_dim:
        caption = f"They are summed over the observed cells. {_TOTALS}"
        draw = partial(totals.series, contents.study, found, observation=observed.name)
        yield Plate(f"series{suffix}", f"Totals of {observed.of} through time", caption, draw)
    if contents.basins is not None and observed.of == found.fitted.map().ensemble.variable:
        caption = f"They are summed over each basin's observed cells. {_TOTALS}"
        draw = partial(totals.by_basin, found, observed, contents.basins)
        yield Plate(f"basins{suffix}", f"Totals of {observed.of} by basin", caption, draw)


def _fit_caption(observed: Evidence) -> str:
    used = {
        "full": "",
        "binary": f"Only the presence of {observed.of} was used, and not its values. ",
        "positive": "Only the observed values above zero were used. ",
    }
    return f"{used[observed.data]}Large differences that form a pattern may show what the simulator cannot reproduce."


def number_plates(contents: Contents, found: Calibrated) -> Iterator[Plate]:
    if all(observed.on_cells for observed in found.evidence):
        return
    caption = (
        f"The square is the observation. The emulated value is grey before calibration, and blue after it. {_TOTALS}"
    )
    draw = partial(totals.numbers, contents.study, found)
    yield Plate("numbers", "The fit to the observed numbers", caption, draw)


def parameter_plates(contents: Contents, found: Calibrated) -> Iterator[Plate]:
    caption = (
        "The higher the curve, the likelier the value. Where the posterior follows the dotted prior, the observations "
        "say little about that parameter. Small wiggles are sampling noise."
    )
    if found.space.labels:
        caption += " A parameter with labels has a bar for each."
    draw = partial(draws.marginals, contents.study, [found], contents.units)
    yield Plate("parameters", "Each parameter before and after calibration", caption, draw)


def joint_plates(contents: Contents, found: Calibrated) -> Iterator[Plate]:
    """Which combinations of the parameters are left."""
    study = contents.study
    units = contents.units
    if len(found.space.names) > 1:
        caption = (
            "The dark region holds 50% of the posterior, and the pale one 90%. Only the most closely linked pairs "
            "are shown. A slanted region means that one parameter can make up for the other."
        )
        if found.space.labels:
            caption += " For a parameter with labels, each label has the other's median and 50% and 90% intervals."
        yield Plate("pairs", "Which pairs of values go together", caption, partial(draws.pairs, study, [found], units))
    match = contents.grades.match_of(found)
    if match is not None and 0 < match["space_left"] < 1:
        caption = (
            "History matching is a second method, which ignores the priors and discards the parameter values that fit "
            f"too badly. Here it keeps {number(100 * match['space_left'].item())}% of all combinations, and discards "
            f"{match['ruled_out'].values.sum()} of the {match.sizes['run']} runs. Each panel shows the share that is "
            "kept at each value of one parameter. Values are also kept where the emulator is too unsure to discard "
            f"them. The method is meant to keep the true values {100 * match.attrs['level']:g}% of the time."
        )
        draw = partial(grades.ruled_out, study, match, units=units)
        yield Plate("ruled-out", "Which values are ruled out", caption, draw)


def comparison_plates(contents: Contents) -> Iterator[Plate]:
    """Of the posteriors that are not tests on a run."""
    real = {one.label: one.calibrated for one in contents.summaries if one.calibrated.truth is None}
    if len(real) > 1:
        caption = "Each row is one posterior, drawn over its own prior."
        draw = partial(comparisons.labelled, real, contents.units)
        yield Plate("comparison", "The parameters under each posterior", caption, draw)


def sensitivity_plates(contents: Contents) -> Iterator[Plate]:
    for indices in contents.sensitivities:
        variable = indices.attrs.get("of", "")
        several = bool(variable) and len(contents.sensitivities) > 1
        caption = (
            "Each bar is the share of a result's variance that one parameter causes (its Sobol index), when all "
            "parameters vary over their whole ranges. No observation is used."
        )
        draw = partial(grades.sensitivity, indices)
        yield Plate("sensitivity", "How much each parameter changes the results", caption, draw).of(variable, several)
        if "leading" in indices:
            is_map = contents.require_emulator().model.map(variable or None).ensemble.cells.response.figure == "map"
            where = "in each cell" if is_map else "at each time"
            caption = "It is the one that causes the largest share of the variance, counting its interactions."
            draw = partial(grades.leading_parameter, indices)
            plate = Plate("leading-parameter", f"The parameter that matters most {where}", caption, draw)
            yield plate.of(variable, several)


def component_plates(contents: Contents) -> Iterator[Plate]:
    emulator = contents.require_emulator()
    caption = (
        "The emulator builds each map from patterns such as these (principal components). Each is drawn at its "
        "typical size among the runs, and its sign is arbitrary."
    )
    for variable in drawn_as_maps(emulator.model):
        draw = partial(maps.components, emulator, count=2, of=variable)
        plate = Plate("components", "The main ways in which the runs differ", caption, draw)
        yield plate.of(variable, len(emulator.model.maps) > 1)


def trace_plates(contents: Contents, found: Calibrated) -> Iterator[Plate]:
    caption = (
        "The posterior was sampled by several independent random walks, called chains. Each colour follows one "
        "walker of a chain. The chains agree if the colours cover the same range and do not drift."
    )
    draw = partial(draws.traces, contents.study, found, units=contents.units)
    yield Plate("traces", "Whether the sampler's chains agree", caption, draw)


def export_plates(contents: Contents) -> list[Plate]:
    """Those of the first posterior and of its emulator, and the triangle, which is too large for a page."""
    found = contents.cases[0].main
    plates = [*forecast_plates(contents, found), *coverage_plates(contents.grades.check_of(found))]
    plates += [*validation_plates(contents), *lesson_plates(contents, found)]
    for observed in found.evidence:
        if observed.on_cells:
            plates += fit_plates(contents, found, observed)
    plates += [*number_plates(contents, found), *parameter_plates(contents, found), *joint_plates(contents, found)]
    caption = "The diagonal shows each parameter. Below it are the regions that hold 50% and 90% of each pair."
    draw = partial(draws.densities, contents.study, [found], units=contents.units)
    plates.append(Plate("densities", "The parameters and their pairs", caption, draw))
    return [*plates, *sensitivity_plates(contents), *component_plates(contents), *trace_plates(contents, found)]
