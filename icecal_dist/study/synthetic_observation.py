"""`synthetic_observation`, and the copy of one that a study keeps."""

from contextlib import suppress
from typing import Any

import xarray as xr

from ..analysis.synthetic_observation import off_centre_run, synthetic_values
from ..errors import InputError
from ..io.tables.ids import find_ids
from ..settings import SyntheticSettings, checked
from ..storage import lock
from ..storage.store import Record, fingerprint
from .cache import cached_result
from .results import Study, expect

_DEFAULTS = SyntheticSettings()


def synthetic_observation(
    study: Study,
    run: str | int | None = None,
    *,
    seed: int = _DEFAULTS.seed,
    sill: float | None = None,
    nugget: float | None = None,
    range_km: float | None = None,
) -> xr.DataArray:
    """A map made from one run by the paper's recipe, to test whether calibration finds that run.

    `run` defaults to one away from the centre of the design, and is returned in the attribute
    `source_run`: fit with `exclude=[that]`. The thickness error has an exponential covariance whose
    `sill`, `nugget` and `range_km` scale with the data from the paper's 4 m^2, 0.01 m^2 and 400 km.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> ic.synthetic_observation(study, run=3).attrs["source_run"]
    '3'
    """
    ensemble = expect(study, Study, "ingest").ensemble
    if not ensemble.maps or ensemble.cells.signed:
        raise InputError(
            "The paper's recipe needs the first variable to be a map of zeros and positive values. Use `check`."
        )
    given = {"seed": seed, "sill": sill, "nugget": nugget, "range_km": range_km}
    settings = checked(SyntheticSettings, given, "synthetic_observation")
    position = off_centre_run(ensemble) if run is None else find_ids([run], ensemble.ids, study.path)[0]
    observation = ensemble.cells.to_maps(synthetic_values(ensemble, position, settings))
    return observation.assign_attrs(source_run=ensemble.ids[position], label="synthetic", seed=settings.seed)


def kept_synthetic_observation(study: Study, run: str | int | None, **settings: Any) -> xr.DataArray:
    """Making one reads every run, which a finished study should not do again."""

    def compute() -> Record:
        made = synthetic_observation(study, run, **settings)
        about = {name: made.attrs[name] for name in ("source_run", "label", "seed")}
        return {"lessons": xr.Dataset({"values": ("cell", made.values.ravel())}, attrs=about)}

    key = fingerprint(study.ensemble.key, "synthetic", run, settings)
    with suppress(lock.CannotWrite):
        cached_result(study.store, "lessons", key, "synthetic", compute)
        kept = study.store.read("lessons", key, "lessons")
        return study.ensemble.cells.to_maps(kept["values"].values).assign_attrs(kept.attrs)
    return synthetic_observation(study, run, **settings)
