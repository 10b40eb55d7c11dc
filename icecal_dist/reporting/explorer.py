"""The emulator as data, from which explorer.js predicts maps as emulator/maps.py does."""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from ..emulators.model import FittedModel
from ..emulators.paper import PaperScores
from ..emulators.robust.scores import _SHARES, RobustScores, node_scores
from ..gp.process import GaussianProcess
from ..gp.splines import AdditiveSplines
from ..responses.semicontinuous import predict_maps
from .contents import Case
from .figures import style
from .figures.canvas import Canvas
from .figures.maps import loadings_at, value_scale

MOST_NUMBERS = 500_000  # of the loadings, at 5.3 bytes each
MOST_RUNS = 1000  # that a variance is conditioned on: the browser factorises their matrix
_MOST_TIMES = 5
_SIDE = 240


def explorer_data(model: FittedModel, case: Case | None) -> dict[str, Any]:
    space = model.ensemble.space
    observed = case.main.observed if case else None
    canvas, moments, live = _affordable(model, observed)
    cells = canvas.cells[moments]
    loadings = loadings_at(model, cells[live])
    start = case.main.best if case else np.full(len(space.names), 0.5)
    some = np.vstack([start, model.ensemble.unit[np.argsort(model.ensemble.total)[-3:]]])
    scale = value_scale(
        list(predict_maps(loadings, model.scores.forecast(some), model.transform)[0]), model.transform.name == "log"
    )
    known = model.runs_observed() > 0
    scores = model.scores
    return {
        "lower": space.lower.tolist(),
        "upper": space.upper.tolist(),
        "log": space.log.tolist(),
        "start": start.tolist(),
        "transform": asdict(model.transform),
        "split": model.presence_components,
        "scores": _paper(scores) if isinstance(scores, PaperScores) else _robust(scores),
        "presence": _packed(np.column_stack([loadings.logit_mean, loadings.presence])),
        "thickness": _packed(np.column_stack([loadings.thickness_mean, loadings.thickness])),
        "ceilings": _packed(loadings.ceiling(model.transform)),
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
        "approximate": isinstance(scores, RobustScores) and len(model.ensemble.ids) > MOST_RUNS,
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


def _robust(scores: RobustScores) -> dict[str, Any]:
    known = scores.amounts[scores.amounts > 0]
    members = [
        {"gp": _gp(member.gp), "index": member.index.coefficients, "warp": asdict(member.warp), "linear": member.linear}
        for member in scores.amount.members
    ]
    return {
        "members": members,
        "nodes": node_scores(scores.amount).tolist(),
        "shares": _SHARES.tolist(),
        "amounts": [float(known.min()), float(np.ptp(known) or 1)],
        "gps": [_gp(gp) for gp in scores.shape.gps],
        "inputs": _packed(scores.shape.inputs, "f8"),
        "sharpness": scores.sharpness,
    }


def _paper(scores: PaperScores) -> dict[str, Any]:
    return {
        "presence": [_gp(gp) for gp in scores._presence_gps],
        "thickness": [_gp(gp) for gp in scores._thickness_gps],
        "degrees": list(map(int, scores.degrees)),
        "splines": {int(degrees): _splines(splines) for degrees, splines in scores._splines.items()},
        "inputs": _packed(scores.design, "f8"),
        "thicknessInputs": _packed(scores.design[scores.has_thickness], "f8"),
    }


def _gp(gp: GaussianProcess) -> dict[str, Any]:
    """Without its inputs where it shares them with others: only a GP of the amount has noise."""
    coefficients, weights = gp._regression
    parts = {"coefficients": coefficients, "weights": weights, "sills": gp.sills}
    parts |= {} if gp.noise is None else {"inputs": gp.inputs, "noise": gp.noise, "trend": gp.trend}
    return asdict(gp.kernel) | {"most": MOST_RUNS} | {name: _packed(part, "f8") for name, part in parts.items()}


def _splines(splines: AdditiveSplines) -> dict[str, Any]:
    curves = [{"breaks": curve.x.tolist(), "pieces": curve.c.transpose(1, 2, 0).tolist()} for curve in splines.curves]
    return {"curves": curves, "rotation": _packed(splines.rotation, "f8")}


def _packed(array: np.ndarray, kind: str = "f4") -> dict[str, Any]:
    content = np.ascontiguousarray(array, f"<{kind}").tobytes()
    return {"kind": kind, "shape": array.shape, "base64": base64.b64encode(content).decode()}
