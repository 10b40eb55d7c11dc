"""This checkout beside an older one: python benchmarks/speed.py [--old FOLDER] [CASE ...]

help   icecal --help, the best of five
demo   the study of icecal demo --paper, with its report and without a check, and the finished study again
paper  icecal run examples/marine.toml
check  icecal check of 100 runs on examples/oggm-greenland.toml, after its fit
runs   ice caps of 20 parameters from their files to a posterior, on two workers of 1.5 GB

Each is a command in a new folder. CPU is the processor time of it and all its children, and GB the peak
resident memory of the largest child. On a busy machine only CPU means much.
"""

import argparse
import itertools
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from caps import ice_caps, labelled, table_of, truth_of, write_runs
from common import ROOT, data, example_text, scratch, show

import icecal_dist as ic
from icecal_dist.demo import write_paper_demo

PARAMETERS = 20
SIDE = 64
NEW_RUNS = 200
STUDY = """
[ensemble]
runs = "runs.zarr"
table = "design.csv"
[fit]
method = "{method}"
[[observations]]
source = "observed.nc"
[calibration]
data = "full"
max_steps = {steps}
[cluster]
memory = "{memory}"
"""


def icecal(checkout, folder, *arguments):
    """What one command of that checkout costs."""
    command = [sys.executable, "-m", "icecal_dist", *map(str, arguments)]
    seconds = {}
    memory = 0
    started = time.perf_counter()
    with open(folder / "output.txt", "w") as output:
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                children = process.children(recursive=True)
                for one in [process, *children]:
                    seconds[one.pid] = sum(one.cpu_times()[:2])
                memory = max([memory, *(child.memory_info().rss for child in children)])
            # Often at first, so that a short command is measured well.
            with suppress(psutil.TimeoutExpired):
                process.wait(min(0.5, (time.perf_counter() - started) / 20))
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed in {checkout}:\n{(folder / 'output.txt').read_text()}")
    return {"wall (s)": time.perf_counter() - started, "CPU (s)": sum(seconds.values()), "GB": memory / 1e9}


def chains_of(store):
    posteriors = [tree.attrs for tree in ic.open(store).posteriors.values()]
    converged = sum(attrs["converged"] for attrs in posteriors)
    return {"converged": f"{converged} of {len(posteriors)}", "steps": sum(attrs["steps"] for attrs in posteriors)}


def help_case(checkout, folder, options):
    yield "help", min((icecal(checkout, folder, "--help") for _ in range(5)), key=lambda cost: cost["wall (s)"])


def demo_case(checkout, folder, options):
    path = write_paper_demo(folder)[0]
    if checkout == ROOT:  # older ones check only when asked
        path.write_text(path.read_text() + "\n[check]\nenabled = false\n")
    for name in ("demo", "demo again"):
        cost = icecal(checkout, folder, "run", path, "--workers", 2)
        yield name, cost | chains_of(folder / "study.zarr")


def paper_case(checkout, folder, options):
    data("marine")
    # How long its chains must run is much a matter of luck, so each turn has another seed.
    (folder / "study.toml").write_text(example_text(ROOT, "marine") + f"seed = {options.turn}\n")
    cost = icecal(checkout, folder, "run", "study.toml", "--workers", 2)
    yield "paper", cost | chains_of(folder / "marine.zarr")


def check_case(checkout, folder, options):
    data("oggm-greenland")
    (folder / "study.toml").write_text(example_text(checkout, "oggm-greenland") + "\n[check]\nruns = 100\n")
    icecal(checkout, folder, "fit", "study.toml", "--workers", 2)
    cost = icecal(checkout, folder, "check", "study.toml", "--workers", 2)
    study = ic.open(folder / "oggm-greenland.zarr")
    (figures,) = study.checks.values()
    grades = figures.sel(level=0.9, quantity=list(study.parameters.index)).mean("quantity")
    for case in ("clean", "model error"):
        cost[case] = f"{grades['coverage'].sel(case=case).item():.0%}, {grades['crps'].sel(case=case).item():.3f}"
    yield "check", cost


def runs_case(checkout, parent, options):
    for runs in options.runs:
        folder = parent / f"{runs}-{options.method}"
        folder.mkdir()
        write_runs(folder / "runs.zarr", runs, SIDE, PARAMETERS).to_csv(folder / "design.csv", index=False)
        labelled(ice_caps([truth_of(PARAMETERS)], SIDE)[0]).to_netcdf(folder / "observed.nc")
        (folder / "study.toml").write_text(STUDY.format(**vars(options)))
        cost = icecal(checkout, folder, options.until, "study.toml", "--workers", 2)
        store = folder / "study.zarr"
        yield f"{runs} runs", cost | chains_of(store) | {"error (m)": error_on_new_runs(store)}


def error_on_new_runs(store):
    """The mean absolute error. A stored emulator predicts as it did, whichever release reads it."""
    (emulator,) = ic.open(store).emulators.values()
    unit = np.random.default_rng(1).uniform(0.001, 0.999, (NEW_RUNS, PARAMETERS))
    return np.abs(emulator.predict(table_of(unit))["value"].values - ice_caps(unit, SIDE)).mean()


def median_of(turns, name):
    return sorted((turn[name] for turn in turns), key=lambda cost: cost["wall (s)"])[len(turns) // 2]


CASES = {"help": help_case, "demo": demo_case, "paper": paper_case, "check": check_case, "runs": runs_case}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["demo", "paper", "check"], metavar="CASE")
    parser.add_argument("--old", type=Path, metavar="FOLDER", help="the older checkout")
    parser.add_argument("--repeats", type=int, default=1, help="take turns so often, and keep each side's median")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder in which to keep the studies")
    parser.add_argument("--runs", type=int, nargs="+", default=[3000, 10_000], help="the sizes of the case `runs`")
    parser.add_argument("--method", choices=["robust", "paper"], default="robust", help="its method")
    parser.add_argument("--until", choices=["fit", "calibrate"], default="calibrate", help="its last step")
    parser.add_argument("--steps", type=int, default=4000, help="its chains' budget")
    parser.add_argument("--memory", default="1.5GB", help="of each of its workers")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}: choose from {', '.join(CASES)}")
    if options.old and not (options.old / "icecal_dist").is_dir():
        parser.error(f"{options.old} is not a checkout of this project")
    checkouts = {"old": options.old.resolve(), "new": ROOT} if options.old else {"new": ROOT}
    with scratch(options.keep) as parent:
        for case in options.cases:
            turns = {side: [] for side in checkouts}
            for turn, (side, checkout) in itertools.product(range(options.repeats), checkouts.items()):
                options.turn = turn
                folder = parent.resolve() / f"{case}-{side}-{turn}"
                folder.mkdir(parents=True)
                turns[side].append(dict(CASES[case](checkout, folder, options)))
            print({side: [round(next(iter(turn.values()))["wall (s)"]) for turn in own] for side, own in turns.items()})
            costs = {side: {name: median_of(own, name) for name in own[0]} for side, own in turns.items()}
            show([{"case": name, "": side} | costs[side][name] for name in costs["new"] for side in costs])
            for name, old in costs.get("old", {}).items():
                wall, cpu = (old[clock] / costs["new"][name][clock] for clock in ("wall (s)", "CPU (s)"))
                print(f"{name}: {wall:.2f} times as fast by the clock, and {cpu:.2f} by CPU\n", flush=True)


if __name__ == "__main__":
    main()
