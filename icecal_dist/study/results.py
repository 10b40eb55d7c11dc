"""The objects that users hold: a study, and an emulator in it."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..data.ensemble import Ensemble
from ..emulators.model import FittedModel
from ..errors import InputError, listing, note
from ..io.maps.files import describe
from ..io.tables.table import TableSource, read_points
from ..parallel import blas
from ..responses.semicontinuous import FIELDS
from ..settings import DrawSettings, checked
from ..storage.store import Store
from .cache import read_tree
from .display import card

T = TypeVar("T")
_WORKINGS = (Ensemble.KIND, "views", "lessons")
_EAGER_BYTES = 512 * 2**20


class _Results(Mapping[str, T]):
    """Results of one kind by name, read when asked for."""

    def __init__(self, store: Store, kind: str, load: Callable[[str, str], T]) -> None:
        self._keys = store.names(kind)
        self._kind = kind
        self._load = load

    def __getitem__(self, name: str) -> T:
        if name not in self._keys:
            raise KeyError(f"'{name}' is not among the study's {self._kind}: {listing(self._keys, 20)}")
        return self._load(name, self._keys[name])

    def __contains__(self, name: object) -> bool:
        return name in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return f"<{self._kind}: {listing(self._keys, 20)}>"


class Study:
    """An ensemble and everything computed from it. Made by `ingest`, and brought back by `open`.

    Examples
    --------
    >>> study.table.columns.tolist()
    ['radius', 'height', 'volume']
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._loaded: Ensemble | None = None

    @property
    def _ensemble(self) -> Ensemble:
        key = self._store.names(Ensemble.KIND).get("ensemble")
        if key is None:
            raise InputError(f"{self.path} holds no runs: its ingest did not finish. Ingest them again.")
        if self._loaded is None or self._loaded.key != key:
            self._loaded = Ensemble.load(self._store, key)
        return self._loaded

    def _ensemble_at(self, key: str | None) -> Ensemble:
        """The ensemble as it is, or as it was before runs were added."""
        return self._ensemble if key in (None, self._ensemble.key) else Ensemble.load(self._store, str(key))

    @property
    def path(self) -> str:
        return self._store.url

    @property
    def table(self) -> pd.DataFrame:
        """Each run's parameters and outputs, indexed by its id as text."""
        return pd.concat([self._ensemble.design, self._ensemble.outputs], axis=1)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's `lower` and `upper` bound and `scale`."""
        space = self._ensemble.space
        columns = {"lower": space.lower, "upper": space.upper, "scale": np.where(space.log, "log", "linear")}
        return pd.DataFrame(columns, pd.Index(space.names, name="parameter"))

    @property
    def runs(self) -> xr.DataArray:
        """The maps (run, ...), lazily: 0 where absent, NaN where not observed."""
        ensemble = self._ensemble
        return ensemble.cells.to_maps(ensemble.values, {"run": ensemble.ids})

    @property
    def left_out(self) -> dict[str, str]:
        """The runs that `ingest` went on without, and why, by id."""
        return self._ensemble.left_out

    @property
    def emulators(self) -> Mapping[str, "Emulator"]:
        return _Results(self._store, "emulators", lambda name, key: Emulator(self, name, key))

    @property
    def validations(self) -> Mapping[str, xr.Dataset]:
        return self._figures("validations")

    @property
    def checks(self) -> Mapping[str, xr.Dataset]:
        return self._figures("checks")

    @property
    def posteriors(self) -> Mapping[str, xr.DataTree]:
        return _Results(self._store, "posteriors", self._posterior)

    @property
    def projections(self) -> Mapping[str, xr.DataArray]:
        return _Results(self._store, "projections", self._projection)

    @property
    def sensitivities(self) -> Mapping[str, xr.Dataset]:
        return self._figures("sensitivities")

    @property
    def history_matches(self) -> Mapping[str, xr.Dataset]:
        return self._figures("history_matches")

    @property
    def suggestions(self) -> Mapping[str, pd.DataFrame]:
        """The parameters of each suggested batch, indexed by run id."""
        return _Results(self._store, "suggestions", self._suggestion)

    def _figures(self, kind: str) -> Mapping[str, xr.Dataset]:
        return _Results(self._store, kind, lambda _, key: self._store.read(kind, key, "figures"))

    def _suggestion(self, _: str, key: str) -> pd.DataFrame:
        values = self._store.read("suggestions", key, "table")["values"]
        return pd.DataFrame(values.values, values.indexes["run"], list(values["parameter"].values))

    def _posterior(self, name: str, key: str) -> xr.DataTree:
        tree = read_tree(self._store, "posteriors", key)
        tree.attrs["name"] = name
        return tree

    def _projection(self, _: str, key: str) -> xr.DataArray:
        (draws,) = self._store.read("projections", key, "draws").data_vars.values()
        return draws

    def __repr__(self) -> str:
        ensemble = self._ensemble
        lines = [f"<Study {self.path}: {len(ensemble.ids)} runs of {ensemble.cells.size} cells>"]
        lines.append(f"  parameters: {listing(ensemble.space.names, 20)}")
        return "\n".join(lines + [f"  {kind}: {names}" for kind, names in self._contents().items()])

    def _repr_html_(self) -> str:
        ensemble = self._ensemble
        facts = {
            "runs": len(ensemble.ids),
            "map": ", ".join(f"{dim}: {size}" for dim, size in ensemble.cells.sizes.items()),
            "outputs": listing(ensemble.outputs),
        }
        return card(f"Study {self.path}", facts | self._contents(), self.parameters)

    def _contents(self) -> dict[str, str]:
        return {kind: listing(names) for kind, names in self._store.catalogue().items() if kind not in _WORKINGS}


class Emulator:
    """A fast stand-in for the simulator. Made by `fit`, and listed in `Study.emulators`.

    Examples
    --------
    >>> study.emulators[emulator.name].settings["transform"]
    'q'
    """

    def __init__(self, study: Study, name: str, key: str) -> None:
        self.study, self.name, self._key = study, name, key
        store = study._store
        record = {part: store.read("emulators", key, part, lazy=part == "cells") for part in ("runs", "cells")}
        self._loaded = FittedModel.from_record(record, study._ensemble_at(record["runs"].attrs.get("ensemble")))

    @property
    def _model(self) -> FittedModel:
        if not self.study._store.holds("emulators", self._key):
            raise InputError(f"The emulator '{self.name}' has been replaced in {self.study.path}. Fit it again.")
        return self._loaded

    @property
    def method(self) -> str:
        return self._loaded.settings.method

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that it was fitted with."""
        return self._loaded.settings.model_dump()

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What was chosen, such as the numbers of components, and whether each solver converged."""
        return self._loaded.diagnostics.to_json()

    def predict(self, table: TableSource | Mapping[str, Any]) -> xr.Dataset:
        """Maps for each row of a table of parameters in the user's units.

        Returns
        -------
        xarray.Dataset
            Maps (run, the input's dims). `value` is the best single map, zero where absent, and
            `probability` that of presence. `mean` and `sd` include the chance of absence. Results
            over 512 MB are dask arrays.

        Examples
        --------
        >>> emulator.predict({"radius": 0.8, "height": 2000})["value"].dims
        ('run', 'y', 'x')
        """
        model = self._model
        unit, runs = self._points(table)
        with blas.one_blas_thread():
            flat = model.predict(unit)
            flat = flat.compute() if flat.nbytes <= _EAGER_BYTES else flat
        maps = {name: model.ensemble.cells.to_maps(flat[k], {"run": runs}) for k, name in enumerate(FIELDS)}
        maps["probability"].attrs.update(units="1", long_name="probability of presence")
        return xr.Dataset(maps)

    def sample(self, table: TableSource | Mapping[str, Any], draws: int = 1, *, seed: int = 0) -> xr.DataArray:
        """Random maps for each row of a table of parameters, with the spread that `predict` states.

        Returns
        -------
        xarray.DataArray
            Maps (run, draw, the input's dims), never negative.

        Examples
        --------
        >>> emulator.sample({"radius": 0.8, "height": 2000}, draws=3).sizes["draw"]
        3
        """
        model = self._model
        settings = checked(DrawSettings, {"draws": draws, "seed": seed}, "sample")
        unit, runs = self._points(table)
        with blas.one_blas_thread():
            flat = model.draw(unit.repeat(settings.draws, axis=0), settings.seed)
            flat = flat.compute() if flat.nbytes <= _EAGER_BYTES else flat
        leading = {"run": runs, "draw": np.arange(settings.draws)}
        return model.ensemble.cells.to_maps(flat.reshape(len(unit), settings.draws, -1), leading)

    def _points(self, table: TableSource | Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        ensemble = self._loaded.ensemble
        points = read_points(table, ensemble.space, ensemble.attrs["settings"]["id_column"])
        unit = ensemble.space.to_unit(points.to_numpy())
        low = np.minimum(ensemble.unit.min(axis=0), 0)
        high = np.maximum(ensemble.unit.max(axis=0), 1)
        if (beyond := ((unit < low - 0.05) | (unit > high + 0.05)).any(axis=0)).any():
            note(f"{describe(table)} is outside the bounds of {listing(points.columns[beyond])}: maps are guesses.")
        return unit, points.index.to_numpy()

    def __repr__(self) -> str:
        found = self._loaded.diagnostics
        components = f"{found.presence.components} + {found.thickness.components} components"
        return f"<Emulator '{self.name}': {self.method} method, {len(self._loaded.ensemble.ids)} runs, {components}>"

    def _repr_html_(self) -> str:
        model = self._loaded
        found = model.diagnostics
        converged = found.gps_converged and found.presence.converged and found.thickness.converged
        facts = {
            "method": self.method,
            "runs": len(model.ensemble.ids),
            "transform": model.transform.name,
            "presence components": found.presence.components,
            "thickness components": found.thickness.components,
            "outputs": listing(model.outputs),
            "every solver converged": "yes" if converged else "no: see .diagnostics",
        }
        return card(f"Emulator {self.name}", facts, self.study.parameters)


def open_study(path: str | os.PathLike[str]) -> Study:
    """Open a study that `ingest` made.

    Returns
    -------
    Study
        With all that has been computed from it.

    Examples
    --------
    >>> len(ic.open("study.zarr").table)
    16
    """
    store = Store.at(path)
    store.catalogue()
    return Study(store)


def expect(value: Any, kind: type[T], maker: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"Expected the {kind.__name__} that `{maker}` returns, but got a {type(value).__name__}.")
    return value
