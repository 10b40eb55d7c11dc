"""`icecal demo`: simulated inputs for a first study."""

from importlib import resources
from pathlib import Path

import pandas as pd

from ..errors import InputError, listing
from .simulator import design, simulate

RUNS = 150
TRUTH = {"flow_rate": 4e-24, "snowfall": 0.27, "snowline": 860.0, "ocean_melt": 1.1}
_FILES = ("runs.nc", "design.csv", "observed.nc", "study.toml")
_LABEL = "Simulated by the toy ice sheet of `icecal demo`. Not real data."


def write_demo(folder: str, overwrite: bool = False) -> tuple[Path, dict[str, float]]:
    """Write an ensemble, an observation and a study.toml. Returns the last, and the true parameters."""
    root = Path(folder)
    config = root / "study.toml"
    template = resources.files(__package__).joinpath("study.toml").read_text(encoding="utf-8")
    ours = config.is_file() and config.read_text(encoding="utf-8", errors="replace").startswith(template[:60])
    existing = [name for name in _FILES if (root / name).exists()]
    if existing and not (ours or overwrite):
        raise InputError(f"{root} already holds {listing(existing)}. Choose another --out, or pass --overwrite.")
    root.mkdir(parents=True, exist_ok=True)
    if overwrite or not ours:  # otherwise the user's edits stay
        config.write_text(template, encoding="utf-8")
    if overwrite or len(existing) < len(_FILES):
        table = design(RUNS, list(TRUTH), seed=0)
        runs, table["sea_level_rise"] = simulate(table)
        observed = simulate(pd.DataFrame([TRUTH]), error=0.5)[0].squeeze("run", drop=True)
        for maps, name in ((runs, "runs.nc"), (observed, "observed.nc")):
            maps.to_dataset().assign_attrs(title=_LABEL).to_netcdf(root / name)
        table.to_csv(root / "design.csv")
    return config, TRUTH
