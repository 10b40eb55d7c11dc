"""The results of `validate` and `check` in sentences, which the verdict and the methods share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import xarray as xr

from ..emulators.study_model import StudyModel
from ..study.posterior import Calibrated
from .grades import left_out_runs
from .usage import Usage, variable_of
from .words import Units, amount, counted, joined, number, units_of

_MOST_LISTED = 4  # outputs, each with its own figures


@dataclass(frozen=True)
class Accuracy:
    """How well one map's emulator, or those of some outputs, predicted left-out runs."""

    of: str | None  # the map, or None for the outputs
    relative_error: float  # over that of copying the nearest run; for outputs, the median
    sentence: str


def accuracies(
    validations: Sequence[xr.Dataset], fitted: StudyModel, used: Usage, units: Units
) -> tuple[list[Accuracy], list[str]]:
    """Those of the emulators that were used, and the maps among them that no validation has graded."""
    found = []
    for figures in validations:
        if "mae" in figures and (name := figures.attrs.get("of") or next(iter(fitted.maps))) in used.maps:
            found.append(_of_map(figures, name))
        if "output_mae" in figures and (names := [name for name in used.outputs if name in figures["output"]]):
            found.append(_of_outputs(figures, names, units))
    return found, [name for name in used.maps if name not in [one.of for one in found]]


def _refit(figures: xr.Dataset) -> str:
    seed = f" (seed {figures.attrs['seed']})" if "seed" in figures.attrs else ""
    return f"without {counted(left_out_runs(figures), 'run')} chosen at random{seed}"


def _of_map(figures: xr.Dataset, name: str) -> Accuracy:
    errors = figures["mae"]
    own, nearest = (amount(number(error), figures.attrs.get("units", "")) for error in errors.values)
    sentence = (
        f"We refitted the emulator of {name} {_refit(figures)}. It predicted those runs with a mean absolute error of "
        f"{own}, against {nearest} for copying the run with the nearest inputs."
    )
    return Accuracy(name, float(errors[0] / errors[1]), sentence)


def _of_outputs(figures: xr.Dataset, names: list[str], units: Units) -> Accuracy:
    errors = figures["output_mae"].sel(output=names).transpose("predictor", "output")
    ratios = errors[0] / errors[1]
    if len(names) > _MOST_LISTED:
        result = (
            f"was {float(ratios.min()):.0%} to {float(ratios.max()):.0%} (median {float(ratios.median()):.0%}) of that "
            "of copying the run with the nearest inputs"
        )
    else:
        own, nearest = (
            [amount(number(error), units_of(name, units)) for error, name in zip(row, names, strict=True)]
            for row in errors.values
        )
        if len(names) > 1:
            own = [f"{error} for {name}" for error, name in zip(own, names, strict=True)]
        result = f"was {joined(own)}, against {joined(nearest)} for copying the run with the nearest inputs"
    subject = f"emulator of {names[0]}" if len(names) == 1 else "emulators of the scalar outputs"
    sentence = f"We refitted the {subject} {_refit(figures)}. The mean absolute error on those runs {result}."
    return Accuracy(None, float(ratios.median()), sentence)


@dataclass(frozen=True)
class Coverage:
    """The grades of the 90% intervals of some quantities in a check, averaged over them."""

    names: list[str]
    grades: xr.Dataset  # (case,), in which `width` and `crps` are shares of the prior's

    @classmethod
    def of(cls, check: xr.Dataset, quantities: Iterable[str]) -> "Coverage | None":
        names = [name for name in quantities if name in check["quantity"]]
        if not names:
            return None
        grades = check[["coverage", "coverage_error", "width", "crps"]].sel(level=0.9, quantity=names)
        shares = {name: grades[name] / grades[name].sel(case="prior", drop=True) for name in ("width", "crps")}
        return cls(names, grades.assign(shares).mean("quantity").sel(case=["clean", "model error"]))

    @property
    def is_too_narrow(self) -> bool:
        highest = self.grades["coverage"] + 2 * self.grades["coverage_error"]
        return bool(highest.min() < 0.9)

    def both(self, grade: str) -> list[str]:
        """For the runs as they are, and with a synthetic discrepancy."""
        return [f"{share:.0%}" if share >= 0.01 else f"{share:.1%}" for share in self.grades[grade].values]

    def sentence(self, subject: str) -> str:
        clean, wrong = self.both("coverage")
        error = 100 * float(self.grades["coverage_error"].max())
        return (
            f"The 90% intervals of {subject} contained the true value in {clean} of cases without synthetic "
            f"model error, and in {wrong} with it (standard errors of about {error:.0f} percentage points). They were "
            f"{joined(self.both('width'))} as wide as the prior's."
        )


def forecast_coverage(found: Calibrated, check: xr.Dataset) -> Coverage | None:
    """That of the outputs that are forecast, or if all of them are observed, of those."""
    used = Usage.of(found)
    return Coverage.of(check, used.forecast_outputs or used.observed_outputs)


def forecast_subject(coverage: Coverage) -> str:
    names = coverage.names
    return joined(names) if len(names) <= _MOST_LISTED else f"the {len(names)} outputs"


def ungraded_forecasts(found: Calibrated) -> list[str]:
    """A check grades the outputs, each at its run's own known inputs, and no other forecast."""
    names = [one.name for one in found.questions if variable_of(found, one)]
    names += [f"the change in {one.name}" for one in found.questions if one.less and not variable_of(found, one)]
    names += [f"the map of {maps.attrs['of']}" for maps in found.map_projections]
    return list(dict.fromkeys(names))


def mixing(found: Calibrated) -> str:
    figures = found.tree["diagnostics"]
    return (
        f"The largest R-hat was {float(figures['rhat'].max()):.3f}, and the smallest effective sample size was "
        f"{float(figures['ess_bulk'].min()):,.0f} in the bulk of a distribution and "
        f"{float(figures['ess_tail'].min()):,.0f} in its tails."
    )
