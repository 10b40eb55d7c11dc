"""`sensitivity` and `history_match`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

from ..analysis.history_matching import cutoff_at, match
from ..analysis.sensitivity import sensitivity_of
from ..errors import note
from ..io.observations.model_error import ModelErrorLike
from ..io.tables.table import TableSource
from ..likelihoods import RobustLikelihood
from ..sampling.posterior import kinds_of
from ..sampling.priors import Prior
from ..settings import Data, MatchSettings, SensitivitySettings, checked
from ..storage.store import Record, fingerprint
from .cache import cached_result
from .observations import Observations, key_of, label_of, read_data
from .results import Emulator, expect
from .targets import cached_target

_SENSITIVITY = SensitivitySettings()
_MATCH = MatchSettings()


def sensitivity(
    emulator: Emulator, *, samples: int = _SENSITIVITY.samples, seed: int = _SENSITIVITY.seed, of: str | None = None
) -> xr.Dataset:
    """Sobol indices, with each input uniform, known ones too, kept in the study. See docs/next-runs.md.

    Parameters
    ----------
    samples
        A power of two. The emulator is asked at `samples` * (parameters + 2) points. Large maps use
        fewer, as the attribute `map_samples` says.
    of
        The variable whose area, volume and cells are meant. By default the first.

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
    fitted = expect(emulator, Emulator, "fit").model
    model = fitted.map(of) if fitted.maps or of else None
    further = [of] if of and of != fitted.ensemble.variable else []
    settings = checked(SensitivitySettings, {"samples": samples, "seed": seed}, "sensitivity")
    name = cached_result(
        emulator.study.store,
        "sensitivities",
        fingerprint(emulator.key, settings.model_dump(), *further),
        emulator.name,
        lambda: {
            "figures": sensitivity_of(fitted, model, settings).assign_attrs(emulator=emulator.name, **fitted.naming(of))
        },
    )
    return emulator.study.sensitivities[name]


def history_match(
    emulator: Emulator,
    observation: Observations,
    *,
    data: Data = _MATCH.data,
    known: Mapping[str, Any] | None = None,
    level: float = _MATCH.level,
    model_error: ModelErrorLike | None = None,
    at: TableSource | Mapping[str, Any] | None = None,
    seed: int = _MATCH.seed,
) -> xr.Dataset:
    """Which parameters an observation rules out, kept in the study. See docs/next-runs.md.

    Parameters
    ----------
    observation, data, known, model_error
        As for `calibrate`. Only with a given `model_error` is everything likely to be ruled out.
    level
        The chance with which the true parameters are meant to be kept: by all maps together, and by each number.
    at
        A table of parameters to judge. By default, the emulator's runs.

    Returns
    -------
    xarray.Dataset
        `space_left` is the share of the bounds' box that is not ruled out, and `lower` and `upper`
        (parameter) enclose it. `left` (parameter, bin) is that share where a parameter is near `middle`.
        `points` (point, parameter) sample what is left, each standing for a `share` of the box.
        `implausibility` and `ruled_out` (run) judge the rows of `at`. Values are in the table's units,
        or positions in the attribute `labels`.

    Examples
    --------
    >>> 0 < ic.history_match(emulator, observed)["space_left"].item() < 1
    True
    """
    fitted = expect(emulator, Emulator, "fit").model
    ensemble = fitted.ensemble
    space = ensemble.space.given(known)
    observed = read_data(fitted, observation, data, model_error).data
    first = observed[0]
    given = {"data": first.data, "level": level, "model_error": first.stated_model_error, "seed": seed}
    settings = checked(MatchSettings, given, "history_match")
    likelihood = RobustLikelihood(fitted, observed)
    unit, runs = (ensemble.unit, ensemble.ids) if at is None else emulator._points(at, space)

    def compute() -> Record:
        target = cached_target(emulator, likelihood, Prior.of(space))
        errors = likelihood.model_errors(target)[0]
        about = {
            "emulator": emulator.name,
            "observation": label_of(observed),
            **settings.model_dump(exclude={"model_error"}),
            "model_error": errors.used,
            "model_error_units": errors.units,
            **kinds_of(space),
        }
        tail_probability = partial(target.tail_probability, cutoff=cutoff_at(settings.level))
        figures = match(tail_probability, space, space.cube(unit), settings)
        return {"figures": figures.assign_coords(run=runs).assign_attrs(about)}

    inputs = [emulator.key, key_of(fitted, observed), unit, list(map(str, runs)), settings.model_dump()]
    cutoffs = [(datum.label, datum.options["cutoff"]) for datum in observed if "cutoff" in datum.options]
    key = fingerprint(*inputs, *space.held.values(), *cutoffs)
    label = f"{label_of(observed)}-{first.data}"
    name = cached_result(emulator.study.store, "history_matches", key, label, compute, version=likelihood.version)
    result = emulator.study.history_matches[name]
    if not result["space_left"]:
        where = " + ".join(dict.fromkeys(datum.where for datum in observed))
        note(f"{where} rules out all parameters. Check the model and the bounds, or allow more `model_error`.")
    return result
