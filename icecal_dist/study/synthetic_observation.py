"""`synthetic_observation`."""

import xarray as xr

from ..analysis.synthetic_observation import off_centre_run, synthetic_values
from ..errors import InputError
from ..io.tables.ids import find_ids
from ..settings import SyntheticSettings, checked
from .cache import kept_or_made
from .recipe import Recipe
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
    whole = expect(study, Study, "ingest").ensemble
    ensemble = whole.map()
    if not ensemble.cells.response.has_absence:
        raise InputError(
            "A synthetic observation can only be made when the study's first variable is a map of zeros and positive "
            "values. To test a calibration of this study, use `check`."
        )
    given = {"seed": seed, "sill": sill, "nugget": nugget, "range_km": range_km}
    settings = checked(SyntheticSettings, given, "synthetic_observation")
    position = off_centre_run(ensemble) if run is None else find_ids([run], ensemble.ids, study.path)[0]
    run_id = ensemble.ids[position]
    recipe = Recipe("lessons", {"ensemble": whole.key}, {"synthetic": settings.model_dump() | {"run": run_id}})

    def make() -> xr.Dataset:
        return xr.Dataset({"values": ("cell", synthetic_values(ensemble, position, settings))})

    values = kept_or_made(study.store, recipe, "synthetic", "lessons", make)["values"].values
    about = {"source_run": run_id, "label": "synthetic", "seed": settings.seed}
    return ensemble.cells.to_maps(values).assign_attrs(about, contamination=settings.model_dump_json(exclude={"run"}))
