"""`history_match`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import xarray as xr
from scipy.special import ndtr

from ..analysis.history_matching import cutoff_of, match
from ..errors import InputError, note
from ..io.observations.model_error import ModelErrorLike
from ..io.tables.table import TableSource
from ..likelihoods import RobustLikelihood
from ..parallel import cluster
from ..sampling.posterior import kinds_of
from ..settings import Data, MatchSettings, checked
from ..storage.store import Record
from .cache import cached_result
from .calibration import Calibration
from .observations import Observations, label_of
from .recipe import Recipe
from .results import Emulator
from .targets import cached_target, checked_subsamples

_DEFAULTS = MatchSettings()


def history_match(
    emulator: Emulator,
    observation: Observations,
    *,
    data: Data = _DEFAULTS.data,
    known: Mapping[str, Any] | None = None,
    level: float = _DEFAULTS.level,
    cutoff: float | None = None,
    model_error: ModelErrorLike | None = None,
    at: TableSource | Mapping[str, Any] | None = None,
    seed: int = _DEFAULTS.seed,
) -> xr.Dataset:
    """Which parameters an observation rules out, kept in the study. See docs/next-runs.md.

    Parameters
    ----------
    observation, data, known, model_error
        As for `calibrate`. Only with a given `model_error` is everything likely to be ruled out.
    level
        The chance with which the true parameters are meant to be kept: by each observation.
    cutoff
        In place of `level`: the implausibility above which a point is ruled out, usually 3. For a number, that is its
        distance from the emulator's mean, over the root of the emulator's variance plus `error`² and `model_error`².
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
    calibration = Calibration.of(emulator, observation, data, known, model_error, likelihood=RobustLikelihood.name)
    likelihood = cast(RobustLikelihood, calibration.likelihood)
    ensemble = emulator.model.ensemble
    space = calibration.prior.space
    observed = calibration.data
    first = observed[0]
    if cutoff is not None and level != _DEFAULTS.level:
        raise InputError("history_match: `level` and `cutoff` say the same thing. Give only one.")
    if len({datum.cutoff for datum in observed}) == 1:
        cutoff = first.cutoff or cutoff
    given = {"data": first.data, "level": level, "model_error": first.stated_model_error, "seed": seed}
    settings = checked(MatchSettings, given | {"cutoff": cutoff}, "history_match")
    if settings.cutoff:
        settings = settings.model_copy(update={"level": float(2 * ndtr(settings.cutoff) - 1)})
    unit, runs = (ensemble.unit, ensemble.ids) if at is None else emulator.points(at, space)

    def compute() -> Record:
        target = cached_target(emulator, likelihood, calibration.prior, checked_subsamples(calibration)[0])
        errors = likelihood.model_errors(target)[0]
        about = {
            "observation": label_of(observed),
            **settings.model_dump(exclude={"model_error", "cutoff"}),
            "model_error": errors.used,
            "model_error_units": errors.units,
            **kinds_of(space),
        }
        tail_probability = partial(target.tail_probability, cutoff=cutoff_of(settings))
        figures = cluster.on_worker(match, tail_probability, space, space.cube(unit), settings)
        return {"figures": figures.assign_coords(run=runs).assign_attrs(about)}

    inputs = {"settings": settings.model_dump(), "at": unit, "ids": list(map(str, runs)), "label": label_of(observed)}
    recipe = Recipe("history_matches", calibration.made_from, inputs, "match", likelihood=likelihood)
    name = cached_result(emulator.study.store, recipe, f"{label_of(observed)}-{first.data}", compute)
    result = emulator.study.history_matches[name]
    if not result["space_left"]:
        where = " + ".join(dict.fromkeys(datum.where for datum in observed))
        note(
            f"{where} rules out all parameters: no values within the bounds can match it. Check the simulator and the "
            "bounds, or allow more `model_error`."
        )
    return result
