"""study.toml: a whole study's settings. Paths in it are relative to the file."""

import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import Field

from .. import settings
from ..errors import InputError, choices, listing
from ..io.observations.basins import BasinOptions
from ..io.observations.model_error import ErrorMap
from ..io.options import IngestSettings, ObservationSection
from ..likelihoods.base import Likelihood
from ..parallel.launch.options import ClusterSettings
from ..reporting.contents import FULLEST_FIRST
from ..settings import Data, ModelError, PaperConstants, Settings, Spread, checked


class EnsembleSection(IngestSettings):
    runs: str
    table: str | None = None


class ValidationSection(settings.ValidationSettings):
    enabled: bool = True


class CalibrationSection(settings.SamplingSettings):
    data: list[Data] | Data = Field(default=["full", "binary"], min_length=1)
    priors: dict[str, str | dict[str, Any]] = {}
    constants: PaperConstants = PaperConstants()
    model_error: ModelError | ErrorMap = None
    together: bool = False  # one posterior for all the observations, not one for each

    @property
    def kinds(self) -> list[Data]:
        return [self.data] if isinstance(self.data, str) else list(dict.fromkeys(self.data))

    @property
    def fullest(self) -> Data:
        return min(self.kinds, key=FULLEST_FIRST.index)


class ProjectionSection(Settings):
    error: dict[str, Spread] = {}  # by output


class BasinsSection(BasinOptions):
    source: str


class ReportSection(Settings):
    enabled: bool = True
    out: str | None = None
    units: dict[str, str] = {}
    basins: BasinsSection | None = None
    sensitivity: bool = True
    history_match: bool | None = None  # by default with the robust method, whose calibration does most of the work


class Config(Settings):
    store: str = "study.zarr"
    ensemble: EnsembleSection
    fit: settings.FitSettings = settings.FitSettings()
    validation: ValidationSection = ValidationSection()
    synthetic: settings.SyntheticSettings | None = None
    observations: list[ObservationSection] = []
    calibration: CalibrationSection = CalibrationSection()
    projection: ProjectionSection = ProjectionSection()
    check: settings.CheckSettings | None = None
    report: ReportSection = ReportSection()
    cluster: ClusterSettings = ClusterSettings()

    @property
    def held_out(self) -> list[str]:
        """The study's own runs that stand for observations."""
        return [item.run for item in self.observations if item.source is None and item.run is not None]


def load_config(path: str | os.PathLike[str], store: str | None = None) -> Config:
    """Read and check a study.toml. `store` overrides the file's own."""
    path = Path(path)
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a study.toml.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Put Windows paths in single quotes.") from None
    config = checked(Config, given, str(path))
    if any(item.source is None and item.run is None for item in config.observations):
        raise InputError(f"{path}: each [[observations]] needs a `source` file, or the id of a `run` to hold out.")
    names = [item.name for item in config.observations if item.name]
    if len(set(names)) < len(names):
        raise InputError(f"{path}: the observations' names {listing(names)} repeat. Make each unique.")

    for output in config.projection.error:
        if output not in config.ensemble.outputs:
            raise InputError(
                f"{path}: [projection] gives an error for '{output}', which is no output. "
                f"{choices(output, config.ensemble.outputs)}"
            )

    method = config.fit.method
    for key in Likelihood.named(method).unused_settings:
        if getattr(config.calibration, key) != CalibrationSection.model_fields[key].default:
            raise InputError(f'{path}: `{key}` has no use with method = "{method}". Remove it, or change [fit].')

    def located(text: str) -> str:
        return text if "://" in text else str(path.parent / os.path.expanduser(text))

    changes = {
        "calibration": _with_paths(config.calibration, located),
        "report": _with_paths(config.report, located),
        "store": store or located(config.store),
        "ensemble": config.ensemble.with_paths(located),
        "observations": [item.with_paths(located) for item in config.observations],
        "cluster": config.cluster.relative_to(path.parent),
    }
    return config.model_copy(update=changes)


def _with_paths(section: Settings, located: Callable[[str], str]) -> Settings:
    """A section with its own and its subsections' `source` and `out` passed through `located`."""
    changes: dict[str, Any] = {key: located(str(value)) for key, value in section if key in ("source", "out") and value}
    changes |= {key: _with_paths(value, located) for key, value in section if isinstance(value, Settings)}
    return section.model_copy(update=changes)
