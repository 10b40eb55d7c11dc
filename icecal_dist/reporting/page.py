"""The report as HTML: page.html filled with the summaries, the figures and the explorer."""

import base64
import hashlib
from collections.abc import Callable, Iterable
from functools import partial
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from ..data.ensemble import Ensemble
from ..parallel import cluster
from ..study.observations import Evidence
from ..study.posterior import Calibrated
from ..study.question import assignments
from . import gallery, words
from .contents import Contents
from .explorer import drawn_as_maps, explorer_data
from .methods import emulator_methods, references_in
from .pictures import Pictures
from .provenance import emulator_settings
from .summary import Summary, predictive_rows
from .terminal import validation_tables
from .usage import Usage
from .verdict import Verdict, at_other_sizes, emulator_findings

_MOST_DRAWN = 4  # posteriors with figures; the others have their tables


def render(contents: Contents) -> str:
    emulator = contents.require_emulator()
    fitted = emulator.model
    validations = contents.grades.validations_of(emulator)
    summaries = [summary for case in contents.cases for summary in case.summaries]
    own = summaries[0].calibrated if summaries and summaries[0].calibrated.emulator.key == emulator.key else None
    has_explorer = bool(drawn_as_maps(fitted))
    pictures = Pictures()
    script = "".join(map(_asset, ["panels.js", "emulator.js", "explorer.js"] if has_explorer else ["panels.js"]))
    methods = emulator_methods(fitted, validations, contents.units)
    filling = {
        "version": version("icecal-dist"),
        "title": _title(contents.study.path),
        "subtitle": f"{_runs(fitted.ensemble)} · {emulator.method} method",
        "css": _asset("page.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "units": contents.units,
        "posteriors": [_posterior(contents, summary, k, pictures) for k, summary in enumerate(summaries)],
        "is_own_emulator": own is not None,
        "has_margin": any(fitted.map(name).ensemble.cells.response.has_absence for name in drawn_as_maps(fitted)),
        "comparisons": pictures.of(gallery.comparison_plates(contents)),
        "sensitivities": pictures.of(gallery.sensitivity_plates(contents)),
        "left_out": pictures.of(gallery.validation_plates(contents)),
        "emulator_coverage": pictures.of(gallery.coverage_plates(None if summaries else contents.check)),
        "components": pictures.of(gallery.component_plates(contents)),
        "validations": [table for figures in validations for table in validation_tables(figures, contents.units)],
        "intervals": {row.name: row.interval for row in summaries[0].parameters} if own else {},
        "emulator_verdict": Verdict.of(
            list(emulator_findings(validations, fitted, Usage.everything(fitted), contents.units))
        ),
        "emulator_methods": methods,
        "emulator_settings": emulator_settings(fitted),
        "references": references_in(methods),
    }
    steps: list[Callable[[], Any]] = [pictures.draw]
    if has_explorer:
        steps.append(partial(cluster.on_worker, explorer_data, fitted, own))
    _, *explorer = cluster.side_by_side(steps)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = words.number
    return environment.from_string(_asset("page.html")).render(filling, explorer=next(iter(explorer), None))


def _posterior(contents: Contents, summary: Summary, position: int, pictures: Pictures) -> dict[str, Any]:
    """What stands under one posterior's heading. Only the first has the figures of details."""
    found = summary.calibrated

    def drawn(plates: Iterable[gallery.Plate], most: int = _MOST_DRAWN) -> list[dict[str, Any]]:
        return pictures.of(plates) if position < most else []

    sizes = []
    for row in summary.projections + summary.parameters:
        if others := at_other_sizes(found, row):
            sizes.append([row.title, row.units, others[0], row.interval, others[1]])
    fits = []
    statistics = set()
    for observed in found.evidence:
        if observed.on_cells:
            figures = drawn(gallery.fit_plates(contents, found, observed))
            rows = _rows(contents, [observed])
            statistics |= {row[0] for row in rows}
            fits.append({"title": _observed_title(found, observed), "rows": rows, "figures": figures})
    if numbers := [observed for observed in found.evidence if not observed.on_cells]:
        figures = drawn(gallery.number_plates(contents, found))
        fits.append({"title": "The observed numbers", "rows": _rows(contents, numbers), "figures": figures})
    match = contents.grades.match_of(found)
    return {
        "title": _posterior_title(found, summary.label),
        "test": found.truth is not None,
        "summary": summary,
        "has_forecast": bool(found.questions or found.map_projections),
        "sizes": sizes,
        "own_errors": any(question.error for question in found.questions),
        "fits": fits,
        "statistics": statistics,
        "rules_nothing_out": match is not None and match["space_left"].item() == 1,
        "forecasts": drawn(gallery.forecast_plates(contents, found)),
        "coverage": drawn(gallery.coverage_plates(contents.grades.check_of(found))),
        "lessons": drawn(gallery.lesson_plates(contents, found)),
        "parameters": drawn(gallery.parameter_plates(contents, found)),
        "joint": drawn(gallery.joint_plates(contents, found), most=1),
        "traces": drawn(gallery.trace_plates(contents, found), most=1),
    }


def _rows(contents: Contents, evidence: list[Evidence]) -> list[tuple[Any, ...]]:
    """Of the table of what was observed and emulated. Totals are named for their observation."""
    rows = []
    for observed in evidence:
        if observed.predictive is None:
            continue
        table = predictive_rows(observed, contents.units)
        if observed.kind == "totals":
            table.index = pd.Index([f"{observed.name}: {name}" for name in table.index])
        rows += table.itertuples()
    return rows


def _observed_title(found: Calibrated, observed: Evidence) -> str:
    """With the known inputs of its event, so that its totals are not taken for forecasts."""
    what = "a map of" if found.model(observed).ensemble.cells.response.figure == "map" else "a series of"
    if observed.kind == "points":
        what = "point values of"
    if observed.data == "binary":
        what = "the presence or absence of"
    title = f"'{observed.name}', {what} {observed.of}"
    return " under ".join(filter(None, [title, assignments(found.known | observed.known)]))


def _posterior_title(found: Calibrated, label: str) -> str:
    """`label` says how it differs from the other posteriors."""
    names = [one.name for one in found.evidence]
    title = f"Calibrated on {words.joined(repr(name) for name in names)}"
    if found.truth is not None:
        title = f"A test on run {found.truth.attrs['run']}, whose parameters are known"
    details = label.removeprefix(" + ".join(names)).removeprefix(", ")
    if found.data != "full" and words.DATA_NAMES[found.data] not in details:
        title += f", {words.DATA_NAMES[found.data]}"
    return ", ".join(filter(None, [title, details]))


def _runs(ensemble: Ensemble) -> str:
    maps = []
    for name, one in ensemble.maps.items():
        maps.append(f"{name} on {one.cells.size:,} cells" if one.cells.response.figure == "map" else name)
    what = words.joined(maps) if maps else words.counted(ensemble.outputs.shape[1], "output")
    return f"{len(ensemble.ids)} runs of {what} · {words.counted(len(ensemble.space.calibrated), 'parameter')}"


def _title(store: str) -> str:
    path = Path(store)
    return path.parent.name or "study" if path.stem == "study" else path.stem


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
