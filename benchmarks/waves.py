"""Waves against one space-filling design of as many runs, failed runs, and what driving a simulator costs.

python benchmarks/waves.py sharpness ice|flood [--truths 20]
python benchmarks/waves.py crashes [--truths 8]
python benchmarks/waves.py overhead [--runs 500 2000]

The waves have the sizes and the calls of `icecal simulate`, but these quick simulators run in this process.
"""

import argparse
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import one_core, scratch, show, timed

import icecal_dist as ic
from icecal_dist.demo import TRUTH
from icecal_dist.demo.simulator import PARAMETERS, simulate
from icecal_dist.diagnostics import scoring

SAMPLING = {"chains": 2, "min_ess": 100, "max_rhat": 1.1}
FIRST, WAVE, WAVES = 30, 15, 2  # runs, runs, and waves after the first
DESIGNS = 4  # truths take turns among so many first designs


class Ice:
    """The demo's ice sheet. Its thickness is observed, and the rise of sea level that follows is forecast."""

    ranges = {name: PARAMETERS[name][:2] for name in TRUTH}
    scale = {name: PARAMETERS[name][2] for name in TRUTH}

    @staticmethod
    def run(table):
        maps, rise = simulate(table.set_index("run"))
        return maps, table.assign(forecast=rise)


class Flood:
    """A diffusive wave from a breach in a dyke. Its depth is observed, and the later depth far off is forecast."""

    ranges = {"roughness": (0.02, 0.1), "inflow": (5, 25), "infiltration": (0, 2e-5), "breach": (0.2, 0.8)}
    scale = {"roughness": "log"}

    @staticmethod
    def run(table, spacing=40.0, step=4.0, steps=900):
        roughness, inflow, infiltration, breach = (table[name].to_numpy()[:, None, None] for name in Flood.ranges)
        y, x = np.meshgrid(np.linspace(0, 1, 16), np.linspace(0, 1, 24), indexing="ij")
        bed = 1.5 * (1 - x) + 0.25 * np.sin(9 * x) * np.cos(7 * y) + 2 * (y - 0.5) ** 2
        source = np.exp(-(((y - breach) / 0.08) ** 2)) * (x == 0)
        source *= inflow / source.sum(axis=(1, 2), keepdims=True) / spacing**2
        depth = np.zeros(source.shape)
        for turn in range(steps * 3 // 2):
            depth = (depth + step * (source - infiltration)).clip(0)
            for back, ahead in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:, :, :-1], np.s_[:, :, 1:])):
                fall = (bed + depth)[back] - (bed + depth)[ahead]
                upstream = np.where(fall > 0, depth[back], depth[ahead])
                manning = upstream ** (5 / 3) * np.sqrt(np.abs(fall) / spacing) / roughness * step / spacing
                flux = np.sign(fall) * np.minimum(manning, np.minimum(np.abs(fall), upstream) / 4)
                depth[back] -= flux
                depth[ahead] += flux
            if turn == steps:
                observed = np.where(depth > 0.01, depth, 0)
        axes = {"y": np.arange(16) * spacing, "x": np.arange(24) * spacing}
        coords = {"run": table["run"].to_numpy()} | {name: (name, at, {"units": "m"}) for name, at in axes.items()}
        maps = xr.DataArray(observed, coords, ("run", "y", "x"), "depth", {"units": "m"})
        return maps, table.assign(forecast=depth[:, :, 16:].mean(axis=(1, 2)))


def started(model, runs, seed, store):
    maps, table = model.run(ic.design(model.ranges, runs, scale=model.scale, seed=seed))
    return ic.fit(ic.ingest(maps, table, store, bounds=model.ranges, scale=model.scale, outputs=["forecast"]))


def with_waves(model, first, observed, store):
    """The last emulator, and the table of each later wave."""
    study = ic.open(shutil.copytree(first.study.path, store))
    emulator = ic.fit(study)
    tables = []
    for _ in range(WAVES):
        posterior = ic.calibrate(emulator, observed, **SAMPLING)
        maps, table = model.run(ic.suggest(emulator, posterior, WAVE))
        tables.append(table)
        emulator = ic.fit(ic.add_runs(study, maps, table))
    return emulator, tables


def graded(model, emulator, observed, truth):
    """Parameters are on the scale where each range is 1, and averaged."""
    posterior = ic.calibrate(emulator, observed, **SAMPLING)
    space = emulator.model.ensemble.space
    parameters = space.to_unit(np.column_stack([posterior["posterior"][name].values.ravel() for name in space.names]))
    forecast = ic.project(emulator, posterior, "forecast").values.reshape(-1, 1)
    cases = {
        "parameters": (parameters, space.to_unit(truth[list(space.names)].to_numpy(float))),
        "forecast": (forecast, truth[["forecast"]].to_numpy(float)),
    }
    for name, (draws, true) in cases.items():
        weights = np.full(len(draws), 1 / len(draws))
        yield {
            "of": name,
            "crps": scoring.crps(draws, weights, true).mean(),
            "in 90%": (np.abs(2 * scoring.ranks(draws, weights, true) - 1) <= 0.9).mean(),
            "90% width": scoring.widths(draws, weights, np.array([0.9])).mean(),
        }


def sharpness(folder, arguments):
    model = {"ice": Ice, "flood": Flood}[arguments.simulator]
    maps, truths = model.run(ic.design(model.ranges, arguments.truths, scale=model.scale, seed=1000))
    rows = []
    for turn, cases in enumerate(np.array_split(np.arange(len(truths)), min(DESIGNS, len(truths)))):
        first = started(model, FIRST, 2 * turn, folder / f"first-{turn}")
        filling = started(model, FIRST + WAVES * WAVE, 2 * turn + 1, folder / f"filling-{turn}")
        for case in cases:
            observed = maps.isel(run=case, drop=True)
            waves = with_waves(model, first, observed, folder / f"waves-{case}")[0]
            for name, emulator in (("one design", filling), ("waves", waves)):
                rows += [{"runs": name, **row} for row in graded(model, emulator, observed, truths.iloc[case])]
            show(rows[-4:])
    table = pd.DataFrame(rows)
    show(table.groupby(["of", "runs"]).mean().reset_index().to_dict("records"))
    for name, own in table.groupby("of"):
        filling, waves = own["crps"].to_numpy().reshape(-1, 2).T
        picks = np.random.default_rng(0).integers(len(filling), size=(4000, len(filling)))
        low, high = np.quantile(waves[picks].mean(axis=1) / filling[picks].mean(axis=1), [0.05, 0.95])
        print(
            f"CRPS of the {name}, waves over one design: {waves.mean() / filling.mean():.2f} ({low:.2f} to {high:.2f})"
        )


class CrashingFlood(Flood):
    """It fails in a fifth of the box: where much water meets smooth ground, as when a time step is too long."""

    @staticmethod
    def crashes(table):
        smoothness = np.log(0.1 / table["roughness"]) / np.log(5)
        return smoothness + (table["inflow"] - 5) / 20 > 2 - np.sqrt(0.4)

    @staticmethod
    def run(table):
        maps, table = Flood.run(table)
        crashed = CrashingFlood.crashes(table)
        return maps[~crashed.to_numpy()], table.assign(status=np.where(crashed, "crashed", "done"))


def crashes(folder, arguments):
    """The truths lie anywhere in the box, so some lie where runs fail."""
    model = CrashingFlood
    maps, truths = Flood.run(ic.design(model.ranges, arguments.truths, scale=model.scale, seed=1000))
    rows = []
    for case in range(len(truths)):
        first = started(model, FIRST, case % DESIGNS, folder / f"first-{case % DESIGNS}")
        tables = with_waves(model, first, maps.isel(run=case, drop=True), folder / f"waves-{case}")[1]
        row = {"truth fails": model.crashes(truths)[case], "wave 1": len(first.study.left_out) / FIRST}
        rows.append(row | {f"wave {k + 2}": model.crashes(table).mean() for k, table in enumerate(tables)})
        show(rows[-1:])
    print("The share of runs that failed:")
    show(pd.DataFrame(rows).groupby("truth fails").mean().reset_index().to_dict("records"))
    show([pd.DataFrame(rows).mean().to_dict()])


def overhead(folder, arguments):
    """On one worker, beside a plain loop that starts the same command."""
    from distributed import Client

    (folder / "input.txt.in").write_text("n = {{n}}\n")
    simulator = ic.Simulator(["true"], templates={"input.txt": folder / "input.txt.in"})
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**options):
        ic.simulate(simulator, ic.design({"n": (0, 1)}, 2), folder / "warm")
        for count in arguments.runs:
            table = ic.design({"n": (0, 1)}, count)
            plain = sum(timed(subprocess.run, ["true"])[1] for _ in range(count))
            done, ours = timed(ic.simulate, simulator, table, folder / str(count))
            assert (done["status"] == "done").all()
            resumed = timed(ic.simulate, simulator, table, folder / str(count))[1]
            seconds = {"plain loop": plain, "simulate": ours, "resumed": resumed}
            show([{"runs": count} | {f"{name}, ms a run": 1000 * value / count for name, value in seconds.items()}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["sharpness", "crashes", "overhead"])
    parser.add_argument("simulator", nargs="?", choices=["ice", "flood"], default="ice")
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--runs", type=int, nargs="+", default=[500, 2000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch() as folder, one_core():
        globals()[arguments.part](folder, arguments)
