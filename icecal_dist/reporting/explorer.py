"""The emulator as data, from which emulator.js predicts maps as responses/semicontinuous.py does."""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from ..emulators.model import FittedModel
from ..gp.process import GaussianProcess
from ..gp.splines import AdditiveSplines
from .contents import Case
from .figures import style
from .figures.canvas import Canvas
from .figures.maps import value_scale

MOST_NUMBERS = 500_000  # of the loadings, at 5.3 bytes each
MOST_RUNS = 1000  # that a variance is conditioned on: the browser factorises their matrix
_MOST_TIMES = 5
_SIDE = 240


def explorer_data(model: FittedModel, case: Case | None) -> dict[str, Any]:
    space = model.ensemble.space
    observed = case.main.observed if case else None
    canvas, moments, live = _affordable(model, observed)
    cells = canvas.cells[moments]
    response = model.response_at(cells[live])
    start = case.main.best if case else np.full(len(space.names), 0.5)
    some = np.vstack([start, model.ensemble.unit[np.argsort(model.ensemble.total)[-3:]]])
    scale = value_scale(list(response.best(model.scores.forecast(some))), model.transform.name == "log")
    known = model.runs_observed() > 0
    return {
        "lower": space.lower.tolist(),
        "upper": space.upper.tolist(),
        "log": space.log.tolist(),
        "start": start.tolist(),
        "transform": asdict(model.transform),
        "split": model.presence_components,
        "scores": _plain(model.scores.export()),
        "presence": _packed(np.column_stack([response.logit_mean, response.presence])),
        "thickness": _packed(np.column_stack([response.thickness_mean, response.thickness])),
        "ceilings": _packed(response.ceiling),
        # For each time and shown cell: its row of the loadings, -1 if always absent, or -2 if never observed.
        "rows": _packed(np.where(live, live.cumsum().reshape(live.shape) - 1, np.where(known[cells], -1, -2)), "i4"),
        "pixels": _packed(canvas.pixels, "i4"),
        "observed": None if observed is None else _packed(np.nan_to_num(np.sign(observed[cells]), nan=-1), "i1"),
        "times": [canvas.times[moment] for moment in moments] if canvas.times else [],
        "time": moments.index(canvas.moment(None, observed)),
        "extent": [float(edge) for edge in canvas.extent],
        "labels": canvas.labels,
        "aspect": canvas.aspect,
        "gaps": not known[cells].all(),
        "thinned": canvas.thinned,
        "scale": {"low": float(scale.vmin or 0), "high": float(scale.vmax or 1), "log": isinstance(scale, LogNorm)},
        "colours": style.VALUES(np.linspace(0, 1, 64), bytes=True)[:, :3].tolist(),
        "approximate": model.scores.mixture and len(model.ensemble.ids) > MOST_RUNS,
    }


def _affordable(model: FittedModel, observed: np.ndarray | None) -> tuple[Canvas, list[int], np.ndarray]:
    """The finest canvas that fits, the times that it shows, and which cells (times, c) are ever present."""
    ever = model.runs_present() > 0
    side = _SIDE
    while True:
        canvas = Canvas.of(model.ensemble.cells, side)
        spaced = np.linspace(0, len(canvas.cells) - 1, _MOST_TIMES).round().astype(int).tolist()
        moments = sorted({*spaced, canvas.moment(None, observed)})
        live = ever[canvas.cells[moments]]
        excess = (live.sum() * (model.table.shape[1] - 3) + live.size) / MOST_NUMBERS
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
        case AdditiveSplines():
            curves = [{"breaks": f.x.tolist(), "pieces": f.c.transpose(1, 2, 0).tolist()} for f in part.curves]
            return {"curves": curves, "rotation": _plain(part.rotation)}
    return part


def _gp(gp: GaussianProcess) -> dict[str, Any]:
    """Without its inputs where it shares them with others: only a GP of the amount has noise."""
    coefficients, weights = gp._regression
    parts = {"coefficients": coefficients, "weights": weights, "sills": gp.sills}
    if gp.noise is not None:
        parts |= {"inputs": gp.inputs, "noise": gp.noise, "trend": gp.trend}
    return asdict(gp.kernel) | {"most": MOST_RUNS} | _plain(parts)


def _packed(array: np.ndarray, kind: str = "f4") -> dict[str, Any]:
    content = np.ascontiguousarray(array, f"<{kind}").tobytes()
    return {"kind": kind, "shape": array.shape, "base64": base64.b64encode(content).decode()}
