"""Maps or points of one variable and one event, made into one datum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.datum import Datum

_LEAST_SAY = 0.05  # of a cell's weight: a map with less does not dispute its presence
_TINY = 1e-30


def merged(parts: Sequence[Datum]) -> Datum:
    """Averaged by their precisions where they overlap. A cell on whose presence they disagree is unobserved."""
    values = np.array([part.values for part in parts], float)
    stated = np.array([np.zeros(values.shape[1]) if part.error is None else part.error for part in parts], float)
    stated = np.nan_to_num(stated)
    seen = ~np.isnan(values)
    weights = seen / (_doubts(values, stated) ** 2 + _TINY)
    weights /= np.where(seen.any(axis=0), weights.sum(axis=0), 1.0)
    if parts[0].zero_is_absent:
        weights *= weights >= np.minimum(_LEAST_SAY, weights.max(axis=0))
        weights /= np.where(seen.any(axis=0), weights.sum(axis=0), 1.0)
    heard = np.ma.masked_array(values, weights == 0)
    lowest = heard.min(axis=0).filled(np.nan)
    highest = heard.max(axis=0).filled(np.nan)

    mean = (weights * np.nan_to_num(values)).sum(axis=0)
    mean[~seen.any(axis=0)] = np.nan
    if parts[0].zero_is_absent:
        # Noise alone may have made a zero positive, and then both are measurements like any other.
        noise = np.sqrt(((weights > 0) * stated**2).sum(axis=0)) * parts[0].has_values
        mean[(lowest == 0) & (highest > 3 * noise)] = np.nan
    error = None
    if any(part.error is not None for part in parts):
        # The same value twice is one measurement, and different ones are independent.
        repeated = np.where(weights > 0, stated, np.inf).min(axis=0)
        independent = np.sqrt(((weights * stated) ** 2).sum(axis=0))
        error = np.where(lowest == highest, repeated, independent).astype(np.float32)
    where = " + ".join(dict.fromkeys(part.where for part in parts))
    label = "+".join(dict.fromkeys(part.label for part in parts))
    return replace(parts[0], values=mean.astype(np.float32), error=error, where=where, label=label, source_run=None)


def _doubts(values: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Errors (parts, p). Where none is stated, it is how far that map is from the nearest other."""
    doubts = stated.copy()
    for own, errors in zip(values, doubts, strict=True):
        squares = np.ma.masked_invalid((values - own) ** 2).mean(axis=1).compressed()
        errors[errors == 0] = np.sqrt(squares[squares > 0].min(initial=np.inf)) if squares.any() else 0.0
    return doubts
