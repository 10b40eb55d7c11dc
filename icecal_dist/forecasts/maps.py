"""A forecast of a map, as dask blocks."""

from typing import NamedTuple

import dask.array as da
import numpy as np

from ..emulators.decoder import Decoder
from ..emulators.model import FittedModel
from ..gp.folds import some_rows
from ..parallel import blockwise
from ..settings import MapProjectionSettings
from . import constants
from .cells import CellFacts, Event, MapRequest, statistics
from .residuals import Interpolator


class PastMap(NamedTuple):
    """What was observed of the map under one set of known inputs."""

    points: np.ndarray  # (J, d) the parameters' draws, with those known inputs
    observed: np.ndarray  # (p,) NaN where nothing was
    error: np.ndarray  # (p,) in the map's units; infinite where only presence is known
    size: float  # the discrepancy's root mean square on the additive scale
    is_estimate: bool  # whether that size is to grow, if the measured cells show more


def forecast_map(
    model: FittedModel,
    future: np.ndarray,
    control: np.ndarray | None,
    past: PastMap | None,
    settings: MapProjectionSettings,
    cells: np.ndarray | None = None,
) -> da.Array:
    """Lazy statistics (2 + q + t, p), or of some `cells`, at (J, d) draws. With no `past`, of the simulator itself."""
    layout = model.ensemble.cells
    places = np.column_stack([layout.positions, layout.time_index])
    facts = CellFacts(places, np.full(layout.size, np.nan), np.zeros(layout.size))
    residual = None
    if past is not None:
        additive = model.transform.additive
        facts = CellFacts(places, past.observed, additive(past.observed + past.error) - additive(past.observed))
        residual = _interpolator(model, facts, past, settings)
    points = future if past is None else past.points
    past_scores = model.scores.forecast(points)
    sample = _some_cells(model)
    before = model.transform.additive(sample.best(past_scores))

    def event(at: np.ndarray) -> Event:
        scores = model.scores.forecast(at)
        after = model.transform.additive(sample.best(scores))
        fall = (before - after).sum(axis=1) / (before > 0).sum(axis=1).clip(1)
        return Event(scores, settings.persistence is None and np.array_equal(at, points), fall.clip(0)[:, None])

    request = MapRequest(
        event(future),
        None if control is None else event(control),
        past_scores,
        residual,
        persistence_of(settings),
        layout.response.has_absence,
        settings.quantiles,
        settings.thresholds,
        settings.seed,
    )
    if cells is not None:
        return da.from_array(statistics(model.decoder_at(cells), 0, facts.on(cells), request))
    return _blocks(model.in_short_blocks(), facts, request)


def persistence_of(settings: MapProjectionSettings) -> float:
    """Between different events. If the user states it, even the observed inputs make another event."""
    return constants.PERSISTENCE if settings.persistence is None else settings.persistence


def _blocks(model: FittedModel, facts: CellFacts, request: MapRequest) -> da.Array:
    decoders = model.decoder_blocks()
    pieces = [model.split(part) for part in facts]
    blocks = blockwise.map_blocks(_statistics, decoders, range(len(decoders)), *pieces, request=request)
    count = 2 + len(request.quantiles) + len(request.thresholds)
    return blockwise.join_blocks(blocks, ((count,), model.table.chunks[0]), np.float32)


def _statistics(decoder: Decoder, block: int, *facts: np.ndarray, request: MapRequest) -> np.ndarray:
    return statistics(decoder, block, CellFacts(*facts), request)


def _interpolator(model: FittedModel, facts: CellFacts, past: PastMap, settings: MapProjectionSettings) -> Interpolator:
    layout = model.ensemble.cells
    additive = model.transform.additive
    measured = layout.response.present(facts.observed) & np.isfinite(facts.error) & (model.runs_present() > 0)
    anchors = np.flatnonzero(measured)[some_rows(int(measured.sum()), constants.ANCHORS)]
    noise = facts.error[anchors] ** 2
    residuals = np.zeros((len(past.points), 0))
    emulator_variance = 0.0
    size = past.size
    if len(anchors):
        decoder = model.decoder_at(anchors)
        forecast = model.scores.forecast(past.points)
        drawn = additive(decoder.draw(0, forecast, [settings.seed]))
        residuals = additive(facts.observed[anchors]) - drawn
        emulator_variance = float(np.mean((drawn - additive(decoder.best(forecast))) ** 2))
        precisions = 1 / (noise + emulator_variance + size**2 + np.finfo(float).tiny ** 0.5)
        shown = np.average(residuals.mean(axis=0) ** 2 - noise - emulator_variance, weights=precisions**2)
        if past.is_estimate and np.median(noise) < shown:
            size = max(size, float(np.sqrt(shown)))
    places = facts.places[anchors]
    return Interpolator.of(size, emulator_variance, places, residuals, noise, layout.extent, persistence_of(settings))


def runs_spread(model: FittedModel) -> float:
    """The root mean square spread of the runs, on the additive scale, in a sample of the cells that they reach."""
    maps = _some_cells(model).decode(np.hstack([model.scores.presence, model.scores.thickness]))
    return float(np.sqrt(model.transform.additive(maps).var(axis=0).mean()))


def _some_cells(model: FittedModel) -> Decoder:
    reached = np.flatnonzero(model.runs_present() > 0)
    return model.decoder_at(reached[some_rows(len(reached), constants.ANCHORS)])
