"""Time to reach the fit of R's logisticPCA and pcaMethods, one core each: python benchmarks/bases.py

Needs Rscript with the packages logisticPCA, RSpectra and pcaMethods. R runs with its defaults, but
for the faster partial decompositions. Cells that no run varies in are left out for both sides.
"""

import os
import subprocess
import time

import dask.array as da
import numpy as np
from common import marine, one_core, scratch, show

from icecal_dist.basis.logistic import softplus
from icecal_dist.basis.sweep import presence_basis, thickness_basis
from icecal_dist.emulators.paper import PAPER_COMPONENTS, PAPER_PENALTY

# Each sets `fit`, which is timed, and then `z`, the fitted (n, p) matrix.
RIVALS = {
    "presence": {
        "logisticPCA": (
            "logisticPCA(x, k, partial_decomp = TRUE)",
            "fitted(fit, type = 'link')",
        ),
        "logisticSVD": ("logisticSVD(x, k)", "fitted(fit, type = 'link')"),
    },
    "thickness": {f"pcaMethods {method}": (f"pca(x, '{method}', k)", "fitted(fit)") for method in ("ppca", "nipals")},
}
SCRIPT = """
set.seed(0); k <- {components}
x <- matrix(readBin('x', 'double', {rows} * {columns}), {rows}, byrow = TRUE); x[is.nan(x)] <- NA
suppressMessages({{library(logisticPCA); library(RSpectra); library(pcaMethods)}})
cat(sum(system.time(fit <- {fit})[1:2]), file = 'seconds')
writeBin(as.vector(t({fitted})), 'z')
"""


def in_r(matrix, components, fit, fitted):
    """The fitted matrix, and the processor seconds that R took."""
    rows, columns = matrix.shape
    script = SCRIPT.format(components=components, rows=rows, columns=columns, fit=fit, fitted=fitted)
    with scratch() as folder:
        matrix.astype(float).tofile(folder / "x")
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, env=os.environ | threads, check=True)
        return np.fromfile(folder / "z").reshape(matrix.shape), float((folder / "seconds").read_text())


def ours(part, values, sweeps):
    started, blocks, count = time.process_time(), da.from_array(values, -1), PAPER_COMPONENTS[part]
    limits = {"max_sweeps": sweeps, "tolerance": 1e-6}
    if part == "presence":
        basis = presence_basis(blocks, count, PAPER_PENALTY, 0, **limits)
    else:
        basis = thickness_basis(blocks, np.positive, count, PAPER_PENALTY, 0, **limits)
    table = basis.table.compute()
    return table[:, 0] + basis.scores @ table[:, 1 : basis.components + 1].T, time.process_time() - started


def loss(part, values, fitted):
    """The deviance for each value, or the root mean square error of the positive values."""
    if part == "presence":
        return 2 * softplus(np.where(values > 0, -fitted, fitted)).mean()
    return np.sqrt(((fitted - values)[values > 0] ** 2).mean())


def compare(part, maps):
    varies = (maps > 0).any(axis=0) & (maps == 0).any(axis=0) if part == "presence" else (maps > 0).sum(axis=0) > 1
    values = maps[:, varies]
    matrix = values > 0 if part == "presence" else np.where(values > 0, values, np.nan)
    for name, calls in RIVALS[part].items():
        fitted, seconds = in_r(matrix, PAPER_COMPONENTS[part], *calls)
        goal = loss(part, values, fitted)
        for sweeps in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64):
            found, spent = ours(part, values, sweeps)
            if reached := loss(part, values, found) <= goal:
                break
        row = {"rival": name, "cells": varies.sum(), "its loss": goal, "its time (s)": seconds, "sweeps": sweeps}
        row |= {"our loss": loss(part, values, found), "our time (s)": spent}
        yield row | {"times sooner": seconds / spent if reached else np.nan}


if __name__ == "__main__":
    runs = marine("hypercube")[0]
    with one_core():
        for part in RIVALS:
            show(list(compare(part, runs.values.reshape(len(runs), -1))))
