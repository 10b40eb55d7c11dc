"""`check`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..diagnostics.check import check_model
from ..diagnostics.held_out_regions import held_out_skill
from ..errors import InputError
from ..io.observations.model_error import ModelErrorLike
from ..io.observations.observation import Observation
from ..parallel import cluster
from ..settings import CheckSettings, Data, checked
from ..storage.store import Record
from .cache import cached_result
from .calibration import Calibration
from .observations import Observations
from .recipe import Recipe
from .results import Emulator, expect
from .targets import cached_subsample, cached_target

_DEFAULTS = CheckSettings()


def check(
    emulator: Emulator,
    *,
    runs: int = _DEFAULTS.runs,
    data: Data = _DEFAULTS.data,
    like: Observations | None = None,
    seed: int = _DEFAULTS.seed,
    known: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    model_error: ModelErrorLike | None = None,
    constants: Mapping[str, Any] | None = None,
    likelihood: str | None = None,
) -> xr.Dataset:
    """Whether the error bars hold: calibrate against left-out runs, clean and with a synthetic discrepancy.

    Parameters
    ----------
    runs
        How many runs to grade. For each 30 or so, the likelihood learns afresh from the other runs.
    like
        The observations. The runs are given their gaps and errors, and a discrepancy at least as large as theirs.
    known
        That of the observation. Each graded run has its own.
    data, priors, model_error, constants, likelihood
        As for `calibrate`.

    Returns
    -------
    xarray.Dataset
        `coverage` and `width` at several levels and `crps`, for each parameter and output, and `joint_coverage`,
        each beside the prior's and with its standard error (`coverage_error` and so on). A parameter's width and
        CRPS are shares of its range; an output's are in its own units. For labels they are the share of
        labels needed, and half the Brier score. With `like`, regions of it are also left
        out in turn: `held_out_error` is the error of the prior's and the posterior's maps there, and
        `held_out_skill` the share of the prior's squared error that went away.

    Examples
    --------
    >>> ic.check(emulator, runs=2)["crps"].dims
    ('case', 'quantity')
    """
    ensemble = expect(emulator, Emulator, "fit").model.ensemble
    settings = checked(CheckSettings, {"runs": runs, "data": data, "seed": seed}, "check")
    observations = like
    if observations is None:
        observations = _whole_map(emulator)
        known = known or ensemble.known_of(0)
    calibration = Calibration.of(emulator, observations, data, known, model_error, priors, constants, likelihood)
    made_from = calibration.made_from
    if like is None:
        del made_from["observations"]  # it holds for any values
    recipe = Recipe("checks", made_from, settings.model_dump(), "check", likelihood=calibration.likelihood)

    def compute() -> Record:
        return {"figures": _grades(calibration, settings, like is not None)}

    name = cached_result(emulator.study.store, recipe, emulator.name, compute)
    return emulator.study.checks[name]


def _grades(calibration: Calibration, settings: CheckSettings, has_values: bool) -> xr.Dataset:
    likelihood = calibration.likelihood
    prior = calibration.prior
    emulator = calibration.emulator
    subsamples = [cached_subsample(emulator, datum) for datum in calibration.data]

    def shown() -> list[float]:
        if not has_values:
            return [0.0] * len(subsamples)
        target = cached_target(emulator, likelihood, prior, subsamples)
        return [error.shown for error in likelihood.model_errors(target)]

    steps = [partial(check_model, likelihood, subsamples, settings, prior, shown)]
    if has_values:
        steps.append(partial(held_out_skill, likelihood, subsamples[0], prior, settings.seed))
    figures, *regions = cluster.side_by_side(steps)
    return figures.merge(regions[0]) if regions else figures


def _whole_map(emulator: Emulator) -> Observation:
    """An observation of every cell of the first map. Its values play no part."""
    if not emulator.model.maps:
        raise InputError("The study has no maps, so `check` needs your observations. Pass them as `like`.")
    ensemble = emulator.model.map().ensemble
    values = np.full(ensemble.cells.size, np.float32(2 * (ensemble.cells.threshold or 1)))
    return Observation(ensemble.cells.to_maps(values), of=ensemble.variable, name="check")
