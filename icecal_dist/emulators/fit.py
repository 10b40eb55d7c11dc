"""Fitting a model of each of a study's responses, by either method."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.ensemble import Ensemble, MapEnsemble
from ..data.transforms import PAPER_THICKNESS
from ..errors import InputError, listing, note
from ..parallel import cluster
from ..settings import FitSettings
from .base import ScoreEmulator
from .decoder import present_everywhere
from .encoder import PARTS, MapEncoder
from .model import FittedModel
from .outputs import LogOutput, Output, output_data
from .scalar import MIN_RUNS
from .study_model import StudyModel


def fit_study(ensemble: Ensemble, settings: Mapping[str, FitSettings]) -> StudyModel:
    """With the settings of each response, as `settings_by_response` gives them."""
    shared = next(iter(settings.values()))
    kinds = [runs.cells.response for runs in ensemble.maps.values()]
    if shared.method == "paper" and (len(kinds) != 1 or not kinds[0].has_absence):
        held = " and ".join(f"a {kind.noun}" for kind in kinds) or "no map"
        raise InputError(
            f"The paper's method takes one map of zeros and positive values, and this study has {held}. "
            'Fit with method="robust", or ingest one such variable.'
        )
    steps: list[Callable[[], Any]] = [partial(fit_outputs, ensemble, settings)]
    steps += [partial(fit_model, runs, settings[variable]) for variable, runs in ensemble.maps.items()]
    outputs, *models = cluster.side_by_side(steps)
    return StudyModel(ensemble, shared, dict(zip(ensemble.maps, models, strict=True)), outputs)


def refitted_without(fitted: StudyModel, rows: np.ndarray) -> StudyModel:
    return fit_study(fitted.ensemble.without(rows), fitted.settings_by_response)


def fit_model(ensemble: MapEnsemble, settings: FitSettings) -> FittedModel:
    wet = (ensemble.present > 0).sum()
    if wet < MIN_RUNS:
        raise InputError(
            f"Only {wet} of the runs to fit have a positive value, and an emulator needs "
            f"{MIN_RUNS}. Add runs, or leave fewer out."
        )
    response = ensemble.cells.response
    lift = response.lift(ensemble.values)
    lifted = replace(ensemble, lift=lift, total=ensemble.total + lift * ensemble.present)
    transform = response.transform(settings.transform)(settings.switch or lifted.typical / PAPER_THICKNESS)
    encoder = MapEncoder(lifted, settings, transform)
    bases, scores, diagnostics = ScoreEmulator.kinds[settings.method].fit(encoder)
    for part, basis in zip(PARTS, bases, strict=True):
        if not basis.factors.converged:
            sweeps = basis.factors.sweeps
            note(
                f"The {part} basis had not converged after {sweeps} sweeps. The emulator may be less accurate: check "
                "its cross-validation in the report."
            )
    table = encoder.table(bases)
    if not response.has_absence:
        table = table.map_blocks(present_everywhere, bases[0].components, lift, meta=np.empty((0, 0)))
    return FittedModel(ensemble, settings, transform, table, scores, diagnostics)


def fit_outputs(ensemble: Ensemble, settings: Mapping[str, FitSettings]) -> dict[str, Output]:
    """An emulator of each output that enough runs have."""
    names = [name for name in ensemble.outputs if ensemble.outputs[name].count() >= MIN_RUNS]
    logged = [name for name in names if settings[name].transform == "log"]
    for name in logged:
        _refuse_unless_positive(ensemble, name)
    shared = next(iter(settings.values()))
    data = {name: output_data(ensemble, name, log=name in logged) for name in names}
    fitted = ScoreEmulator.kinds[shared.method].output_kind.fit_each(data, shared.seed)
    outputs: dict[str, Output] = dict(zip(names, fitted, strict=True))
    return outputs | {name: LogOutput(outputs[name]) for name in logged}


def _refuse_unless_positive(ensemble: Ensemble, output: str) -> None:
    runs = ensemble.outputs.index[ensemble.outputs[output] <= 0]
    if len(runs):
        example = next(iter(ensemble.maps), "name")
        raise InputError(
            f"`transform` is \"log\" for the output '{output}', which is zero or negative in the runs {listing(runs)}. "
            f'Set `transform` only for the other variables and outputs, as in {{"{example}": "log"}}, or put those '
            "runs in `exclude`."
        )
