"""All that a result depends on, from which come its key and its origin."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..likelihoods.base import Likelihood
from ..storage import keys
from ..storage.origin import Origin

# Raise a version whenever the same inputs would give another result. Likelihoods have their own.
VERSIONS = {
    "emulators": 1,
    "validations": 1,
    "checks": 1,
    "views": 1,
    "lessons": 1,
    "posteriors": 1,
    "projections": 1,
    "map_projections": 1,
    "sensitivities": 1,
    "history_matches": 1,
    "suggestions": 2,
    "labels": 1,
}
WORKINGS = ("views", "lessons")  # made from an emulator whenever a calibration needs them


@dataclass(frozen=True)
class Recipe:
    kind: str
    made_from: Mapping[str, str]  # the keys of what it is made from, by role
    inputs: Mapping[str, Any]  # all else that it depends on: arrays and JSON values
    subject: str | None = None  # a later result on the same subject takes its place; by default none does
    likelihood: Likelihood | None = field(default=None, kw_only=True)

    @cached_property
    def origin(self) -> Origin:
        versions = {self.kind: VERSIONS[self.kind]}
        if self.likelihood:
            versions[self.likelihood.name] = self.likelihood.version
        subject = self.subject or keys.key("inputs", 1, **self.inputs)
        return Origin(dict(self.made_from), versions, subject)

    @cached_property
    def key(self) -> str:
        return keys.key(self.kind, VERSIONS[self.kind], origin=vars(self.origin), inputs=self.inputs)


def is_outdated(origins: Mapping[str, Origin], kind: str, key: str) -> bool:
    """Whether a result, or one that it was made from, is by an earlier version of its algorithm."""
    origin = origins.get(f"{kind}/{key}")
    if origin is None:
        return False
    if not origin.versions:
        return True
    for algorithm, version in origin.versions.items():
        if version < _version_today(algorithm):
            return True
    parents = {"emulators": "emulator", "posteriors": "posterior"}
    return any(is_outdated(origins, group, origin.made_from.get(role, "")) for group, role in parents.items())


def _version_today(algorithm: str) -> int:
    if algorithm in VERSIONS:
        return VERSIONS[algorithm]
    try:
        return Likelihood.named(algorithm).version
    except ValueError:  # a user's own, which is not imported
        return 0
