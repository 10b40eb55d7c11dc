"""Which of a study's tests bear on an emulator or a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from ..study.cache import latest
from ..study.posterior import Calibrated
from ..study.results import Emulator, Study, made_from


def left_out_runs(validation: xr.Dataset) -> int:
    return validation.sizes["run"] if "run" in validation.dims else validation.attrs["runs"]


@dataclass(frozen=True)
class Grades:
    """The results of `validate`, `check` and `history_match`, the oldest first."""

    validations: Sequence[xr.Dataset]
    checks: Sequence[xr.Dataset]
    matches: Sequence[xr.Dataset] = ()

    @classmethod
    def stored(cls, study: Study) -> "Grades":
        validations = [study.validations[name] for name in latest(study.store, "validations")]
        checks = [study.checks[name] for name in latest(study.store, "checks")]
        matches = [study.history_matches[name] for name in latest(study.store, "history_matches")]
        return cls(validations, checks, matches)

    def validations_of(self, emulator: Emulator) -> list[xr.Dataset]:
        """The latest of each map, or of the outputs."""
        return latest_of_each_map(self.validations, emulator)

    def checks_of(self, emulator: Emulator) -> list[xr.Dataset]:
        return _made_from(self.checks, {"emulator": emulator.key})

    def check_of(self, found: Calibrated) -> xr.Dataset | None:
        """That of its own observations and assumptions, or else one of any values observed in the same way."""
        links = made_from(found.tree)
        if "observations" not in links:  # a posterior of format 1 or 2
            return None
        of_any_values = {role: key for role, key in links.items() if role != "observations"}
        general = [check for check in self.checks if made_from(check) == of_any_values]
        own = general + _made_from(self.checks, links)
        return own[-1] if own else None

    def match_of(self, found: Calibrated) -> xr.Dataset | None:
        """The latest with its emulator and its observations, their model errors and known inputs included."""
        observations = made_from(found.tree).get("observations", "unknown")
        own = _made_from(self.matches, {"emulator": found.emulator.key, "observations": observations})
        return own[-1] if own else None


def latest_of_each_map(results: Sequence[xr.Dataset], emulator: Emulator) -> list[xr.Dataset]:
    by_map = {result.attrs.get("of"): result for result in _made_from(results, {"emulator": emulator.key})}
    return [by_map[of] for of in (None, *emulator.model.maps) if of in by_map]


def _made_from(results: Sequence[xr.Dataset], links: Mapping[str, str]) -> list[xr.Dataset]:
    return [result for result in results if links.items() <= made_from(result).items()]
