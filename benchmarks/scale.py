"""Large ensembles on workers of 1.5 GB: python benchmarks/scale.py [cells | bases]

cells    1,000 runs of 100,000 and of 1,000,000 cells, from ingest to a hazard map, with the client's share of the fit
bases    both bases of the larger one, beside svd_compressed

speed.py has the ensembles of many runs, and replay.py whole studies on one worker and on two.
"""

import os
import sys
import threading
import time
import warnings
from contextlib import contextmanager, suppress

import dask.array as da
import numpy as np
import psutil
from caps import ice_caps, labelled, truth_of, write_runs
from common import density_of, scratch, show, timed

import icecal_dist as ic
from icecal_dist.data.transforms import Transform
from icecal_dist.emulators.encoder import PARTS, MapEncoder
from icecal_dist.emulators.paper import PAPER_COMPONENTS, PAPER_PENALTY
from icecal_dist.parallel import blas, cluster
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.settings import FitSettings
from icecal_dist.workflow.connection import connect


@contextmanager
def cluster_of(workers):
    """Yields the peak resident memory so far, in GB, of the client and of any one worker."""
    peaks, done = {"client (GB)": 0.0, "worker (GB)": 0.0}, threading.Event()
    with connect(ClusterSettings(workers=workers, memory="1.5GB")) as client:
        pids = sorted(client.run(os.getpid).values())

        def watch():
            while not done.wait(0.1):
                for name, pid in [("client (GB)", os.getpid()), *(("worker (GB)", pid) for pid in pids)]:
                    with suppress(psutil.Error):
                        peaks[name] = max(peaks[name], psutil.Process(pid).memory_info().rss / 1e9)

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield peaks
            assert sorted(client.run(os.getpid).values()) == pids, "a worker was restarted"
        finally:
            done.set()


def costs(function, *args):
    """A call's result, and its wall time, the processor time of all, and this process's share of that."""

    def seconds():
        return np.array([time.process_time(), sum(cluster.current_client().run(time.process_time).values())])

    before = seconds()
    result, wall = timed(function, *args)
    client, workers = seconds() - before
    return result, {"wall (s)": wall, "CPU (s)": client + workers, "client's share": client / (client + workers)}


def both_bases(study):
    """With the paper's 10 + 20 components, down to every cell's loadings."""
    job = MapEncoder(study.ensemble.map(), FitSettings(), Transform.named("q", 1.0))
    return job.table(job.bases({part: (PAPER_COMPONENTS[part], PAPER_PENALTY) for part in PARTS})).sum().compute()


def step_seconds(emulator, observation):
    """The robust density for one step of 32 walkers."""
    density, points = density_of(emulator, observation), emulator.model.map().ensemble.unit[:32]
    with blas.one_blas_thread():
        return min(timed(density, points)[1] for _ in range(200))


def whole_study(runs, side, dimensions):
    truth = truth_of(dimensions)
    observation = labelled(ice_caps([truth], side)[0])
    with scratch() as folder:
        with cluster_of(2):
            table = write_runs(folder / "runs.zarr", runs, side, dimensions)
        with cluster_of(2) as peaks:
            row = {"runs": runs, "cells": side**2}
            study, row["ingest (s)"] = timed(ic.ingest, folder / "runs.zarr", table, folder / "study.zarr")
            emulator, cost = costs(ic.fit, study)
            row |= {"fit (s)": cost["wall (s)"], "client's share": cost["client's share"]}
            posterior, row["calibrate (s)"] = timed(ic.calibrate, emulator, observation)
            row["total (s)"] = row["ingest (s)"] + row["fit (s)"] + row["calibrate (s)"]
            hazard = {"thresholds": [100, 1000], "persistence": 0.9}  # of another event, which is the most work
            row["hazard map (s)"] = timed(ic.project_map, emulator, posterior, **hazard)[1]
            row |= {**peaks, "step (ms)": 1e3 * step_seconds(emulator, observation)}
            medians = posterior["posterior"].to_dataset().median().to_array().values
            row |= {"converged": posterior.attrs["converged"], "error": np.abs(medians - truth).mean()}
    return row


def cells():
    rows = [whole_study(1000, 316, 4), whole_study(1000, 1000, 4)]
    show(rows, 3)
    print(f"Ten times the cells: {rows[1]['total (s)'] / rows[0]['total (s)']:.2f} times the time")


def svd(study):
    values = study.ensemble.map().values
    return da.linalg.svd_compressed(values.T, 30, n_power_iter=2, seed=0, compute=True)[1].compute()


def bases():
    with scratch() as folder:
        with cluster_of(2):
            table = write_runs(folder / "runs.zarr", 1000, 1000, 4)
            study = ic.ingest(folder / "runs.zarr", table, folder / "study.zarr")
        with cluster_of(2) as peaks:
            ours = costs(both_bases, study)[1] | peaks
        with connect(ClusterSettings(workers=2)):  # with all the memory that it wants
            theirs = costs(svd, study)[1]
    show([{"": "both bases"} | ours, {"": "svd_compressed"} | theirs], 3)
    for clock in ("wall (s)", "CPU (s)"):
        print(f"{clock}: {ours[clock] / theirs[clock]:.2f} times svd_compressed")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ic.PosteriorWarning)
    cases = {"cells": cells, "bases": bases}
    for name in sys.argv[1:] or cases:
        cases[name]()
