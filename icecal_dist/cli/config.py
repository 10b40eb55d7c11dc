"""study.toml: a whole study's settings. Paths in it are relative to the file."""

import os
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PrivateAttr

from .. import settings
from ..errors import InputError, choices, listing
from ..io.observations.basins import BasinOptions
from ..io.observations.model_error import ErrorMap
from ..io.options import BY_VARIABLE, IngestSettings, ObservationSection
from ..likelihoods.base import Likelihood
from ..parallel.launch.options import ClusterSettings
from ..settings import FIT_BY_VARIABLE, Data, ModelError, PaperConstants, Settings, Spread, by_variable, checked
from ..study.posterior import FULLEST_FIRST


class EnsembleSection(IngestSettings):
    runs: str | None = None
    table: str | list[str] | None = None


class ValidationSection(settings.ValidationSettings):
    enabled: bool = True


class CalibrationSection(settings.SamplingSettings):
    data: list[Data] | Data = Field(default=["full", "binary"], min_length=1)
    priors: dict[str, str | dict[str, Any]] = {}
    constants: PaperConstants = PaperConstants()
    model_error: ModelError | ErrorMap = None
    known: dict[str, float | str] = {}
    together: bool | None = None  # one posterior for all the observations, not one for each

    @property
    def kinds(self) -> list[Data]:
        return [self.data] if isinstance(self.data, str) else list(dict.fromkeys(self.data))

    @property
    def fullest(self) -> Data:
        return min(self.kinds, key=FULLEST_FIRST.index)


class ProjectionSection(Settings):
    outputs: list[str] | None = None  # by default the ensemble's
    error: dict[str, Spread] = {}  # by output
    known: dict[str, float | str] = {}
    less: dict[str, float | str] = {}
    of: str | None = None


class MatchSection(Settings):
    level: Annotated[float, Field(ge=0.5, lt=1)] = settings.MatchSettings().level
    project: bool = False  # from the space that is left, too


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
    history_match: MatchSection = MatchSection()
    report: ReportSection = ReportSection()
    cluster: ClusterSettings = ClusterSettings()
    _others: Sequence["Config"] = PrivateAttr(())  # the file as it reads for each further variable

    @property
    def ingest_options(self) -> dict[str, Any]:
        options = self._joined("ensemble", (*BY_VARIABLE, "runs"))
        return options | {"variable": self._variables} if self._others else options

    @property
    def fit_options(self) -> dict[str, Any]:
        return self._joined("fit", FIT_BY_VARIABLE)

    @property
    def _variables(self) -> list[str | None]:
        return [one.ensemble.variable for one in (self, *self._others)]

    def _joined(self, section: str, keys: Sequence[str]) -> dict[str, Any]:
        each = [getattr(one, section).model_dump() for one in (self, *self._others)]
        if not self._others:
            return each[0]
        return each[0] | {key: dict(zip(self._variables, [own[key] for own in each], strict=True)) for key in keys}

    @property
    def projected(self) -> list[str]:
        return self.ensemble.outputs if self.projection.outputs is None else self.projection.outputs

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
    first, *others = [_checked(own, path, store) for own in _by_variable(given, str(path))]
    first._others = others
    return first


def _by_variable(given: dict[str, Any], where: str) -> list[dict[str, Any]]:
    """The file's content for each variable, where `variable` is a list and some keys are tables by variable."""
    ensemble = given.get("ensemble")
    fit = given.get("fit", {})
    if not (isinstance(ensemble, dict) and isinstance(fit, dict)):
        return [given]
    runs = ensemble.get("runs")
    names = ensemble.get("variable") or (list(runs) if isinstance(runs, dict) else None)
    names = names if isinstance(names, list) else [names]
    ensembles = by_variable(ensemble, (*BY_VARIABLE, "runs"), names, where)
    fits = by_variable(fit, FIT_BY_VARIABLE, names, where)
    sections = zip(names, ensembles, fits, strict=True)
    return [given | {"ensemble": own | {"variable": name}, "fit": own_fit} for name, own, own_fit in sections]


def _checked(given: dict[str, Any], path: Path, store: str | None) -> Config:
    config = checked(Config, given, str(path))
    needs_maps = config.ensemble.variable or config.held_out or config.synthetic or not config.ensemble.outputs
    if config.ensemble.runs is None and needs_maps:
        raise InputError(f"{path}: 'ensemble.runs' is missing. Add it, or for a study with no maps name `outputs`.")
    if any(item.source is None and item.run is None for item in config.observations):
        raise InputError(f"{path}: each [[observations]] needs a `source` file, or the id of a `run` to hold out.")
    names = [item.name for item in config.observations if item.name]
    if len(set(names)) < len(names):
        raise InputError(f"{path}: the observations' names {listing(names)} repeat. Make each unique.")

    for output in config.projection.error:
        if output not in config.projected:
            raise InputError(
                f"{path}: [projection] gives an error for '{output}', which is no output. "
                f"{choices(output, config.projected)}"
            )

    method = config.fit.method
    for key in Likelihood.named(method).unused_settings:
        if getattr(config.calibration, key) != CalibrationSection.model_fields[key].default:
            raise InputError(f'{path}: `{key}` has no use with method = "{method}". Remove it, or change [fit].')

    def located(text: str) -> str:
        return text if "://" in text else str(path.parent / os.path.expanduser(text))

    # Observations that say what they are of are meant for one posterior, each as it is.
    mixed = config.ensemble.runs is None or any(item.of or item.total for item in config.observations)
    defaults = {"together": mixed} | ({"data": "full"} if mixed else {})
    unset = {key: value for key, value in defaults.items() if key not in config.calibration.model_fields_set}
    changes = {
        "calibration": _with_paths(config.calibration, located).model_copy(update=unset),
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
