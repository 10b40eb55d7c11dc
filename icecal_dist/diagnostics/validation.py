"""The paper's validation (section 5): refit everything without some runs, and predict them."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from ..data.responses import Response
from ..emulators.fit import fit_model, fit_outputs
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..parallel import blockwise
from ..settings import ValidationSettings
from ..storage.store import Record

PREDICTORS = ("emulator", "nearest run")


def validate_model(fitted: StudyModel, of: str | None, settings: ValidationSettings) -> Record:
    """`figures`: errors beside a baseline that copies the run nearest in the parameters. `examples`: two maps."""
    ensemble = fitted.ensemble
    count = len(ensemble.ids)
    order = np.random.default_rng(settings.seed).permutation(count)
    left_out = np.sort(order[: max(1, round(settings.fraction * count))])
    distances = cdist(ensemble.unit[left_out], ensemble.unit)
    distances[:, left_out] = np.inf
    nearest = distances.argmin(axis=1)
    record = {"figures": xr.Dataset(attrs={"runs": len(left_out)})}
    if fitted.maps:
        model = fitted.map(of)
        refitted = fit_model(model.ensemble.without(left_out), model.settings)
        record["figures"] = _of_map(model, refitted, left_out, nearest)
        record["examples"] = _examples(model, refitted, left_out, record["figures"]["run_mae"].values[0])
    if not fitted.maps or fitted.map(of) is fitted.map():  # once is enough, however many maps are validated
        record["figures"].update(_of_outputs(fitted, left_out, nearest))
    record["figures"].attrs |= settings.model_dump()
    return record


def _of_outputs(fitted: StudyModel, left_out: np.ndarray, nearest: np.ndarray) -> xr.Dataset:
    ensemble = fitted.ensemble
    outputs = fit_outputs(ensemble.without(left_out), fitted.settings_by_response)
    if not outputs:
        return xr.Dataset()
    values = ensemble.outputs[list(outputs)].to_numpy()
    emulated = np.transpose([output.median(ensemble.unit[left_out]) for output in outputs.values()])
    errors = xr.DataArray(np.abs([emulated, values[nearest]] - values[left_out]), dims=("predictor", "run", "output"))
    return xr.Dataset({"output_mae": errors.mean("run")}, {"predictor": list(PREDICTORS), "output": list(outputs)})


def _of_map(model: FittedModel, refitted: FittedModel, left_out: np.ndarray, nearest: np.ndarray) -> xr.Dataset:
    ensemble = model.ensemble
    predicted = refitted.predict(ensemble.unit[left_out])[0].rechunk({0: -1})
    tallies = blockwise.sum_blocks(
        _tally,
        blockwise.blocks_of(ensemble.values),
        blockwise.blocks_of(predicted),
        model.split(ensemble.cells.weights),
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


def _examples(model: FittedModel, refitted: FittedModel, left_out: np.ndarray, errors: np.ndarray) -> xr.Dataset:
    """The left-out runs of median and of largest error, (example, cell). An empty run makes no typical picture."""
    ensemble = model.ensemble
    order = left_out[np.argsort(np.nan_to_num(errors))]
    shown = order[ensemble.present[order] > 0] if ensemble.present[order].any() else order
    rows = np.array([shown[len(shown) // 2], order[-1]])
    maps = {"simulated": ensemble.values[rows], "emulated": refitted.predict(ensemble.unit[rows])[0]}
    return xr.Dataset(
        {name: (("example", "cell"), values.astype(np.float32).compute()) for name, values in maps.items()},
        attrs={"runs": [ensemble.ids[row] for row in rows]},
    )


def _tally(
    values: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    left_out: np.ndarray,
    nearest: np.ndarray,
    response: Response,
) -> np.ndarray:
    """(6, predictors, runs) sums over a block's cells, by area."""
    truth = values[left_out]
    guesses = np.nan_to_num([predicted, values[nearest]])
    present = np.broadcast_to(response.present(truth), guesses.shape)
    absent = ~present & (truth == 0)
    error = np.nan_to_num(np.abs(guesses - truth))
    terms = [error, error * present, present & response.present(guesses), absent & (guesses == 0), present, absent]
    return np.array([term @ weights for term in terms], float)
