"""Time and peak memory of `icecal run` on examples: python benchmarks/examples.py [examples/flood.toml ...]

Memory is the largest sum of resident memory over the command and its workers.
"""

import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
from common import ROOT, scratch, show


def measure(*arguments):
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "icecal_dist", *map(str, arguments)])
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(item.memory_info().rss for item in [process, *process.children(recursive=True)]))
        time.sleep(0.2)
    return {"seconds": time.perf_counter() - started, "peak (GB)": peak / 1e9, "exit": process.returncode}


if __name__ == "__main__":
    rows = []
    for example in map(Path, sys.argv[1:] or sorted((ROOT / "examples").glob("*.toml"))):
        with scratch() as folder:
            rows.append({"example": example.stem} | measure("run", example, "--store", folder / "study.zarr"))
    show(rows, 3)
