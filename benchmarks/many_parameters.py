"""Coverage and sharpness at 20 parameters: python benchmarks/many_parameters.py STUDY [TRUTHS]

STUDY is a store that `speed.py runs --keep FOLDER` has left. Each truth is drawn from the prior and gets one
short chain, as in `icecal check`. A wrong truth has four more waves along its margin than any run has.
"""

import sys

import numpy as np
from caps import ice_caps, labelled
from common import one_core, show, targets_of
from speed import PARAMETERS, SIDE

import icecal_dist as ic
from icecal_dist.diagnostics import scoring
from icecal_dist.sampling.sampler import short_chain

UNKNOWN_WAVES = {"perfect": 0, "wrong": 4}


def graded(emulator, truths):
    rows = []
    for target, truth in zip(targets_of(emulator, map(labelled, ice_caps(truths, SIDE))), truths, strict=True):
        draws = short_chain(target, np.random.SeedSequence(0))
        weights = np.full(len(draws), 1 / len(draws))
        known = truth[:PARAMETERS]
        inside = np.abs(scoring.ranks(draws, weights, known) - 0.5) <= 0.45
        width = scoring.widths(draws, weights, np.array([0.9]))
        rows.append([inside.mean(), width.mean(), scoring.crps(draws, weights, known).mean()])
    inside, width, crps = np.mean(rows, axis=0)
    error = np.std(rows, axis=0, ddof=1)[0] / np.sqrt(len(rows))
    return {"inside 90%": inside, "standard error": error, "width (prior 0.9)": width, "CRPS (prior 0.167)": crps}


if __name__ == "__main__":
    (emulator,) = ic.open(sys.argv[1]).emulators.values()
    count = int(sys.argv[2]) if sys.argv[2:] else 30
    rng = np.random.default_rng(2)
    with one_core():
        for name, waves in UNKNOWN_WAVES.items():
            show([{"truths": f"{count} {name}"} | graded(emulator, rng.random((count, PARAMETERS + waves)))], 3)
