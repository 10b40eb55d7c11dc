"""A study.toml's steps, in order. Each is a public call, which does nothing if its result is kept."""

import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError, choices, note
from ..io.observations.basins import Basins, read_basins
from ..io.observations.observation import Observation
from ..io.options import ObservationOptions
from ..io.tables.ids import find_ids
from ..parallel.cluster import side_by_side
from ..reporting.contents import Contents
from ..reporting.gis import write_forecast_maps
from ..reporting.grades import Grades
from ..reporting.report import write_report
from ..settings import ValidationSettings
from ..study.cache import default_name
from ..study.calibrate import calibrate
from ..study.check import check
from ..study.fit import FitPlan, fit, validate
from ..study.history_match import history_match
from ..study.ingest import ingest
from ..study.labels import keep_labels
from ..study.posterior import FULLEST_FIRST, Calibrated
from ..study.project import project
from ..study.project_map import project_map
from ..study.results import Emulator, Study, made_from
from ..study.sensitivity import sensitivity
from ..study.synthetic_observation import synthetic_observation
from .config import Config

STEPS = ("ingest", "fit", "validate", "check", "calibrate", "project")
ObservedCase = tuple[Emulator, list[Observation]]  # what one posterior is of


@dataclass(repr=False)
class Results:
    """What one run of a study.toml gave, whatever else its study holds. Made by `run`. It prints its answers.

    Its attributes are `study`, `emulator`, `validations`, `check`, `posteriors`, `projections`,
    `map_projections`, the paths `map_files` and `report`, and after `run_waves` the sentence `waves_ended`.

    Examples
    --------
    >>> ic.Results(study).posteriors
    []
    """

    study: Study
    emulator: Emulator | None = None
    units: dict[str, str] = field(default_factory=dict)
    basins: Basins | None = None
    validations: list[xr.Dataset] = field(default_factory=list)  # of each variable
    matches: list[xr.Dataset] = field(default_factory=list)
    check: xr.Dataset | None = None
    cases: list[ObservedCase] = field(default_factory=list)
    posteriors: list[xr.DataTree] = field(default_factory=list)
    projections: list[xr.DataArray] = field(default_factory=list)
    map_projections: list[xr.Dataset] = field(default_factory=list)
    map_files: list[Path] = field(default_factory=list)
    report: Path | None = None
    waves_ended: str | None = None

    @property
    def leading_posterior(self) -> xr.DataTree:
        """The first of real observations, with the fullest data. Maps are forecast, and runs suggested, under it."""
        return min(self.posteriors, key=lambda tree: ("truth" in tree, FULLEST_FIRST.index(tree.attrs["data"])))

    @property
    def contents(self) -> Contents:
        """As a report or an export shows them, with the file's own projections."""
        posteriors = Calibrated.all_of(self.study, self.posteriors, self.projections)
        posteriors = [replace(one, maps=self.map_projections) for one in posteriors]
        grades = Grades(self.validations, [] if self.check is None else [self.check], self.matches)
        return Contents(self.study, self.emulator, posteriors, grades, self.units, self.basins, (), self.projections)

    def __repr__(self) -> str:
        return self.contents.brief() or repr(self.emulator or self.study)


@contextmanager
def timed(say: Callable[[str], None], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    say(f"{name}: done in {time.perf_counter() - started:.1f} s")


def run_steps(config: Config, last: str | None, overwrite: bool, say: Callable[[str], None]) -> Results:
    """The step `last` and those that it needs; with None, every step. Each begins as soon as its inputs exist."""
    with timed(say, "ingest"):
        results = Results(ingest(store=config.store, overwrite=overwrite, **config.ingest_options))
    if config.report.basins:  # a mistake in them should not wait for the last step
        results.basins = read_basins(config.report.basins, results.study.ensemble.map().cells)
    results.units = config.report.units
    keep_labels(results.study, results.units, results.basins)
    if last == "ingest":
        return results
    study = results.study
    fitted: Future[Emulator] = Future()

    def fitting() -> None:
        try:
            with timed(say, "fit"):
                results.emulator = fit(study, **_fit_options(config))
        except BaseException as error:
            fitted.set_exception(error)
            raise
        fitted.set_result(results.emulator)

    def validating() -> None:
        with timed(say, "validate"):
            variables = [None, *list(study.ensemble.maps)[1:]]
            results.validations = side_by_side([partial(_validate, config, study, fitted, of) for of in variables])

    def checking() -> None:
        emulator = fitted.result()
        try:
            with timed(say, "check"):
                results.check = _check(config, emulator)
        except InputError as error:
            if last == "check" or config.check is not None:
                raise
            note(f"The error bars could not be checked. {error}")

    def calibrating() -> None:
        with timed(say, "calibrate"):
            results.cases, calibrated = _calibrate(config, study, fitted)
            results.posteriors = [posterior for _, posterior in calibrated]
        if last == "calibrate":
            return
        emulator = fitted.result()

        def projecting() -> None:
            with timed(say, "project"):
                results.projections = _project(config, emulator, calibrated, results.cases)

        def mapping() -> None:
            with timed(say, "project maps"):
                results.map_projections = _project_maps(config, emulator, results)

        def matching() -> None:
            results.matches = _matches(config, results.cases)

        _wanted({projecting: config.projected, mapping: config.project_map, matching: has_report and config.is_matched})

    has_report = last is None and config.report.enabled
    _wanted(
        {
            fitting: True,
            calibrating: last not in ("fit", "validate", "check"),
            validating: last == "validate" or (last is None and config.validation.enabled),
            checking: last == "check" or (last is None and config.is_checked),
            lambda: sensitivity(fitted.result()): has_report and config.report.sensitivity,
            partial(import_module, "..reporting.page", __package__): has_report,  # while the client only waits
        }
    )
    return results


def _wanted(steps: Mapping[Callable[[], object], object]) -> None:
    """Run those whose value is true. The first error ends them all."""
    side_by_side([step for step, is_wanted in steps.items() if is_wanted], wait=False)


def _validate(config: Config, study: Study, fitted: Future[Emulator], of: str | None) -> xr.Dataset:
    """It needs only the runs, and so does not wait for the fit."""
    options = config.validation.model_dump(exclude={"enabled"})
    if not fitted.done():
        with suppress(InputError):  # the fit's own error says it better
            plan = FitPlan.of(study, **_fit_options(config))
            key = plan.recipe.key
            plan.validate(key, default_name(config.fit.method, key), of, ValidationSettings(**options))
    return validate(fitted.result(), of=of, **options)


def report_on(config: Config, results: Results, path: Path) -> Path:
    """The report of one run of the steps, whatever else the study holds."""
    emulator = results.emulator
    assert emulator is not None
    indices = [sensitivity(emulator)] if config.report.sensitivity else []
    if config.is_matched and not results.matches:
        results.matches = _matches(config, results.cases)
    results.report = write_report(replace(results.contents, sensitivities=indices), path)
    return results.report


def _matches(config: Config, cases: list[ObservedCase]) -> list[xr.Dataset]:
    options = config.calibration.model_dump(include={"model_error", "seed", "known"})
    options |= config.history_match.model_dump(include={"level", "cutoff"}) | {"data": config.calibration.fullest}
    return side_by_side([partial(history_match, *case, **options) for case in cases])


def _check(config: Config, emulator: Emulator) -> xr.Dataset:
    """Of the file's own calibration."""
    options: dict[str, Any] = {"data": config.calibration.fullest}
    options |= config.calibration.model_dump(include={"priors", "model_error", "constants", "known"})
    options |= config.check.model_dump(exclude_unset=True, exclude={"enabled"}) if config.check else {}
    return check(emulator, like=next(iter(_observations(config, emulator.study)), None), **options)


def _fit_options(config: Config, *also_without: str) -> dict[str, Any]:
    return config.fit.model_dump() | {"exclude": [*config.fit.exclude, *config.held_out, *also_without]}


def _observation(item: ObservationOptions, study: Study) -> Observation:
    if item.source is not None or item.run is None:
        return Observation(item.source, **item.model_dump(exclude={"source"}, exclude_defaults=True))
    ids = list(study.table.index)
    position = find_ids([item.run], ids, study.path)[0]
    of = item.of or study.ensemble.map().variable
    if of not in study.variables:
        raise InputError(
            f"The run '{item.run}' is to stand for '{of}', which is no map. {choices(of, study.variables)}"
        )
    run = study.variables[of].isel(run=position).assign_attrs(source_run=ids[position]).compute()
    usual = {"of": of, "nan": "unobserved", "name": f"run-{item.run}"}
    return Observation(run, **usual | item.model_dump(exclude={"run"}, exclude_defaults=True))


def _observations(config: Config, study: Study) -> list[list[Observation]]:
    each = [_observation(item, study) for item in config.observations]
    return [each] if each and config.calibration.together else [[one] for one in each]


def _calibrate(
    config: Config, study: Study, fitted: Future[Emulator]
) -> tuple[list[ObservedCase], list[tuple[Emulator, xr.DataTree]]]:
    """The cases, the synthetic one first, and each one's posteriors with their emulator."""
    options: dict[str, Any] = config.calibration.model_dump(exclude={"data", "together"})

    def of_case(case: ObservedCase) -> tuple[ObservedCase, list[xr.DataTree]]:
        posteriors = side_by_side([partial(calibrate, *case, data, **options) for data in config.calibration.kinds])
        return case, list({tree.attrs["name"]: tree for tree in posteriors}.values())  # an extent has one kind

    def synthetic() -> tuple[ObservedCase, list[xr.DataTree]]:
        assert config.synthetic
        made = synthetic_observation(study, **config.synthetic.model_dump())
        observation = Observation(made, nan="unobserved", of=study.ensemble.map().variable)
        return of_case((fit(study, **_fit_options(config, made.attrs["source_run"])), [observation]))

    def real(observations: list[Observation]) -> tuple[ObservedCase, list[xr.DataTree]]:
        return of_case((fitted.result(), observations))

    steps = [partial(real, group) for group in _observations(config, study)]
    done = side_by_side([synthetic, *steps] if config.synthetic else steps, wait=False)
    return [case for case, _ in done], [(case[0], tree) for case, posteriors in done for tree in posteriors]


def _project(
    config: Config, emulator: Emulator, calibrated: list[tuple[Emulator, xr.DataTree]], cases: list[ObservedCase]
) -> list[xr.DataArray]:
    prior = calibrated[0][1].children["prior"] if calibrated else None
    sources: list[tuple[Emulator, Any]] = [(emulator, prior), *calibrated]
    if config.history_match.project:
        pairs = zip(cases, _matches(config, cases), strict=True)
        sources += [(case[0], match) for case, match in pairs if match["space_left"]]
    steps = []
    for output in config.projected:
        options = {"seed": config.calibration.seed, **config.scenario(), **config.projection.options_of(output)}
        if not calibrated:
            options["known"] = config.calibration.known | options["known"]
        steps += [partial(project, fitted, draws, output, **options) for fitted, draws in sources]
    return side_by_side(steps)


def _project_maps(config: Config, emulator: Emulator, results: Results) -> list[xr.Dataset]:
    """Under the leading posterior, or without one, the prior."""
    posterior = results.leading_posterior if results.posteriors else None
    if posterior is not None:
        emulator = emulator.study.emulator_at(made_from(posterior)["emulator"])
    steps = []
    for section in config.project_map:
        options = section.model_dump(exclude={"out"}) | config.scenario(section)
        steps.append(partial(project_map, emulator, posterior, **options))
    return side_by_side(steps)


def write_maps(config: Config, results: Results) -> None:
    """The forecast maps, as files in the folders that the file names."""
    pairs = list(zip(config.project_map, results.map_projections, strict=False))
    for folder in dict.fromkeys(section.out for section, _ in pairs):
        own = [maps for section, maps in pairs if section.out == folder]
        results.map_files += write_forecast_maps(own, Path(folder))
