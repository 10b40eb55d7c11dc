"""Checks of a study.toml's inputs that cost little."""

from .calibration.priors import Prior
from .config import Config
from .inputs.ids import find_ids
from .inputs.observation import Observation, read_observations
from .inputs.runs import find_runs, ids_of
from .inputs.table import parameter_space, read_table


def preflight(config: Config) -> None:
    """Find mistakes in the later steps' inputs before any long work, and before the store is touched."""
    section = config.ensemble
    table, runs = read_table(section.table, section), find_runs(section.runs, section, section.id_column)
    Prior.of(parameter_space(table.parameters, section, table.where), config.calibration.priors)
    named = [*config.fit.exclude, *config.held_out]
    named += [config.synthetic.run] if config.synthetic and config.synthetic.run else []
    find_ids(named, ids_of(runs, list(table.parameters.index), table.where), runs.where)
    for item in config.observations:
        if item.source is not None:
            read_observations(Observation(**item.model_dump()), runs.cells, section.variable)
