"""Known inputs, which may be uncertain. Each is recorded as a value, or as a description and quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.inputs import ParameterSpace
from ..errors import InputError, choices, note
from .priors import described, distribution_of

_LEVELS = (np.arange(500) + 0.5) / 500
_MOST_OUTSIDE = 0.05  # with more beyond the runs' range, a 90% interval could end at a value that was never run


def recorded_known(space: ParameterSpace, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """As JSON. A distribution, or draws, becomes a dict of its `text` and of equally likely `draws`."""
    if not isinstance(given, Mapping | None):
        raise InputError("`known` and `less` must map names to values, as in {'scenario': 'control'}.")
    recorded = {}
    for name, value in (given or {}).items():
        if name not in space.known:
            raise InputError(f"'{name}' is no known input. {choices(name, space.known)} They are named at ingest.")
        if np.isscalar(value):
            recorded[name] = space.decode(name, np.array(space.known_value(name, given or {}))).item()
        elif isinstance(value, Mapping) and set(value) == {"text", "draws"}:
            recorded[name] = dict(value)
        else:
            recorded[name] = _uncertain(space, name, value)
    return recorded


def known_text(value: Any) -> str:
    """One input, as it was recorded."""
    if isinstance(value, Mapping):
        return value["text"]
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def known_draws(space: ParameterSpace, name: str, value: Any, count: int, seed: int) -> np.ndarray:
    """Values (count,) of one recorded input. They spread evenly over its distribution, in a random order."""
    options = space.encode(name, np.array(value["draws"] if isinstance(value, Mapping) else [value], object), "`known`")
    rng = np.random.default_rng([seed, space.names.index(name)])
    return options[((rng.permutation(count) + 0.5) / count * len(options)).astype(int)]


def _uncertain(space: ParameterSpace, name: str, given: Any) -> dict[str, Any]:
    axis = space.names.index(name)
    low = space.lower[axis]
    high = space.upper[axis]
    if np.ndim(given) > 0:
        values = _draws(space, name, given)
        text = f"{len(values)} draws"
        if name not in space.labels:
            text += f" with a median of {np.median(values):.4g}"
        values = np.quantile(values, _LEVELS, method="inverted_cdf")
    elif name in space.labels:
        raise InputError(f"The known input '{name}' has labels. Give one of them, or a list of equally likely ones.")
    else:
        distribution = distribution_of(name, given, low, high)
        inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        if inverse is None:
            raise InputError(
                f"The known input '{name}' is {given!r}. Give a number, draws, or a scipy.stats distribution."
            )
        values = inverse(_LEVELS)
        text = described(distribution)
    outside = np.mean(~((values >= low) & (values <= high)))
    said = f"{outside:.1%} of the known input '{name}' lies outside the runs' range, {low:g} to {high:g}"
    if outside > _MOST_OUTSIDE:
        raise InputError(f"{said}. Add runs that span it, or narrow its distribution.")
    if outside:
        note(f"{said}, and is moved to the nearer end.")
    return {"text": text, "draws": space.decode(name, values.clip(low, high)).tolist()}


def _draws(space: ParameterSpace, name: str, given: Any) -> np.ndarray:
    try:
        values = space.encode(name, np.ravel(given), "`known`")
    except InputError:
        raise
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"The draws of the known input '{name}' must be finite numbers, and at least one.")
    return values
