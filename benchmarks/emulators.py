"""Error and speed beside other emulators, one core each: python benchmarks/emulators.py [marine | flood | density]

Times are processor seconds, and ours include ingest.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import peers
import problems
import xarray as xr
from common import MARINE_PARAMETERS, data, density_of, marine, one_core, scratch, show

import icecal_dist as ic

METHODS = ["robust", "paper"]


def spent(function, *args, **kwargs):
    started = time.process_time()
    return function(*args, **kwargs), time.process_time() - started


def predictions(problem, names, points, others):
    """For each emulator: its maps (k, p) at the points, its time, and our other fields."""
    design, maps = problem.table[names].to_numpy(), problem.runs.values.reshape(len(problem.runs), -1)
    for method in METHODS:
        with scratch() as folder:
            study, ingesting = spent(ic.ingest, problem.runs, problem.table, folder / "study.zarr", **problem.options)
            emulator, fitting = spent(ic.fit, study, method)
            fields = {key: field.values.reshape(len(points), -1) for key, field in emulator.predict(points).items()}
            yield f"icecal {method}", fields["value"], ingesting + fitting, fields
    for name, fit in others.items():
        predict, seconds = spent(fit, design, maps)
        yield name, predict(points[names].to_numpy()), seconds, None


def graded(truth, guess, fields):
    row = {"MAE": np.abs(guess - truth).mean(), "wrong cells": ((guess > 0) != (truth > 0)).mean()}
    row["positive found"] = (guess[truth > 0] > 0).mean()
    if fields:  # over the cells that are positive
        gaps, sd = np.abs(fields["mean"] - truth)[truth > 0], fields["sd"][truth > 0]
        row |= {"in 1.645 sd": (gaps <= 1.645 * sd).mean(), "mean sd": sd.mean()}
    return row


def on_marine():
    simple = {"nearest run": peers.nearest_run}
    rivals = {"PCA + Matern GPs": peers.pca_and_matern}
    rivals |= {f"surmise {name}": peers.surmise_predictor(name) for name in ("PCGP", "PCGPwM")}
    truths, points = marine("truths-perfect")
    truth = truths.values.reshape(len(truths), -1)
    for design, others in {"hypercube": rivals | simple, "factorial": simple}.items():
        found = list(predictions(problems.marine_design(design), MARINE_PARAMETERS, points, others))
        rows = [
            {"design": design, "emulator": name, **graded(truth, guess, fields)}
            | {"fit (s)": seconds, "time over robust": seconds / found[0][2]}
            for name, guess, seconds, fields in found
        ]
        show(rows, 3)


def on_flood():
    """Runs 1-400 against 401-500, over the cells that are ever wet."""
    problem, folder = problems.flood(), data("boucholeurs-flood")
    maps = xr.load_dataset(folder / "ensemble.nc")["depth"].values.reshape(500, -1)
    points, wet = pd.read_csv(folder / "design.csv")[400:], (maps > 0).any(axis=0)
    others = {"volume first": peers.volume_first, "nearest run": peers.nearest_run}
    rows = []
    for name, guess, _, fields in predictions(problem, list(problem.options["bounds"]), points, others):
        fields = fields and {key: field[:, wet] for key, field in fields.items()}
        rows.append({"emulator": name, **graded(maps[400:, wet], guess[:, wet], fields)})
    show(rows, 3)


def density():
    """Posterior evaluations a second, and the time of a further observation."""
    problem, rng = problems.marine_design("hypercube"), np.random.default_rng(0)
    maps = problem.truths["wrong"][0]
    design, runs = problem.table[MARINE_PARAMETERS].to_numpy(), problem.runs.values.reshape(len(problem.runs), -1)
    with scratch() as folder:
        emulator = ic.fit(ic.ingest(problem.runs, problem.table, folder / "study.zarr", **problem.options))
        for case in range(6):
            posterior, seconds = spent(ic.calibrate, emulator, maps[case])
            found = posterior["diagnostics"]
            print(
                f"Observation {case + 1}: {seconds:.1f} s, R-hat {float(found['rhat'].max()):.3f}, "
                f"{float(found['ess_bulk'].min()):.0f} effective draws"
            )
        densities = {"icecal robust": density_of(emulator, maps[0])}
    densities["surmise"] = peers.surmise_density(design, runs, maps[0].values.ravel())
    rows = []
    for batch in (1, 32):
        rates = {
            name: batch / min(spent(function, rng.random((batch, 4)))[1] for _ in range(10))
            for name, function in densities.items()
        }
        rows.append({"points a call": batch, **rates, "ratio": rates["icecal robust"] / rates["surmise"]})
    show(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with one_core():
        for name in sys.argv[1:] or ["marine", "flood", "density"]:
            {"marine": on_marine, "flood": on_flood, "density": density}[name]()
