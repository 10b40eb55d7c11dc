"""`check`."""

from collections.abc import Sequence
from typing import Literal

import xarray as xr

from ..analysis.check import check_model
from ..inputs.observation import ObservationLike
from ..settings import CheckSettings, checked
from ..store import fingerprint
from .calibrating import observed_on
from .keeping import keep
from .results import Emulator, expect


def check(
    emulator: Emulator,
    *,
    runs: int = 60,
    data: Literal["full", "binary"] = "full",
    like: ObservationLike | Sequence[ObservationLike] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Whether the error bars hold: calibrate against left-out runs, clean and with made-up model error.

    Returns `coverage` and `width` at several levels and `crps`, for each parameter and output, and
    `joint_coverage`, each beside the prior's and with its standard error (`coverage_error` and so on).
    A parameter's width and CRPS are shares of its range; an output's are in its own units.

    Parameters
    ----------
    runs
        How many runs to grade. The emulator is fitted again for each 30 or so, without them.
    like
        An observation whose gaps and error the runs are given. Its values are not used.
    """
    model = expect(emulator, Emulator, "fit")._model
    settings = checked(CheckSettings, {"runs": runs, "data": data, "seed": seed}, "check")
    observed = None if like is None else observed_on(model, like)
    name = keep(
        emulator.study._store,
        "checks",
        fingerprint(emulator._key, settings.model_dump(), observed and observed.key),
        emulator.name,
        lambda: {"figures": check_model(model, settings, observed).assign_attrs(emulator=emulator.name)},
    )
    return emulator.study.checks[name]
