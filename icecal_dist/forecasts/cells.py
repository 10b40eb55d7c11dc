"""Draws of the real world's map on one block of cells, and their statistics, in NumPy.

Each cell's distribution is right by itself. The draws of different cells need not go together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..emulators.decoder import Decoder, Forecast
from .conditioning import beyond
from .residuals import Interpolator


class CellFacts(NamedTuple):
    """Of c cells."""

    places: np.ndarray  # (c, k + 1) position in km, and then the step of time
    observed: np.ndarray  # (c,) NaN if it was not
    error: np.ndarray  # (c,) of the observed value, on the additive scale; infinite if only its presence is known

    def on(self, cells: np.ndarray) -> "CellFacts":
        return CellFacts(*(part[cells] for part in self))


@dataclass(frozen=True)
class MapRequest:
    """All that every block shares. Each forecast is of the scores of the same J draws."""

    future: Forecast
    past: Forecast
    control: Forecast | None
    is_past: bool  # whether the forecast's known inputs are those of the observation
    residual: Interpolator | None  # None for the simulator's own map
    persistence: float
    has_absence: bool
    quantiles: Sequence[float]
    thresholds: Sequence[float]
    seed: int


def statistics(decoder: Decoder, block: int, facts: CellFacts, request: MapRequest) -> np.ndarray:
    """The mean, the deviation, each quantile and each chance of exceedance, (2 + q + t, c)."""
    live = (decoder.runs_present > 0) | (facts.observed > 0)
    draws = map_draws(decoder.on(live), block, facts.on(live), request)
    thresholds = np.array(request.thresholds, float)
    found = np.zeros((2 + len(request.quantiles) + len(thresholds), len(live)), np.float32)
    found[len(found) - len(thresholds) :] = (thresholds < 0)[:, None]
    chances = [(draws > threshold).mean(axis=0) for threshold in thresholds]
    quantiles = np.quantile(draws, request.quantiles, axis=0) if live.any() else np.zeros((len(request.quantiles), 0))
    found[:, live] = [draws.mean(axis=0), draws.std(axis=0), *quantiles, *chances]
    found[:, decoder.runs_observed == 0] = np.nan
    return found


def map_draws(decoder: Decoder, block: int, facts: CellFacts, request: MapRequest) -> np.ndarray:
    """The real world's values (J, c), less those under the control if there is one."""
    rng = np.random.default_rng([request.seed, block, 1])

    def emulated(forecast: Forecast) -> np.ndarray:
        return decoder.transform.additive(decoder.draw(block, forecast, [request.seed]))

    future = emulated(request.future)
    control = None if request.control is None else emulated(request.control)
    if request.residual is not None:
        past = future if request.is_past else emulated(request.past)
        scores = rng.standard_normal(past.shape, np.float32)
        residual, is_added = _past_residual(past, decoder, facts, scores, request)
        persistence = 1.0 if request.is_past else request.persistence
        future = _real(future, residual, is_added, persistence, rng, request)
        if control is not None:
            control = _real(control, residual, is_added, request.persistence, rng, request)
    values = decoder.transform.from_additive(future)
    return values if control is None else values - decoder.transform.from_additive(control)


def _past_residual(
    past: np.ndarray, decoder: Decoder, facts: CellFacts, scores: np.ndarray, request: MapRequest
) -> tuple[np.ndarray, np.ndarray]:
    """The real world less the emulated `past` (J, c), and where it is known to have what that lacks."""
    field = request.residual
    assert field is not None
    is_present = facts.observed > 0 if request.has_absence else ~np.isnan(facts.observed)
    has_value = is_present & np.isfinite(facts.error)
    mean, sd = field.at(facts.places, ~has_value)
    observed = decoder.transform.additive(np.nan_to_num(facts.observed))

    # A measured value moves the residual as far as its error allows.
    variance = field.size**2 + field.emulator_variance * request.is_past
    doubt = facts.error[has_value] ** 2 + field.emulator_variance * (not request.is_past)
    gain = variance / (variance + doubt + np.finfo(float).tiny)
    mean[:, has_value] = gain * (observed - past)[:, has_value]
    sd[has_value] = np.sqrt(gain * doubt)

    # Presence alone says on which side of zero the real value lies.
    side = np.where(is_present, 1.0, -1.0)
    is_bounded = ~np.isnan(facts.observed) & ~has_value & (sd > 0)
    is_bounded = is_bounded & ((past > 0) | is_present)
    rows, cells = np.nonzero(is_bounded)
    limit = -(past[rows, cells] + mean[rows, cells]) / sd[cells]
    scores[rows, cells] = side[cells] * beyond(side[cells] * limit, scores[rows, cells])
    return mean + sd * scores, is_present & (past == 0)


def _real(
    emulated: np.ndarray,
    residual: np.ndarray,
    is_added: np.ndarray,
    persistence: float,
    rng: np.random.Generator,
    request: MapRequest,
) -> np.ndarray:
    """An emulated map (J, c) with the share of the past's residual that persists, and a new error for the rest."""
    assert request.residual is not None
    fresh = np.sqrt(1 - persistence**2) * request.residual.size * rng.standard_normal(emulated.shape, np.float32)
    real = emulated + persistence * residual + fresh
    if not request.has_absence:
        return real
    return np.where((emulated > 0) | (is_added & request.is_past), real.clip(0), 0)
