"""All that one fit gives: a model of each of a study's maps, of which there may be none, and of each output."""

from collections.abc import Callable
from dataclasses import dataclass

import xarray as xr

from ..data.ensemble import Ensemble, part_name
from ..errors import InputError, choices
from ..settings import FitSettings
from ..storage.store import Record
from .model import FittedModel, outputs_from_json
from .outputs import Output


@dataclass(frozen=True)
class StudyModel:
    ensemble: Ensemble  # the runs that it was fitted to
    settings: FitSettings  # the first map's
    maps: dict[str, FittedModel]  # by variable
    outputs: dict[str, Output]

    @classmethod
    def of(cls, first: FittedModel, *others: FittedModel) -> "StudyModel":
        maps = {model.ensemble.variable: model for model in (first, *others)}
        return cls(first.ensemble, first.settings, maps, first.outputs)

    def map(self, variable: str | None = None) -> FittedModel:
        """By default the first."""
        if not self.maps:
            raise InputError("This needs a map, and the study has only outputs. Give `ingest` the runs' files.")
        if variable and variable not in self.maps:
            raise InputError(f"The study has no map '{variable}'. {choices(variable, self.maps)}")
        return self.maps[variable] if variable else next(iter(self.maps.values()))

    def naming(self, variable: str | None) -> dict[str, str]:
        """The attribute that says which map a result is of, where there are several."""
        return {"of": self.map(variable).ensemble.variable} if len(self.maps) > 1 else {}

    @property
    def settings_by_map(self) -> list[FitSettings]:
        return [model.settings for model in self.maps.values()] or [self.settings]

    def to_record(self) -> Record:
        if not self.maps:
            outputs = {name: output.to_json() for name, output in self.outputs.items()}
            attrs = {"ensemble": self.ensemble.key, "settings": self.settings.model_dump(), "outputs": outputs}
            return {"runs": xr.Dataset({"row": ("run", self.ensemble.rows)}, attrs=attrs)}
        records = [model.to_record() for model in self.maps.values()]
        return {part_name(part, k): saved for k, record in enumerate(records) for part, saved in record.items()}

    @classmethod
    def read(cls, read_part: Callable[[str, bool], xr.Dataset], ensemble_at: Callable[[str], Ensemble]) -> "StudyModel":
        """From a function that reads a part of its record, lazily or not, and one that gives an ensemble by key."""
        runs = read_part("runs", False)
        whole = ensemble_at(runs.attrs.get("ensemble", ""))
        models = []
        for k, ensemble in enumerate(whole.maps.values()):
            record = {"runs": read_part(part_name("runs", k), False) if k else runs}
            record["cells"] = read_part(part_name("cells", k), True)
            models.append(FittedModel.from_record(record, ensemble))
        if models:
            return cls.of(*models)
        ensemble = whole.subset(runs["row"].values)
        settings = FitSettings(**runs.attrs["settings"])
        return cls(ensemble, settings, {}, outputs_from_json(runs.attrs["outputs"], settings, ensemble))
