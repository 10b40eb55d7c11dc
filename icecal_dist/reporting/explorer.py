"""The emulator as data, from which emulator.js predicts maps as emulators/decoder.py does."""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.colors import Colormap

from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..gp.batch import FineMean
from ..gp.process import GaussianProcess
from ..gp.splines import AdditiveSplines
from ..study.observations import Evidence
from ..study.posterior import Calibrated
from .figures import style
from .figures.canvas import Canvas
from .figures.map_panels import quantity, value_colours

MOST_NUMBERS = 500_000  # of the loadings, at 5.3 bytes each
MOST_RUNS = 1000  # that a variance is conditioned on: the browser factorises their matrix
_MOST_TIMES = 5
_MOST_VIEWS = 4
_SIDE = 240


def drawn_as_maps(fitted: StudyModel) -> list[str]:
    return [name for name, model in fitted.maps.items() if model.ensemble.cells.response.figure == "map"]


def explorer_data(fitted: StudyModel, found: Calibrated | None) -> dict[str, Any]:
    """The inputs, with the posterior's 90% interval on each slider, and a view of each observed map or variable."""
    space = fitted.ensemble.space
    inputs = []
    for k, name in enumerate(space.names):
        one = {"name": name, "lower": float(space.lower[k]), "upper": float(space.upper[k]), "log": bool(space.log[k])}
        one |= {"labels": list(map(str, space.labels.get(name, ()))), "known": name in space.known}
        if found and name in found.space.names and name not in space.labels:
            one["interval"] = np.quantile(space.cube(found.unit)[:, k], [0.05, 0.95]).tolist()
        inputs.append(one)
    variables = drawn_as_maps(fitted)
    evidence = found.evidence if found else ()
    shown: list[tuple[str, Evidence | None]] = [
        (one.of, one) for one in evidence if one.on_cells and one.of in variables
    ]
    shown += [(of, None) for of in variables if of not in dict(shown)]
    shown = shown[:_MOST_VIEWS]
    return {"inputs": inputs, "views": [_view(fitted.map(of), found, one, len(shown)) for of, one in shown]}


def _view(model: FittedModel, found: Calibrated | None, observed: Evidence | None, views: int) -> dict[str, Any]:
    layout = model.ensemble.cells
    space = model.ensemble.space
    values = None if observed is None else observed.values
    canvas, moments, live = _affordable(model, values, views)
    cells = canvas.cells[moments]
    response = model.decoder_at(cells[live])
    start = space.unit_at(np.full(len(space.names), 0.5))
    if found:
        start = found.unit[0] if observed is None else found.best(observed)
    some = np.vstack([start, model.ensemble.unit[np.argsort(model.ensemble.total)[[0, -2, -1]]]])
    examples = list(response.best(model.scores.forecast(some)))
    colours = value_colours(examples, model.transform.is_relative, layout.response.has_absence)
    known = model.runs_observed() > 0
    variable = model.ensemble.variable
    return {
        "name": variable if observed is None else f"{variable}, against '{observed.name}'",
        "quantity": quantity(layout, variable),
        "units": layout.attrs.get("units", ""),
        "start": space.cube(start).tolist(),
        "transform": asdict(model.transform),
        "hasAbsence": layout.response.has_absence,
        "split": model.presence_components,
        "scores": _plain(model.scores.export()),
        "presence": _packed(np.column_stack([response.logit_mean, response.presence])),
        "thickness": _packed(np.column_stack([response.thickness_mean, response.thickness])),
        "ceilings": _packed(response.ceiling),
        # For each time and shown cell: its row of the loadings, -1 if always absent, or -2 if never observed.
        "rows": _packed(np.where(live, live.cumsum().reshape(live.shape) - 1, np.where(known[cells], -1, -2)), "i4"),
        "pixels": _packed(canvas.pixels, "i4"),
        "observed": None if values is None else _packed(values[cells]),
        "kind": None if observed is None else observed.data,
        "areas": _packed(layout.weights[cells[0]]),
        "times": [canvas.times[moment] for moment in moments] if canvas.times else [],
        "time": moments.index(canvas.moment(None, values)),
        "extent": [float(edge) for edge in canvas.extent],
        "labels": canvas.labels,
        "aspect": canvas.aspect,
        "thinned": canvas.thinned,
        "scale": dict(zip(("low", "high"), map(float, colours.get_clim()), strict=True)),
        "colours": _ramp(colours.cmap),
        "signedColours": _ramp(style.SIGNED),
        "approximate": model.scores.mixture and len(model.ensemble.ids) > MOST_RUNS,
    }


def _ramp(colours: Colormap) -> list[list[int]]:
    return colours(np.linspace(0, 1, 65), bytes=True)[:, :3].tolist()


def _affordable(
    model: FittedModel, observed: np.ndarray | None, views: int = 1
) -> tuple[Canvas, list[int], np.ndarray]:
    """The finest canvas that fits, the times that it shows, and which cells (times, c) are ever present."""
    ever = model.runs_present() > 0
    side = _SIDE
    while True:
        canvas = Canvas.of(model.ensemble.cells, side)
        spaced = np.linspace(0, len(canvas.cells) - 1, _MOST_TIMES).round().astype(int).tolist()
        moments = sorted({*spaced, canvas.moment(None, observed)})
        live = ever[canvas.cells[moments]]
        excess = views * (live.sum() * (model.table.shape[1] - 3) + 2 * live.size) / MOST_NUMBERS
        if excess <= 1:
            return canvas, moments, live
        side = int(side * min(0.9, excess**-0.5))


def _plain(part: Any) -> Any:
    """Any part of an emulator's export, as JSON."""
    match part:
        case dict():
            return {key: _plain(value) for key, value in part.items()}
        case list():
            return [_plain(value) for value in part]
        case np.ndarray():
            return _packed(part, "f8")
        case GaussianProcess():
            return _gp(part)
        case (GaussianProcess() as gp, mean):
            return _gp(gp, mean)
        case AdditiveSplines():
            curves = [{"breaks": f.x.tolist(), "pieces": f.c.transpose(1, 2, 0).tolist()} for f in part.curves]
            return {"curves": curves, "rotation": _plain(part.rotation)}
    return part


def _gp(gp: GaussianProcess, mean: FineMean | None = None) -> dict[str, Any]:
    """Without its inputs where it shares them with others: only a GP of the amount has noise."""
    coefficients, weights = (part[:, None] for part in mean) if mean else gp.regression
    parts = {"coefficients": coefficients, "weights": weights, "sills": gp.sills}
    if gp.noise is not None:
        parts |= {"inputs": gp.inputs, "noise": gp.noise, "trend": gp.trend}
    return asdict(gp.kernel) | {"most": MOST_RUNS} | _plain(parts)


def _packed(array: np.ndarray, kind: str = "f4") -> dict[str, Any]:
    content = np.ascontiguousarray(array, f"<{kind}").tobytes()
    return {"kind": kind, "shape": array.shape, "base64": base64.b64encode(content).decode()}
