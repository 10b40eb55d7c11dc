"""Which of a study's results a report shows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..errors import InputError
from ..storage.store import fingerprint
from ..study.calibrated import Calibrated, PosteriorLike
from ..study.results import Emulator, Study

FULLEST_FIRST = ("full", "positive", "binary")


@dataclass(frozen=True)
class Case:
    """One observation, with the posteriors that one emulator gives for it. The best informed comes first."""

    posteriors: list[Calibrated]
    match: xr.Dataset | None

    @property
    def main(self) -> Calibrated:
        return self.posteriors[0]

    @property
    def label(self) -> str:
        return self.main.tree.attrs["observation"]

    @property
    def truth(self) -> xr.DataTree | None:
        return self.main.tree.children.get("truth")


@dataclass(frozen=True)
class Contents:
    study: Study
    emulator: Emulator
    cases: list[Case]
    validation: xr.Dataset | None
    check: xr.Dataset | None
    sensitivity: xr.Dataset | None

    @classmethod
    def stored(cls, study: Study, posteriors: Sequence[PosteriorLike] | None) -> "Contents":
        """These posteriors, or else all, newest first, with the latest grades of the first one's emulator."""
        chosen = list(study.posteriors)[::-1] if posteriors is None else posteriors
        cases = cases_of(study, chosen, list(study.history_matches.values()))
        if not study.emulators:
            raise InputError(f"{study.path} has no emulator, so there is nothing to report. Fit one first.")
        emulator = cases[0].main.emulator if cases else study.emulators[list(study.emulators)[-1]]
        validation = _latest(study.validations.values(), emulator=emulator.name)
        check = _latest(study.checks.values(), emulator=emulator.name)
        sensitivity = _latest(study.sensitivities.values(), emulator=emulator.name)
        return cls(study, emulator, cases, validation, check, sensitivity)


def cases_of(study: Study, posteriors: Iterable[PosteriorLike], matches: Sequence[xr.Dataset]) -> list[Case]:
    """Real observations come before those that were made from a run."""
    groups: dict[tuple[str, str, str], list[Calibrated]] = {}
    for posterior in posteriors:
        found = Calibrated.of(study, posterior)
        values = fingerprint(np.isnan(found.observed), np.nan_to_num(found.observed))
        groups.setdefault((found.emulator.name, found.tree.attrs["observation"], values), []).append(found)
    labels = [key[:2] for key in groups]
    cases = []
    for (emulator, label, _), group in groups.items():
        # A match knows its observation only by name.
        known = matches if labels.count((emulator, label)) == 1 else []
        ordered = sorted(group, key=lambda found: FULLEST_FIRST.index(found.data))
        cases.append(Case(ordered, _latest(known, emulator=emulator, observation=label)))
    return sorted(cases, key=lambda case: case.truth is not None)


def _latest(results: Iterable[xr.Dataset], **attrs: str) -> xr.Dataset | None:
    fitting = [result for result in results if all(result.attrs[key] == value for key, value in attrs.items())]
    return fitting[-1] if fitting else None
