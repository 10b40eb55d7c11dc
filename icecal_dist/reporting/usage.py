"""Which of a study's responses a posterior and its forecasts made use of."""

from dataclasses import dataclass
from typing import Self

from ..emulators.study_model import StudyModel
from ..study.posterior import Calibrated
from ..study.question import Question


@dataclass(frozen=True)
class Usage:
    maps: list[str]  # variables whose emulated maps or series were compared with an observation, or forecast as maps
    summed: list[str]  # variables whose area, volume or series was forecast, which `project` emulates by itself
    observed_outputs: list[str]
    forecast_outputs: list[str]  # those that were not observed

    @classmethod
    def everything(cls, fitted: StudyModel) -> Self:
        return cls(list(fitted.maps), [], [], list(fitted.outputs))

    @classmethod
    def of(cls, found: Calibrated) -> Self:
        fitted = found.fitted
        maps = {one.of for one in found.evidence if one.kind != "number"}
        maps |= {forecast.attrs["of"] for forecast in found.map_projections}
        numbers = [one for one in found.evidence if one.kind == "number"]
        observed = {name for one in numbers for name in one.content["quantity"].values}
        forecast = {name for question in found.questions for name in outputs_of(found, question)}
        summed = {variable_of(found, question) for question in found.questions}
        return cls(
            [name for name in fitted.maps if name in maps],
            [name for name in fitted.maps if name in summed],
            [name for name in fitted.outputs if name in observed],
            [name for name in fitted.outputs if name in forecast - observed],
        )

    @property
    def outputs(self) -> list[str]:
        return self.observed_outputs + self.forecast_outputs


def outputs_of(found: Calibrated, question: Question) -> list[str]:
    """The outputs that a forecast is of: one, the times of a series, or none."""
    if question.of:
        return []
    if question.output in found.fitted.outputs:
        return [question.output]
    return list(found.series.get(question.output, ()))


def variable_of(found: Calibrated, question: Question) -> str | None:
    """The variable whose area, volume or series a forecast is of. None for a forecast of outputs."""
    maps = found.fitted.ensemble.maps
    if outputs_of(found, question):
        return None
    if question.of or question.output in maps:
        return question.of or question.output
    return next((name for name, runs in maps.items() if runs.cells.response.totals), None)
