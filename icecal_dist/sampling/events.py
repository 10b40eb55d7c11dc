"""The known inputs under which each observation was made. An uncertain one is sampled with the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..data.inputs import ParameterSpace
from .known import recorded_known
from .priors import Prior


class Events(NamedTuple):
    prior: Prior  # under the first event
    known: list[dict[str, Any]]  # each observation's own, as JSON. An uncertain one names its `axis` of the prior.


def events_of(
    whole: ParameterSpace,
    shared: Mapping[str, Any] | None,
    owns: Sequence[Mapping[str, Any] | None],
    priors: Mapping[str, Any] | None = None,
) -> Events:
    """`shared` serves the observations that have no value of their own. One distribution is one event's."""
    common = recorded_known(whole, shared)
    each = [recorded_known(whole, own) for own in owns]
    first = dict(common)
    for name in whole.known:
        if name not in first and each and all(name in own for own in each):
            first[name] = each[0][name]

    records: dict[str, Any] = {}  # by axis
    inputs: dict[str, str] = {}
    axes: dict[tuple[str, tuple], str] = {}

    def with_axis(name: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        count = sum(other == name for other in inputs.values())
        is_first = value == first.get(name)
        axis = name if is_first else f"{name}_{count + 1 + (name not in inputs)}"
        axis = axes.setdefault((name, tuple(value["draws"])), axis)
        records[axis] = value
        inputs[axis] = name
        return {**value, "axis": axis}

    values = {name: with_axis(name, value) for name, value in first.items()}
    known = []
    for own in each:
        known.append({name: with_axis(name, value) for name, value in own.items() if value != common.get(name)})
    held = {name: value for name, value in values.items() if name not in inputs}
    space = whole.given(held, inputs)
    # The user's priors are for the parameters alone.
    settled = {name: value["draws"][0] for name, value in values.items() if name in inputs}
    return Events(Prior.of(whole.given(held | settled), priors).with_drawn(space, records), known)
