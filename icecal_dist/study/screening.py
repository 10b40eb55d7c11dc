"""`sensitivity` and `history_match`."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ..analysis.history_matching import match
from ..analysis.sensitivity import sensitivity_of
from ..errors import note
from ..io.observations.model_error import ModelErrorLike
from ..io.observations.observation import ObservationLike
from ..io.tables.table import TableSource
from ..likelihoods import RobustLikelihood
from ..sampling.priors import Prior
from ..settings import Data, MatchSettings, SensitivitySettings, checked
from ..storage.store import Record, fingerprint
from .cache import cached_result
from .calibrating import read_datum
from .preparing import cached_target
from .results import Emulator, expect

_SENSITIVITY = SensitivitySettings()
_MATCH = MatchSettings()


def sensitivity(
    emulator: Emulator, *, samples: int = _SENSITIVITY.samples, seed: int = _SENSITIVITY.seed
) -> xr.Dataset:
    """Sobol indices, with each parameter uniform on its own scale, kept in the study. See docs/next-runs.md.

    Parameters
    ----------
    samples
        A power of two. The emulator is asked at `samples` * (parameters + 2) points. Large maps use
        fewer, as the attribute `map_samples` says.

    Returns
    -------
    xarray.Dataset
        `first_order` and `total` (quantity, parameter) are shares of the variance of the area, the volume
        and each output. The map `leading` holds the position in `parameter` of the one with the largest
        total index in each cell, and `leading_total` that index. All are NaN for what does not vary.

    Examples
    --------
    >>> ic.sensitivity(emulator, samples=64)["total"].dims
    ('quantity', 'parameter')
    """
    model = expect(emulator, Emulator, "fit")._model
    settings = checked(SensitivitySettings, {"samples": samples, "seed": seed}, "sensitivity")
    name = cached_result(
        emulator.study._store,
        "sensitivities",
        fingerprint(emulator._key, settings.model_dump()),
        emulator.name,
        lambda: {"figures": sensitivity_of(model, settings).assign_attrs(emulator=emulator.name)},
    )
    return emulator.study.sensitivities[name]


def history_match(
    emulator: Emulator,
    observation: ObservationLike | Sequence[ObservationLike],
    *,
    data: Data = _MATCH.data,
    level: float = _MATCH.level,
    model_error: ModelErrorLike | None = None,
    at: TableSource | Mapping[str, Any] | None = None,
    seed: int = _MATCH.seed,
) -> xr.Dataset:
    """Which parameters an observation rules out, kept in the study. See docs/next-runs.md.

    Parameters
    ----------
    observation, data, model_error
        As for `calibrate`. Only with a given `model_error` is everything likely to be ruled out.
    level
        The chance with which the true parameters are meant to be kept.
    at
        A table of parameters to judge. By default, the emulator's runs.

    Returns
    -------
    xarray.Dataset
        `space_left` is the share of the bounds' box that is not ruled out, and `lower` and `upper`
        (parameter) enclose it. `left` (parameter, bin) is that share where a parameter is near `middle`.
        `points` (point, parameter) sample what is left, each standing for a `share` of the box.
        `implausibility` and `ruled_out` (run) judge the rows of `at`. Values are in the table's units.

    Examples
    --------
    >>> 0 < ic.history_match(emulator, observed)["space_left"].item() < 1
    True
    """
    model = expect(emulator, Emulator, "fit")._model
    ensemble = model.ensemble
    observed = read_datum(model, observation, data, model_error)
    given = {"data": data, "level": level, "model_error": observed.stated_model_error, "seed": seed}
    settings = checked(MatchSettings, given, "history_match")
    likelihood = RobustLikelihood(model, [observed])
    unit, runs = (ensemble.unit, ensemble.ids) if at is None else emulator._points(at)

    def compute() -> Record:
        target = cached_target(emulator, likelihood, Prior.of(ensemble.space))
        about = {
            "emulator": emulator.name,
            "observation": observed.label,
            **settings.model_dump(exclude={"model_error"}),
            "model_error": target.sizes.model_error,
            "model_error_units": model.additive_units,
        }
        figures = match(target.density.tail_probability, ensemble.space, unit, settings)
        return {"figures": figures.assign_coords(run=runs).assign_attrs(about)}

    key = fingerprint(emulator._key, observed.key, unit, list(map(str, runs)), settings.model_dump())
    name = cached_result(
        emulator.study._store, "history_matches", key, f"{observed.label}-{data}", compute, version=likelihood.version
    )
    result = emulator.study.history_matches[name]
    if not result["space_left"]:
        note(f"{observed.where} rules out all parameters. Check the model and the bounds, or allow more `model_error`.")
    return result
