"""The report as HTML: page.html filled with the words, the figures and the explorer."""

import base64
import hashlib
import io
import json
import warnings
from collections.abc import Mapping
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from ..io.observations.basins import BasinsLike
from ..study.fitting import validation_examples
from . import words
from .contents import Case, Contents
from .explorer import explorer_data
from .figures import draws, grades, maps, outcomes, style

_MOST_CASES = 4  # with figures; the others have their tables
_MOST_PROJECTIONS = 6


def render(contents: Contents, basins: BasinsLike | None, units: Mapping[str, str]) -> str:
    study, emulator, cases = contents.study, contents.emulator, contents.cases
    model, validation, indices = emulator._model, contents.validation, contents.sensitivity
    own = next((case for case in cases if case.main.emulator.name == emulator.name), None)
    script = _asset("emulator.js") + _asset("explorer.js")
    with style.look(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser draws the text, in its own fonts
        described = [_case(contents, case, basins, units, k < _MOST_CASES) for k, case in enumerate(cases)]
        figures = {"components": _picture(maps.components(emulator))}
        if validation is not None and validation_examples(study, validation) is not None:
            figures["validation"] = _picture(maps.validation(study, validation))
        if contents.check is not None:
            figures["coverage"] = _picture(grades.coverage(contents.check))
        if indices is not None:
            figures["sensitivity"] = _picture(grades.sensitivity(indices))
            figures["leading"] = _picture(grades.leading_parameter(indices))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = words.number
    return environment.from_string(_asset("page.html")).render(
        version=version("icecal-dist"),
        title=_title(study.path),
        css=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        emulator=emulator,
        ensemble=model.ensemble,
        variable=model.ensemble.cells.attrs.get("long_name") or model.ensemble.attrs["settings"]["variable"] or "value",
        units=units,
        cases=described,
        trust=words.trust(contents),
        validation=validation,
        figures=figures,
        explorer=explorer_data(model, own),
        methods=words.methods(contents),
        priors=json.loads(cases[0].main.tree.attrs["priors"]) if cases else {},
        data_names=words.DATA_NAMES,
    )


def _case(
    contents: Contents, case: Case, basins: BasinsLike | None, units: Mapping[str, str], drawn: bool
) -> dict[str, Any]:
    study, main = contents.study, case.main
    parameters, outputs = words.estimates(case, units)
    figures: dict[str, Any] = {}
    if drawn:
        figures["fit"] = _picture(maps.fit(study, main))
        figures["densities"] = _picture(draws.densities(study, case.posteriors, units=units))
        figures["traces"] = _picture(draws.traces(study, main, units=units))
        figures["projections"] = {
            name: _picture(outcomes.projections(study, case.posteriors, name, units=units))
            for name in list(words.output_groups(main.model.outputs))[:_MOST_PROJECTIONS]
        }
        if main.model.ensemble.cells.time_dim and len(main.model.ensemble.cells.dims) > 1:
            figures["series"] = _picture(outcomes.series(study, main))
        if basins is not None:
            figures["basins"] = _picture(outcomes.basins(study, main, basins))
        if case.match is not None and case.match["space_left"] < 1:
            figures["ruled_out"] = _picture(grades.ruled_out(study, case.match, units=units))
    run = None if case.truth is None else case.truth.attrs["run"]
    several = len({other.main.emulator.name for other in contents.cases if other.label == case.label}) > 1
    title = "The observation" if case.label in ("observation", "observed") else f"Observation '{case.label}'"
    title = title if run is None else f"A test on run {run}, whose parameters are known"
    return {
        "title": title + f" (emulator {main.emulator.name})" * several,
        "short": case.label,
        "test": run is not None,
        "posteriors": case.posteriors,
        "answer": words.answer(parameters, outputs),
        "parameters": parameters,
        "outputs": outputs,
        "predictive": words.predictive_rows(case),
        "discrepancy": words.discrepancy_rows(case, parameters + outputs),
        "own_errors": any(main.projection_errors.values()),
        "warnings": words.warnings(case),
        "match": case.match,
        "figures": figures,
    }


def _picture(fig: style.Figure) -> dict[str, Any]:
    """As SVG, in which text stays text. Each is an image of its own, so that a reader can save it."""
    content = io.BytesIO()
    fig.savefig(content, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    width, height = (round(100 * inches) for inches in fig.get_size_inches())
    return {"base64": base64.b64encode(content.getvalue()).decode(), "width": width, "height": height}


def _title(store: str) -> str:
    path = Path(store)
    return path.parent.name or "study" if path.stem == "study" else path.stem


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
