"""All that one fit gives: a model of each of a study's maps and series, and of each output."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ..data.ensemble import Ensemble, joined_records, part_name
from ..settings import FitSettings
from ..storage.store import Record
from .base import ScoreEmulator
from .model import FittedModel
from .outputs import LogOutput, Output, output_data


@dataclass(frozen=True)
class StudyModel:
    ensemble: Ensemble  # the runs that it was fitted to
    settings: FitSettings  # for what all responses share: the method, the seed and the runs excluded
    maps: dict[str, FittedModel]  # by variable
    outputs: dict[str, Output]
    _reopening: list[Any] = field(default_factory=list, init=False, repr=False, compare=False)

    def travels_as(self, reopen: Callable[..., "StudyModel"], *arguments: Any) -> None:
        """Have workers call this in place of being sent the model. A changed copy is sent whole."""
        self._reopening[:] = reopen, arguments

    def __reduce__(self) -> Any:
        return tuple(self._reopening) or (StudyModel, (self.ensemble, self.settings, self.maps, self.outputs))

    def map(self, variable: str | None = None) -> FittedModel:
        """By default the first."""
        return self.maps[self.ensemble.map(variable).variable]

    def runs_without(self, rows: np.ndarray) -> "StudyModel":
        """Its other runs, with their transforms. All that was fitted has seen these rows, and so is left out."""
        ensemble = self.ensemble.without(rows)
        nothing: Any = None
        maps = {}
        for variable, model in self.maps.items():
            maps[variable] = replace(model, ensemble=ensemble.maps[variable], table=nothing, scores=nothing)
        return StudyModel(ensemble, self.settings, maps, {})

    def naming(self, variable: str | None) -> dict[str, str]:
        """The attribute that says which map a result is of, where there are several."""
        return {"of": self.map(variable).ensemble.variable} if len(self.maps) > 1 else {}

    @property
    def settings_by_response(self) -> dict[str, FitSettings]:
        """Those with which `fit_study` would make it again."""
        shared = self.settings.model_dump(include={"method", "seed", "exclude"})
        settings = dict.fromkeys(self.ensemble.responses, FitSettings(**shared))
        for name, output in self.outputs.items():
            if output.is_log:
                settings[name] = FitSettings(**shared, transform="log")
        return settings | {variable: model.settings for variable, model in self.maps.items()}

    def to_record(self) -> Record:
        record = joined_records([model.to_record() for model in self.maps.values()])
        runs = record.get("runs", xr.Dataset()).assign(row=("run", self.ensemble.rows))
        outputs = {name: output.to_json() for name, output in self.outputs.items()}
        runs.attrs |= {"ensemble": self.ensemble.key, "settings": self.settings.model_dump(), "outputs": outputs}
        return record | {"runs": runs}

    @classmethod
    def read(cls, read_part: Callable[[str, bool], xr.Dataset], ensemble_at: Callable[[str], Ensemble]) -> "StudyModel":
        """From a function that reads a part of its record, lazily or not, and one that gives an ensemble by key."""
        runs = read_part("runs", False)
        ensemble = ensemble_at(runs.attrs.get("ensemble", "")).subset(runs["row"].values)
        settings = FitSettings(**runs.attrs["settings"])
        maps = {}
        for position, (variable, map_runs) in enumerate(ensemble.maps.items()):
            record = {"runs": read_part(part_name("runs", position), False) if position else runs}
            record["cells"] = read_part(part_name("cells", position), True)
            maps[variable] = FittedModel.from_record(record, map_runs)
        kind = ScoreEmulator.kinds[settings.method].output_kind
        outputs: dict[str, Output] = {}
        for name, saved in runs.attrs["outputs"].items():
            if "log_of" in saved:
                outputs[name] = LogOutput(kind.from_json(saved["log_of"], output_data(ensemble, name, log=True)))
            else:
                outputs[name] = kind.from_json(saved, output_data(ensemble, name))
        return cls(ensemble, settings, maps, outputs)
