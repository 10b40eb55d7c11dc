"""A posterior together with the emulator and the observations that it came from."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.weights import best_draw, run_misfits
from ..data.inputs import Label, ParameterSpace
from ..data.series import series_among
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..errors import InputError, choices
from ..sampling.posterior import space_of
from ..settings import Data
from .cache import latest
from .observations import Evidence, kept_observations
from .project import projected
from .question import Question
from .recipe import is_outdated
from .results import Emulator, Study, expect, made_from

FULLEST_FIRST = ("full", "positive", "binary")


@dataclass(frozen=True)
class Calibrated:
    emulator: Emulator
    tree: xr.DataTree
    projections: Sequence[xr.DataArray] | None = None  # those that were asked for; by default all in the study
    maps: Sequence[xr.Dataset] | None = None  # likewise, of `project_map`
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, study: Study, posterior: "PosteriorLike") -> "Calibrated":
        """From a posterior of the study, or its name."""
        return posterior if isinstance(posterior, Calibrated) else cls._read(study, posterior, None, {})

    @classmethod
    def _read(
        cls,
        study: Study,
        posterior: xr.DataTree | str,
        projections: Sequence[xr.DataArray] | None,
        emulators: dict[str, Emulator],
    ) -> "Calibrated":
        """`emulators` are those that have been read already. It gains this one's."""
        expect(study, Study, "ingest")
        if isinstance(posterior, str):
            posterior = study.posterior_named(posterior)
        tree = expect(posterior, xr.DataTree, "calibrate").root
        key = made_from(tree).get("emulator", "")
        if key not in emulators:
            emulators[key] = study.emulator_at(key)
        return cls(emulators[key], tree, projections)

    @classmethod
    def all_of(
        cls, study: Study, posteriors: "Posteriors | None", projections: Sequence[xr.DataArray] | None = None
    ) -> list["Calibrated"]:
        """By default every posterior of the study, the newest first. What they share is read once."""
        if posteriors is None:
            posteriors = list(latest(expect(study, Study, "ingest").store, "posteriors"))[::-1]
        several = [posteriors] if isinstance(posteriors, PosteriorLike) else list(posteriors)
        emulators: dict[str, Emulator] = {}
        return [
            one if isinstance(one, Calibrated) else cls._read(study, one, projections, emulators) for one in several
        ]

    @cached_property
    def fitted(self) -> StudyModel:
        return self.emulator.model

    @property
    def name(self) -> str:
        return self.tree.attrs["name"]

    @property
    def key(self) -> str:
        return self.tree.attrs["key"]

    @cached_property
    def is_outdated(self) -> bool:
        return is_outdated(self.emulator.study.store.origins(), "posteriors", self.key)

    @property
    def data(self) -> Data:
        """The fullest kind among its observations."""
        return min((one.data for one in self.evidence), key=FULLEST_FIRST.index)

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.tree.attrs["settings"])

    @property
    def priors(self) -> dict[str, str]:
        return json.loads(self.tree.attrs["priors"])

    @property
    def known(self) -> dict[str, Label]:
        return json.loads(self.tree.attrs.get("known", "{}"))

    @property
    def warnings(self) -> dict[str, str]:
        """By kind."""
        return {str(kind): message for kind, message in self.tree["warnings"].attrs.items()}

    @property
    def truth(self) -> xr.DataTree | None:
        """The row of the run that the observation was made from."""
        return self.tree.children.get("truth")

    @cached_property
    def space(self) -> ParameterSpace:
        """That of the calibrated parameters."""
        return space_of(self.tree, self.fitted.ensemble.space)

    def values(self, group: str = "posterior") -> np.ndarray:
        """The draws (k, d) of the posterior or its "prior" in the user's units. A label is its position."""
        if group not in self._memo:
            draws = self.tree.children[group].dataset
            columns = [self.space.encode(name, np.ravel(draws[name].values), self.name) for name in self.space.names]
            self._memo[group] = np.column_stack(columns)
        return self._memo[group]

    @cached_property
    def unit(self) -> np.ndarray:
        """The draws (k, columns) as the GPs take them."""
        return self.space.to_unit(self.values())

    @cached_property
    def evidence(self) -> list[Evidence]:
        return kept_observations(self.tree, self.fitted)

    def on_cells(self, name: str | None = None) -> Evidence:
        """The map or the points of that name, or by default the first."""
        known = {one.name: one for one in self.evidence[::-1] if one.on_cells}
        if not known:
            raise InputError(f"The posterior '{self.name}' was given no map and no points. Draw `numbers` instead.")
        if name is None:
            return next(one for one in self.evidence if one.on_cells)
        if name not in known:
            raise InputError(f"The posterior '{self.name}' was given no map called '{name}'. {choices(name, known)}")
        return known[name]

    def model(self, observed: Evidence) -> FittedModel:
        return self.fitted.map(observed.of)

    def best(self, observed: Evidence) -> np.ndarray:
        """A draw (columns,) whose emulated map fits an observation on cells well, at that event's known inputs."""
        key = "best", [one is observed for one in self.evidence].index(True)
        if key not in self._memo:
            draws = self.space.at_event(observed.known).to_unit(self.values())
            self._memo[key] = best_draw(self.model(observed), draws, observed.values, observed.data)
        return self._memo[key]

    @cached_property
    def misfits(self) -> np.ndarray | None:
        """Those (n,) of the emulator's runs to the first map or points. None if there are neither."""
        if not any(one.on_cells for one in self.evidence):
            return None
        observed = self.on_cells()
        return run_misfits(self.model(observed), observed.values, observed.data)

    @cached_property
    def series(self) -> dict[str, dict[str, float]]:
        """The outputs that are times of a series, by its stem. Observed columns join one only if it was named."""
        outputs = self.fitted.outputs
        named = [*self.fitted.ensemble.attrs["layout"].get("series", ()), *self._asked]
        guessed = series_among(name for name in outputs if name not in self.observed_outputs)
        return guessed | {stem: series for stem, series in series_among(outputs, named).items() if stem in named}

    @cached_property
    def observed_outputs(self) -> set[str]:
        """Those that were observed under the calibration's own known inputs."""
        names: set[str] = set()
        for one in self.evidence:
            if one.kind == "number" and one.known.items() <= self.known.items():
                names |= {one.of, *map(str, one.content["quantity"].values)}
        return names & set(self.fitted.outputs)

    @cached_property
    def _stems(self) -> dict[str, str]:
        return {name: stem for stem, series in self.series.items() for name in series}

    @cached_property
    def _asked(self) -> dict[str, Question]:
        """By label, the last of each that was projected under this posterior."""
        study = self.emulator.study
        links = {"emulator": self.emulator.key, "posterior": self.key}
        if self.projections is None:
            own = [study.projections[name] for name in latest(study.store, "projections", **links)]
        else:
            own = [draws for draws in self.projections if links.items() <= made_from(draws).items()]
        questions = [Question.of_draws(draws, self.known) for draws in own]
        return {question.label: question for question in questions}

    def question(self, output: str) -> Question:
        """As this output, or else its series, was last projected. An error that a scenario was given holds here too."""
        stem = self._stems.get(output, output)
        if asked := self._asked.get(output) or self._asked.get(stem):
            return replace(asked, output=output)
        question = Question(output, self.tree.attrs["seed"])
        for other in self._asked.values():
            if other.name in (output, stem):
                question = replace(question, error=other.error)
        return question

    @cached_property
    def questions(self) -> list[Question]:
        """The forecasts: the scenarios, differences and totals that were asked for, and then the other outputs.

        A series is one question.
        """
        plain = list(dict.fromkeys(self._stems.get(name, name) for name in self.fitted.outputs))
        special = [one for label, one in sorted(self._asked.items()) if label not in (*plain, *self._stems)]
        plain.sort(key=lambda name: name not in self._asked)
        return special + [self.question(name) for name in plain if self._is_forecast(name)]

    def _is_forecast(self, output: str) -> bool:
        """Whether this output or series is also forecast under the calibration's own known inputs."""
        columns = set(self.series.get(output, [output]))
        asked = [one for one in self._asked.values() if one.output in (output, *columns) and not one.of]
        plain = [one for one in asked if one.label == one.output]
        if columns <= self.observed_outputs:  # it is shown beside its observation, unless more than that was asked
            return any(one.thresholds or one.error for one in plain)
        return bool(plain) or not any(one.scenario for one in asked)

    def scenario(self, question: Question) -> str:
        """What follows a forecast's name. Where it was asked for no scenario, that is the calibration's own."""
        return question.scenario or replace(question, known=self.known).scenario

    @cached_property
    def map_projections(self) -> list[xr.Dataset]:
        """The latest of each map and scenario that was projected under it."""
        study = self.emulator.study
        if self.maps is not None:
            return [maps for maps in self.maps if made_from(maps).get("posterior") == self.key]
        return [study.map_projections[name] for name in latest(study.store, "map_projections", posterior=self.key)]

    def projection(self, question: Question, group: str = "posterior") -> xr.DataArray:
        """Draws under the posterior, or under its "prior". Nothing is written to the study.

        A series and its times agree: each time is taken from the series, unless it was projected by itself.
        """
        name = question.label
        if name in self._stems and name not in self._asked:
            stem = self._stems[name]
            paths = self._drawn(replace(question, output=stem), group)
            return paths.sel(time=self.series[stem][name], drop=True).rename(name)
        if name in self.series and self._asked.keys() & self.series[name].keys():
            each = [self.projection(self.question(output), group) for output in self.series[name]]
            times = xr.DataArray(list(self.series[name].values()), dims="time")
            return xr.concat(each, times).transpose(..., "time").rename(name)
        return self._drawn(question, group)

    def _drawn(self, question: Question, group: str) -> xr.DataArray:
        key = repr(question), group
        if key not in self._memo:
            options: dict[str, Any] = {"seed": question.seed, "error": question.error, "of": question.of or None}
            options |= {"known": self.known | dict(question.known), "less": question.less or None, **question.derived}
            self._memo[key] = projected(self.emulator, self.tree.children[group], question.output, **options)
        return self._memo[key]


PosteriorLike = xr.DataTree | str | Calibrated
Posteriors = PosteriorLike | Sequence[PosteriorLike]
