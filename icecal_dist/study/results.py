"""The objects that users hold: a study, and an emulator in it."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..data.ensemble import Ensemble
from ..data.inputs import ParameterSpace
from ..emulators.decoder import FIELDS
from ..emulators.study_model import StudyModel
from ..errors import InputError, choices, listing, note
from ..io.maps.files import describe
from ..io.tables.table import TableSource, read_points
from ..parallel import blas
from ..sampling.posterior import Draws, some_draws, unit_draws
from ..settings import FIT_BY_VARIABLE, DrawSettings, checked
from ..storage.store import Store
from .cache import read_tree
from .display import card
from .recipe import WORKINGS

T = TypeVar("T")
_UNLISTED = (Ensemble.KIND, *WORKINGS, "labels")
_EAGER_BYTES = 512 * 2**20
_PREDICTED_DRAWS = 200
_MOMENT_LEVELS = (np.arange(50) + 0.5) / 50
Points = TableSource | Mapping[str, Any] | Draws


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
        self.store = store
        self._loaded: Ensemble | None = None

    @property
    def ensemble(self) -> Ensemble:
        key = self.store.names(Ensemble.KIND).get("ensemble")
        if key is None:
            raise InputError(f"{self.path} holds no runs: its ingest did not finish. Ingest them again.")
        if self._loaded is None or self._loaded.key != key:
            self._loaded = Ensemble.load(self.store, key)
        return self._loaded

    def __reduce__(self) -> Any:
        return _study_on_worker, (self.store, self._contents_of(Ensemble.KIND, self.ensemble.key))

    def _contents_of(self, kind: str, key: str) -> tuple[str, int | None]:
        """Tells a result from one that has since been written in its place."""
        return key, self.store.file_list(kind, key).get("checksum")

    def reload(self) -> None:
        """Forget the runs that were read, after they have been written again."""
        self._loaded = None

    def ensemble_at(self, key: str | None) -> Ensemble:
        """The ensemble as it is, or as it was before runs were added."""
        return self.ensemble if key in (None, "", self.ensemble.key) else Ensemble.load(self.store, str(key))

    @property
    def path(self) -> str:
        return self.store.url

    @property
    def table(self) -> pd.DataFrame:
        """Each run's parameters and outputs, indexed by its id as text."""
        ensemble = self.ensemble
        return pd.concat([ensemble.space.labelled(ensemble.design), ensemble.outputs], axis=1)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each input's `lower` and `upper` bound and `scale`; and `labels` and `known`, if any has them."""
        space = self.ensemble.space
        columns = {"lower": space.lower, "upper": space.upper, "scale": np.where(space.log, "log", "linear")}
        table = pd.DataFrame(columns, pd.Index(space.names, name="parameter"))
        if space.labels:
            table.loc[list(space.labels)] = np.nan, np.nan, "categorical"
            table["labels"] = [space.labels.get(name, ()) for name in space.names]
        return table.assign(known=table.index.isin(space.known)) if space.known else table

    @property
    def runs(self) -> xr.DataArray:
        """The first variable's maps (run, ...), lazily: 0 where absent, NaN where not observed."""
        if not self.ensemble.maps:
            raise InputError(f"{self.path} has no maps. Its outputs are in `table`.")
        return self.variables[self.ensemble.map().variable]

    @property
    def variables(self) -> dict[str, xr.DataArray]:
        """Each variable's `runs`."""
        return {name: one.cells.to_maps(one.values, {"run": one.ids}) for name, one in self.ensemble.maps.items()}

    @property
    def left_out(self) -> dict[str, str]:
        """The runs that `ingest` went on without, and why, by id."""
        return self.ensemble.left_out

    @property
    def emulators(self) -> Mapping[str, "Emulator"]:
        return _Results(self.store, "emulators", lambda name, key: Emulator(self, name, key))

    @property
    def validations(self) -> Mapping[str, xr.Dataset]:
        return self._figures("validations")

    @property
    def checks(self) -> Mapping[str, xr.Dataset]:
        return self._figures("checks")

    @property
    def posteriors(self) -> Mapping[str, xr.DataTree]:
        return _Results(self.store, "posteriors", self._posterior)

    @property
    def projections(self) -> Mapping[str, xr.DataArray]:
        return _Results(self.store, "projections", lambda _, key: self.projection_at(key))

    @property
    def map_projections(self) -> Mapping[str, xr.Dataset]:
        return self._figures("map_projections", "maps")

    @property
    def sensitivities(self) -> Mapping[str, xr.Dataset]:
        return self._figures("sensitivities")

    @property
    def history_matches(self) -> Mapping[str, xr.Dataset]:
        return self._figures("history_matches")

    @property
    def suggestions(self) -> Mapping[str, pd.DataFrame]:
        """The parameters of each suggested batch, indexed by run id."""
        return _Results(self.store, "suggestions", self._suggestion)

    def _figures(self, kind: str, part: str = "figures") -> Mapping[str, xr.Dataset]:
        def load(_: str, key: str) -> xr.Dataset:
            return self.store.read(kind, key, part).assign_attrs(self._history(kind, key))

        return _Results(self.store, kind, load)

    def _history(self, kind: str, key: str) -> dict[str, str]:
        """The attributes that say what a result was made from: its keys, and the names that those have today."""
        links = self.store.origin(kind, key).made_from
        attrs = {"key": key, "made_from": json.dumps(links)}
        for attribute, group, role in (("emulator", "emulators", "emulator"), ("under", "posteriors", "posterior")):
            for name, held in self.store.names(group).items():
                if held == links.get(role):
                    attrs[attribute] = name
        return attrs

    def _suggestion(self, _: str, key: str) -> pd.DataFrame:
        values = self.store.read("suggestions", key, "table")["values"]
        return pd.DataFrame(values.values, values.indexes["run"], list(values["parameter"].values))

    def _posterior(self, name: str, key: str) -> xr.DataTree:
        tree = read_tree(self.store, "posteriors", key)
        tree.attrs |= self._history("posteriors", key) | {"name": name}
        return tree

    def posterior_named(self, name: str) -> xr.DataTree:
        if name not in self.posteriors:
            raise InputError(f"{self.path} has no posterior '{name}'. {choices(name, self.posteriors)}")
        return self.posteriors[name]

    def emulator_at(self, key: str | None) -> "Emulator":
        for name, held in reversed(self.store.names("emulators").items()):
            if held == key:
                return Emulator(self, name, held)
        raise InputError(f"The posterior's emulator is not in {self.path}. Pass one of that study's own posteriors.")

    def model_at(self, key: str) -> StudyModel:
        model = StudyModel.read(lambda part, lazy: self.store.read("emulators", key, part, lazy=lazy), self.ensemble_at)
        runs = self._contents_of(Ensemble.KIND, self.ensemble.key)
        model.travels_as(_model_on_worker, self.store, runs, self._contents_of("emulators", key))
        return model

    def projection_at(self, key: str) -> xr.DataArray:
        (draws,) = self.store.read("projections", key, "draws").data_vars.values()
        return draws.assign_attrs(self._history("projections", key))

    def __repr__(self) -> str:
        ensemble = self.ensemble
        cells = sum(one.cells.size for one in ensemble.maps.values())
        lines = [f"<Study {self.path}: {len(ensemble.ids)} runs of {cells} cells>"]
        lines += [f"  variables: {listing(ensemble.maps)}"] if len(ensemble.maps) > 1 else []
        lines.append(f"  parameters: {listing(ensemble.space.names, 20)}")
        return "\n".join(lines + [f"  {kind}: {names}" for kind, names in self._contents().items()])

    def _repr_html_(self) -> str:
        ensemble = self.ensemble
        facts = {
            "runs": len(ensemble.ids),
            **{
                name if len(ensemble.maps) > 1 else "map": ", ".join(
                    f"{dim}: {size}" for dim, size in one.cells.sizes.items()
                )
                for name, one in ensemble.maps.items()
            },
            "outputs": listing(ensemble.outputs),
        }
        return card(f"Study {self.path}", facts | self._contents(), self.parameters)

    def _contents(self) -> dict[str, str]:
        return {kind: listing(names) for kind, names in self.store.catalogue().items() if kind not in _UNLISTED}


class Emulator:
    """A fast stand-in for the simulator. Made by `fit`, and listed in `Study.emulators`.

    Examples
    --------
    >>> study.emulators[emulator.name].settings["transform"]
    'q'
    """

    def __init__(self, study: Study, name: str, key: str) -> None:
        self.study = study
        self.name = name
        self.key = key
        self._loaded = study.model_at(key)

    @property
    def model(self) -> StudyModel:
        if not self.study.store.holds("emulators", self.key):
            raise InputError(f"The emulator '{self.name}' has been replaced in {self.study.path}. Fit it again.")
        return self._loaded

    @property
    def method(self) -> str:
        return self._loaded.settings.method

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that it was fitted with."""
        settings = self._loaded.settings.model_dump()
        maps = self._loaded.maps
        for key in FIT_BY_VARIABLE if len(maps) > 1 else ():
            settings[key] = {name: getattr(model.settings, key) for name, model in maps.items()}
        return settings

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What was chosen, such as the numbers of components, and whether each solver converged.

        With several variables, by variable.
        """
        each = {name: model.diagnostics.to_json() for name, model in self._loaded.maps.items()}
        return next(iter(each.values())) if len(each) == 1 else each

    def predict(self, table: Points, *, of: str | None = None) -> xr.Dataset:
        """Maps for each row of a table of parameters in the user's units, or for 200 of a posterior's draws.

        `of` names a variable, by default the first, or an output, which has no `probability`.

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
        fitted = self.model
        unit, runs = self.points(table)
        if of not in fitted.maps and (of or not fitted.maps):
            return self._outputs_at(unit, of).assign_coords(run=runs)
        model = fitted.map(of)
        with blas.one_blas_thread():
            flat = model.predict(unit)
            flat = flat.compute() if flat.nbytes <= _EAGER_BYTES else flat
        maps = {name: model.ensemble.cells.to_maps(flat[k], {"run": runs}) for k, name in enumerate(FIELDS)}
        maps["probability"].attrs.update(units="1", long_name="probability of presence")
        return xr.Dataset(maps)

    def sample(self, table: Points, draws: int = 1, *, seed: int = 0, of: str | None = None) -> xr.DataArray:
        """Random maps for each row of a table of parameters, with the spread that `predict` states.

        Returns
        -------
        xarray.DataArray
            Maps (run, draw, the input's dims), never negative unless they are signed.

        Examples
        --------
        >>> emulator.sample({"radius": 0.8, "height": 2000}, draws=3).sizes["draw"]
        3
        """
        model = self.model.map(of)
        settings = checked(DrawSettings, {"draws": draws, "seed": seed}, "sample")
        unit, runs = self.points(table)
        with blas.one_blas_thread():
            flat = model.draw(unit.repeat(settings.draws, axis=0), settings.seed)
            flat = flat.compute() if flat.nbytes <= _EAGER_BYTES else flat
        leading = {"run": runs, "draw": np.arange(settings.draws)}
        return model.ensemble.cells.to_maps(flat.reshape(len(unit), settings.draws, -1), leading)

    def _outputs_at(self, unit: np.ndarray, of: str | None) -> xr.Dataset:
        """One output (run,), or all (run, output)."""
        outputs = self._loaded.outputs
        if of and of not in outputs:
            known = [*self._loaded.maps, *outputs]
            raise InputError(f"'{of}' is not a variable or output of the study. {choices(of, known)}")
        names = [of] if of else list(outputs)
        values = np.array([outputs[name].spread(unit, _MOMENT_LEVELS) for name in names])
        spread = xr.DataArray(values, {"output": names}, ("output", "run", "level"))
        moments = xr.Dataset({"value": spread.median("level"), "mean": spread.mean("level"), "sd": spread.std("level")})
        return moments.squeeze("output") if of else moments.transpose("run", "output")

    def points(self, table: Points, space: ParameterSpace | None = None) -> tuple[np.ndarray, np.ndarray]:
        """GP columns and ids. By default the table has the known inputs too."""
        ensemble = self._loaded.ensemble
        space = space or ensemble.space
        if isinstance(table, xr.DataTree):
            unit = some_draws(unit_draws(table, space)[0], _PREDICTED_DRAWS)
            return unit, np.arange(len(unit))
        points = read_points(table, space, ensemble.attrs["settings"]["id_column"])
        unit = space.to_unit(points.to_numpy())
        cube = space.cube(unit)
        runs = space.cube(ensemble.unit)
        low = np.minimum(runs.min(axis=0), 0)
        high = np.maximum(runs.max(axis=0), 1)
        if (beyond := ((cube < low - 0.05) | (cube > high + 0.05)).any(axis=0)).any():
            note(
                f"{describe(table)} is outside the bounds of {listing(points.columns[beyond])}. The emulator "
                "extrapolates there, so its predictions are unreliable."
            )
        return unit, points.index.to_numpy()

    def __repr__(self) -> str:
        found = [model.diagnostics for model in self._loaded.maps.values()]
        counts = ", ".join(f"{one.presence.components} + {one.thickness.components}" for one in found)
        parts = f"{counts} components" if found else f"{len(self._loaded.outputs)} outputs"
        return f"<Emulator '{self.name}': {self.method} method, {len(self._loaded.ensemble.ids)} runs, {parts}>"

    def _repr_html_(self) -> str:
        fitted = self._loaded
        facts: dict[str, Any] = {"method": self.method, "runs": len(fitted.ensemble.ids)}
        for name, model in fitted.maps.items():
            found = model.diagnostics
            converged = found.gps_converged and found.presence.converged and found.thickness.converged
            whose = f"{name}: " if len(fitted.maps) > 1 else ""
            facts[f"{whose}transform"] = model.transform.name
            facts[f"{whose}presence components"] = found.presence.components
            facts[f"{whose}thickness components"] = found.thickness.components
            facts[f"{whose}every solver converged"] = "yes" if converged else "no: see .diagnostics"
        return card(f"Emulator {self.name}", facts | {"outputs": listing(fitted.outputs)}, self.study.parameters)


@lru_cache(maxsize=2)
def _study_on_worker(store: Store, runs: tuple[str, int | None]) -> Study:
    return Study(store)


@lru_cache(maxsize=4)
def _model_on_worker(store: Store, runs: tuple[str, int | None], emulator: tuple[str, int | None]) -> StudyModel:
    """A worker reads an emulator from the study once, and keeps its GPs' factors from task to task."""
    return _study_on_worker(store, runs).model_at(emulator[0])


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


def made_from(result: xr.Dataset | xr.DataArray | xr.DataTree) -> dict[str, str]:
    """The keys of what a result was made from, by role."""
    return json.loads(result.attrs.get("made_from", "{}"))


def expect(value: Any, kind: type[T], maker: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"Expected the {kind.__name__} that `{maker}` returns, but got a {type(value).__name__}.")
    return value
