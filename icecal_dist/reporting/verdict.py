"""Whether to trust a posterior, why, and what to do next. No advice asks for a step that the study shows as taken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from ..diagnostics.advice import MEANINGS, Meaning
from ..diagnostics.held_out_regions import held_out_sentence
from ..diagnostics.posterior_warnings import share_on_levels
from ..emulators.study_model import StudyModel
from ..gp.folds import has_levels
from ..study.cache import latest
from ..study.failures import failing_share
from ..study.posterior import Calibrated
from ..study.results import made_from
from .estimates import LEVELS, Estimate
from .grade_texts import Coverage, accuracies, forecast_coverage, forecast_subject, mixing, ungraded_forecasts
from .grades import Grades
from .usage import Usage
from .words import DATA_NAMES, Units, amount, counted, joined

Level = Literal["failed", "care", "untested", "note", "passed"]
HEADLINES: dict[Level, str] = {  # the gravest first
    "failed": "Do not rely on this yet",
    "care": "Use with care",
    "untested": "Not fully tested",
    "note": "Passed its tests",
    "passed": "Passed its tests",
}
_WARNING_LEVELS: dict[str, Level] = {  # any other calls for care
    "chains": "failed",
    "emulator": "failed",
    "model_error": "failed",
    "uninformed": "note",
}
_OTHER_WARNING = Meaning("The calibration raised a warning.", "Read it, and remove its cause.")
_USEFUL = 0.8  # of the error of copying the nearest run
_FEWEST_GRADED = 20  # with fewer, a coverage of 75% would pass
_MUCH_FAILING = 0.25  # of the posterior: beyond it, the emulator is extrapolating for the answer
_PILED = 3.0  # times the prior's share of draws on a design's levels
_USE_ROBUST = 'For results that you report, use the default method, "robust".'
_ADD_RUNS = "Add runs: icecal suggest proposes where."
_USE_NEW_RUNS = "The study has gained runs since this emulator was fitted. Use a posterior whose emulator has them."


@dataclass(frozen=True)
class Finding:
    level: Level
    gist: str  # one short sentence
    detail: str  # the facts, with their numbers
    advice: str = ""
    warning: str = ""  # the kind, if it is a warning about the posterior


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]  # the gravest first

    @classmethod
    def of(cls, findings: Sequence[Finding]) -> "Verdict":
        return cls(sorted(findings, key=lambda finding: list(HEADLINES).index(finding.level)))

    @property
    def level(self) -> Level:
        gravest = self.findings[0].level
        return "passed" if gravest == "note" else gravest

    @property
    def headline(self) -> str:
        return HEADLINES[self.level]

    @property
    def advice(self) -> str:
        usual = "Report the intervals together with the methods text, which states their assumptions."
        return self.findings[0].advice or usual


def verdict_on(found: Calibrated, estimates: Sequence[Estimate], grades: Grades, units: Units) -> Verdict:
    """Among findings that are equally grave, those on the forecast come first."""
    validations = grades.validations_of(found.emulator)
    check = grades.check_of(found)
    findings = list(_outdated(found))
    if check is not None:
        findings += _forecast_intervals(found, check)
    findings += _warnings(found, grades)
    findings += _method(found)
    if found.truth is not None and grades.validations and not validations and check is None:
        findings.append(_single_test(grades))
    else:
        findings += emulator_findings(validations, found.fitted, Usage.of(found), units)
        findings += [_unchecked(found, grades)] if check is None else _parameter_intervals(found, check)
    if check is not None and "held_out_skill" in check:
        findings.append(_held_out_regions(check))
    if found.tree.attrs["converged"]:
        detail = f"The sampler's independent chains agree, as an R-hat close to 1 shows. {mixing(found)}"
        findings.append(Finding("passed", "The sampler converged.", detail))
    findings += _discrepancy(found, estimates)
    findings += _left_out(found)
    return Verdict.of([_given_new_runs(found, finding) for finding in findings])


def _given_new_runs(found: Calibrated, finding: Finding) -> Finding:
    if finding.advice != _ADD_RUNS and finding.warning not in ("bound", "emulator"):
        return finding
    fitted = found.fitted
    new = set(found.emulator.study.ensemble.ids) - {*fitted.ensemble.ids, *fitted.settings.exclude}
    return replace(finding, advice=_USE_NEW_RUNS) if new else finding


def _outdated(found: Calibrated) -> Iterator[Finding]:
    if found.is_outdated:
        gist = "This posterior was made by an earlier version of the method."
        yield Finding("care", gist, gist, "Use a posterior made by this version, from icecal run or ic.calibrate.")


def _warnings(found: Calibrated, grades: Grades) -> Iterator[Finding]:
    for kind, message in found.warnings.items():
        gist, advice = MEANINGS.get(kind, _OTHER_WARNING)
        if kind == "presence_and_thickness" and {"binary", "positive"} <= _data_calibrated(found):
            advice = "Report what the posteriors of presence only and of positive values only agree on."
        yield Finding(_WARNING_LEVELS.get(kind, "care"), gist, message, advice, kind)
    if (match := grades.match_of(found)) is not None and not match["space_left"]:
        gist = "History matching rules out all parameter values."
        advice = "The parameters' ranges may be too narrow, or the simulator's error larger than model_error allows."
        yield Finding("care", gist, gist, advice, "ruled_out")


def _data_calibrated(found: Calibrated) -> set[str]:
    """The kinds of data for which the study has a posterior with this emulator and these observations."""
    study = found.emulator.study
    others = [study.posteriors[name].attrs for name in latest(study.store, "posteriors", emulator=found.emulator.key)]
    return {about["data"] for about in others if about["observation"] == found.tree.attrs["observation"]}


def _method(found: Calibrated) -> Iterator[Finding]:
    caveats = {model.scores.caveat for model in found.fitted.maps.values()} - {None}
    if caveats and (piled := _piled_on_levels(found)):
        gist = "The posterior piles up on the parameter values that were run."
        detail = (
            f"The runs have only a few values of each parameter, and the posterior piles up on them: {joined(piled)}. "
            "With this likelihood, such peaks can come from the design of the runs rather than from the observation."
        )
        yield Finding("care", gist, detail, _USE_ROBUST, "levels")
    for caveat in caveats:
        yield Finding("care", str(caveat), str(caveat), _USE_ROBUST)


def _piled_on_levels(found: Calibrated) -> list[str]:
    """A phrase for each parameter whose draws gather on the levels of a factorial design."""
    ensemble = found.fitted.ensemble
    space = found.space
    design = space.cube(ensemble.unit)
    after = space.to_cube(found.values())
    before = space.to_cube(found.values("prior"))
    phrases = []
    for k in np.flatnonzero(space.continuous & has_levels(design)):
        share = share_on_levels(design[:, k], after[:, k])
        expected = share_on_levels(design[:, k], before[:, k])
        if share > _PILED * expected:
            phrases.append(f"{share:.0%} of the draws of {space.names[k]} (against {expected:.0%} of the prior's)")
    return phrases


def _single_test(grades: Grades) -> Finding:
    gist = "This is a single test on one run, with an emulator of its own."
    advice = "One test cannot grade the intervals. Add [check] to study.toml, which makes many such tests."
    if grades.checks:
        advice = "One test cannot grade the intervals. Judge them by the study's check, which made many such tests."
    return Finding("untested", gist, gist, advice)


def emulator_findings(
    validations: Sequence[xr.Dataset], fitted: StudyModel, used: Usage, units: Units
) -> Iterator[Finding]:
    graded, ungraded_maps = accuracies(validations, fitted, used, units)
    if not validations:
        gist = "The emulator has not been validated."
        yield Finding("untested", gist, gist, "Run icecal validate, or call ic.validate.")
    elif ungraded_maps or not graded:
        gist = f"The emulator of {joined(ungraded_maps) or 'the outputs'} has not been validated."
        which = f', of="{ungraded_maps[0]}"' if ungraded_maps else ""
        yield Finding("untested", gist, gist, f"Call ic.validate(emulator{which}).")
    for one in graded:
        subject = f"The emulator of {one.of or 'the outputs'}"
        if one.relative_error < _USEFUL:
            yield Finding("passed", f"{subject} is better than copying the nearest run.", one.sentence)
        else:
            yield Finding("care", f"{subject} is little better than copying the nearest run.", one.sentence, _ADD_RUNS)


def _unchecked(found: Calibrated, grades: Grades) -> Finding:
    """It has no check of its own, though the study may have one of another calibration."""
    others = grades.checks_of(found.emulator)
    if not others:
        gist = "The intervals have not been tested on left-out runs."
        advice = "Add [check] with enabled = true to study.toml and run again, or give these observations to ic.check."
        if grades.checks:
            advice = "The study's check is of another emulator. Call ic.check with this one and these observations."
        return Finding("untested", gist, gist, advice)
    data = found.settings["data"]
    if data not in [check.attrs.get("data") for check in others]:
        tested = DATA_NAMES[others[-1].attrs.get("data", "full")]
        gist = f"The check tested the posterior of {tested}, not this one."
        advice = f'Rely on that posterior, or test this one too with data = "{data}" in the check.'
        return Finding("untested", gist, f"{gist} This one is of {DATA_NAMES[data]}.", advice)
    same_survey = made_from(others[-1]).get("survey") == made_from(found.tree).get("survey")
    same_assumptions = made_from(others[-1]).get("assumptions") == made_from(found.tree).get("assumptions")
    other = "priors or another likelihood" if same_survey and not same_assumptions else "observations or errors"
    gist = "These intervals have not been tested: the check is of another calibration."
    advice = "To test this one, call ic.check with the same observations and arguments as this calibration."
    return Finding("untested", gist, f"{gist} It was made with other {other}.", advice)


def _graded_on(check: xr.Dataset) -> str:
    return f"We calibrated against each of {counted(check.sizes['run'], 'left-out run')}."


def _forecast_intervals(found: Calibrated, check: xr.Dataset) -> Iterator[Finding]:
    if ungraded := ungraded_forecasts(found):
        gist = f"The check does not grade the forecast of {' or of '.join(ungraded)}."
        yield Finding("note", gist, f"{gist} It tests the intervals of the parameters and of scalar outputs only.")
    if (coverage := forecast_coverage(found, check)) is None:
        return
    detail = f"{_graded_on(check)} {coverage.sentence(forecast_subject(coverage))}"
    if coverage.is_too_narrow:
        advice = "Give the forecast a larger error of its own, in [projection] or ic.project."
        if all(found.question(name).error for name in coverage.names):
            advice = "The check leaves out the error that you gave the forecast. Judge whether that makes up for it."
        yield Finding("care", "The forecast's intervals were too narrow on left-out runs.", detail, advice)
    elif check.sizes["run"] >= _FEWEST_GRADED:
        yield Finding("passed", "The forecast's intervals held on left-out runs.", detail)


def _parameter_intervals(found: Calibrated, check: xr.Dataset) -> Iterator[Finding]:
    coverage = Coverage.of(check, found.space.names)
    assert coverage is not None
    detail = f"{_graded_on(check)} {coverage.sentence('the parameters')}"
    if coverage.is_too_narrow:
        advice = "Set a larger model_error, which widens them."
        if found.tree.attrs["likelihood"] == "paper":  # it takes no `model_error`
            advice = _USE_ROBUST
        yield Finding("care", "The parameters' intervals were too narrow on left-out runs.", detail, advice)
    elif check.sizes["run"] < _FEWEST_GRADED:
        gist = f"The intervals were tested on only {counted(check.sizes['run'], 'run')}."
        advice = f"Give the check more runs, so that it tests {_FEWEST_GRADED} runs or more."
        if check.attrs.get("runs", 0) >= _FEWEST_GRADED:
            detail += " No other run was suitable for the test."
            advice = _ADD_RUNS
        yield Finding("untested", gist, detail, advice)
    else:
        yield Finding("passed", "The parameters' intervals held on left-out runs.", detail)


def _held_out_regions(check: xr.Dataset) -> Finding:
    skill = check["held_out_skill"].sel(prediction="mean map").item()
    error = check["held_out_skill_error"].sel(prediction="mean map").item()
    detail = held_out_sentence(check)
    if abs(skill) <= 2 * error:
        return Finding("note", "Calibration does not clearly improve unseen parts of the observed map.", detail)
    if skill > 0:
        return Finding("passed", "Calibration improves the prediction of unseen parts of the map.", detail)
    advice = "Look at the map of the misfit: the simulator may fit one region at the cost of another."
    return Finding("care", "Calibration worsens the prediction of unseen parts of the map.", detail, advice)


def _left_out(found: Calibrated) -> Iterator[Finding]:
    ensemble = found.fitted.ensemble
    if (share := failing_share(found)) is not None:
        gist = f"{share:.0%} of the posterior lies where runs fail."
        detail = f"{len(ensemble.failed)} of the runs failed. That was not taken to rule their parameters out. {gist}"
        if share > _MUCH_FAILING:
            advice = "Find out why those runs fail, and repeat them: the emulator has few runs there to learn from."
            yield Finding("care", gist, detail, advice)
        else:
            yield Finding("note", gist, detail)
    if others := len(ensemble.left_out) - len(ensemble.failed):
        gist = f"{others} of the runs could not be used."
        yield Finding("note", gist, f"{gist} If that has a physical cause, the posterior takes no account of it.")


def at_other_sizes(found: Calibrated, estimate: Estimate) -> list[str]:
    """Its intervals at half and at twice the discrepancy's size. Empty where they are not known.

    Each is the reported interval, moved by as much as that size moved the interval of the draws that were reweighted.
    """
    if "discrepancy_size" not in found.tree.children:
        return []
    sizes = found.tree["discrepancy_size"].to_dataset()
    if estimate.name not in sizes["quantity"].values:
        return []
    own = sizes.sel(quantity=estimate.name, quantile=LEVELS[::2])
    ends = own["value"].values
    if "reference" in own:
        output = found.fitted.outputs.get(estimate.name)
        if estimate.log or (output is not None and output.is_log):
            ends = estimate.posterior[::2] * (ends / own["reference"].values)
        else:
            ends = estimate.posterior[::2] + (ends - own["reference"].values)
    ends = ends.clip(*estimate.bounds or (None, np.inf))
    return [f"{estimate.text(low)} to {estimate.text(high)}" for low, high in ends]


def _discrepancy(found: Calibrated, estimates: Sequence[Estimate]) -> Iterator[Finding]:
    """For the first estimate that has it. A forecast with an error of its own does not rest on that size alone."""
    for estimate in estimates:
        if (others := at_other_sizes(found, estimate)) and found.question(estimate.name).error is None:
            doubled = amount(others[1], estimate.units)
            gist = f"With twice the model error, {estimate.name} would be {doubled}."
            change = f"be {doubled}, in place of {amount(estimate.interval, estimate.units)}"
            if others[1] == estimate.interval:
                gist = f"Twice the model error would not change the interval of {estimate.name}."
                change = "stay the same"
            detail = (
                "The simulator's error may be larger than the misfit shows, since a change of parameters can hide "
                f"some of it. With twice the model error, the 90% interval of {estimate.name} would {change}."
            )
            yield Finding("note", gist, detail)
            return
