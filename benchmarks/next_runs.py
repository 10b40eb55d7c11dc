"""History matching on the marine truths.

python benchmarks/next_runs.py [--truths 100] [--kinds perfect wrong]
"""

import argparse
import warnings

import numpy as np
from common import MARINE_PARAMETERS, marine, one_core, scratch, show

import icecal_dist as ic


def match(folder, arguments):
    runs, table = marine("hypercube")
    bounds = dict.fromkeys(MARINE_PARAMETERS, (0, 1))
    emulator = ic.fit(ic.ingest(runs, table, folder / "study", parameters=MARINE_PARAMETERS, bounds=bounds))
    volumes, unit = runs.sum(["y", "x"]).values, table[MARINE_PARAMETERS].to_numpy()
    points = np.random.default_rng(0).uniform(size=(4096, len(MARINE_PARAMETERS)))
    for kind in arguments.kinds:
        maps, truths = marine(f"truths-{kind}")
        truths, found = truths[MARINE_PARAMETERS][: arguments.truths], []
        by_volume = volume_rule(unit, volumes, np.vstack([truths, points]))
        for case in range(len(truths)):
            observed = maps.isel(run=case, drop=True)
            result = ic.history_match(emulator, observed, at=truths.iloc[[case]])
            kept = by_volume(float(observed.sum()))
            ours = not result["ruled_out"].item(), 1 - result["space_left"].item()
            found.append([ours, (kept[case], 1 - kept[len(truths) :].mean())])
        show(
            [
                {"truths": kind, "rule": rule, "truth kept": held.mean(), "ruled out": out.mean(), "least": out.min()}
                for rule, (held, out) in zip(("history_match", "volume, 3 sd"), np.moveaxis(found, 0, 2), strict=True)
            ]
        )


def volume_rule(unit, volumes, points):
    """The textbook rule, for a baseline: which points a GP of the total volume puts within 3 sd of an observed one."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = 1.0 * kernels.Matern(np.ones(unit.shape[1]), nu=2.5) + kernels.WhiteKernel(1e-3)
    mean, sd = GaussianProcessRegressor(kernel, normalize_y=True).fit(unit, volumes).predict(points, return_std=True)
    return lambda volume: np.abs(volume - mean) <= 3 * sd


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--kinds", nargs="+", default=["perfect", "wrong"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch() as folder, one_core():
        match(folder, arguments)
