"""Checks of a study.toml's inputs that cost little."""

import os

import pandas as pd

from ..data.inputs import ParameterSpace, column_name
from ..data.series import time_series
from ..errors import InputError, choices
from ..io.ingest.inputs import Inputs, find_inputs
from ..io.ingest.join import ids_of
from ..io.ingest.variables import split_variables, with_series
from ..io.observations.gather import Subjects, gather
from ..io.observations.model_error import read_model_error
from ..io.observations.observation import Observation
from ..io.observations.places import read_places
from ..io.options import IngestSettings
from ..io.tables.ids import find_ids, id_key
from ..io.tables.outcomes import has_failed
from ..io.tables.space import parameter_space, spanning
from ..io.tables.table import read_table
from ..sampling.events import events_of
from ..sampling.known import recorded_known
from .config import Config


def preflight(config: Config) -> None:
    """Find mistakes in the later steps' inputs before any long work, and before the store is touched."""
    options = config.ingest_options
    given = {key: value for key, value in options.items() if key in IngestSettings.model_fields}
    variables = with_series(split_variables(options["runs"], given, "[ensemble]"), options["table"])
    inputs = find_inputs(variables, options["table"])
    found, table, refusals = inputs
    runs = next(iter(found.values()), None)
    if table is not None:
        with refusals.noted():
            space = parameter_space(table, variables[0].settings)
            failed = table.design_of([run for run, status in table.unfinished.items() if has_failed(status)], space)
            _check_inputs(config, spanning(space, failed, variables[0].settings.bounds))
    if runs is not None and table is not None:
        named = [*config.fit.exclude, *config.held_out]
        named += [config.synthetic.run] if config.synthetic and config.synthetic.run else []
        with refusals.noted():
            ids = ids_of(runs, table)
            find_ids(named, list(dict.fromkeys(map(id_key, ids))), runs.where)
    if found:
        _check_observations(config, inputs)
    refusals.raise_any()


def preflight_design(config: Config, design: pd.DataFrame) -> None:
    """Find what mistakes can be found before the simulator has run."""
    settings = config.ensemble.changed(outputs=[])
    _check_inputs(config, parameter_space(read_table(design, settings), settings))
    for item in config.observations:
        if isinstance(item.source, str) and "://" not in item.source and not os.path.exists(item.source):
            raise InputError(f"{item.source}: no such file. Check `source` in [[observations]].")


def _check_inputs(config: Config, space: ParameterSpace) -> None:
    known = config.calibration.known
    if known or config.observations or config.synthetic or not space.known:
        events_of(space, known, [item.known for item in config.observations], config.calibration.priors)
    scenarios = [config.scenario(section) for section in config.project_map]
    if config.projected:
        scenarios.append(config.scenario())
    for scenario in scenarios:
        recorded_known(space, scenario["known"])
        recorded_known(space, scenario["less"])


def _check_observations(config: Config, inputs: Inputs) -> None:
    maps = {name: runs.cells for name, runs in inputs.runs.items() if runs.cells.size}
    subjects = Subjects(maps, config.ensemble.outputs)
    if inputs.table:
        subjects = Subjects(maps, list(inputs.table.outputs), inputs.table.layout)
    projectable = [*subjects.outputs, *maps, *(("area", "volume") if maps else ())]
    for name in config.projection.outputs or ():
        if column_name(name) not in projectable and not time_series(name, projectable):
            inputs.refusals.add(f"[projection] names '{name}', which is no output. {choices(name, projectable)}")
    for item in config.observations:
        if item.source is not None or item.run is None:
            with inputs.refusals.noted():
                gather(Observation(**item.model_dump()), subjects, config.calibration.fullest)
    for section in config.project_map:
        of = section.of or next(iter(maps), "")
        if of not in maps:
            inputs.refusals.add(f"[project_map] is of '{of}', which is no map. {choices(of, maps)}")
        elif section.at:
            with inputs.refusals.noted():
                read_places(section.at, maps[of])
    if len(maps) == 1:
        with inputs.refusals.noted():
            read_model_error(config.calibration.model_dump()["model_error"], *maps.values())
