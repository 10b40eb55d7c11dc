"""`check`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..data.datum import Datum, SignedValues
from ..data.ensemble import Ensemble
from ..diagnostics.check import check_model
from ..diagnostics.held_out_regions import held_out_skill
from ..errors import InputError
from ..io.observations.model_error import ModelErrorLike, read_model_error
from ..likelihoods.base import Likelihood
from ..sampling.priors import Prior
from ..settings import CheckSettings, Data, PaperConstants, checked
from ..storage.store import Record, fingerprint
from .cache import cached_result
from .observations import Observations, key_of, read_data
from .results import Emulator, expect
from .targets import cached_target

_DEFAULTS = CheckSettings()
_VERSION = 2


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
        How many runs to grade. The emulator is fitted again for each 30 or so, without them.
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
    fitted = expect(emulator, Emulator, "fit").model
    ensemble = fitted.ensemble
    settings = checked(CheckSettings, {"runs": runs, "data": data, "seed": seed}, "check")
    space = ensemble.space.given(known or (ensemble.known_of(0) if like is None else None))
    prior = Prior.of(space, priors)
    if like is not None:
        observed = read_data(fitted, like, data, model_error).data
    elif fitted.maps:
        observed = [_everywhere(ensemble, settings.data, model_error)]
    else:
        raise InputError("The study has no maps, so `check` must be told what is observed. Give those as `like`.")
    first = observed[0]
    own_constants = checked(PaperConstants, constants or {}, "constants")
    chosen = Likelihood.named(likelihood or fitted.settings.method)(fitted, observed, own_constants)

    def compute() -> Record:
        if like is None or (first.on_cells and not (first.covered & (chosen.model.runs_present() > 0)).any()):
            figures = check_model(chosen, settings, prior, [0.0] * len(observed))
        else:
            errors = chosen.model_errors(cached_target(emulator, chosen, prior))
            figures = check_model(chosen, settings, prior, [error.shown for error in errors])
            figures = figures.merge(held_out_skill(chosen, prior, settings.seed))
        return {"figures": figures.assign_attrs(emulator=emulator.name)}

    inputs = [emulator.key, settings.model_dump(), like is not None and key_of(fitted, observed), first.data]
    inputs += [prior.outline(), prior.describe(), space.held, first.stated_model_error, own_constants.model_dump()]
    key = fingerprint(*inputs, chosen.name, chosen.version)
    name = cached_result(emulator.study.store, "checks", key, emulator.name, compute, version=_VERSION)
    return emulator.study.checks[name]


def _everywhere(ensemble: Ensemble, data: Data, model_error: ModelErrorLike | None) -> Datum:
    """An observation of the whole of the first map."""
    size = read_model_error(model_error, ensemble.cells)
    datum = Datum(np.ones(ensemble.cells.size, np.float32), None, "a run", "check", None, size, of=ensemble.variable)
    return SignedValues(**vars(datum)) if ensemble.cells.signed else datum.as_kind(data, size)
