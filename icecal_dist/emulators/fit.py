"""Fitting the model, by either method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.ensemble import Ensemble
from ..errors import InputError, listing, note
from ..responses.semicontinuous import PARTS, MapEncoder
from ..responses.signed import Lift
from ..responses.transform import PAPER_THICKNESS, Transform
from ..settings import FitSettings
from .base import ScoreEmulator
from .model import FittedModel
from .outputs import Output, known_runs
from .scalar import MIN_RUNS
from .study_model import StudyModel


def fit_study(ensemble: Ensemble, settings: Sequence[FitSettings]) -> StudyModel:
    """With settings for each map, or one set where there is none."""
    maps = ensemble.maps
    if settings[0].method == "paper" and (len(maps) != 1 or ensemble.cells.signed):
        held = f"the variables {listing(maps)}" if len(maps) > 1 else "a signed map" if maps else "no map"
        raise InputError(
            f"The paper's method takes one map of zeros and positive values, and this study has {held}. "
            'Fit with method="robust", or ingest one such variable.'
        )
    if not maps:
        return StudyModel(ensemble, settings[0], {}, _fit_outputs(ensemble, settings[0]))
    return StudyModel.of(*map(fit_model, maps.values(), settings))


def refitted_without(fitted: StudyModel, rows: np.ndarray) -> StudyModel:
    return fit_study(fitted.ensemble.without(rows), fitted.settings_by_map)


def fit_model(ensemble: Ensemble, settings: FitSettings) -> FittedModel:
    if not ensemble.cells.signed:
        return _fit_semicontinuous(ensemble, settings)
    lift = Lift.clear_of_zero(ensemble)
    lifted = _fit_semicontinuous(lift.raised(ensemble), settings.model_copy(update={"transform": "identity"}))
    table = lift.lowered(lifted.table, lifted.presence_components)
    return replace(lifted, ensemble=ensemble, transform=replace(lifted.transform, name="signed"), table=table)


def _fit_semicontinuous(ensemble: Ensemble, settings: FitSettings) -> FittedModel:
    if (wet := (ensemble.present > 0).sum()) < MIN_RUNS:
        raise InputError(
            f"Only {wet} of the runs to fit have a positive value, and an emulator needs "
            f"{MIN_RUNS}. Add runs, or leave fewer out."
        )
    method = ScoreEmulator.kinds[settings.method]
    transform = Transform(settings.transform, settings.switch or ensemble.typical / PAPER_THICKNESS)
    encoder = MapEncoder(ensemble, settings, transform)
    bases, scores, diagnostics = method.fit(encoder)
    for part, basis in zip(PARTS, bases, strict=True):
        if not (fit := basis.factors).converged:
            note(f"The {part} basis had not converged after {fit.sweeps} sweeps. Check the validation figures.")
    outputs = _fit_outputs(ensemble, settings)
    return FittedModel(ensemble, settings, transform, encoder.table(bases), scores, outputs, diagnostics)


def _fit_outputs(ensemble: Ensemble, settings: FitSettings) -> dict[str, Output]:
    data = {name: known_runs(ensemble, name) for name, count in ensemble.outputs.count().items() if count >= MIN_RUNS}
    kind = ScoreEmulator.kinds[settings.method].output_kind
    return dict(zip(data, kind.fit_each(data, settings.seed), strict=True))
