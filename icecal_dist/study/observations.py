"""Observations as a study reads them, keys them and keeps them with a posterior."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..data.datum import Datum
from ..emulators.study_model import StudyModel
from ..io.observations.gather import Gathered, Subjects, gather
from ..io.observations.model_error import ModelErrorLike
from ..io.observations.observation import ObservationLike
from ..likelihoods.base import ModelErrors
from ..settings import CalibrationSettings, Data, checked

Observations: TypeAlias = ObservationLike | Sequence[ObservationLike]


def read_data(
    fitted: StudyModel,
    given: Observations,
    data: Data,
    model_error: ModelErrorLike | None,
    events: Sequence[Mapping[str, Any]] | None = None,
) -> Gathered:
    cells = {variable: model.ensemble.cells for variable, model in fitted.maps.items()}
    kind = checked(CalibrationSettings, {"data": data}, "calibrate").data
    subjects = Subjects(cells, list(fitted.outputs), fitted.ensemble.attrs.get("layout", {}))
    return gather(given, subjects, kind, model_error, events)


def label_of(data: Sequence[Datum]) -> str:
    labels = [datum.label for datum in data]
    return "+".join(labels) if len(labels) <= 3 else f"{labels[0]}+{len(labels) - 1}-more"


def group_name(name: str, position: int) -> str:
    """That of a posterior's group for one of its observations."""
    return f"{name}_{position}" if position else name


def descriptions(data: Sequence[Datum], model_errors: Sequence[ModelErrors]) -> str:
    """The attribute `observations`."""
    return json.dumps(
        [
            {
                "name": datum.label,
                "of": datum.of,
                "kind": datum.kind,
                "data": datum.data,
                "source": datum.where,
                "model_error": errors.used,
                "model_error_units": errors.units,
                "model_error_given": datum.model_error is not None,
                "known": datum.known,
                "options": datum.options,
            }
            for datum, errors in zip(data, model_errors, strict=True)
        ]
    )


def observed_group(fitted: StudyModel, datum: Datum) -> xr.Dataset:
    """The observation itself: maps, or values along `quantity`."""
    arrays = {"observed": datum.values} | ({} if datum.error is None else {"error": datum.error})
    if datum.bounds is not None:
        arrays |= {"lower": datum.bounds[0], "upper": datum.bounds[1]}
    if not datum.on_cells:
        about = {"units": datum.units} if datum.units else {}
        variables = {name: ("quantity", values, about) for name, values in arrays.items()}
        return xr.Dataset(variables, {"quantity": list(datum.quantities)})
    if isinstance(datum.model_error, np.ndarray):
        arrays["model_error"] = datum.model_error
    cells = fitted.map(datum.of).ensemble.cells
    return xr.Dataset({name: cells.to_maps(values) for name, values in arrays.items()})


@dataclass(frozen=True)
class Evidence:
    """What a posterior has kept of one of its observations."""

    name: str
    of: str  # the variable or output that it observes
    kind: str  # "map", "points", "series", "number" or "totals"
    data: Data
    about: Mapping[str, Any]  # its `source`, `options` and `model_error`, as far as they were recorded
    content: xr.Dataset  # `observed`, and perhaps `error`, the bounds `lower` and `upper`, and a map of `model_error`
    predictive: xr.Dataset | None

    @property
    def on_cells(self) -> bool:
        return self.kind in ("map", "points", "series")

    @property
    def values(self) -> np.ndarray:
        """Flat, and NaN where nothing was observed."""
        return np.ravel(self.content["observed"].values)

    @property
    def covered(self) -> np.ndarray:
        """Which of the values the calibration used."""
        return self.values > 0 if self.data == "positive" else ~np.isnan(self.values)

    @property
    def bounded(self) -> np.ndarray:
        """Which places have only bounds."""
        if "lower" not in self.content:
            return np.zeros(len(self.values), bool)
        return ~np.isnan(np.ravel(self.content["lower"].values))

    @property
    def errors(self) -> np.ndarray:
        """Each value's stated error, or 0. Infinite where only presence was observed."""
        if self.data == "binary":
            return np.full(len(self.values), np.inf)
        if "error" not in self.content:
            return np.zeros(len(self.values))
        return np.nan_to_num(np.ravel(self.content["error"].values))

    @property
    def known(self) -> dict[str, Any]:
        """The known inputs of its event, where it has its own."""
        return self.about.get("known", {})


def kept_observations(posterior: xr.DataTree, fitted: StudyModel) -> list[Evidence]:
    found = []
    for position, about in enumerate(json.loads(posterior.attrs["observations"])):
        content = posterior[group_name("observed_data", position)].to_dataset()
        check = posterior.children.get(group_name("predictive_check", position))
        predictive = None if check is None else check.to_dataset()
        of = about["of"] or fitted.ensemble.map().variable
        found.append(Evidence(about["name"], of, about["kind"], about["data"], about, content, predictive))
    return found
