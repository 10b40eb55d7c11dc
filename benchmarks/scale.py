"""Large ensembles on workers of 1.5 GB: python benchmarks/scale.py [cells | workers | sweep | runs]

cells    1,000 runs of 100,000 and of 1,000,000 cells, from ingest to posterior, beside svd_compressed
workers  the smaller one's fit on one worker and on two
sweep    what one sweep over all its cells sends, and leaves serial
runs     3,000 runs of 20 parameters
"""

import os
import sys
import threading
import time
import warnings
from contextlib import contextmanager, suppress

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from common import density_of, scratch, show, timed
from scipy.stats import qmc

import icecal_dist as ic
from icecal_dist.basis.algebra import solve_each
from icecal_dist.basis.empca import ThicknessBlock
from icecal_dist.basis.sweep import _DaskBlocks
from icecal_dist.cli.connection import connect
from icecal_dist.emulators.paper import PAPER_COMPONENTS, PAPER_PENALTY
from icecal_dist.parallel import progress
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.responses.semicontinuous import PARTS, MapEncoder
from icecal_dist.responses.transform import Transform
from icecal_dist.settings import FitSettings


def ice_caps(unit, side):
    """Maps (k, side, side) with a lobed margin that grows, shifts and turns with the parameters (k, d)."""
    axis = np.linspace(-1, 1, side, dtype=np.float32)
    angle, radius = np.arctan2(axis[:, None], axis), np.hypot(axis[:, None], axis)
    rough = 1 + 0.05 * np.sin(40 * axis[:, None] + 9 * axis**2) * np.cos(31 * axis)
    lobes, maps = np.linspace(-np.pi, np.pi, 2048), []
    bins = ((angle + np.pi) / (2 * np.pi) * 2047).astype(np.int16)
    for size, height, turn, shift, *rest in unit:
        margin = 0.4 + 0.35 * size + 0.08 * np.sin(5 * lobes + 4 * turn) + 0.15 * (shift - 0.5) * np.cos(lobes)
        margin += sum(0.04 * (value - 0.5) * np.sin((k + 2) * lobes + k) / (1 + k / 4) for k, value in enumerate(rest))
        inside = 1 - (radius / margin.astype(np.float32)[bins]) ** 2
        maps.append(np.float32(1500 + 1500 * height) * rough * np.sqrt(inside.clip(0)))
    return np.array(maps, np.float32)


def labelled(maps, *dims):
    coords = {axis: (axis, np.linspace(0, 2e6, maps.shape[-1]), {"units": "m"}) for axis in "yx"}
    return xr.DataArray(maps, coords, (*dims, "y", "x"), "thickness", {"units": "m"})


def write_runs(path, runs, side, dimensions):
    unit = qmc.LatinHypercube(dimensions, rng=0).random(runs)
    rows = da.from_array(unit, chunks=(max(1, 2**22 // side**2), -1))
    maps = rows.map_blocks(
        ice_caps, side, drop_axis=1, new_axis=(1, 2), chunks=(rows.chunks[0], side, side), dtype="f4"
    )
    labelled(maps, "run").assign_coords(run=np.arange(runs)).to_zarr(path, consolidated=False)
    return pd.DataFrame(unit, columns=[f"p{k}" for k in range(dimensions)]).rename_axis("run").reset_index()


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


def both_bases(study):
    """With the paper's 10 + 20 components, down to every cell's loadings."""
    job = MapEncoder(study._ensemble, FitSettings(), Transform("q", 1.0))
    return job.table([job.basis(part, PAPER_COMPONENTS[part], PAPER_PENALTY) for part in PARTS]).sum().compute()


def step_seconds(emulator, observation):
    """The robust density for one step of 32 walkers."""
    density, points = density_of(emulator, observation), emulator._model.ensemble.unit[:32]
    with ic.blas.one_blas_thread():
        return min(timed(density, points)[1] for _ in range(200))


def whole_study(runs, side, dimensions, beside_svd=False):
    truth = np.resize([0.6, 0.3, 0.5, 0.7], dimensions)
    observation = labelled(ice_caps([truth], side)[0])
    with scratch() as folder:
        with cluster_of(2):
            table = write_runs(folder / "runs.zarr", runs, side, dimensions)
        with cluster_of(2) as peaks:
            row = {"runs": runs, "cells": side**2}
            study, row["ingest (s)"] = timed(ic.ingest, folder / "runs.zarr", table, folder / "study.zarr")
            emulator, row["fit (s)"] = timed(ic.fit, study)
            posterior, row["calibrate (s)"] = timed(ic.calibrate, emulator, observation)
            row["total (s)"] = row["ingest (s)"] + row["fit (s)"] + row["calibrate (s)"]
            row |= {**peaks, "step (ms)": 1e3 * step_seconds(emulator, observation)}
            medians = posterior["posterior"].to_dataset().median().to_array().values
            row |= {"converged": posterior.attrs["converged"], "error": np.abs(medians - truth).mean()}
            if beside_svd:
                row["bases (s)"] = timed(both_bases, study)[1]
        if beside_svd:
            with connect(ClusterSettings(workers=2)):  # with all the memory that it wants
                values, started = study._ensemble.values, time.perf_counter()
                da.linalg.svd_compressed(values.T, 30, n_power_iter=2, seed=0, compute=True)[1].compute()
                row["bases over svd"] = row["bases (s)"] / (time.perf_counter() - started)
    return row


def cells():
    rows = [whole_study(1000, 316, 4), whole_study(1000, 1000, 4, beside_svd=True)]
    show(rows, 3)
    print(f"Ten times the cells: {rows[1]['total (s)'] / rows[0]['total (s)']:.2f} times the time")


def workers():
    rows = []
    with scratch() as folder:
        with cluster_of(2):
            table = write_runs(folder / "runs.zarr", 1000, 316, 4)
        for count in (1, 2):
            with cluster_of(count):
                study = ic.ingest(folder / "runs.zarr", table, folder / f"{count}.zarr")
                busy = time.process_time()
                seconds = timed(ic.fit, study)[1]
                rows.append({"workers": count, "fit (s)": seconds, "client CPU (s)": time.process_time() - busy})
    show(rows, 3)
    print(f"Two workers are {rows[0]['fit (s)'] / rows[1]['fit (s)']:.2f} times as fast as one")


def sweep():
    with scratch() as folder, cluster_of(2):
        table = write_runs(folder / "runs.zarr", 1000, 316, 4)
        values = ic.ingest(folder / "runs.zarr", table, folder / "study.zarr")._ensemble.values
        lazy = ic.cluster.map_blocks(ThicknessBlock.of, ic.cluster.blocks_of(values), transform=np.positive)
        blocks, scores = _DaskBlocks(dask.persist(*lazy), progress.bar("")), np.random.default_rng(0).random((1000, 20))
        blocks.sweep(None, None, scores, 1.0)
        busy = time.process_time()  # of the client and the scheduler, which share this process
        (_, sums), seconds = timed(blocks.sweep, None, None, scores, 1.0)
        solve_each(sums.hessian, 1.0, sums.gradient)
        row = {"blocks": len(lazy), "work (core s)": 2 * seconds, "serial (s)": time.process_time() - busy}
    row |= {"MB to a worker": scores.nbytes / 1e6, "MB from a block": sum(np.asarray(s).nbytes for s in sums) / 1e6}
    show([row], 3)


def runs():
    show([whole_study(3000, 64, 20)], 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ic.PosteriorWarning)
    for name in sys.argv[1:] or ["cells", "workers", "sweep", "runs"]:
        {"cells": cells, "workers": workers, "sweep": sweep, "runs": runs}[name]()
