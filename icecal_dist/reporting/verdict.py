"""Whether to trust a posterior, why, and what to do next."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import xarray as xr

from ..diagnostics.held_out_regions import held_out_sentence
from ..study.failures import failing_share
from ..study.posterior import Calibrated
from .estimates import LEVELS, Estimate
from .grades import Grades, left_out_runs
from .words import amount, interval, number

Level = Literal["failed", "care", "untested", "note", "passed"]
HEADLINES: dict[Level, str] = {  # the gravest first
    "failed": "Do not rely on this yet",
    "care": "Use with care",
    "untested": "Not fully tested",
    "note": "Passed its tests",
    "passed": "Passed its tests",
}
_USEFUL = 0.8  # of the error of copying the nearest run
_FEWEST_GRADED = 20  # with fewer, a coverage of 75% would pass
_WARNINGS: dict[str, tuple[Level, str, str]] = {  # by kind: how grave it is, its gist, and what to do
    "chains": ("failed", "The chains did not converge.", "Raise max_steps and run again: sampling resumes."),
    "emulator": (
        "failed",
        "The emulator is too poor to use.",
        "Check that each run is joined to its own row of the table, and then add runs.",
    ),
    "model_error": (
        "failed",
        "The misfit is far larger than the given model error.",
        "Raise model_error, or leave it out to have it estimated.",
    ),
    "outside": (
        "care",
        "The runs cannot reproduce the observation.",
        "Look at the misfit. Check the observation's units and mask, and then widen the bounds or mend the model.",
    ),
    "conflict": (
        "care",
        "The observations point to different parameters.",
        "See what each taught alone. Give the one that the simulator gets wrong a larger model_error.",
    ),
    "prior": (
        "care",
        "The data disagree with a prior.",
        "Check that prior, and compare with a calibration without it.",
    ),
    "bound": ("care", "The posterior presses against a bound.", "Add runs beyond it, with icecal suggest --bounds."),
    "presence_and_thickness": (
        "care",
        "The extent and the values point to different parameters.",
        'Calibrate with data = ["binary", "positive"] too, and report what they agree on.',
    ),
    "regions": (
        "care",
        "Parts of the map point to different parameters.",
        "Look at the misfit, and report the intervals at twice the discrepancy too.",
    ),
    "uninformed": ("note", "Some parameters keep their priors.", ""),
}
_MUCH_FAILING = 0.25  # of the posterior: beyond it, the emulator is extrapolating for the answer
_OTHER_WARNING: tuple[Level, str, str] = ("care", "The calibration raised a warning.", "Read it, and mend its cause.")


@dataclass(frozen=True)
class Finding:
    level: Level
    gist: str  # one short sentence
    detail: str  # with its numbers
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
        usual = "Report the intervals with the methods, which say what they assume about the simulator's error."
        return self.findings[0].advice or usual


def verdict_on(found: Calibrated, estimates: Sequence[Estimate], grades: Grades) -> Verdict:
    findings = [Finding(*_warning(kind, message), warning=kind) for kind, message in found.warnings.items()]
    if (match := grades.match_of(found)) is not None and not match["space_left"]:
        gist = "History matching rules out all parameters."
        findings.append(Finding("care", gist, gist, "Check the bounds, or allow more model_error.", "ruled_out"))
    if found.is_outdated:
        gist = "This posterior was made by an earlier version of the method."
        findings.insert(0, Finding("care", gist, gist, "Run the study again, or repeat fit and calibrate."))
    validations = grades.validations_of(found.emulator)
    check = grades.check_of(found)
    if found.truth is not None and grades.validations and not validations and check is None:
        gist = "This is a single test, with an emulator of its own that has not been graded."
        findings.append(
            Finding("untested", gist, gist, "Judge the error bars by [check], which makes many such tests.")
        )
    else:
        findings += [*emulator_findings(validations), *_error_bars(found, check)]
    if found.tree.attrs["converged"]:
        findings.append(Finding("passed", "The chains converged.", f"The chains converged: {mixing(found)}."))
    for caveat in {model.scores.caveat for model in found.fitted.maps.values()} - {None}:
        findings.append(Finding("care", str(caveat), str(caveat), 'For results, fit with method = "robust".'))
    findings += _discrepancy(found, estimates)
    findings += _left_out(found)
    return Verdict.of(findings)


def _left_out(found: Calibrated) -> Iterator[Finding]:
    ensemble = found.fitted.ensemble
    if (share := failing_share(found)) is not None:
        gist = f"{share:.0%} of the posterior lies where runs fail."
        detail = f"{len(ensemble.failed)} of the runs failed, which rules nothing out. {gist}"
        if share > _MUCH_FAILING:
            advice = "Mend the simulator and repeat those runs: the emulator has few there to go by."
            yield Finding("care", gist, detail, advice)
        else:
            yield Finding("note", gist, detail)
    if others := len(ensemble.left_out) - len(ensemble.failed):
        gist = f"{others} of the runs could not be used."
        yield Finding("note", gist, f"{gist} If they failed for a physical reason, the posterior ignores it.")


def _warning(kind: str, message: str) -> tuple[Level, str, str, str]:
    level, gist, advice = _WARNINGS.get(kind, _OTHER_WARNING)
    return level, gist, message.replace("`", ""), advice


def mixing(found: Calibrated) -> str:
    figures = found.tree["diagnostics"]
    return (
        f"R-hat was at most {float(figures['rhat'].max()):.3f}, with at least {float(figures['ess_bulk'].min()):,.0f} "
        f"effective draws in the bulk and {float(figures['ess_tail'].min()):,.0f} in the tails"
    )


def emulator_findings(validations: Sequence[xr.Dataset]) -> Iterator[Finding]:
    if not validations:
        gist = "The emulator has not been validated."
        yield Finding("untested", gist, gist, "Run icecal validate, or ic.validate.")
    for figures in validations:
        detail = validation_sentence(figures)
        if _relative_error(figures) < _USEFUL:
            yield Finding("passed", "The emulator predicts left-out runs.", detail)
        else:
            yield Finding("care", "The emulator hardly beats the nearest run.", detail, "Add runs: icecal suggest.")


def _relative_error(figures: xr.Dataset) -> float:
    """The emulator's over the nearest run's: for the maps, or without any, for the median output."""
    errors = figures["mae" if "mae" in figures else "output_mae"]
    return float((errors.sel(predictor="emulator") / errors.sel(predictor="nearest run")).median())


def validation_sentence(figures: xr.Dataset) -> str:
    if "mae" not in figures:
        return (
            f"Refitted without {left_out_runs(figures)} of the runs, the emulator predicted them with "
            f"{_relative_error(figures):.0%} of the mean absolute error of copying the nearest run (the median over "
            "the outputs)."
        )
    units = figures.attrs.get("units", "")
    own, nearest = (amount(number(mae), units) for mae in figures["mae"].values)
    subject = f"the emulator of {figures.attrs['of']}" if figures.attrs.get("of") else "the emulator"
    return (
        f"Refitted without {left_out_runs(figures)} of the runs, {subject} predicted them with a mean absolute error "
        f"of {own}, against {nearest} for copying the nearest run."
    )


def _error_bars(found: Calibrated, check: xr.Dataset | None) -> Iterator[Finding]:
    if check is None:
        gist = "The error bars have not been tested on left-out runs."
        advice = "Add [check] to study.toml and run again, or call ic.check with these observations as `like`."
        yield Finding("untested", gist, gist, advice)
        return
    detail = check_sentence(found, check)
    if _too_narrow(_averaged(check, found.space.names)):
        advice = "Set a larger model_error, or add runs, and check again."
        yield Finding("care", "The error bars were too narrow on left-out runs.", detail, advice)
    elif _too_narrow(_averaged(check, found.fitted.outputs)):
        advice = "Give the projections a larger error of their own, in [projection]."
        yield Finding("care", "The outputs' error bars were too narrow on left-out runs.", detail, advice)
    elif check.sizes["run"] < _FEWEST_GRADED:
        gist = f"The error bars were tested on only {check.sizes['run']} runs."
        yield Finding("untested", gist, detail, f"Check them with {_FEWEST_GRADED} runs or more.")
    else:
        yield Finding("passed", "The error bars held on left-out runs.", detail)
    if "held_out_skill" not in check:
        return
    skill = check["held_out_skill"].sel(prediction="mean map").item()
    error = check["held_out_skill_error"].sel(prediction="mean map").item()
    detail = held_out_sentence(check)
    if abs(skill) <= 2 * error:
        yield Finding("note", "Held-out regions cannot tell it from the prior.", detail)
    elif skill > 0:
        yield Finding("passed", "It predicts held-out regions better than the prior.", detail)
    else:
        advice = "Look at the misfit: the simulator may fit one region at the cost of another."
        yield Finding("care", "It predicts held-out regions worse than the prior.", detail, advice)


def _averaged(check: xr.Dataset, quantities: Iterable[str]) -> xr.Dataset | None:
    """The grades (case,) of the 90% intervals, over those of these quantities that it has."""
    names = [name for name in quantities if name in check["quantity"]]
    grades = check[["coverage", "coverage_error", "crps"]]
    return grades.sel(level=0.9, quantity=names).mean("quantity") if names else None


def _too_narrow(grades: xr.Dataset | None) -> bool:
    if grades is None:
        return False
    highest = grades["coverage"] + 2 * grades["coverage_error"]
    return bool(highest.sel(case=["clean", "model error"]).min() < 0.9)


def check_sentence(found: Calibrated, check: xr.Dataset) -> str:
    sentences = [f"We calibrated against {check.sizes['run']} left-out runs."]
    if (grades := _averaged(check, found.space.names)) is not None:
        clean, wrong, _ = grades["coverage"].values
        crps = grades["crps"].values
        sentences.append(
            f"The parameters' 90% intervals held the truth {clean:.0%} of the time, and {wrong:.0%} with a synthetic "
            f"discrepancy. Their continuous ranked probability scores were {crps[0]:.3f} and {crps[1]:.3f} of a "
            f"range, against the prior's {crps[2]:.3f}."
        )
    if (grades := _averaged(check, found.fitted.outputs)) is not None:
        clean, wrong, _ = grades["coverage"].values
        sentences.append(f"The outputs' intervals held it {clean:.0%} and {wrong:.0%} of the time.")
    return " ".join(sentences)


def at_other_sizes(found: Calibrated, estimate: Estimate) -> list[str]:
    """Its intervals at half and at twice the discrepancy's size. Empty where they are not known."""
    if "discrepancy_size" not in found.tree.children:
        return []
    sizes = found.tree["discrepancy_size"].to_dataset()
    if estimate.name not in sizes["quantity"].values:
        return []
    return [interval(*ends) for ends in sizes["value"].sel(quantity=estimate.name, quantile=LEVELS[::2]).values]


def _discrepancy(found: Calibrated, estimates: Sequence[Estimate]) -> Iterator[Finding]:
    """For the first estimate that has it. A projection with an error of its own would seem to narrow."""
    for estimate in estimates:
        if (others := at_other_sizes(found, estimate)) and not found.question(estimate.name).error:
            gist = f"At twice the model error, {estimate.name} is {amount(others[1], estimate.units)}."
            yield Finding("note", gist, f"{gist} Error that looks like other parameters cannot be measured.")
            return
