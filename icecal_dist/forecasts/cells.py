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


class Event(NamedTuple):
    scores: Forecast
    is_past: bool  # whether its known inputs are those of the observation
    fall: np.ndarray  # (J, 1) by how much its values typically lie below the past's, or 0 if they do not


@dataclass(frozen=True)
class MapRequest:
    """All that every block shares. Each forecast is of the scores of the same J draws."""

    future: Event
    control: Event | None
    past: Forecast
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
    transform = decoder.transform
    past = transform.additive(decoder.draw(block, request.past, [request.seed]))
    scores = rng.standard_normal(past.shape, np.float32)

    def real(event: Event) -> np.ndarray:
        emulated = past if event.is_past else transform.additive(decoder.draw(block, event.scores, [request.seed]))
        if request.residual is None:
            return transform.from_additive(emulated)
        values = emulated + _residual(past, decoder, facts, scores.copy(), request, event.is_past, rng)
        if request.has_absence:
            # An empty cell does not say how far it is from having something, unless it really had some.
            was_missed = (facts.observed > 0) & (past == 0)
            values = np.where(emulated > 0, values, was_missed * (values - event.fall)).clip(0)
        return transform.from_additive(values)

    return real(request.future) if request.control is None else real(request.future) - real(request.control)


def _residual(
    past: np.ndarray,
    decoder: Decoder,
    facts: CellFacts,
    scores: np.ndarray,
    request: MapRequest,
    is_past: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """The real world less the emulator (J, c): what persists of the residual in the `past`, and a new error."""
    field = request.residual
    assert field is not None
    is_present = facts.observed > 0 if request.has_absence else ~np.isnan(facts.observed)
    has_value = is_present & np.isfinite(facts.error)
    mean, sd = field.at(facts.places, ~has_value)
    observed = decoder.transform.additive(np.nan_to_num(facts.observed))

    # A measured value moves the residual as far as its error allows.
    variance = field.size**2 + field.emulator_variance * is_past
    doubt = facts.error[has_value] ** 2 + field.emulator_variance * (not is_past)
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
    residual = mean + sd * scores
    if is_past:
        return residual
    fresh = field.size * rng.standard_normal(past.shape, np.float32)
    return request.persistence * residual + np.sqrt(1 - request.persistence**2) * fresh
