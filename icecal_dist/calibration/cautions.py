"""The plain warnings that come with every posterior, by kind."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from ..cells import Cells, spread_points
from ..emulator.folds import design_folds
from ..emulator.model import Model
from ..errors import listing
from ..observed import Observed
from ..settings import CalibrationSettings, Data
from .chains import Sample
from .comparing import Comparison, disagreement
from .view import View

_REGIONS = 4
_EDGE = 0.05  # of the prior's mass, at each bound
_PRESSED = 0.25  # of the posterior's mass there
_UNCHANGED = 0.08  # the largest gap between the prior's and the posterior's distribution functions
_POOR = 0.7
_STRAY = 0.02  # of the observed area


def cautions(
    model: Model, view: View, observed: Observed, sample: Sample, settings: CalibrationSettings
) -> tuple[dict[str, str], xr.DataArray]:
    """The warnings, and a map of what no combination of runs explains, NaN outside the cells compared."""
    bulk = _comparison(model, view, observed, settings.data == "binary")
    cells = model.ensemble.cells
    regions = _regions(cells, view)
    found = {
        "outside": outside_warning(model, view, observed, settings.data),
        "presence_and_thickness": _parts_disagree(model, view, observed, bulk) if settings.data == "full" else None,
        "regions": _conflict(model, {f"the map {name}": bulk.on(part) for name, part in regions.items()}),
        **_of_draws(model.ensemble.space.names, sample, settings),
        "emulator": _poor_emulator(model),
    }
    unexplained = np.full(cells.size, np.nan, np.float32)
    unexplained[view.cells] = bulk.unexplained
    picture = cells.to_maps(unexplained).assign_attrs(long_name="observed less the best combination of runs")
    return {kind: text for kind, text in found.items() if text}, picture.assign_attrs(
        units=scale_units(model, settings.data)
    )


def scale_units(model: Model, data: Data) -> str:
    """The units of the bulk scale."""
    plain = data != "binary" and model.transform.name != "log"
    return model.ensemble.cells.attrs.get("units", "") if plain else "1"


def _comparison(model: Model, view: View, observed: Observed, binary: bool) -> Comparison:
    maps = np.vstack([view.runs, observed.values[view.cells]]).astype(float)
    maps = np.where(np.isnan(maps), np.nan, maps > 0) if binary else model.transform.bulk(maps)
    maps = np.where(np.isnan(maps), np.nanmean(maps[:-1], axis=0), maps)
    return Comparison(maps[:-1], maps[-1], view.weights, design_folds(model.ensemble.unit, model.settings.seed))


def _place(cells: Cells, cell: int) -> str:
    index = dict(zip(cells.dims, np.unravel_index(cell, cells.shape), strict=True))
    point = cells.coords.isel(index, missing_dims="ignore")
    axes = [dim for dim in cells.dims if dim != cells.time_dim]
    if not all(dim in point.coords for dim in axes):  # a mesh, or a grid with 2-D coordinates
        axes = [str(name) for name, coord in cells.coords.coords.items() if coord.ndim and name != cells.time_dim]
    named = [name for name in axes if name != "cell_area" and point[name].dtype.kind in "fiu"][:2]
    words = [f"{name} = {float(point[name]):.6g}" for name in named]
    return ", ".join(words or [f"{dim} index {position}" for dim, position in index.items()])


def _regions(cells: Cells, view: View) -> dict[str, np.ndarray]:
    """A few compact parts (c,) of the cells in view, named by their middles."""
    distances = cdist(cells.positions[view.cells], spread_points(cells.positions[view.cells], _REGIONS))
    region, middles = distances.argmin(axis=1), view.cells[distances.argmin(axis=0)]
    return {f"around {_place(cells, middles[k])}": region == k for k in np.unique(region)}


def outside_warning(model: Model, view: View, observed: Observed, data: Data) -> str | None:
    bulk = _comparison(model, view, observed, data == "binary")
    noise, cells, transform = 0.0, model.ensemble.cells, model.transform
    if observed.error is not None and data != "binary":
        values, error = observed.values[view.cells], np.nan_to_num(observed.error[view.cells])
        steps = (transform.bulk(values + error) - transform.bulk(values)) * (values > 0)
        noise = np.sqrt(np.average(steps**2, weights=view.weights))
    parts = []
    if far := bulk.outside(noise):
        units = f" {units}" if (units := scale_units(model, data)) not in ("", "1") else ""
        squares = {
            name: (bulk.unexplained**2 * view.weights)[part].sum() for name, part in _regions(cells, view).items()
        }
        worst = max(squares, key=lambda name: squares[name])
        parts.append(
            f"Its root mean square distance from them is {far[0]:.3g}{units}, where a left-out run's is usually "
            f"{far[1]:.3g}{units}. The misfit is worst {worst}."
        )
    present = (observed.values > 0) * cells.weights
    if (stray := present * ~view.ever).sum() > _STRAY * present.sum():
        where = np.flatnonzero(stray)
        middle = where[cdist([np.median(cells.positions[where], axis=0)], cells.positions[where]).argmin()]
        parts.append(
            f"{stray.sum() / present.sum():.0%} of its area, around {_place(cells, middle)}, is where no run has "
            "anything, and is not used."
        )
    advice = "The posterior says which parameters are least wrong: check the model, the bounds and the observation."
    return " ".join(["The observation lies outside what the runs can produce.", *parts, advice]) if parts else None


def _parts_disagree(model: Model, view: View, observed: Observed, bulk: Comparison) -> str | None:
    # Thickness is compared where nearly every run has some, so that it does not repeat presence.
    inland = ((view.runs > 0).mean(axis=0) >= 0.8) & (observed.values[view.cells] > 0)
    if not inland.any():
        return None
    return _conflict(model, {"presence": _comparison(model, view, observed, True), "thickness": bulk.on(inland)})


def _conflict(model: Model, parts: dict[str, Comparison]) -> str | None:
    if not (found := disagreement(parts, model.ensemble.unit)):
        return None
    parameter, lowest, highest = found
    return (
        f"Parts of the observation point to different parameters: {lowest} fits lower values of "
        f"'{model.ensemble.space.names[parameter]}' than {highest} does. The posterior is a compromise."
    )


def pressed_bounds(levels: np.ndarray) -> np.ndarray:
    """Whether draws (k, d) in the unit cube pile up at each lower and upper bound, (2, d)."""
    return np.mean([levels < _EDGE, levels > 1 - _EDGE], axis=1) > _PRESSED


def _of_draws(names: tuple[str, ...], sample: Sample, settings: CalibrationSettings) -> dict[str, str]:
    levels = sample.levels.reshape(-1, len(names))  # the prior is flat in these
    found = {}
    pressed = [
        f"the {side} bound of '{name}'"
        for side, flags in zip(("lower", "upper"), pressed_bounds(levels), strict=True)
        for name, flag in zip(names, flags, strict=True)
        if flag
    ]
    if pressed:
        found["bound"] = (
            f"The posterior presses against {' and '.join(pressed)}. Add runs beyond it, if they make sense."
        )
    grid = np.linspace(0, 1, 21)
    change = np.abs(np.quantile(levels, grid, axis=0) - grid[:, None]).max(axis=0)
    if idle := [name for name, gap in zip(names, change, strict=True) if gap < _UNCHANGED]:
        found["uninformed"] = f"The observation taught next to nothing about {listing(idle, 20)}: the prior stands."
    if not sample.converged:
        rhat, size = sample.diagnostics.rhat.max(), sample.diagnostics.least_size
        found["chains"] = (
            f"The chains had not converged when the budget of {settings.max_steps} steps ended (R-hat "
            f"up to {rhat:.3f}, and as few as {size:.0f} effective draws in the bulk or a tail). Raise max_steps."
        )
    return found


def _poor_emulator(model: Model) -> str | None:
    if (share := model.diagnostics["unexplained"]) < _POOR:
        return None
    return (
        f"The emulator is too poor to use: on left-out runs its error is {share:.0%} of that of ignoring the "
        "parameters. Add runs, or check that each run is joined to its own row of the table."
    )
