"""Which of a study's results a report, an export or a command's closing tables show."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from ..errors import InputError
from ..io.observations.basins import Basins
from ..storage import keys
from ..study.cache import latest
from ..study.labels import kept_basins, kept_units
from ..study.posterior import FULLEST_FIRST, Calibrated, Posteriors
from ..study.results import Emulator, Study, made_from
from . import terminal
from .grades import Grades, latest_of_each_map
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
        return [summary.calibrated for summary in self.summaries]

    @property
    def main(self) -> Calibrated:
        return self.summaries[0].calibrated

    @property
    def match(self) -> xr.Dataset | None:
        return self.summaries[0].grades.match_of(self.main)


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
        projections = [study.projections[name] for name in latest(study.store, "projections")]
        found = Calibrated.all_of(study, posteriors, projections)
        found.sort(key=lambda one: (one.is_outdated, one.truth is not None))
        emulator = None
        if found:
            emulator = found[0].emulator
        elif study.emulators:
            emulator = study.emulators[list(study.emulators)[-1]]
        indices = latest_of_each_map(list(study.sensitivities.values()), emulator) if emulator else []
        grades = Grades.stored(study)
        return cls(study, emulator, found, grades, kept_units(study), kept_basins(study), indices, projections)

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
            found = summary.calibrated
            alike = {key: trait for key, trait in traits(found).items() if key not in ("data", "model error")}
            key = json.dumps([found.emulator.key, observed_key(found), found.settings.get("model_error"), alike])
            if any(other.calibrated.data == found.data for other in groups.get(key, [])):
                key = found.name
            groups.setdefault(key, []).append(summary)
        ordered = [sorted(group, key=lambda one: FULLEST_FIRST.index(one.calibrated.data)) for group in groups.values()]
        ordered.sort(key=lambda group: (group[0].calibrated.is_outdated, group[0].calibrated.truth is not None))
        mains = [group[0].calibrated for group in ordered]
        labels = distinctions(mains, ignoring=["data"]) if mains else []
        return [Case(group, label) for group, label in zip(ordered, labels, strict=True)]

    @property
    def check(self) -> xr.Dataset | None:
        """That of the first case, or else the emulator's latest."""
        own = self.grades.check_of(self.cases[0].main) if self.cases else None
        checks = self.grades.checks_of(self.require_emulator())
        return checks[-1] if own is None and checks else own

    @property
    def key(self) -> str:
        """Changes with any result that is shown."""
        results = [*self.grades.validations, *self.grades.checks, *self.grades.matches, *self.sensitivities]
        return keys.key(
            "report",
            1,
            path=self.study.path,
            emulator=self.emulator and [self.emulator.name, self.emulator.key],
            results=[result.attrs["key"] for result in results],
            posteriors=[(one.name, one.key, one.emulator.name, repr(one.questions)) for one in self.posteriors],
            maps=[maps.attrs["key"] for one in self.posteriors for maps in one.map_projections],
            units=self.units,
            basins=self.basins and [self.basins.index, self.basins.names],
        )

    def text(self) -> str:
        """Every table."""
        parts = [terminal.validation(figures, self.units) for figures in self.grades.validations]
        parts += [*map(terminal.check, self.grades.checks), *map(repr, self.summaries)]
        return "\n\n".join(parts + self._other_projections())

    def brief(self) -> str:
        """Each posterior's answer and verdict. With no posterior, the tests' own tables are the answer."""
        if not self.posteriors:
            return self.text()
        return "\n\n".join([summary.brief for summary in self.summaries] + self._other_projections())

    def _other_projections(self) -> list[str]:
        """A posterior's summary has its own projections, and its prior's."""
        others = [draws for draws in self.projections if "posterior" not in made_from(draws)]
        if self.posteriors:
            others = [draws for draws in others if draws.attrs["under"] != "prior"]
        return [terminal.projections(others, self.units)] if others else []

    def require_emulator(self) -> Emulator:
        if self.emulator is None:
            raise InputError(f"{self.study.path} has no emulator, so there is nothing to report. Fit one first.")
        return self.emulator
