"""Known inputs, which may be uncertain. Each is recorded as a value, or as a description and quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.inputs import ParameterSpace
from ..errors import InputError, listing, note
from .priors import NAMED, described, distribution_of

_LEVELS = (np.arange(500) + 0.5) / 500
_MOST_OUTSIDE = 0.01  # what lies beyond the runs' range is moved into it, which cuts that much off a forecast's tail


def recorded_known(space: ParameterSpace, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """As JSON. A distribution, or draws, becomes a dict of its `text` and of equally likely `draws`."""
    if not isinstance(given, Mapping | None):
        raise InputError("`known` and `less` must map names to values, as in {'scenario': 'control'}.")
    recorded = {}
    for name, value in (given or {}).items():
        if name not in space.known:
            raise space.not_known(name)
        names_a_distribution = isinstance(value, str) and value in NAMED and name not in space.labels
        if np.isscalar(value) and not names_a_distribution:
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
        if name in space.labels:
            text += f" of {listing(space.decode(name, np.unique(values)))}"
        else:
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
        text = f"{given} from {low:g} to {high:g}" if isinstance(given, str) else described(distribution)
    outside = np.mean(~((values >= low) & (values <= high)))
    said = f"{outside:.1%} of the known input '{name}' lies outside the runs' range, {low:g} to {high:g}"
    if outside > _MOST_OUTSIDE:
        raise InputError(
            f"{said}, where the emulator cannot predict. At most {_MOST_OUTSIDE:.0%} may. Add runs over a wider range "
            "or, if such values cannot occur, give a truncated distribution, such as scipy.stats.truncnorm."
        )
    if outside:
        note(f"{said}. That part is moved to the nearer end of the range, so the rarest outcomes are understated.")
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
