"""`sensitivity`."""

import xarray as xr

from ..analysis.sensitivity import sensitivity_of
from ..settings import SensitivitySettings, checked
from ..storage.store import Record
from .cache import cached_result
from .recipe import Recipe
from .results import Emulator, expect

_DEFAULTS = SensitivitySettings()


def sensitivity(
    emulator: Emulator, *, samples: int = _DEFAULTS.samples, seed: int = _DEFAULTS.seed, of: str | None = None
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
    settings = checked(SensitivitySettings, {"samples": samples, "seed": seed}, "sensitivity")
    variable = model.ensemble.variable if model else "outputs"
    recipe = Recipe("sensitivities", {"emulator": emulator.key}, settings.model_dump(), variable)

    def compute() -> Record:
        return {"figures": sensitivity_of(fitted, model, settings).assign_attrs(fitted.naming(of))}

    name = cached_result(emulator.study.store, recipe, emulator.name, compute)
    return emulator.study.sensitivities[name]
