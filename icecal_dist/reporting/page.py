"""The report as HTML: page.html filled with the summaries, the figures and the explorer."""

import base64
import hashlib
import io
import warnings
from collections.abc import Iterable
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from ..data.ensemble import Ensemble
from . import gallery, words
from .contents import Case, Contents
from .explorer import drawn_as_maps, explorer_data
from .figures import style
from .methods import REFERENCES, emulator_methods
from .provenance import emulator_settings
from .summary import predictive_rows
from .terminal import validation_tables
from .verdict import Verdict, at_other_sizes, emulator_findings

_MOST_CASES = 4  # with figures; the others have their tables


def render(contents: Contents) -> str:
    emulator = contents.require_emulator()
    fitted = emulator.model
    validations = contents.grades.validations_of(emulator)
    own = next((case.main for case in contents.cases if case.main.emulator.key == emulator.key), None)
    explorer = explorer_data(fitted, own) if drawn_as_maps(fitted) else None
    script = "".join(map(_asset, ["panels.js", "emulator.js", "explorer.js"] if explorer else ["panels.js"]))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = words.number
    return environment.from_string(_asset("page.html")).render(
        version=version("icecal-dist"),
        title=_title(contents.study.path),
        subtitle=f"{_runs(fitted.ensemble)} · {emulator.method} method",
        css=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        units=contents.units,
        cases=[_case(contents, case, k) for k, case in enumerate(contents.cases)],
        comparisons=_pictures(gallery.comparison_plates(contents)),
        sensitivities=_pictures(gallery.sensitivity_plates(contents)),
        checks=_pictures(gallery.check_plates(contents)),
        validations=[table for figures in validations for table in validation_tables(figures, contents.units)],
        explorer=explorer,
        intervals={
            row.name: row.interval for one in contents.summaries if one.calibrated is own for row in one.parameters
        },
        emulator_verdict=Verdict.of(list(emulator_findings(validations))),
        emulator_methods=emulator_methods(fitted, validations),
        emulator_settings=emulator_settings(fitted),
        references=REFERENCES,
    )


def _case(contents: Contents, case: Case, position: int) -> dict[str, Any]:
    main = case.main
    summary = case.summaries[0]
    sizes = []
    for row in summary.parameters + summary.projections:
        if others := at_other_sizes(main, row):
            sizes.append([row.name, row.units, others[0], row.interval, others[1]])
    plates = list(gallery.case_plates(contents, case)) if position < _MOST_CASES else []
    if position == 0:
        plates += gallery.detail_plates(contents, case)
    return {
        "title": _case_title(case, several=len(contents.cases) > 1),
        "short": case.label if len(contents.cases) > 1 else "The fit",
        "test": main.truth is not None,
        "summary": summary,
        "others": case.summaries[1:],
        "data_names": words.DATA_NAMES,
        "predictive": [
            (one.name, predictive_rows(one, contents.units)) for one in main.evidence if one.predictive is not None
        ],
        "sizes": sizes,
        "own_errors": any(question.error for question in main.questions),
        "match": case.match,
        "forecasts": _pictures(gallery.forecast_plates(contents, case) if position < _MOST_CASES else []),
        "figures": _pictures(plates),
    }


def _case_title(case: Case, several: bool) -> str:
    main = case.main
    names = [one.name for one in main.evidence]
    title = f"Given {words.joined(repr(name) for name in names)}"
    if main.truth is not None:
        title = f"A test on run {main.truth.attrs['run']}, whose parameters are known"
    details = [words.DATA_NAMES[main.data]] if main.data != "full" else []
    if several:
        details.append(case.label.removeprefix(" + ".join(names)).removeprefix(", "))
    return ", ".join(filter(None, [title, *details]))


def _runs(ensemble: Ensemble) -> str:
    maps = []
    for name, one in ensemble.maps.items():
        maps.append(f"{name} on {one.cells.size:,} cells" if one.cells.response.figure == "map" else name)
    what = words.joined(maps) if maps else words.counted(ensemble.outputs.shape[1], "output")
    return f"{len(ensemble.ids)} runs of {what} · {words.counted(len(ensemble.space.calibrated), 'parameter')}"


def _pictures(plates: Iterable[gallery.Plate]) -> list[dict[str, Any]]:
    """As SVG, in which text stays text. Each is an image of its own, so that a reader can save it."""
    pictures = []
    with style.look(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser draws the text, in its own fonts
        for plate in plates:
            figure = plate.draw()
            content = io.BytesIO()
            figure.savefig(content, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
            size = figure.get_size_inches().tolist()
            parts = {"size": size}
            for name, boxes in (("panels", figure.panels), ("keys", figure.keys)):
                parts[name] = [[box.x0, size[1] - box.y1, box.width, box.height] for box in boxes]  # from the top left
            pictures.append({"plate": plate, "base64": base64.b64encode(content.getvalue()).decode(), "parts": parts})
    return pictures


def _title(store: str) -> str:
    path = Path(store)
    return path.parent.name or "study" if path.stem == "study" else path.stem


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
