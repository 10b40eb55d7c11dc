"""Which of a study's results a report, an export or a command's closing tables show."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import xarray as xr

from ..errors import InputError
from ..io.observations.basins import Basins
from ..io.observations.observation import Observation
from ..storage import lock
from ..storage.store import fingerprint
from ..study.labels import kept_basins, kept_units
from ..study.posterior import FULLEST_FIRST, Calibrated, Posteriors
from ..study.results import Emulator, Study
from ..study.screening import history_match
from . import terminal
from .grades import Grades
from .provenance import distinctions, observed_key, traits
from .summary import Summary
from .words import Units


@dataclass(frozen=True)
class Case:
    """Posteriors that differ only in how much of the data they use. The best informed comes first."""

    summaries: list[Summary]
    label: str  # how it differs from the other cases

    @property
    def posteriors(self) -> list[Calibrated]:
        return [summary._found for summary in self.summaries]

    @property
    def main(self) -> Calibrated:
        return self.summaries[0]._found

    @property
    def match(self) -> xr.Dataset | None:
        return self.summaries[0]._grades.match_of(self.main)


@dataclass(frozen=True)
class Contents:
    study: Study
    emulator: Emulator | None  # the one whose explorer and sensitivities are shown
    posteriors: Sequence[Calibrated]
    grades: Grades
    units: Units
    basins: Basins | None = None
    sensitivities: Sequence[xr.Dataset] = ()
    projections: Sequence[xr.DataArray] = ()

    @classmethod
    def stored(cls, study: Study, posteriors: Posteriors | None) -> "Contents":
        """These posteriors, or else all, newest first, with all that the study holds about them."""
        projections = list(study.projections.values())
        found = Calibrated.all_of(study, posteriors, projections)
        found.sort(key=lambda one: one.truth is not None)
        emulator = None
        if found:
            emulator = found[0].emulator
        elif study.emulators:
            emulator = study.emulators[list(study.emulators)[-1]]
        own = [one for one in study.sensitivities.values() if emulator and one.attrs["emulator"] == emulator.name]
        latest = list({one.attrs.get("of"): one for one in own}.values())
        grades = Grades.stored(study)
        return cls(study, emulator, found, grades, kept_units(study), kept_basins(study), latest, projections)

    @cached_property
    def summaries(self) -> list[Summary]:
        labels = distinctions(self.posteriors) if len(self.posteriors) > 1 else [""] * len(self.posteriors)
        labelled = zip(self.posteriors, labels, strict=True)
        return [Summary(found, self.units, self.grades, label) for found, label in labelled]

    @cached_property
    def cases(self) -> list[Case]:
        """Real observations come before those that were made from a run."""
        groups: dict[str, list[Summary]] = {}
        for summary in self.summaries:
            found = summary._found
            alike = {key: trait for key, trait in traits(found).items() if key not in ("data", "model error")}
            key = json.dumps([found.emulator.name, observed_key(found), found.settings.get("model_error"), alike])
            if any(other._found.data == found.data for other in groups.get(key, [])):
                key = found.name
            groups.setdefault(key, []).append(summary)
        ordered = [sorted(group, key=lambda one: FULLEST_FIRST.index(one._found.data)) for group in groups.values()]
        ordered.sort(key=lambda group: group[0]._found.truth is not None)
        mains = [group[0]._found for group in ordered]
        labels = distinctions(mains, ignoring=["data"]) if mains else []
        return [Case(group, label) for group, label in zip(ordered, labels, strict=True)]

    def with_own_matches(self) -> "Contents":
        """Where a map was history matched, but not with a posterior's data and model error, it is matched again."""
        matches = list(self.grades.matches)
        for case in self.cases:
            found = case.main
            is_one_map = [one.kind for one in found.evidence] == ["map"]
            if is_one_map and case.match is None and self.grades.matches_of(found):
                with suppress(lock.CannotWrite):
                    matches.append(_match_again(found))
        return replace(self, grades=replace(self.grades, matches=matches))

    @property
    def check(self) -> xr.Dataset | None:
        """That of the first case, or else the emulator's latest."""
        own = self.grades.check_of(self.cases[0].main) if self.cases else None
        checks = self.grades.checks_of(self.require_emulator())
        return checks[-1] if own is None and checks else own

    @property
    def key(self) -> str:
        """Changes with any result that is shown."""
        catalogue = self.study.store.catalogue()
        results = [*self.grades.validations, *self.grades.checks, *self.grades.matches, *self.sensitivities]
        figures = [fingerprint(one.attrs, *(part.values for part in one.data_vars.values())) for one in results]
        posteriors = [(one.name, one.values().sum(), one.tree.attrs, repr(one.questions)) for one in self.posteriors]
        basins = (self.basins.index, self.basins.names) if self.basins else ()
        emulator = self.emulator and self.emulator.name
        names = [catalogue.get(kind) for kind in ("ensembles", "emulators")]
        return fingerprint(self.study.path, names, emulator, figures, posteriors, self.units, *basins)

    def text(self) -> str:
        """The closing tables."""
        parts = [terminal.validation(figures, self.units) for figures in self.grades.validations]
        parts += [*map(terminal.check, self.grades.checks), *map(repr, self.summaries)]
        # A posterior's summary has its own projections, and its prior's.
        summarised = {name for found in self.posteriors for name in (found.name, "prior")}
        if others := [draws for draws in self.projections if draws.attrs["under"] not in summarised]:
            parts.append(terminal.projections(others, self.units))
        return "\n\n".join(parts)

    def require_emulator(self) -> Emulator:
        if self.emulator is None:
            raise InputError(f"{self.study.path} has no emulator, so there is nothing to report. Fit one first.")
        return self.emulator


def _match_again(found: Calibrated) -> xr.Dataset:
    """From the map that the posterior has kept."""
    (observed,) = found.evidence
    content = observed.content
    options = {"nan": "unobserved", "error": content.get("error"), "name": observed.name, "of": observed.of}
    model_error = None
    if observed.about.get("model_error_given"):
        model_error = content.get("model_error", observed.about["model_error"])
    observation = Observation(content["observed"], **options)  # type: ignore[arg-type]
    return history_match(found.emulator, observation, data=observed.data, model_error=model_error, known=found.known)
