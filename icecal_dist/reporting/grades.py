"""Which of a study's tests bear on an emulator or a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..study.posterior import Calibrated
from ..study.results import Emulator, Study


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
        return cls(list(study.validations.values()), list(study.checks.values()), list(study.history_matches.values()))

    def validations_of(self, emulator: Emulator) -> list[xr.Dataset]:
        """The latest of each map, or of the outputs."""
        own = [figures for figures in self.validations if figures.attrs["emulator"] == emulator.name]
        return list({figures.attrs.get("of"): figures for figures in own}.values())

    def checks_of(self, emulator: Emulator) -> list[xr.Dataset]:
        return [figures for figures in self.checks if figures.attrs["emulator"] == emulator.name]

    def check_of(self, found: Calibrated) -> xr.Dataset | None:
        """The latest with its emulator and its kind of data, and if there is one, with its priors."""
        about = found.tree.attrs
        own = [figures for figures in self.checks_of(found.emulator) if figures.attrs["data"] == about["data"]]
        alike = [figures for figures in own if figures.attrs.get("priors") == about["priors"]]
        return (alike or own)[-1] if own else None

    def matches_of(self, found: Calibrated) -> list[xr.Dataset]:
        """Those of its emulator and its observations' names."""
        names = found.emulator.name, found.tree.attrs["observation"]
        return [match for match in self.matches if (match.attrs["emulator"], match.attrs["observation"]) == names]

    def match_of(self, found: Calibrated) -> xr.Dataset | None:
        """The latest that also has its kind of data, its known inputs and its model error."""
        about = found.tree.attrs
        first = found.evidence[0]
        for match in self.matches_of(found)[::-1]:
            if match.attrs["data"] != first.data or match.attrs.get("known") != about.get("known"):
                continue
            if found.emulator.method == "paper":  # its posteriors have no one size of model error
                return match
            if np.isclose(match.attrs["model_error"], first.about.get("model_error", np.nan), atol=0):
                return match
        return None
