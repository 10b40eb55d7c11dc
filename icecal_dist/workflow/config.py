"""study.toml: a whole study's settings. Paths in it are relative to the file."""

import os
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr

from .. import settings
from ..errors import InputError, choices, listing
from ..io.observations.basins import BasinOptions
from ..io.observations.model_error import ErrorMap
from ..io.options import BY_VARIABLE, IngestSettings, ObservationOptions
from ..likelihoods.base import Likelihood
from ..parallel.launch.options import ClusterSettings
from ..settings import (
    Count,
    Data,
    ModelError,
    PaperConstants,
    Positive,
    Settings,
    Spread,
    TransformName,
    by_variable,
    checked,
)
from ..study.posterior import FULLEST_FIRST
from .simulator_section import SimulatorSection

Known = dict[str, float | str | list[float | str] | dict[str, Any]]  # a value, draws, or a distribution


class EnsembleSection(IngestSettings):
    runs: str | None = None
    table: str | list[str] | None = None


class FitSection(Settings):
    """As `FitSettings`, but some keys may be tables by variable or output."""

    method: settings.Method = "robust"
    seed: settings.Seed = 0
    transform: TransformName | dict[str, TransformName] = "q"
    switch: Positive | dict[str, Positive] | None = None
    presence_components: Count | dict[str, Count] | None = None
    thickness_components: Count | dict[str, Count] | None = None
    exclude: list[str] = []


class ValidationSection(settings.ValidationSettings):
    enabled: bool = True


class CheckSection(settings.CheckSettings):
    enabled: bool = True


class CalibrationSection(settings.SamplingSettings):
    data: list[Data] | Data = Field(default="full", min_length=1)
    priors: dict[str, str | dict[str, Any]] = {}
    constants: PaperConstants = PaperConstants()
    model_error: ModelError | ErrorMap = None
    known: Known = {}
    together: bool = True  # one posterior for all the observations, not one for each

    @property
    def kinds(self) -> list[Data]:
        return [self.data] if isinstance(self.data, str) else list(dict.fromkeys(self.data))

    @property
    def fullest(self) -> Data:
        return min(self.kinds, key=FULLEST_FIRST.index)


class ProjectionSection(Settings):
    outputs: list[str] | None = None  # by default the ensemble's
    known: Known = {}
    less: Known = {}
    of: str | None = None
    # These are by output.
    error: dict[str, Spread] = {}
    thresholds: dict[str, settings.Thresholds] = {}
    factor: dict[str, float] = {}
    since: dict[str, Any] = {}
    name: dict[str, str] = {}
    units: dict[str, str] = {}

    @property
    def by_output(self) -> dict[str, dict[str, Any]]:
        return self.model_dump(exclude={"outputs", "known", "less", "of"})

    def options_of(self, output: str) -> dict[str, Any]:
        """The arguments of `project`, but for the scenario."""
        options = {key: values[output] for key, values in self.by_output.items() if output in values}
        return options | {"of": self.of if output in ("area", "volume") else None}


class MapProjectionSection(settings.MapProjectionSettings):
    of: str | None = None
    known: Known | None = None  # by default that of [projection], as is `less`
    less: Known | None = None
    at: str | None = None
    out: str = "forecast-maps"


class MatchSection(Settings):
    level: Annotated[float, Field(ge=0.5, lt=1)] = settings.MatchSettings().level
    cutoff: Positive | None = None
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


def _as_tables(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class Config(Settings):
    store: str = "study.zarr"
    simulator: SimulatorSection | None = None
    ensemble: EnsembleSection
    fit: FitSection = FitSection()
    validation: ValidationSection = ValidationSection()
    synthetic: settings.SyntheticSettings | None = None
    observations: list[ObservationOptions] = []
    calibration: CalibrationSection = CalibrationSection()
    projection: ProjectionSection = ProjectionSection()
    project_map: Annotated[list[MapProjectionSection], BeforeValidator(_as_tables)] = []
    check: CheckSection | None = None
    history_match: MatchSection = MatchSection()
    report: ReportSection = ReportSection()
    cluster: ClusterSettings = ClusterSettings()
    _ingest_options: dict[str, Any] = PrivateAttr({})

    @property
    def ingest_options(self) -> dict[str, Any]:
        """The arguments of `ingest`. With several variables some are dicts, where `ensemble` has the first's."""
        return self._ingest_options

    @property
    def is_checked(self) -> bool:
        """By default a robust calibration is. The paper's method needs a chain for each truth, and so has to ask."""
        if self.check is not None:
            return self.check.enabled
        return self.fit.method == "robust" and bool(self.observations)

    @property
    def is_matched(self) -> bool:
        """Whether the report has a history match."""
        asked = self.report.history_match
        return self.fit.method == "robust" if asked is None else asked

    @property
    def projected(self) -> list[str]:
        return self.ensemble.outputs if self.projection.outputs is None else self.projection.outputs

    def scenario(self, section: MapProjectionSection | None = None) -> dict[str, Any]:
        """The `known` and `less` of [projection], or of one [[project_map]]."""
        scenario = self.projection.model_dump(include={"known", "less"})
        if section is not None:
            scenario |= section.model_dump(include={"known", "less"}, exclude_none=True)
        return scenario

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
    if "simulator" in given and isinstance(ensemble := given.get("ensemble", {}), dict):
        simulator = checked(Config, {"simulator": given["simulator"], "ensemble": {}}, str(path)).simulator
        assert simulator is not None
        given["ensemble"] = simulator.ensemble(ensemble, str(path))
    each = [_checked(own, path, store) for own in _by_variable(given, str(path))]
    variables = [one.ensemble.variable for one in each]
    config = each[0]
    ingest_options = _joined([one.ensemble for one in each], variables, (*BY_VARIABLE, "runs"))
    if len(each) > 1:
        ingest_options["variable"] = variables
    config._ingest_options = {"runs": None, "table": None} | ingest_options
    return config


def _joined(sections: Sequence[Settings], variables: Sequence[Any], keys: Sequence[str]) -> dict[str, Any]:
    """What the file sets in one section. With several variables, each of the `keys` is a dict by variable."""
    each = [section.model_dump(exclude_defaults=True) for section in sections]
    if len(each) == 1:
        return each[0]
    joined = {key: value for key, value in each[0].items() if key not in keys}
    for variable, own in zip(variables, each, strict=True):
        for key in own.keys() & keys:
            joined.setdefault(key, {})[variable] = own[key]
    return joined


def _by_variable(given: dict[str, Any], where: str) -> list[dict[str, Any]]:
    """The file's content for each variable, where `variable` is a list and some keys are tables by variable."""
    ensemble = given.get("ensemble")
    if not isinstance(ensemble, dict):
        return [given]
    runs = ensemble.get("runs")
    names = ensemble.get("variable") or (list(runs) if isinstance(runs, dict) else None)
    names = names if isinstance(names, list) else [names]
    ensembles = by_variable(ensemble, (*BY_VARIABLE, "runs"), names, where)
    return [given | {"ensemble": own | {"variable": name}} for name, own in zip(names, ensembles, strict=True)]


def _checked(given: dict[str, Any], path: Path, store: str | None) -> Config:
    config = checked(Config, given, str(path))
    needs_maps = config.ensemble.variable or config.held_out or config.synthetic or not config.ensemble.outputs
    if config.ensemble.runs is None and needs_maps:
        raise InputError(f"{path}: 'ensemble.runs' is missing. Add it, or for a study with no maps name `outputs`.")
    if any(item.source is None and item.run is None and not item.has_bounds for item in config.observations):
        raise InputError(f"{path}: each [[observations]] needs a `source`, bounds, or the id of a `run` to hold out.")
    names = [item.name for item in config.observations if item.name]
    if len(set(names)) < len(names):
        raise InputError(f"{path}: the observations' names {listing(names)} repeat. Make each unique.")

    truths = {item.run if item.source is None else None for item in config.observations}
    if config.calibration.together and len(truths) > 1:
        raise InputError(
            f"{path}: all the observations are used together, but a held-out run has a truth of its own. For a "
            "posterior from each observation, set together = false in [calibration]."
        )
    for key, values in config.projection.by_output.items():
        for output in values:
            if output not in config.projected:
                raise InputError(
                    f"{path}: [projection] gives `{key}` for '{output}', which "
                    f"is no output. {choices(output, config.projected)}"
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
        "project_map": [_with_paths(section, located) for section in config.project_map],
        "store": store or located(config.store),
        "ensemble": config.ensemble.with_paths(located),
        "observations": [item.with_paths(located) for item in config.observations],
    }
    if config.simulator:
        changes["simulator"] = _with_paths(config.simulator, located)
    if "cluster" in given:
        changes["cluster"] = config.cluster.relative_to(path.parent)
    return config.model_copy(update=changes)


def _with_paths(section: Settings, located: Callable[[str], str]) -> Settings:
    """A section with its own and its subsections' paths passed through `located`."""
    changes: dict[str, Any] = {
        key: located(str(value)) for key, value in section if key in ("source", "out", "at", "folder") and value
    }
    changes |= {key: _with_paths(value, located) for key, value in section if isinstance(value, Settings)}
    return section.model_copy(update=changes)
