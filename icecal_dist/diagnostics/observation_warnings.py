"""Warnings about an observation and an emulator, by kind."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..data.cells import Cells, spread_points
from ..data.datum import Datum
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..gp.folds import design_folds, some_rows
from ..likelihoods.robust.parts import without_gaps
from ..likelihoods.subsample import Subsample
from .map_errors import Comparison, disagreement

_REGIONS = 4
_MOST_RUNS = 1500  # that are compared with: the cost is cubic in them
_POOR = 0.7
_UNLIKE = 3.0  # times the least or the greatest mean value of any run
_FAR = 3.0  # stated errors beyond every run
_STRAY = 0.02  # of the observed area
_MOST_SEARCHED = 20_000  # cells, in the search for the worst misfit
_PATCH = 0.01  # of those cells: the misfit is averaged over so many, so that no single cell decides


def warnings_of(
    fitted: StudyModel, data: Sequence[Datum], subsamples: Sequence[Subsample], best_fit: Callable[[Datum], np.ndarray]
) -> tuple[dict[str, str], xr.Dataset]:
    """Those of all the data by kind and, if the first is a map, what is `unexplained` of it.

    `best_fit` gives the posterior's draw (columns,) that fits a map best.
    """
    sentences: dict[str, list[str]] = {}
    unexplained = xr.Dataset()
    for datum, subsample in zip(data, subsamples, strict=True):
        if datum.on_cells:
            measured = subsample.on(datum.measured[subsample.cells])
            if not len(measured.cells):
                continue
            found, own = observation_warnings(fitted.map(datum.of), measured, datum)
            if "outside" in found:
                place = _worst_place(fitted.map(datum.of), datum, best_fit(datum))
                found["outside"] += f" The misfit is worst around {place}."
            if datum is data[0]:
                unexplained["unexplained"] = own
        else:
            found = _beyond_runs(datum, subsample)
        for kind, text in found.items():
            sentences.setdefault(kind, []).append(
                f"For '{datum.label}', {text[0].lower()}{text[1:]}" if len(data) > 1 else text
            )
    return {kind: " ".join(texts) for kind, texts in sentences.items()}, unexplained


def _beyond_runs(datum: Datum, subsample: Subsample) -> dict[str, str]:
    """For numbers and totals."""
    least = np.nanmin(subsample.runs, axis=0)
    most = np.nanmax(subsample.runs, axis=0)
    errors = np.hypot(0 if datum.error is None else datum.error, datum.model_error or 0)
    lower, upper = datum.edges
    gaps = np.nan_to_num(np.maximum(least - upper, lower - most) - _FAR * errors)
    if not (gaps > 0).any():
        return {}
    worst = int((gaps / (most - least + np.finfo(float).tiny ** 0.5)).argmax())
    name = datum.quantities[worst]
    nearest = np.clip(least[worst], lower[worst], upper[worst])
    return {
        "outside": f"The observation lies outside what the runs can produce. It gives {nearest:.4g} for '{name}', "
        f"where the runs give {least[worst]:.4g} to {most[worst]:.4g}."
    }


def observation_warnings(
    model: FittedModel, subsample: Subsample, observed: Datum
) -> tuple[dict[str, str], xr.DataArray]:
    """The warnings, and a map of what no combination of runs explains, NaN outside the cells compared."""
    additive = _comparison(model, subsample, observed, not observed.has_values)
    cells = model.ensemble.cells
    regions = _regions(cells, subsample) if observed.kind == "map" else {}
    found = {
        "outside": outside_warning(model, subsample, observed),
        "presence_and_thickness": _parts_disagree(model, subsample, observed, additive),
        "regions": _conflict(model, {f"the map {name}": additive.on(part) for name, part in regions.items()}),
        "emulator": _poor_emulator(model),
    }
    unexplained = np.full(cells.size, np.nan, np.float32)
    unexplained[subsample.cells] = additive.unexplained
    about = {"long_name": "observed less the best combination of runs", "units": _scale_units(model, observed)}
    return {kind: text for kind, text in found.items() if text}, cells.to_maps(unexplained).assign_attrs(about)


def _scale_units(model: FittedModel, observed: Datum) -> str:
    return model.additive_units if observed.has_values else "1"


def _comparison(model: FittedModel, subsample: Subsample, observed: Datum, binary: bool) -> Comparison:
    maps = np.vstack([subsample.runs, observed.values[subsample.cells]]).astype(float)
    maps = np.where(np.isnan(maps), np.nan, maps > 0) if binary else model.transform.additive(maps)
    maps = without_gaps(maps, len(subsample.runs))
    rows = _compared_rows(model)
    folds = design_folds(model.ensemble.unit[rows], model.settings.seed)
    return Comparison(maps[rows], maps[-1], subsample.weights, folds)


def _compared_rows(model: FittedModel) -> np.ndarray:
    return some_rows(len(model.ensemble.ids), _MOST_RUNS)


def _place(cells: Cells, cell: int) -> str:
    index = dict(zip(cells.dims, np.unravel_index(cell, cells.shape), strict=True))
    point = cells.coords.isel(index, missing_dims="ignore")
    axes = [dim for dim in cells.dims if dim != cells.time_dim] or list(cells.dims)
    if not all(dim in point.coords for dim in axes):  # a mesh, or a grid with 2-D coordinates
        axes = [str(name) for name, coord in cells.coords.coords.items() if coord.ndim and name != cells.time_dim]
    named = [name for name in axes if name != "cell_area" and point[name].dtype.kind in "fiu"][:2]
    words = [f"{name} = {float(point[name]):.6g}" for name in named]
    return ", ".join(words or [f"{dim} index {position}" for dim, position in index.items()])


def _worst_place(model: FittedModel, observed: Datum, best: np.ndarray) -> str:
    """Where the map of the best fit (columns,) differs most from the observation, as the report's figure shows it."""
    cells = model.ensemble.cells
    compared = np.flatnonzero(observed.measured & (model.runs_observed() > 0))
    compared = compared[some_rows(len(compared), _MOST_SEARCHED)]
    emulated = model.decoder_at(compared).predict(model.scores.forecast(best[None]))[0, 0]
    squares = (observed.operator(emulated, compared) - observed.operator(observed.values[compared], compared)) ** 2
    times = cells.time_index[compared]
    worst_time = np.bincount(times, squares).argmax()
    compared = compared[times == worst_time]
    squares = squares[times == worst_time]
    positions = cells.positions[compared]
    patches = KDTree(positions).query(positions, range(1, 2 + int(_PATCH * len(compared))))[1]
    patch = patches[squares[patches].sum(axis=1).argmax()]
    return _place(cells, compared[patch[squares[patch].argmax()]])


def _regions(cells: Cells, subsample: Subsample) -> dict[str, np.ndarray]:
    """A few compact parts (c,) of the cells sampled, named by their middles."""
    distances = cdist(cells.positions[subsample.cells], spread_points(cells.positions[subsample.cells], _REGIONS))
    region = distances.argmin(axis=1)
    middles = subsample.cells[distances.argmin(axis=0)]
    return {f"around {_place(cells, middles[k])}": region == k for k in np.unique(region)}


def outside_warning(model: FittedModel, subsample: Subsample, observed: Datum) -> str | None:
    additive = _comparison(model, subsample, observed, not observed.has_values)
    noise = 0.0
    cells = model.ensemble.cells
    transform = model.transform
    if observed.error is not None and observed.has_values:
        values = observed.values[subsample.cells]
        error = np.nan_to_num(observed.error[subsample.cells])
        steps = (transform.additive(values + error) - transform.additive(values)) * cells.response.present(values)
        noise = np.sqrt(np.average(steps**2, weights=subsample.weights))
    parts = []
    if observed.zero_is_absent and (cause := _likely_cause(subsample, observed)):
        parts.append(cause)
    if far := additive.outside(noise):
        units = f" {units}" if (units := _scale_units(model, observed)) not in ("", "1") else ""
        what, distance, usual = far
        parts.append(
            f"Even the {what} differs from it by {distance:.3g}{units} (root mean square). For a run that is treated "
            f"as the observation, that figure is typically {usual:.3g}{units}."
        )
    present = cells.response.present(observed.values) * cells.weights
    if (stray := present * ~subsample.ever).sum() > _STRAY * present.sum():
        where = np.flatnonzero(stray)
        middle = where[cdist([np.median(cells.positions[where], axis=0)], cells.positions[where]).argmin()]
        whole = "the area that it covers" if "area" in cells.response.totals else "its positive values"
        parts.append(
            f"Every run is zero in {stray.sum() / present.sum():.0%} of {whole}, around {_place(cells, middle)}, "
            "so that part says nothing about the parameters."
        )
    return " ".join(["The observation lies outside what the runs can produce.", *parts]) if parts else None


def _likely_cause(subsample: Subsample, observed: Datum) -> str | None:
    """For an observation so unlike every run that it is probably misread."""
    values = observed.values[subsample.cells]
    present = subsample.runs > 0
    if not (values > 0).any():
        if not present.any(axis=1).all():
            return None
        return "It is zero everywhere, which no run is, as if it were read with the wrong variable, mask or threshold."
    if not observed.has_values:
        return None
    wet = present.any(axis=1)
    usual = np.where(present, subsample.runs, 0)[wet].sum(axis=1) / present[wet].sum(axis=1)
    own = values[values > 0].mean()
    if usual.min() / _UNLIKE < own < usual.max() * _UNLIKE:
        return None
    return (
        f"Its positive values average {own:.3g}, and those of the runs {usual.min():.3g} to {usual.max():.3g}, "
        "as if it were in other units, or were only an extent."
    )


def _parts_disagree(model: FittedModel, subsample: Subsample, observed: Datum, additive: Comparison) -> str | None:
    # Thickness is compared where nearly every run has some, so that it does not repeat presence.
    inland = ((subsample.runs > 0).mean(axis=0) >= 0.8) & (observed.values[subsample.cells] > 0)
    if not (observed.has_values and observed.has_presence) or not inland.any():
        return None
    presence = _comparison(model, subsample, observed, binary=True)
    return _conflict(model, {"the extent": presence, "the positive values": additive.on(inland)})


def _conflict(model: FittedModel, parts: dict[str, Comparison]) -> str | None:
    space = model.ensemble.space
    axes = np.flatnonzero(space.continuous[: len(space.calibrated)])
    cube = space.cube(model.ensemble.unit[_compared_rows(model)])
    if not len(axes) or not (found := disagreement(parts, cube[:, axes])):
        return None
    parameter, lowest, highest = found
    return (
        f"Parts of the observation point to different parameters: a lower '{space.names[axes[parameter]]}' is needed "
        f"to fit {lowest} than to fit {highest}. The posterior is a compromise between them."
    )


def _poor_emulator(model: FittedModel) -> str | None:
    if (share := model.diagnostics.unexplained) < _POOR:
        return None
    return (
        f"The emulator is too poor to use: its error on left-out runs is {share:.0%} of that of a prediction that "
        "ignores the parameters."
    )
