"""History matching on the marine truths, and whether suggested runs beat space-filling ones.

python benchmarks/next_runs.py match [--truths 100] [--kinds perfect wrong]
python benchmarks/next_runs.py suggest [--truths 30] [--designs 3]
"""

import argparse
import shutil
import warnings

import numpy as np
import pandas as pd
from common import MARINE_PARAMETERS, marine, one_core, scratch, show

import icecal_dist as ic
from icecal_dist.data.inputs import ParameterSpace
from icecal_dist.demo import TRUTH
from icecal_dist.demo.simulator import PARAMETERS, design, simulate
from icecal_dist.diagnostics import scoring

NAMES = list(TRUTH)
BOUNDS = {name: PARAMETERS[name][:2] for name in NAMES}
SCALE = {name: PARAMETERS[name][2] for name in NAMES}
SPACE = ParameterSpace(tuple(NAMES), *np.array(list(BOUNDS.values())).T, np.array([SCALE[n] == "log" for n in NAMES]))
SAMPLING = {"chains": 2, "min_ess": 200, "max_rhat": 1.05}
FIRST, FURTHER = 100, 40


def fitted(runs, seed, store):
    table = design(runs, NAMES, seed)
    return ic.fit(ic.ingest(simulate(table)[0], table, store, bounds=BOUNDS, scale=SCALE))


def graded(posterior, truth):
    """On the scale where each parameter's range is 1, averaged over the parameters."""
    draws = SPACE.to_unit(np.column_stack([posterior["posterior"][name].values.ravel() for name in NAMES]))
    weights, truth = np.full(len(draws), 1 / len(draws)), SPACE.to_unit(truth)
    return {
        "crps": scoring.crps(draws, weights, truth).mean(),
        "in 90%": (np.abs(2 * scoring.ranks(draws, weights, truth) - 1) <= 0.9).mean(),
        "in joint 90%": float(scoring.joint_rank(draws, weights, truth) <= 0.9),
        "90% width": scoring.widths(draws, weights, np.array([0.9])).mean(),
    }


def suggest(folder, arguments):
    truths = design(arguments.truths, NAMES, seed=1000 + arguments.seed)
    maps, rows = simulate(truths)[0], []
    for turn, part in enumerate(np.array_split(np.arange(len(truths)), arguments.designs)):
        seed = 100 * arguments.seed + 2 * turn
        first = fitted(FIRST, seed, folder / f"first-{turn}")
        filling = fitted(FIRST + FURTHER, seed + 1, folder / f"filling-{turn}")
        for case in part:
            observed = maps.isel(run=case, drop=True)
            before = ic.calibrate(first, observed, **SAMPLING)
            table = ic.suggest(first, before, FURTHER).set_index("run")
            study = ic.open(shutil.copytree(first.study.path, folder / "grown"))
            ic.add_runs(study, simulate(table)[0], table)
            posteriors = {
                f"{FIRST} space-filling": before,
                f"{FIRST + FURTHER} space-filling": ic.calibrate(filling, observed, **SAMPLING),
                f"{FIRST} + {FURTHER} suggested": ic.calibrate(ic.fit(study), observed, **SAMPLING),
            }
            shutil.rmtree(study.path)
            truth = truths.iloc[case].to_numpy()
            rows += [{"truth": case, "runs": name, **graded(tree, truth)} for name, tree in posteriors.items()]
            show(rows[-3:])
    table = pd.DataFrame(rows)
    show(table.drop(columns="truth").groupby("runs", sort=False).mean().reset_index().to_dict("records"))
    _, filling, suggested = table["crps"].to_numpy().reshape(-1, 3).T
    picks = np.random.default_rng(0).integers(len(filling), size=(4000, len(filling)))
    low, high = np.quantile(suggested[picks].mean(axis=1) / filling[picks].mean(axis=1), [0.05, 0.95])
    print(
        f"CRPS, suggested over space-filling: {suggested.mean() / filling.mean():.2f} (90% bootstrap interval "
        f"{low:.2f} to {high:.2f}); lower for {(suggested < filling).sum()} of {len(filling)} truths"
    )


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
    parts = parser.add_subparsers(required=True)
    matching, suggesting = parts.add_parser("match"), parts.add_parser("suggest")
    matching.add_argument("--truths", type=int, default=100)
    matching.add_argument("--kinds", nargs="+", default=["perfect", "wrong"])
    matching.set_defaults(part=match)
    suggesting.add_argument("--truths", type=int, default=30)
    suggesting.add_argument("--designs", type=int, default=3)
    suggesting.add_argument("--seed", type=int, default=0)
    suggesting.set_defaults(part=suggest)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch() as folder, one_core():
        arguments.part(folder, arguments)
