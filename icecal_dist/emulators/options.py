"""Which of the settings of `fit` go to which response. A setting that no response can use is refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ..data.ensemble import Ensemble
from ..data.responses import Response
from ..data.series import time_series
from ..errors import InputError, choices, listing
from ..settings import FIT_BY_VARIABLE, FitSettings, checked

_DECADES = 100.0  # the least ratio of its ends at which an output may be emulated by its logarithm unasked


def settings_by_response(ensemble: Ensemble, given: Mapping[str, Any]) -> dict[str, FitSettings]:
    """One value of a setting serves each response that can use it. A dict gives the values by name."""
    responses = ensemble.responses
    shared = {key: value for key, value in given.items() if key not in FIT_BY_VARIABLE}
    each = {name: dict(shared) for name in responses}
    for key in FIT_BY_VARIABLE:  # the transform comes first, since it decides whether there is a switch
        for names, value in _assignments(responses, key, given.get(key)):
            checked(FitSettings, {key: value}, "fit")
            reasons = {name: _unusable(responses[name], key, each[name] | {key: value}) for name in names}
            if all(reasons.values()):
                why = "; ".join(f"'{name}' is a {responses[name].noun}, {reasons[name]}" for name in names[:3])
                raise InputError(f"fit: `{key}` is {value!r}, which cannot be used: {why}. Leave it out.")
            for name in names:
                if not reasons[name]:
                    each[name][key] = value
    for name, values in ensemble.outputs.items():
        if "transform" not in each[str(name)] and _spans_decades(values.dropna().to_numpy()):
            each[str(name)]["transform"] = "log"
    return {name: checked(FitSettings, own, "fit") for name, own in each.items()}


def _spans_decades(values: np.ndarray) -> bool:
    """Whether an output is positive, and spread more evenly in its logarithm than as it is."""
    if not len(values) or values.min() <= 0 or values.max() < _DECADES * values.min():
        return False
    low, high = np.quantile(values, [0.1, 0.9])
    return bool(high > _DECADES * low or abs(stats.skew(np.log(values))) < abs(stats.skew(values)))


def _assignments(responses: Mapping[str, Response], key: str, given: Any) -> list[tuple[list[str], Any]]:
    """Each value of one setting, with the responses that it is meant for. A stem such as `rise` means all its times."""
    if given is None or given == FitSettings.model_fields[key].default:
        return []
    if not isinstance(given, Mapping):
        return [(list(responses), given)]
    assignments = []
    for name, value in given.items():
        names = [name] if name in responses else list(time_series(name, responses))
        if not names:
            raise InputError(
                f"fit: `{key}` is given for '{name}', which is not a variable or output. {choices(name, responses)}"
            )
        if value is not None:
            assignments.append((names, value))
    return assignments


def _unusable(response: Response, key: str, settings: Mapping[str, Any]) -> str | None:
    """Why a response with these settings cannot use one of them."""
    transform = response.transform(settings.get("transform", ""))
    part = key.removesuffix("_components")
    if key == "transform" and settings[key] not in response.transforms:
        return f"whose transform can only be {listing(response.transforms)}"
    if key == "switch" and not (response.has_absence and transform.has_switch):
        return "whose transform has no switch"
    if key.endswith("_components") and part not in response.bases:
        return f"which has no {part} components"
    return None
