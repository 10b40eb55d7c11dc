"""Fitting the model, by either method."""

from ..data.ensemble import Ensemble
from ..errors import InputError, note
from ..responses.semicontinuous import PARTS, MapEncoder
from ..responses.transform import PAPER_THICKNESS, Transform
from ..settings import FitSettings
from .base import ScoreEmulator
from .model import FittedModel
from .outputs import known_runs
from .scalar import MIN_RUNS


def fit_model(ensemble: Ensemble, settings: FitSettings) -> FittedModel:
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
    data = {name: known_runs(ensemble, name) for name, count in ensemble.outputs.count().items() if count >= MIN_RUNS}
    outputs = dict(zip(data, method.output_kind.fit_each(data, settings.seed), strict=True))
    return FittedModel(ensemble, settings, transform, encoder.table(bases), scores, outputs, diagnostics)
