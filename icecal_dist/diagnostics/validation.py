"""The paper's validation (section 5): refit everything without some runs, and predict them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from ..data.ensemble import Ensemble, MapEnsemble
from ..data.responses import Response
from ..emulators.decoder import Decoder, Forecast
from ..emulators.fit import fit_model, fit_outputs
from ..emulators.model import FittedModel
from ..parallel import blockwise, cluster
from ..settings import FitSettings, ValidationSettings
from ..storage.store import Record

PREDICTORS = ("emulator", "nearest run")


def validate_model(
    ensemble: Ensemble, fitting: Mapping[str, FitSettings], of: str | None, settings: ValidationSettings
) -> Record:
    """`figures`: errors beside a baseline that copies the run nearest in the parameters. `examples`: two maps."""
    count = len(ensemble.ids)
    order = np.random.default_rng(settings.seed).permutation(count)
    left_out = np.sort(order[: max(1, round(settings.fraction * count))])
    distances = cdist(ensemble.unit[left_out], ensemble.unit)
    distances[:, left_out] = np.inf
    nearest = distances.argmin(axis=1)
    steps: list[Callable[[], Record]] = []
    if ensemble.maps:
        runs = ensemble.map(of)
        steps.append(partial(_of_map, runs, fitting[runs.variable], left_out, nearest))
    if not ensemble.maps or ensemble.map(of) is ensemble.map():  # once is enough, however many maps are validated
        steps.append(partial(_of_outputs, ensemble, fitting, left_out, nearest))
    record, *others = cluster.side_by_side(steps)
    for other in others:
        record["figures"].update(other["figures"])
    record["figures"].attrs |= settings.model_dump() | ({} if ensemble.maps else {"runs": len(left_out)})
    return record


def _of_outputs(
    ensemble: Ensemble, fitting: Mapping[str, FitSettings], left_out: np.ndarray, nearest: np.ndarray
) -> Record:
    outputs = fit_outputs(ensemble.without(left_out), fitting)
    if not outputs:
        return {"figures": xr.Dataset()}
    values = ensemble.outputs[list(outputs)].to_numpy()
    emulated = np.transpose([output.median(ensemble.unit[left_out]) for output in outputs.values()])
    errors = xr.DataArray(np.abs([emulated, values[nearest]] - values[left_out]), dims=("predictor", "run", "output"))
    coords = {"predictor": list(PREDICTORS), "output": list(outputs)}
    return {"figures": xr.Dataset({"output_mae": errors.mean("run")}, coords)}


def _of_map(ensemble: MapEnsemble, fitting: FitSettings, left_out: np.ndarray, nearest: np.ndarray) -> Record:
    refitted = fit_model(ensemble.without(left_out), fitting)
    (table,) = blockwise.persist([refitted.table])  # the figures and the examples both need it
    refitted = replace(refitted, table=table)
    figures = _figures(ensemble, refitted, left_out, nearest)
    return {"figures": figures, "examples": _examples(ensemble, refitted, left_out, figures["run_mae"].values[0])}


def _figures(ensemble: MapEnsemble, refitted: FittedModel, left_out: np.ndarray, nearest: np.ndarray) -> xr.Dataset:
    tallies = blockwise.sum_blocks(
        _tally,
        blockwise.blocks_of(ensemble.values),
        refitted.decoder_blocks(),
        refitted.split(ensemble.cells.weights),
        forecasts=cluster.on_worker(refitted.scores.forecasts, ensemble.unit[left_out]),
        left_out=left_out,
        nearest=nearest,
        response=ensemble.cells.response,
    )
    error, positive_error, found, cleared, present, absent = tallies.sum(axis=2)
    with np.errstate(invalid="ignore"):  # with nothing absent, there is no specificity
        figures = {
            "mae": error / (present + absent),
            "mae_positive": positive_error / present,
            "sensitivity": found / present,
            "specificity": cleared / absent,
        }
    return xr.Dataset(
        {name: ("predictor", values) for name, values in figures.items()}
        | {"run_mae": (("predictor", "run"), tallies[0] / (tallies[4] + tallies[5]))},
        coords={"predictor": list(PREDICTORS), "run": [ensemble.ids[row] for row in left_out]},
        attrs={"units": ensemble.cells.attrs.get("units", "")},
    )


def _examples(ensemble: MapEnsemble, refitted: FittedModel, left_out: np.ndarray, errors: np.ndarray) -> xr.Dataset:
    """The left-out runs of median and of largest error, (example, cell). An empty run makes no typical picture."""
    order = left_out[np.argsort(np.nan_to_num(errors))]
    shown = order[ensemble.present[order] > 0] if ensemble.present[order].any() else order
    rows = np.array([shown[len(shown) // 2], order[-1]])
    columns = blockwise.blocks_of(ensemble.values), refitted.decoder_blocks()
    forecast = cluster.on_worker(refitted.scores.forecast, ensemble.unit[rows])
    simulated, emulated = np.dstack(blockwise.each_block(_both_maps, *columns, rows=rows, forecast=forecast))
    dims = "example", "cell"
    about = {"runs": [ensemble.ids[row] for row in rows]}
    return xr.Dataset({"simulated": (dims, simulated), "emulated": (dims, emulated)}, attrs=about)


def _both_maps(values: np.ndarray, decoder: Decoder, rows: np.ndarray, forecast: Forecast) -> np.ndarray:
    emulated = np.where(decoder.runs_observed > 0, decoder.best(forecast), np.nan)
    return np.array([values[rows], emulated], np.float32)


def _tally(
    values: np.ndarray,
    decoder: Decoder,
    weights: np.ndarray,
    forecasts: list[Forecast],
    left_out: np.ndarray,
    nearest: np.ndarray,
    response: Response,
) -> np.ndarray:
    """(6, predictors, runs) sums over a block's cells, by area."""
    truth = values[left_out]
    predicted = np.vstack([decoder.best(forecast) for forecast in forecasts])
    guesses = np.nan_to_num([predicted, values[nearest]])
    present = np.broadcast_to(response.present(truth), guesses.shape)
    absent = ~present & (truth == 0)
    error = np.nan_to_num(np.abs(guesses - truth))
    terms = [error, error * present, present & response.present(guesses), absent & (guesses == 0), present, absent]
    return np.array([term @ weights for term in terms], float)
