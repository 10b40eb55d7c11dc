"""Warnings about an observation and an emulator, by kind."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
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


def warnings_of(
    fitted: StudyModel, data: Sequence[Datum], subsamples: Sequence[Subsample]
) -> tuple[dict[str, str], xr.Dataset]:
    """Those of all the data by kind and, if the first is a map, what is `unexplained` of it."""
    sentences: dict[str, list[str]] = {}
    unexplained = xr.Dataset()
    for datum, subsample in zip(data, subsamples, strict=True):
        if datum.on_cells:
            measured = subsample.on(datum.measured[subsample.cells])
            if not len(measured.cells):
                continue
            found, own = observation_warnings(fitted.map(datum.of), measured, datum)
            if datum is data[0]:
                unexplained["unexplained"] = own
        else:
            found = _beyond_runs(datum, subsample)
        for kind, text in found.items():
            sentences.setdefault(kind, []).append(f"'{datum.label}': {text}" if len(data) > 1 else text)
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
        "outside": f"The observation lies outside what the runs can produce. For '{name}' it is "
        f"{nearest:.4g}, and they give {least[worst]:.4g} to {most[worst]:.4g}. Check its units, the "
        "model and the bounds."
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
        squares = additive.unexplained**2 * subsample.weights
        regions = _regions(cells, subsample)
        worst = max(regions, key=lambda name: squares[regions[name]].sum())
        parts.append(
            f"Its root mean square distance from them is {far[0]:.3g}{units}, where a left-out run's is usually "
            f"{far[1]:.3g}{units}. The misfit is worst {worst}."
        )
    present = cells.response.present(observed.values) * cells.weights
    if (stray := present * ~subsample.ever).sum() > _STRAY * present.sum():
        where = np.flatnonzero(stray)
        middle = where[cdist([np.median(cells.positions[where], axis=0)], cells.positions[where]).argmin()]
        whole = "area" if "area" in cells.response.totals else "values"
        parts.append(
            f"{stray.sum() / present.sum():.0%} of its {whole}, around {_place(cells, middle)}, is where no run has "
            "anything, and is not used."
        )
    advice = "The posterior says which parameters are least wrong: check the model, the bounds and the observation."
    return " ".join(["The observation lies outside what the runs can produce.", *parts, advice]) if parts else None


def _likely_cause(subsample: Subsample, observed: Datum) -> str | None:
    """For an observation so unlike every run that it is probably misread."""
    values = observed.values[subsample.cells]
    present = subsample.runs > 0
    if not (values > 0).any():
        if not present.any(axis=1).all():
            return None
        return "It has nothing present, though every run has: check its variable, its mask and the `threshold`."
    if not observed.has_values:
        return None
    wet = present.any(axis=1)
    usual = np.where(present, subsample.runs, 0)[wet].sum(axis=1) / present[wet].sum(axis=1)
    own = values[values > 0].mean()
    if usual.min() / _UNLIKE < own < usual.max() * _UNLIKE:
        return None
    return (
        f"Its positive values average {own:.3g}, and those of the runs {usual.min():.3g} to {usual.max():.3g}: "
        'check its units, and use data="binary" if it is only an extent.'
    )


def _parts_disagree(model: FittedModel, subsample: Subsample, observed: Datum, additive: Comparison) -> str | None:
    # Thickness is compared where nearly every run has some, so that it does not repeat presence.
    inland = ((subsample.runs > 0).mean(axis=0) >= 0.8) & (observed.values[subsample.cells] > 0)
    if not (observed.has_values and observed.has_presence) or not inland.any():
        return None
    presence = _comparison(model, subsample, observed, binary=True)
    return _conflict(model, {"presence": presence, "thickness": additive.on(inland)})


def _conflict(model: FittedModel, parts: dict[str, Comparison]) -> str | None:
    space = model.ensemble.space
    axes = np.flatnonzero(space.continuous[: len(space.calibrated)])
    cube = space.cube(model.ensemble.unit[_compared_rows(model)])
    if not len(axes) or not (found := disagreement(parts, cube[:, axes])):
        return None
    parameter, lowest, highest = found
    return (
        f"Parts of the observation point to different parameters: {lowest} fits lower values of "
        f"'{space.names[axes[parameter]]}' than {highest} does. The posterior is a compromise."
    )


def _poor_emulator(model: FittedModel) -> str | None:
    if (share := model.diagnostics.unexplained) < _POOR:
        return None
    return (
        f"The emulator is too poor to use: on left-out runs its error is {share:.0%} of that of ignoring the "
        "parameters. Add runs, or check that each run is joined to its own row of the table."
    )
