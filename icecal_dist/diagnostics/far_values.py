"""The refusal of values so far outside all the runs that they must be of something else."""

import numpy as np

from ..data.datum import Datum
from ..errors import InputError
from ..likelihoods.subsample import Subsample

_ERRORS = 5.0  # stated ones, by which a value may be off
_TIMES = 4.0  # the largest value of any run, for a map's typical positive value
_RANGES = 10.0  # of the runs, beyond their nearer end, for anything else


def refuse_far_values(datum: Datum, subsample: Subsample) -> None:
    """Most of a map's values must be far off, since a few may be blunders, or any one number or total."""
    if not datum.has_values:
        return
    lower, upper = datum.edges[:, subsample.cells]
    errors = np.zeros(len(lower)) if datum.error is None else np.nan_to_num(datum.error[subsample.cells])
    slack = _ERRORS * np.hypot(errors, 0 if datum.model_error is None else np.max(datum.model_error))
    axis = None if datum.on_cells else 0
    least = np.broadcast_to(np.nanmin(subsample.runs, axis=axis), lower.shape)
    most = np.broadcast_to(np.nanmax(subsample.runs, axis=axis), lower.shape)
    is_depth = datum.on_cells and datum.zero_is_absent
    reach = (_TIMES - 1) * most if is_depth else _RANGES * (most - least)
    is_far = ((lower - slack > most + reach) | (upper + slack < least - reach)) & (most > least)
    counted = np.count_nonzero(lower > 0) if is_depth else len(lower)
    if is_far.sum() <= datum.on_cells * counted / 2:
        return

    worst = np.flatnonzero(is_far)[0]
    values = np.where(lower > most, lower, upper)
    runs = f"the runs give {least[worst]:.4g} to {most[worst]:.4g}"
    if not datum.on_cells:
        raise InputError(
            f"{datum.where} has {values[worst]:.4g} for '{datum.quantities[worst]}', where {runs}. Check its `units`, "
            "its sign and what it is `of`. If the simulator is that wrong, give a `model_error` of that size."
        )
    cause = (
        "If they are levels above a datum, give the ground's height as `terrain`. Else check" if is_depth else "Check"
    )
    raise InputError(
        f"{datum.where} has values of about {np.median(values[is_far]):.4g}, where {runs}. {cause} its `units`, its "
        "`fill` and its variable."
    )
