"""The paper's validation (section 5): refit everything without some runs, and predict them."""

import numpy as np
import xarray as xr

from ..emulators.fitting import fit_model
from ..emulators.model import FittedModel
from ..parallel import cluster
from ..settings import ValidationSettings

PREDICTORS = ("emulator", "nearest run")


def validate_model(model: FittedModel, settings: ValidationSettings) -> tuple[xr.Dataset, xr.Dataset]:
    """Errors beside a baseline that copies the run nearest in the parameters, and maps of two of the runs."""
    ensemble = model.ensemble
    count = len(ensemble.ids)
    order = np.random.default_rng(settings.seed).permutation(count)
    left_out = np.sort(order[: max(1, round(settings.fraction * count))])
    refitted = fit_model(ensemble.without(left_out), model.settings)
    distances = np.linalg.norm(ensemble.unit[left_out, None] - ensemble.unit, axis=2)
    distances[:, left_out] = np.inf
    predicted = refitted.predict(ensemble.unit[left_out])[0].rechunk({0: -1})
    tallies = cluster.sum_blocks(
        _tally,
        cluster.blocks_of(ensemble.values),
        cluster.blocks_of(predicted),
        model.split(ensemble.cells.weights),
        left_out=left_out,
        nearest=distances.argmin(axis=1),
    )
    error, positive_error, found, cleared, present, absent = tallies.sum(axis=2)
    with np.errstate(invalid="ignore"):  # with nothing absent, there is no specificity
        figures = {
            "mae": error / (present + absent),
            "mae_positive": positive_error / present,
            "sensitivity": found / present,
            "specificity": cleared / absent,
        }
    table = xr.Dataset(
        {name: ("predictor", values) for name, values in figures.items()}
        | {"run_mae": (("predictor", "run"), tallies[0] / (tallies[4] + tallies[5]))},
        coords={"predictor": list(PREDICTORS), "run": [ensemble.ids[row] for row in left_out]},
        attrs={**settings.model_dump(), "units": ensemble.cells.attrs.get("units", "")},
    )
    return table, _examples(model, refitted, left_out, table["run_mae"].values[0])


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
    values: np.ndarray, predicted: np.ndarray, weights: np.ndarray, left_out: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """(6, predictors, runs) sums over a block's cells, by area."""
    truth = values[left_out]
    guesses = np.nan_to_num([predicted, values[nearest]])
    present, absent = (np.broadcast_to(mask, guesses.shape) for mask in (truth > 0, truth == 0))
    error = np.nan_to_num(np.abs(guesses - truth))
    terms = [error, error * present, present & (guesses > 0), absent & (guesses == 0), present, absent]
    return np.array([term @ weights for term in terms], float)
