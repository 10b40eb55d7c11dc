"""The units of a study's columns, and its basins. They are kept, so that every later page and table has them."""

from collections.abc import Mapping
from contextlib import suppress

import xarray as xr

from ..errors import InputError
from ..io.observations.basins import Basins
from ..storage import lock
from .cache import cached_result
from .recipe import Recipe
from .results import Study

KIND = "labels"


def keep_labels(study: Study, units: Mapping[str, str], basins: Basins | None) -> None:
    """In place of those that the study has, where any are given."""
    if units:
        _keep(study, "units", xr.Dataset(attrs={"units": dict(units)}))
    if basins is not None:
        about = {"names": basins.names, "codes": basins.codes}
        _keep(study, "basins", xr.Dataset({"index": ("cell", basins.index)}, attrs=about))


def kept_units(study: Study, given: Mapping[str, str] | None = None) -> dict[str, str]:
    """By parameter and output. Those that are `given` go before the study's own."""
    if not isinstance(given, Mapping | None) or not all(isinstance(text, str) for text in (given or {}).values()):
        raise InputError("`units` must map names to text, as in {'snowline': 'm'}.")
    kept = _kept(study, "units")
    return ({} if kept is None else kept.attrs["units"]) | dict(given or {})


def kept_basins(study: Study) -> Basins | None:
    kept = _kept(study, "basins")
    return None if kept is None else Basins(kept["index"].values, kept.attrs["names"], kept.attrs["codes"])


def _keep(study: Study, name: str, content: xr.Dataset) -> None:
    recipe = Recipe(KIND, {}, content.attrs | {str(key): values.values for key, values in content.items()})
    with suppress(lock.CannotWrite):  # a read-only study still reports
        cached_result(study.store, recipe, name, lambda: {name: content}, name, overwrite=True)


def _kept(study: Study, name: str) -> xr.Dataset | None:
    key = study.store.names(KIND).get(name)
    return None if key is None else study.store.read(KIND, key, name)
