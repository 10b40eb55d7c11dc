"""Fitting time and error on the marine ensembles, one core each: python benchmarks/emulators.py"""

import numpy as np
import peers
from common import MARINE_PARAMETERS, marine, one_core, scratch, show, timed

import icecal_dist as ic

METHODS = ["paper"]


def compare(design_name, others):
    (runs, table), (truths, points) = marine(design_name), marine("truths-perfect")
    design, maps = table[MARINE_PARAMETERS].to_numpy(), runs.values.reshape(len(runs), -1)
    results = {}
    for method in METHODS:
        with scratch() as folder:
            study, ingesting = timed(ic.ingest, runs, table, folder / "study.zarr", outputs=["sea_level_rise"])
            emulator, fitting = timed(ic.fit, study, method)
            results[f"icecal {method}"] = emulator.predict(points)["value"].values, ingesting + fitting
    for name, fit in others.items():
        predict, seconds = timed(fit, design, maps)
        results[name] = predict(points[MARINE_PARAMETERS].to_numpy()).reshape(truths.shape), seconds
    ours = results[f"icecal {METHODS[0]}"][1]
    return [
        {"design": design_name, "emulator": name, "MAE (m)": np.abs(guess - truths.values).mean()}
        | {"fit (s)": seconds, f"time over {METHODS[0]}": seconds / ours}
        for name, (guess, seconds) in results.items()
    ]


if __name__ == "__main__":
    simple = {"nearest run": peers.nearest_run}
    rivals = {
        "PCA + Matern GPs": peers.pca_and_matern,
        "surmise PCGP": lambda *data: peers.surmise_predictor(*data, "PCGP"),
    }
    with one_core():
        show(compare("hypercube", rivals | simple) + compare("factorial", simple))
