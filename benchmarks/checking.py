"""The share of a study's processor time that goes on checksums: python benchmarks/checking.py [--cells N] [--runs N]

A study of domes is run on threads and then run again, with every function that makes or compares checksums timed.
Its few components and short chains make the share larger than that of a real study.
"""

import argparse
import threading
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import scratch
from scipy.stats import qmc

import icecal_dist as ic
from icecal_dist.storage import checksums
from icecal_dist.storage.store import Store
from icecal_dist.storage.zarr_stores import Reader
from icecal_dist.study import health

CHECKS = [(checksums, "_measure"), (checksums, "sizes"), (Reader, "_checked"), (Store, "file_list"), (health, "damage")]
spent: list[float] = []
inside = threading.local()


def counted(function):
    def call(*args, **kwargs):
        if getattr(inside, "check", False):
            return function(*args, **kwargs)
        inside.check = True
        started = time.thread_time()
        try:
            return function(*args, **kwargs)
        finally:
            spent.append(time.thread_time() - started)
            inside.check = False

    return call


def domes(table, cells):
    axis = np.linspace(-1, 1, round(cells**0.5), dtype="float32")
    radius, height = (table[name].to_numpy("float32")[:, None, None] for name in ("radius", "height"))
    values = height * np.sqrt((1 - (axis**2 + axis[:, None] ** 2) / radius**2).clip(0))
    coords = {name: (name, 500 * axis, {"units": "km"}) for name in ("y", "x")}
    return xr.DataArray(values, {"run": table["run"].to_numpy(), **coords}, ("run", "y", "x"), "thickness")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--cells", type=int, default=250_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    unit = qmc.LatinHypercube(2, rng=0).random(options.runs)
    table = pd.DataFrame({"run": range(options.runs), "radius": 0.5 + unit[:, 0] / 2, "height": 1e3 + 2e3 * unit[:, 1]})
    runs = domes(table, options.cells)
    for owner, name in CHECKS:
        setattr(owner, name, counted(getattr(owner, name)))
    ingest, fit, calibrate = ic.ingest, ic.fit, ic.calibrate  # imported before the clock starts
    with scratch() as folder:
        for label in ("first run", "run again"):
            spent.clear()
            started = time.process_time()
            study = ingest(runs, table, folder / "study.zarr")
            emulator = fit(study, "paper", presence_components=2, thickness_components=2, exclude=[0])
            calibrate(emulator, runs.isel(run=0, drop=True), chains=2, max_steps=20)
            whole = time.process_time() - started
            print(f"{label}: checks take {sum(spent):.2f} of {whole:.1f} s, or {sum(spent) / whole:.1%}")


if __name__ == "__main__":
    main()
