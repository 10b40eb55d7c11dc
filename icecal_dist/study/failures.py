"""What a study's failed runs say."""

import numpy as np

from ..analysis.failures import FailureModel
from ..data.ensemble import Ensemble
from ..data.inputs import ParameterSpace
from ..sampling.posterior import some_draws
from .posterior import Calibrated

_DRAWS = 2000


def failure_model(ensemble: Ensemble, space: ParameterSpace) -> FailureModel | None:
    """In the GP columns of `space`. None if no run failed."""
    if ensemble.failed.empty:
        return None
    return FailureModel.fit(space.to_unit(ensemble.design.to_numpy()), space.to_unit(ensemble.failed.to_numpy()))


def failing_share(found: Calibrated) -> float | None:
    """How much of a posterior lies where runs fail: the chance that a run at one of its draws would."""
    ensemble = found.emulator.study.ensemble_at(found.fitted.ensemble.key)
    model = failure_model(ensemble, ensemble.space)
    if model is None:
        return None
    return float(np.mean(model.chance(some_draws(found.unit, _DRAWS))))
