"""A study.toml's steps, in order. Each is a public call, which does nothing if its result is kept."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr

from ..io.observations.basins import read_basins
from ..io.observations.observation import Observation
from ..io.options import ObservationSection
from ..io.tables.ids import find_ids
from ..io.tables.table import column_name
from ..reporting.contents import Contents, cases_of
from ..reporting.writing import write_report
from ..study.calibrated import Calibrated
from ..study.calibrating import calibrate
from ..study.checking import check
from ..study.fitting import fit, validate
from ..study.ingesting import ingest
from ..study.projecting import project
from ..study.results import Emulator, Study
from ..study.screening import history_match, sensitivity
from ..study.synthesising import synthetic_observation
from .config import Config

Case = tuple[Emulator, list[Observation]]  # what one posterior is of


@dataclass
class Outcome:
    study: Study
    emulator: Emulator | None = None
    validation: xr.Dataset | None = None
    check: xr.Dataset | None = None
    cases: list[Case] = field(default_factory=list)
    posteriors: list[xr.DataTree] = field(default_factory=list)
    projections: list[xr.DataArray] = field(default_factory=list)


@contextmanager
def timed(say: Callable[[str], None], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    say(f"{name}: done in {time.perf_counter() - started:.1f} s")


def run_steps(config: Config, last: str | None, overwrite: bool, say: Callable[[str], None]) -> Outcome:
    """The step `last` and those that it needs; with None, every step."""
    with timed(say, "ingest"):
        outcome = Outcome(ingest(store=config.store, overwrite=overwrite, **config.ensemble.model_dump()))
    if config.report.basins:  # a mistake in them should not wait for the last step
        read_basins(config.report.basins, outcome.study._ensemble.cells)
    if last == "ingest":
        return outcome
    with timed(say, "fit"):
        emulator = outcome.emulator = _fit(config, outcome.study)
    if last == "validate" or (last is None and config.validation.enabled):
        with timed(say, "validate"):
            outcome.validation = validate(emulator, **config.validation.model_dump(exclude={"enabled"}))
    if last == "check" or (last is None and config.check):
        with timed(say, "check"):
            outcome.check = _check(config, emulator)
    if last in ("fit", "validate", "check"):
        return outcome
    with timed(say, "calibrate"):
        outcome.cases = _cases(config, emulator)
        calibrated = _calibrate(config, outcome.cases)
        outcome.posteriors = [posterior for _, posterior in calibrated]
    if last != "calibrate" and config.ensemble.outputs:
        with timed(say, "project"):
            prior = calibrated[0][1].children["prior"] if calibrated else None
            errors = config.projection.error
            outcome.projections = [
                project(fitted, draws, output, seed=config.calibration.seed, error=errors.get(output, 0.0))
                for output in config.ensemble.outputs
                for fitted, draws in [(emulator, prior), *calibrated]
            ]
    return outcome


def report_on(config: Config, outcome: Outcome, path: Path) -> Path:
    """The report of one run of the steps, whatever else the study holds."""
    section = config.report
    emulator = outcome.emulator
    assert emulator is not None
    indices = sensitivity(emulator) if section.sensitivity else None
    matches = []
    if emulator.method == "robust" if section.history_match is None else section.history_match:
        options = config.calibration.model_dump(include={"model_error", "seed"})
        matches = [history_match(*case, data=config.calibration.fullest, **options) for case in outcome.cases]
    cases = cases_of(outcome.study, calibrated_of(config, outcome), matches)
    contents = Contents(outcome.study, emulator, cases, outcome.validation, outcome.check, indices)
    return write_report(contents, path, section.basins.model_dump() if section.basins else None, section.units)


def calibrated_of(config: Config, outcome: Outcome) -> list[Calibrated]:
    """The posteriors, with the errors that the file gives its projections."""
    errors = {column_name(output): error for output, error in config.projection.error.items()}
    return [replace(Calibrated.of(outcome.study, tree), given_errors=errors) for tree in outcome.posteriors]


def _check(config: Config, emulator: Emulator) -> xr.Dataset:
    """Of the file's own calibration."""
    options: dict[str, Any] = {"data": config.calibration.fullest}
    options |= config.calibration.model_dump(include={"priors", "model_error", "constants"})
    options |= config.check.model_dump(exclude_unset=True) if config.check else {}
    return check(emulator, like=next(iter(_observations(config, emulator.study)), None), **options)


def _fit(config: Config, study: Study, *also_without: str) -> Emulator:
    exclude = [*config.fit.exclude, *config.held_out, *also_without]
    return fit(study, exclude=exclude, **config.fit.model_dump(exclude={"exclude"}))


def _observation(item: ObservationSection, study: Study) -> Observation:
    if item.source is not None:
        return Observation(**item.model_dump())
    ids = list(study.table.index)
    position = find_ids([item.run], ids, study.path)[0]
    run = study.runs.isel(run=position).assign_attrs(source_run=ids[position]).compute()
    return Observation(run, nan="unobserved", error=item.error, time=item.time, name=item.name or f"run-{item.run}")


def _observations(config: Config, study: Study) -> list[list[Observation]]:
    each = [_observation(item, study) for item in config.observations]
    return [each] if each and config.calibration.together else [[one] for one in each]


def _cases(config: Config, emulator: Emulator) -> list[Case]:
    study = emulator.study
    cases = [(emulator, group) for group in _observations(config, study)]
    if config.synthetic:
        made = synthetic_observation(study, **config.synthetic.model_dump())
        cases.insert(0, (_fit(config, study, made.attrs["source_run"]), [Observation(made, nan="unobserved")]))
    return cases


def _calibrate(config: Config, cases: list[Case]) -> list[tuple[Emulator, xr.DataTree]]:
    options: dict[str, Any] = config.calibration.model_dump(exclude={"data", "together"})
    jobs = [(fitted, observation, data) for fitted, observation in cases for data in config.calibration.kinds]
    # The threads only wait, so that the chains of every posterior are on the cluster together.
    pool = ThreadPoolExecutor(8)
    try:
        posteriors = list(pool.map(lambda job: calibrate(*job, **options), jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return [(job[0], posterior) for job, posterior in zip(jobs, posteriors, strict=True)]
