"""The paper's emulator of 3,000 ice caps, with each kind of GP: python benchmarks/sparse_gps.py

All three have the same bases and kernels. The error is the mean absolute one of 200 new maps.
"""

from dataclasses import replace

import numpy as np
from caps import ice_caps, table_of, write_runs
from common import scratch, show
from speed import NEW_RUNS, PARAMETERS, SIDE

import icecal_dist as ic
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.workflow.connection import connect

RUNS = 3000


def main():
    unit = np.random.default_rng(1).uniform(0.001, 0.999, (NEW_RUNS, PARAMETERS))
    truth = ice_caps(unit, SIDE).reshape(NEW_RUNS, -1)
    with scratch() as folder:
        with connect(ClusterSettings(workers=2, memory="1.5GB")):
            table = write_runs(folder / "runs.zarr", RUNS, SIDE, PARAMETERS)
            emulator = ic.fit(ic.ingest(folder / "runs.zarr", table, folder / "study.zarr"), "paper")
        model = emulator.model.map()
        decoder = model.decoder_at(np.arange(SIDE**2))
        points = emulator.points(table_of(unit))[0]
        sparse = replace(model.scores, presence_means=(), thickness_means=())
        exact = replace(sparse, kernels=tuple(replace(kernel, rank=None) for kernel in sparse.kernels))
        rows = []
        for name, scores in {"as fitted": model.scores, "exact": exact, "sparse means too": sparse}.items():
            maps = np.vstack([decoder.best(forecast) for forecast in scores.forecasts(points)])
            rows.append({"GPs": name, "error (m)": np.abs(maps - truth).mean()})
    show(rows, 4)


if __name__ == "__main__":
    main()
