"""The cells that a mask picks: by the values of a map, or by outlines and their attributes."""

import numpy as np
import xarray as xr

from ...errors import InputError, listing
from ..options import MapOptions, Mask, is_vector
from ..refusals import Fixable
from .fields import Sources
from .files import MapSource
from .grids import without_time
from .vectors import Features


def mask_field(mask: Mask, like: xr.DataArray, own: MapSource, options: MapOptions, sources: Sources) -> xr.DataArray:
    """The lazy map that `picked` judges. `own` is the source of the masked map, and outlines are drawn `like` it."""
    if not is_vector(mask.source):
        return sources.companion(mask.source, mask.variable, own, options)
    features = Features.read(mask.source, mask.layer)
    owners = features.owners(without_time(like), MapOptions(), _picked_features(features, mask))
    return (owners >= 0).astype(np.float32)


def _picked_features(features: Features, mask: Mask) -> np.ndarray:
    """Which outlines (f,) count: all, unless the mask names an attribute or a rule."""
    if all(value is None for value in (mask.variable, mask.codes, mask.at_least, mask.bit)):
        return np.ones(len(features.shapes), bool)
    values = features.attribute(mask.variable)
    if values.dtype.kind not in "fiub":
        raise InputError(f"{features.where}: `codes` are numbers, and it has {listing(values)}. Check `variable`.")
    chosen = _by_rule(values.astype(float), mask, features.where) == 1
    if not chosen.any():
        raise InputError(f"{features.where}: the mask's `codes` or rule pick none of {listing(np.unique(values))}.")
    return chosen


def picked(values: np.ndarray, mask: Mask, where: str) -> np.ndarray:
    """1 where the values of `mask_field` pick a cell, 0 where they do not, and NaN where they are missing."""
    return values if is_vector(mask.source) else _by_rule(values, mask, where)


def _by_rule(values: np.ndarray, mask: Mask, where: str) -> np.ndarray:
    missing = np.isnan(values) | (values > np.float32(1e36))
    if mask.codes is not None:
        chosen = np.isin(values, np.array(mask.codes, values.dtype if values.dtype.kind == "f" else float))
    elif mask.bit is not None:
        chosen = np.where(missing, 0, values).astype(np.int64) & mask.bit != 0
    elif mask.at_least is not None:
        chosen = values >= mask.at_least
    elif (missing | np.isin(values, (0, 1))).all():
        chosen = values == 1
    else:
        held = listing(f"{value:g}" for value in np.unique(values[~missing]))
        raise Fixable(
            f"{where} holds the values {held}. Say which of them mark the cells to keep, with the mask's `codes`, "
            "`at_least` or `bit`."
        )
    return np.where(missing, np.float32(np.nan), chosen)
