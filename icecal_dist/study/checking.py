"""`check`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data.datum import Datum
from ..diagnostics.check import check_model
from ..diagnostics.held_out_regions import held_out_skill
from ..io.observations.model_error import ModelErrorLike, read_model_error
from ..io.observations.observation import ObservationLike
from ..likelihoods.base import Likelihood
from ..sampling.priors import Prior
from ..settings import CheckSettings, Data, PaperConstants, checked
from ..storage.store import Record, fingerprint
from .cache import cached_result
from .calibrating import read_datum
from .preparing import cached_target
from .results import Emulator, expect

_DEFAULTS = CheckSettings()
_VERSION = 2


def check(
    emulator: Emulator,
    *,
    runs: int = _DEFAULTS.runs,
    data: Data = _DEFAULTS.data,
    like: ObservationLike | Sequence[ObservationLike] | None = None,
    seed: int = _DEFAULTS.seed,
    priors: Mapping[str, Any] | None = None,
    model_error: ModelErrorLike | None = None,
    constants: Mapping[str, Any] | None = None,
    likelihood: str | None = None,
) -> xr.Dataset:
    """Whether the error bars hold: calibrate against left-out runs, clean and with a synthetic discrepancy.

    Parameters
    ----------
    runs
        How many runs to grade. The emulator is fitted again for each 30 or so, without them.
    like
        The observation. The runs are given its gaps and error, and a discrepancy at least as large as its own.
    data, priors, model_error, constants, likelihood
        As for `calibrate`.

    Returns
    -------
    xarray.Dataset
        `coverage` and `width` at several levels and `crps`, for each parameter and output, and `joint_coverage`,
        each beside the prior's and with its standard error (`coverage_error` and so on). A parameter's width and
        CRPS are shares of its range; an output's are in its own units. With `like`, regions of it are also left
        out in turn: `held_out_error` is the error of the prior's and the posterior's maps there, and
        `held_out_skill` the share of the prior's squared error that went away.

    Examples
    --------
    >>> ic.check(emulator, runs=2)["crps"].dims
    ('case', 'quantity')
    """
    model = expect(emulator, Emulator, "fit")._model
    cells = model.ensemble.cells
    settings = checked(CheckSettings, {"runs": runs, "data": data, "seed": seed}, "check")
    prior = Prior.of(model.ensemble.space, priors)
    if like is None:
        everywhere = Datum(np.ones(cells.size, np.float32), None, "a run", "check")
        observed = everywhere.as_kind(settings.data, read_model_error(model_error, cells))
    else:
        observed = read_datum(model, like, data, model_error)
    own_constants = checked(PaperConstants, constants or {}, "constants")
    chosen = Likelihood.named(likelihood or model.settings.method)(model, [observed], own_constants)

    def compute() -> Record:
        if like is None or not (observed.covered & (model.runs_present() > 0)).any():
            figures = check_model(chosen, settings, prior, 0.0)
        else:
            shown = chosen.shown_model_error(cached_target(emulator, chosen, prior))
            figures = check_model(chosen, settings, prior, shown).merge(held_out_skill(chosen, prior, settings.seed))
        return {"figures": figures.assign_attrs(emulator=emulator.name)}

    calibration = prior.outline(), observed.stated_model_error, own_constants.model_dump(), chosen.name, chosen.version
    key = fingerprint(emulator._key, settings.model_dump(), like is not None and observed.key, *calibration)
    name = cached_result(emulator.study._store, "checks", key, emulator.name, compute, version=_VERSION)
    return emulator.study.checks[name]
