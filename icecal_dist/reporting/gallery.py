"""Which figures a study has, each with its caption. The page and the exports both take them from here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from ..study.fit import validation_examples
from ..study.observations import Evidence
from ..study.posterior import Calibrated
from .contents import Case, Contents
from .explorer import drawn_as_maps
from .figures import comparisons, draws, grades, hazards, maps, outcomes, style, totals
from .words import DATA_NAMES, number

_MOST_PROJECTIONS = 6
_TOTALS = "The intervals include the emulator's error, but not the simulator's."


@dataclass(frozen=True)
class Plate:
    name: str  # of its files
    title: str
    caption: str
    draw: Callable[[], style.Figure]

    def of(self, subject: str, several: bool) -> "Plate":
        """Named for its variable or observation, if there are several."""
        if not several:
            return self
        return replace(self, name=f"{self.name}-{subject}", title=f"{self.title} ({subject})")


def forecast_plates(contents: Contents, case: Case) -> Iterator[Plate]:
    units = contents.units
    main = case.main
    for position, forecast in enumerate(main.map_projections):
        about = forecast.attrs
        title = ", for ".join(filter(None, [f"Forecast of {about['of']}", about["scenario"]]))
        caption = f"From {about['draws']} draws of the parameters, with the emulator's error"
        caption += " and the simulator's." if about["world"] == "real" else ", but not the simulator's."
        yield Plate(f"forecast-{about['of']}-{position + 1}", title, caption, partial(hazards.hazard, forecast))
    one_map = len(main.evidence) == 1 and main.evidence[0].on_cells and not main.known
    for question in main.questions[:_MOST_PROJECTIONS]:
        caption = "The simulator's own before calibration (dotted), and the forecast after it."
        if one_map and question.label == question.output:
            caption += " For comparison, the runs are weighted by exp(-M / median M) for mean square misfits M."
        draw = partial(outcomes.projection, case.posteriors, question, units)
        yield Plate(f"projection-{question.label}", f"Projection of {question.label}", caption, draw)


def case_plates(contents: Contents, case: Case) -> Iterator[Plate]:
    study = contents.study
    units = contents.units
    main = case.main
    for observed in main.evidence:
        if observed.on_cells:
            for plate in _map_plates(contents, main, observed):
                yield plate.of(observed.name, len(main.evidence) > 1)
    if not all(observed.on_cells for observed in main.evidence):
        caption = f"Each observed number or total, and the emulated one under the prior and the posterior. {_TOTALS}"
        yield Plate("numbers", "Numbers and totals", caption, partial(totals.numbers, study, main))
    if "alone" in main.tree.children:
        caption = (
            "Each parameter given each observation alone, and given all. Intervals that do not overlap are a "
            "conflict, which the simulator cannot resolve."
        )
        yield Plate(
            "alone", "What each observation taught", caption, partial(comparisons.alone, study, main, units=units)
        )
    caption = "Each parameter's posterior density, and dotted, its prior's. Small wiggles are sampling noise."
    yield Plate("parameters", "The parameters", caption, partial(draws.marginals, study, case.posteriors, units))


def detail_plates(contents: Contents, case: Case) -> Iterator[Plate]:
    """Those that the page has only for its first case."""
    study = contents.study
    units = contents.units
    main = case.main
    if len(main.space.names) > 1:
        caption = (
            "The regions that hold 50% and 90% of the posterior, for the most correlated pairs first. A slanted "
            "region means that one parameter can make up for the other."
        )
        if main.space.labels:
            caption += " Against a categorical parameter, the median and the 50% and 90% intervals given each label."
        yield Plate("pairs", "Pairs of parameters", caption, partial(draws.pairs, study, case.posteriors, units))
    if case.match is not None and 0 < case.match["space_left"] < 1:
        match = case.match
        caption = (
            "At each value of a parameter, the share of the others' space that history matching leaves. It leaves "
            f"{number(100 * match['space_left'].item())}% in all, and rules out {match['ruled_out'].values.sum()} of "
            f"{match.sizes['run']} runs. It is meant to keep the truth {100 * match.attrs['level']:g}% of the time."
        )
        yield Plate("ruled-out", "What is ruled out", caption, partial(grades.ruled_out, study, match, units=units))
    caption = f"One walker of each chain after the warm-up, with {DATA_NAMES[main.data]}. Chains that agree overlap."
    yield Plate("traces", "Traces", caption, partial(draws.traces, study, main, units=units))


def _map_plates(contents: Contents, found: Calibrated, observed: Evidence) -> Iterator[Plate]:
    cells = found.model(observed).ensemble.cells
    nearest = "that is nearest among a sample of the posterior's draws"
    drawn = f"The observed {cells.response.noun}, the emulated one {nearest}, and their difference."
    if observed.kind == "points":
        drawn = f"The points, the emulated map {nearest}, and its misfit at each."
    caption = f"{drawn} A large misfit with a clear pattern may be something that the simulator cannot do."
    draw = partial(maps.fit, contents.study, found, observation=observed.name)
    yield Plate("fit", "The best fit", caption, draw)
    if observed.kind != "map" or not cells.response.totals:
        return
    if cells.time_dim:
        caption = f"Totals of {observed.of} over the observed cells, at each time. {_TOTALS}"
        draw = partial(totals.series, contents.study, found, observation=observed.name)
        yield Plate("series", "Through time", caption, draw)
    if contents.basins is not None and observed.of == found.fitted.map().ensemble.variable:
        caption = f"Totals of {observed.of} over the observed cells of each basin. {_TOTALS}"
        yield Plate("basins", "By basin", caption, partial(totals.by_basin, found, observed, contents.basins))


def comparison_plates(contents: Contents) -> Iterator[Plate]:
    """Only of cases that are not tests on a run."""
    cases = [case for case in contents.cases if case.main.truth is None]
    if len(cases) < 2:
        return

    def draw() -> style.Figure:
        rows = []
        for case in cases:
            labels = list(case.main.space.labels)
            groups = (comparisons.flat_draws(case.main.tree[name].dataset, labels) for name in ("posterior", "prior"))
            rows.append(comparisons.DrawSet(case.label, style.BLUE, *groups))
        return comparisons.side_by_side(rows, contents.units)

    yield Plate("comparison", "The posteriors side by side", "Each one's intervals, over its own prior's.", draw)


def sensitivity_plates(contents: Contents) -> Iterator[Plate]:
    for indices in contents.sensitivities:
        variable = indices.attrs.get("of", "")
        several = bool(variable) and len(contents.sensitivities) > 1
        caption = (
            "The share of each quantity's variance that is due to each parameter, over the whole of their ranges and "
            "before any observation."
        )
        yield Plate("sensitivity", "Sobol indices", caption, partial(grades.sensitivity, indices)).of(variable, several)
        if "leading" in indices:
            caption = (
                "The parameter with the largest total Sobol index in each cell, and that index. An observation there "
                "says most about that parameter."
            )
            draw = partial(grades.leading_parameter, indices)
            yield Plate("leading-parameter", "Cell by cell", caption, draw).of(variable, several)


def check_plates(contents: Contents) -> Iterator[Plate]:
    emulator = contents.require_emulator()
    fitted = emulator.model
    several = len(fitted.maps) > 1
    for figures in contents.grades.validations_of(emulator):
        if fitted.maps and (examples := validation_examples(contents.study, figures)) is not None:
            model = fitted.map(figures.attrs.get("of"))
            caption = "The left-out runs of median and of largest error, their predictions, and the differences."
            draw = partial(maps.left_out_maps, model, examples)
            plate = Plate("validation", "Runs that the emulator had not seen", caption, draw)
            yield plate.of(model.ensemble.variable, several)
    if (check := contents.check) is not None:
        caption = (
            "How often intervals held the truth when left-out runs stood for observations, and their continuous ranked "
            "probability score (CRPS). Honest intervals lie on the dotted lines of the first two panels, and useful "
            "ones left of that in the third. Bars are standard errors."
        )
        yield Plate("coverage", "Coverage", caption, partial(grades.coverage, check))
    for variable in drawn_as_maps(fitted):
        caption = (
            "The main ways in which the runs differ, for one standard deviation of each score. Signs are arbitrary."
        )
        draw = partial(maps.components, emulator, count=2, of=variable)
        yield Plate("components", "The leading components", caption, draw).of(variable, several)


def export_plates(contents: Contents) -> list[Plate]:
    """Those of the first case and of its emulator, and the triangle, which is too large for a page."""
    case = contents.cases[0]
    caption = "Each parameter's posterior density and its prior's, and the regions that hold 50% and 90% of each pair."
    draw = partial(draws.densities, contents.study, case.posteriors, units=contents.units)
    triangle = Plate("densities", "The joint posterior", caption, draw)
    own = [*forecast_plates(contents, case), *case_plates(contents, case), *detail_plates(contents, case), triangle]
    return [*own, *sensitivity_plates(contents), *check_plates(contents)]
