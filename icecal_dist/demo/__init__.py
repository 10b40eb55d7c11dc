"""`icecal demo`: simulated inputs for a first study."""

import json
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from ..errors import InputError, listing
from . import river
from .simulator import design, simulate

RUNS = 150
TRUTH = {"flow_rate": 4e-24, "snowfall": 0.27, "snowline": 860.0, "ocean_melt": 1.1}
FLOOD_TRUTH = {"n_channel": 0.035, "n_floodplain": 0.07, "silting": 0.3, "inflow": 130.0}
_LABEL = "Simulated by a toy model of `icecal demo`. Not real data."


def write_demo(folder: str, overwrite: bool = False) -> tuple[Path, dict[str, float]]:
    """Write an ensemble, an observation and a study.toml. Returns the last, and the true parameters."""
    return _write(Path(folder), "study.toml", ["observed.nc"], _ice_sheet, overwrite), TRUTH


def write_paper_demo(folder: str, overwrite: bool = False) -> tuple[Path, dict[str, float]]:
    """Likewise, with the paper's four experiments."""
    return _write(Path(folder), "paper.toml", ["observed.nc"], _ice_sheet, overwrite), TRUTH


def write_flood(folder: str, overwrite: bool = False) -> tuple[Path, dict[str, float]]:
    """Likewise for a river, with high-water marks and the outline of a past flood."""
    return _write(Path(folder), "flood.toml", ["marks.csv", "outline.geojson"], _flood, overwrite), FLOOD_TRUTH


def _write(root: Path, template_name: str, observed: list[str], make: Callable[[Path], None], overwrite: bool) -> Path:
    config = root / "study.toml"
    template = resources.files(__package__).joinpath(template_name).read_text(encoding="utf-8")
    ours = config.is_file() and config.read_text(encoding="utf-8", errors="replace").startswith(template[:60])
    files = ["runs.nc", "design.csv", *observed, config.name]
    existing = [name for name in files if (root / name).exists()]
    if existing and not (ours or overwrite):
        raise InputError(f"{root} already holds {listing(existing)}. Choose another --out, or pass --overwrite.")
    root.mkdir(parents=True, exist_ok=True)
    if overwrite or not ours:  # otherwise the user's edits stay
        config.write_text(template, encoding="utf-8")
    if overwrite or len(existing) < len(files):
        make(root)
    return config


def _ice_sheet(root: Path) -> None:
    table = design(RUNS, list(TRUTH), seed=0)
    runs, table["sea_level_rise"] = simulate(table)
    observed = simulate(pd.DataFrame([TRUTH]), error=0.5)[0].squeeze("run", drop=True)
    for maps, name in ((runs, "runs.nc"), (observed, "observed.nc")):
        maps.to_dataset().assign_attrs(title=_LABEL).to_netcdf(root / name)
    table.to_csv(root / "design.csv")


def _flood(root: Path) -> None:
    table = river.design(80)
    river.simulate(table).to_dataset().assign_attrs(title=_LABEL).to_netcdf(root / "runs.nc")
    table.to_csv(root / "design.csv", index=False)
    past = river.simulate(pd.DataFrame([FLOOD_TRUTH]), error=0.1).squeeze("run", drop=True)
    wet = past.to_dataframe().query("depth > 0").reset_index()
    marks = wet.query("depth > 0.15").sample(12, random_state=0)
    marks["depth"] += 0.05 * np.random.default_rng(0).standard_normal(len(marks))
    marks.round(2).to_csv(root / "marks.csv", index=False)
    squares = shapely.buffer(shapely.points(wet[["x", "y"]]), river.CELL / 2, cap_style="square")
    outline = {"type": "Feature", "properties": {}, "geometry": shapely.union_all(squares).__geo_interface__}
    crs = {"type": "name", "properties": {"name": river.CRS}}
    collection = {"type": "FeatureCollection", "crs": crs, "features": [outline]}
    (root / "outline.geojson").write_text(json.dumps(collection), encoding="utf-8")
