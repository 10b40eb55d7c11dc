"""The report's sentences and tables, as plain text and numbers. The page escapes them."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from ..data.series import time_series
from ..diagnostics.held_out_regions import held_out_sentence
from ..diagnostics.predictive import predictive_table
from ..likelihoods.base import Likelihood
from .contents import Case, Contents

DATA_NAMES = {"full": "full data", "binary": "presence only", "positive": "positive values only"}
_LEVELS = [0.05, 0.5, 0.95]
_USEFUL = 0.8  # of the error of copying the nearest run


@dataclass(frozen=True)
class Estimate:
    """A parameter or an output, before and after calibration."""

    name: str
    units: str
    low: str
    median: str
    high: str
    prior: str
    truth: str | None
    held: bool  # whether the interval holds the truth
    ratio: float  # of the interval's width to the prior's
    places: list[float]  # from 0 to 1 along a bar: the three quantiles, the prior's two ends and the truth


def estimates(case: Case, units: Mapping[str, str]) -> tuple[list[Estimate], list[Estimate]]:
    """Of the parameters, and of the outputs. A time series is stated at its end."""
    found = case.main
    space = case.main.model.ensemble.space
    tree = found.tree
    prior = found.tree.children["prior"]

    def estimate(name: str, after: Any, before: Any, straight: np.ndarray | None) -> Estimate:
        truth = float(case.truth[name]) if case.truth is not None and name in case.truth else np.nan
        values = np.array([*np.quantile(after, _LEVELS), *np.quantile(before, _LEVELS[::2]), truth])
        if straight is None:
            places = 0.04 + 0.92 * (values - np.nanmin(values)) / ((np.nanmax(values) - np.nanmin(values)) or 1)
        else:
            points = np.tile(space.lower, (len(values), 1)).astype(float)
            places = space.to_unit(np.where(straight, values[:, None], points))[:, straight.argmax()]
        low, median, high, least, most, true = (number(value, values[2] - values[0]) for value in values)
        ratio = float((places[2] - places[0]) / ((places[4] - places[3]) or np.inf))
        stated = low, median, high, f"{least} to {most}", true if np.isfinite(truth) else None
        held = bool(values[0] <= truth <= values[2])
        return Estimate(name, units_of(name, units), *stated, held, ratio, places.clip(0, 1).tolist())

    which = np.eye(len(space.names), dtype=bool)
    parameters = [estimate(name, tree["posterior"][name], prior[name], which[k]) for k, name in enumerate(space.names)]
    outputs = []
    for name in output_groups(found.model.outputs).values():
        outputs.append(estimate(name, found.projection(name), found.projection(name, "prior"), None))
    return parameters, outputs


def predictive_rows(case: Case) -> list[list[str]]:
    """For each statistic: its name, its units, the observed value, and the posterior's and the prior's spread."""
    if "predictive_check" not in case.main.tree.children:
        return []
    table = predictive_table(case.main.tree["predictive_check"].to_dataset())
    rows = []
    for name, row in table.iterrows():
        spreads = [_spread(row[source]) for source in ("posterior", "prior")]
        observed = row["observed", ""]
        rows.append([name, row["units", ""], "" if np.isnan(observed) else number(observed), *spreads])
    return rows


def _spread(figures: Mapping[str, float]) -> str:
    low, mean, high = (number(figures[key], figures["95%"] - figures["5%"]) for key in ("5%", "mean", "95%"))
    return f"{mean} ({low} to {high})"


def discrepancy_rows(case: Case, estimates: Iterable[Estimate]) -> list[list[str]]:
    """For each estimate: its name, its units, and its interval at half, once and twice the discrepancy's size."""
    if "discrepancy_size" not in case.main.tree.children:
        return []
    quantiles = case.main.tree["discrepancy_size"].to_dataset()["value"]
    rows = []
    for row in estimates:
        ends = quantiles.sel(quantity=row.name, quantile=_LEVELS[::2]).values
        half, twice = (f"{number(low, high - low)} to {number(high, high - low)}" for low, high in ends)
        rows.append([row.name, row.units, half, f"{row.low} to {row.high}", twice])
    return rows


def output_groups(outputs: Iterable[str]) -> dict[str, str]:
    """What to draw, and the output that stands for it: a series of three or more times is drawn as one."""
    names, groups = list(outputs), {}
    for name in names:
        series = list(time_series(_stem(name), names))
        whole = len(series) > 2 and name in series and _stem(name) not in names
        groups[_stem(name) if whole else name] = series[-1] if whole else name
    return groups


def _stem(name: str) -> str:
    return re.sub(r"[_ ]?-?\d+(\.\d+)?$", "", name)


def units_of(name: str, units: Mapping[str, str]) -> str:
    return units.get(name, units.get(_stem(name), ""))


def number(value: float, spread: float = 0.0) -> str:
    """Three significant figures, or more if the spread is small beside the value."""
    extra = np.log10(abs(value) / spread) if spread > 0 and abs(value) > spread else 0
    rounded = float(f"{value:.{max(3, 2 + min(int(extra), 8))}g}")
    return (f"{rounded:,.10g}" if 1e-3 <= abs(rounded) < 1e7 else f"{rounded:.10g}").replace("-", "\N{MINUS SIGN}")


def answer(parameters: list[Estimate], outputs: list[Estimate]) -> list[str]:
    sentences = []
    for row in outputs[:3]:
        units = f" {row.units}" if row.units else ""
        sentences.append(
            f"{row.name} is {row.median}{units}, with a 90% interval from {row.low} to {row.high}{units}. "
            f"Before calibration that interval was {row.prior}{units}."
        )
    best = min(parameters, key=lambda row: row.ratio)
    if best.ratio < 0.9:
        sentences.append(
            f"The observation says most about {best.name}: {f'{best.median} {best.units}'.strip()} "
            f"({best.low} to {best.high}), an interval {best.ratio:.0%} as wide as the prior's."
        )
    else:
        sentences.append("The observation hardly narrows any parameter on its own.")
    if known := [row for row in parameters + outputs if row.truth is not None]:
        sentences.append(f"{sum(row.held for row in known)} of the {len(known)} true values lie in their intervals.")
    return sentences


def warnings(case: Case) -> list[str]:
    """The main posterior's warnings, then those of other kinds, which say whose they are."""
    said: dict[str, str] = {}
    for found in case.posteriors:
        for kind, message in found.tree["warnings"].attrs.items():
            if found.data != case.main.data and kind != "chains" and kind in case.main.tree["warnings"].attrs:
                continue
            whose = DATA_NAMES[found.data] if found.data != case.main.data else found.name
            said.setdefault(message, message if found is case.main else f"With {whose}: {message}")
    if case.match is not None and not case.match["space_left"]:
        said["match"] = "History matching rules out all parameters. Check the model and the bounds."
    return list(said.values())


def trust(contents: Contents) -> list[tuple[bool | None, str]]:
    """Whether each test was passed, or None if it was not made, and what it found."""
    verdicts: list[tuple[bool | None, str]] = []
    for case in contents.cases:
        if "outside" in case.main.tree["warnings"].attrs:
            verdicts.append((False, f"The simulator cannot reproduce '{case.label}', judging by these runs."))
    if (figures := contents.validation) is None:
        verdicts.append((None, "The emulator has not been validated. The command 'icecal validate' does that."))
    else:
        own, nearest = (f"{number(mae)} {figures.attrs['units']}".strip() for mae in figures["mae"].values)
        found = float(figures["sensitivity"][0])
        sentence = (
            f"On {figures.sizes['run']} runs that it had not seen, the emulator was off by {own} on average, against "
            f"{nearest} for copying the nearest run."
        )
        sentence += f" It found {found:.1%} of the cells with something present." if np.isfinite(found) else ""
        verdicts.append((bool(figures["mae"][0] < _USEFUL * figures["mae"][1]), sentence))
    if (check := contents.check) is None:
        verdicts.append((None, "The error bars have not been tested on left-out runs. Add [check] to study.toml."))
    else:
        at = check.sel(level=0.9, quantity=list(contents.emulator._model.ensemble.space.names)).mean("quantity")
        clean, wrong, _ = at["coverage"].values
        crps = at["crps"].values
        sentence = (
            f"With {check.sizes['run']} left-out runs as observations, the parameters' 90% intervals held the truth "
            f"{clean:.0%} of the time, and {wrong:.0%} with a synthetic discrepancy. Their CRPS was {crps[0]:.3f} and "
            f"{crps[1]:.3f}, against the prior's {crps[2]:.3f} (lower is better)."
        )
        verdicts.append((bool((at["coverage"] + 2 * at["coverage_error"])[:2].min() >= 0.9), sentence))
        if "held_out_skill" in check:
            skill = check["held_out_skill"].sel(prediction="mean map").item()
            error = check["held_out_skill_error"].sel(prediction="mean map").item()
            # Within two standard errors of the prior, it is neither a pass nor a failure.
            verdicts.append((skill > 0 if abs(skill) > 2 * error else None, held_out_sentence(check)))
    if trees := [found.tree for case in contents.cases for found in case.posteriors]:
        failed = sum(not tree.attrs["converged"] for tree in trees)
        rhat = max(float(tree["diagnostics"]["rhat"].max()) for tree in trees)
        ess = min(float(tree["diagnostics"]["ess_bulk"].min()) for tree in trees)
        ending = f"did not converge for {failed} of {len(trees)} posteriors" if failed else "converged"
        verdicts.append(
            (not failed, f"The chains {ending}: R-hat up to {rhat:.3f}, {ess:,.0f} effective draws or more.")
        )
    caveats = dict.fromkeys(found.model.scores.caveat for case in contents.cases for found in case.posteriors)
    verdicts += [(False, caveat) for caveat in caveats if caveat]
    if left_out := contents.study.left_out:
        verdicts.append((None, f"{len(left_out)} of the runs could not be used, and were left out."))
    return verdicts


def methods(contents: Contents) -> str:
    """A paragraph to adapt for a paper."""
    model = contents.emulator._model
    ensemble = model.ensemble
    transform = model.transform
    units = ensemble.cells.attrs.get("units", "")
    scale = {
        "q": f"on a scale that is linear above {number(transform.switch)} {units}".strip() + " and logarithmic below",
        "log": "on a logarithmic scale",
        "identity": "on their own scale",
    }[transform.name]
    sentences = [
        f"We emulated {len(ensemble.ids)} runs of {ensemble.cells.used.sum():,} cells in {len(ensemble.space.names)} "
        f"parameters with icecal-dist {version('icecal-dist')}, which builds on the two-part model of Chang et al.",
        f"Presence was reduced to {model.presence_components} logistic principal components, and the positive "
        f"values, {scale}, to {model.diagnostics.thickness.components} principal components.",
        model.scores.describe(model.diagnostics),
    ]
    if contents.cases:
        tree = contents.cases[0].main.tree
        about = tree.attrs
        settings = json.loads(tree.attrs["settings"])
        likelihood = about.get("likelihood_description") or Likelihood.named(about["method"]).describe(about)
        sentences += [f"We calibrated against '{about['observation']}', using {DATA_NAMES[about['data']]}.", likelihood]
        if "model_error" in about and about["data"] != "binary":
            how = "estimated from the misfit" if settings["model_error"] is None else "fixed"
            sentences.append(f"The root mean square discrepancy was {how} at {model_error(about)}.")
        for output, error in contents.cases[0].main.projection_errors.items():
            if error:
                sentences.append(f"Projections of {output} include a Gaussian error with a deviation of {error:g}.")
        sentences.append(
            f"We ran {settings['chains']} independent ensembles of {about['walkers']} walkers with emcee for "
            f"{about['steps']} steps (seed {about['seed']}); the largest R-hat was "
            f"{float(tree['diagnostics']['rhat'].max()):.3f}."
        )
    return " ".join(sentences)


def model_error(about: Mapping[Any, Any]) -> str:
    units = {"1": "(relative)"}.get(str(about["model_error_units"]), about["model_error_units"])
    return f"{number(about['model_error'])} {units}".strip()
