"""What can be projected: an output, a series, or the area or volume of a map."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..data.areas import total_weights
from ..data.ensemble import MapEnsemble
from ..data.inputs import column_name
from ..data.series import time_series
from ..emulators.base import ScoreEmulator
from ..emulators.series import SeriesEmulator, telling_times
from ..errors import InputError, choices, listing
from ..parallel import blockwise
from ..settings import Total
from .cache import kept_or_made
from .recipe import Recipe
from .results import Emulator

_TOTALS: tuple[Total, ...] = ("area", "volume")


@dataclass(frozen=True)
class Quantity:
    emulator: Emulator
    name: str
    columns: dict[str, float]  # the outputs that it consists of, with their times
    ensemble: MapEnsemble | None = None  # or else the variable that it is of
    total: Total | None = None

    @classmethod
    def named(cls, emulator: Emulator, name: str, of: str | None) -> "Quantity":
        fitted = emulator.model
        variables = fitted.ensemble.maps
        series = [key for key, ensemble in variables.items() if not ensemble.cells.response.totals]
        if of is None and name in series:
            return cls(emulator, name, {}, variables[name])
        name = column_name(name)
        columns = {name: np.nan} if name in fitted.outputs else time_series(name, fitted.outputs)
        if of is None and columns:
            return cls(emulator, name, columns)
        maps = [key for key in variables if key not in series]
        total = next((total for total in _TOTALS if total == name), None)
        if total and maps:
            if of not in (None, *maps):
                raise InputError(f"The study has no map '{of}'. {choices(of, maps)}")
            if total not in (response := variables[of or maps[0]].cells.response).totals:
                raise InputError(f"'{of or maps[0]}' is a {response.noun}, which has no {total}. Name another in `of`.")
            label = name if of is None else f"{name} of {of}"
            return cls(emulator, label, {}, variables[of or maps[0]], total)
        if of is not None:
            raise InputError(
                f"`of` names the map whose area or volume to project, and '{name}' is neither. Leave `of` out."
            )
        known = [*fitted.outputs, *series, *(_TOTALS if maps else ())]
        raise InputError(
            f"'{name}' is not an output of this study, or too few runs have it. {choices(name, known)} To add a column "
            "of the runs' table, list it in the ensemble's `outputs`."
        )

    @property
    def time(self) -> xr.Variable | None:
        if self.ensemble is None:
            return None if self.name in self.columns else xr.Variable("time", list(self.columns.values()))
        cells = self.ensemble.cells
        if cells.time_dim is None:
            return None
        axis = cells.blank()[cells.time_dim]
        return xr.Variable("time", axis.values, axis.attrs)

    @property
    def units(self) -> str:
        if self.ensemble is None:
            return ""
        cells = self.ensemble.cells
        return total_weights(cells, self.total)[1] if self.total else cells.attrs.get("units", "")

    def series_emulator(self, keep: bool) -> SeriesEmulator:
        """One of a variable is fitted when it is first needed, and with `keep` is kept in the study."""
        fitted = self.emulator.model
        if self.ensemble is None:
            runs = fitted.ensemble.outputs[list(self.columns)].to_numpy()
            return SeriesEmulator(runs, np.arange(len(self.columns)), [fitted.outputs[name] for name in self.columns])
        store = self.emulator.study.store
        inputs = {"variable": self.ensemble.variable, "total": self.total}
        recipe = Recipe("lessons", {"emulator": self.emulator.key}, inputs)
        if keep or store.holds(recipe.kind, recipe.key):
            saved = kept_or_made(store, recipe, self.emulator.name, "lessons", self._fit)
        else:
            saved = self._fit()
        runs = saved["runs"].values
        times = saved["times"].values
        kind = ScoreEmulator.kinds[fitted.settings.method].output_kind
        pairs = zip(saved.attrs["outputs"], times, strict=True)
        outputs = [kind.from_json(output, (self.ensemble.unit, runs[:, time])) for output, time in pairs]
        return SeriesEmulator(runs, times, outputs, self.ensemble.cells.response.floor)

    def _fit(self) -> xr.Dataset:
        assert self.ensemble is not None
        cells = self.ensemble.cells
        if self.total:
            groups = np.where(cells.used, cells.time_index, -1)
            runs = self.ensemble.totals(groups, total_weights(cells, self.total)[0], self.total)
        else:
            runs = blockwise.computed(self.ensemble.values).astype(float)
        if gaps := [item for item, row in zip(self.ensemble.ids, runs, strict=True) if np.isnan(row).any()]:
            raise InputError(f"'{self.name}' has gaps in the runs {listing(gaps)}. Fit with those in `exclude`.")
        times = telling_times(runs)
        settings = self.emulator.model.settings
        data = {f"{self.name} {time}": (self.ensemble.unit, runs[:, time]) for time in times}
        outputs = ScoreEmulator.kinds[settings.method].output_kind.fit_each(data, settings.seed)
        arrays = {"runs": (("run", "step"), runs), "times": ("emulated", times)}
        return xr.Dataset(arrays, attrs={"outputs": [output.to_json() for output in outputs]})
