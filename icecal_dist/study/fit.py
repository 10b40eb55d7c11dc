"""`fit` and `validate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ..data.ensemble import Ensemble
from ..diagnostics.validation import validate_model
from ..emulators.fit import fit_study
from ..emulators.options import settings_by_response
from ..io.tables.ids import find_ids
from ..settings import FitSettings, Method, TransformName, ValidationSettings, checked
from ..storage.store import Record
from .cache import cached_result
from .recipe import Recipe
from .results import Emulator, Study, expect

_FIT = FitSettings()
_VALIDATION = ValidationSettings()


def fit(
    study: Study,
    method: Method = _FIT.method,
    seed: int = _FIT.seed,
    *,
    transform: TransformName | Mapping[str, TransformName] = _FIT.transform,
    switch: float | Mapping[str, float] | None = None,
    presence_components: int | Mapping[str, int] | None = None,
    thickness_components: int | Mapping[str, int] | None = None,
    exclude: Sequence[str | int] = (),
    name: str | None = None,
    overwrite: bool = False,
) -> Emulator:
    """Fit an emulator of the maps and of each output, and keep it in the study.

    Parameters
    ----------
    method
        "robust", whose settings and error bars come from left-out runs, or "paper", Chang et al.'s own.
    transform
        How positive values are put on the real line: "q" (the paper's), "log" or "identity".
        An output that is positive over several decades has "log", unless it is given "identity".
    switch
        Where q turns from logarithmic to linear, in the data's units. By default the mean positive
        value over 2,117, which is 1 m for the paper's ice sheet.
    presence_components, thickness_components
        By default chosen by validation, or for "paper" its 10 and 20. These and the two above may be dicts
        by variable or output. One value serves all that can use it, and one that nothing can use is refused.
    exclude
        Ids of runs to leave out, such as one that will stand for the observation.
    name, overwrite
        The name to keep it under, and whether a different emulator of that name may be replaced.

    Returns
    -------
    Emulator
        Read from the study if it already holds one of these runs and settings.

    Examples
    --------
    >>> ic.fit(study).method
    'robust'
    """
    given = {
        "method": method,
        "seed": seed,
        "transform": transform,
        "switch": switch,
        "presence_components": presence_components,
        "thickness_components": thickness_components,
    }
    plan = FitPlan.of(study, exclude=exclude, **given)

    def compute() -> Record:
        return fit_study(plan.ensemble, plan.settings).to_record()

    name = cached_result(study.store, plan.recipe, method, compute, name, overwrite)
    return study.emulators[name]


@dataclass(frozen=True)
class FitPlan:
    """What an emulator is made from. Its validation needs no more, and so need not wait for it."""

    study: Study
    ensemble: Ensemble  # without the runs that are excluded
    settings: dict[str, FitSettings]  # by response

    @classmethod
    def of(cls, study: Study, exclude: Sequence[str | int], **given: Any) -> "FitPlan":
        """From the arguments of `fit`."""
        ensemble = expect(study, Study, "ingest").ensemble
        exclude = [exclude] if isinstance(exclude, str | int) else exclude
        left_out = sorted(set(find_ids(exclude, ensemble.ids, study.path)))
        settings = settings_by_response(ensemble, given | {"exclude": [ensemble.ids[row] for row in left_out]})
        return cls(study, ensemble.without(left_out), settings)

    @property
    def recipe(self) -> Recipe:
        settings = [(of, own.model_dump()) for of, own in self.settings.items()]
        return Recipe("emulators", {"ensemble": self.ensemble.key}, {"settings": settings})

    def validate(self, key: str, label: str, of: str | None, settings: ValidationSettings) -> str:
        """Keep the validation of the emulator that has, or will have, this key and name. Returns its own name."""
        maps = self.ensemble.maps
        variable = self.ensemble.map(of).variable if of or maps else "outputs"

        def compute() -> Record:
            record = validate_model(self.ensemble, self.settings, of, settings)
            naming = {"of": variable} if len(maps) > 1 else {}
            return record | {"figures": record["figures"].assign_attrs(naming)}

        recipe = Recipe("validations", {"emulator": key}, settings.model_dump(), variable)
        return cached_result(self.study.store, recipe, label, compute)


def validate(
    emulator: Emulator, *, fraction: float = _VALIDATION.fraction, seed: int = _VALIDATION.seed, of: str | None = None
) -> xr.Dataset:
    """Refit without a random `fraction` of the runs, bases included, and predict those runs.

    `of` names the variable whose maps are graded, by default the first.

    Returns
    -------
    xarray.Dataset
        `mae` over all cells, `mae_positive` over cells that are truly positive, `sensitivity`,
        `specificity` and `run_mae`, each for the emulator and for copying the nearest run.
        `output_mae` is that of each output.

    Examples
    --------
    >>> ic.validate(emulator)["mae"].to_series().index.tolist()
    ['emulator', 'nearest run']
    """
    fitted = expect(emulator, Emulator, "fit").model
    settings = checked(ValidationSettings, {"fraction": fraction, "seed": seed}, "validate")
    plan = FitPlan(emulator.study, fitted.ensemble, fitted.settings_by_response)
    name = plan.validate(emulator.key, emulator.name, of, settings)
    return emulator.study.validations[name]


def validation_examples(study: Study, figures: xr.Dataset) -> xr.Dataset | None:
    """The maps kept with a validation: `simulated` and `emulated` (example, cell)."""
    store = expect(study, Study, "ingest").store
    key = figures.attrs.get("key")
    if "examples" not in store.entries(f"validations/{key}"):
        return None
    return store.read("validations", str(key), "examples")
