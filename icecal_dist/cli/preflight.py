"""Checks of a study.toml's inputs that cost little."""

from ..io.ingest.copying import find_inputs
from ..io.ingest.joining import ids_of
from ..io.observations.model_error import read_model_error
from ..io.observations.observation import Observation, read_observations
from ..io.tables.ids import find_ids, id_key
from ..io.tables.table import parameter_space
from ..sampling.priors import Prior
from .config import Config


def preflight(config: Config) -> None:
    """Find mistakes in the later steps' inputs before any long work, and before the store is touched."""
    section = config.ensemble
    runs, table, problems = find_inputs(section.runs, section.table, section)
    if table is not None:
        with problems.noted():
            Prior.of(parameter_space(table.parameters, section, table.where), config.calibration.priors)
    if runs is not None and table is not None:
        named = [*config.fit.exclude, *config.held_out]
        named += [config.synthetic.run] if config.synthetic and config.synthetic.run else []
        with problems.noted():
            find_ids(named, list(dict.fromkeys(map(id_key, ids_of(runs, table)))), runs.where)
    for item in config.observations:
        if runs is not None and item.source is not None:
            with problems.noted():
                read_observations(Observation(**item.model_dump()), runs.cells, runs.settings.variable)
    if runs is not None:
        with problems.noted():
            read_model_error(config.calibration.model_dump()["model_error"], runs.cells)
    problems.raise_any()
