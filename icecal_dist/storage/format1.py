"""Studies of format 1: one map, results without checksums, and posteriors that say little of their observation."""

import json
from collections.abc import Callable, Collection
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numcodecs import Zstd

from . import checksums

# zarr leaves out a chunk of nothing but NaN or 0, which these parts' floats, and these integers, never are.
_FULL_PARTS = ("table", "runs", "cells", "view", "posterior", "prior", "draws")
_FULL_INTEGERS = ("present", "row", "cells")
_NEEDED_PARTS = {"ensembles": ["table", "grid"], "emulators": ["runs", "cells"], "posteriors": ["about"]}


def is_catalogue(root: dict[str, Any], spare: dict[str, Any] | None) -> bool:
    """Whether the root's attributes could be a catalogue that was written without a checksum."""
    if root["format_version"] != 1 or (spare and spare["format_version"] != 1):
        return False
    catalogue = root.get("catalogue")
    return isinstance(catalogue, dict) and all(isinstance(names, dict) for names in catalogue.values())


def as_today(kind: str, part: str, dataset: xr.Dataset) -> xr.Dataset:
    """A part of a result, with what later formats record."""
    attrs = dataset.attrs
    if (kind, part) == ("ensembles", "table"):
        attrs["ingest"].setdefault("layout", {})
    if (kind, part) != ("posteriors", "about") or "observations" in attrs:
        return dataset
    observation = {"name": attrs["observation"], "of": "", "kind": "map", "data": attrs["data"]}
    observation["model_error_given"] = json.loads(attrs["settings"]).get("model_error") is not None
    for name in ("model_error", "model_error_units"):
        if name in attrs:
            observation[name] = attrs[name]
    dataset.attrs = {"likelihood": attrs["method"], "likelihood_version": 1} | attrs
    return dataset.assign_attrs(observations=json.dumps([observation]))


def fault_in_file(name: str, content: bytes | None, get: Callable[[str], bytes | None]) -> str | None:
    """What shows without a checksum. `get` reads another file of the same result."""
    if content is None:
        return f"{name} is missing" if _is_needed(name, get) else None
    try:
        if name.endswith(checksums.METADATA):
            json.loads(content)
        else:
            Zstd().decode(content)
    except (ValueError, RuntimeError, MemoryError):
        return f"{name} is cut short or altered"
    return None


def _is_needed(name: str, get: Callable[[str], bytes | None]) -> bool:
    if name.endswith(checksums.METADATA):
        return True
    part, variable, *chunk = name.split("/")
    if part == "values" or not chunk:
        return False  # `fault_in_runs` knows which blocks hold something
    array = json.loads(get(f"{part}/{variable}/{checksums.METADATA}") or b"{}")
    if str(array.get("data_type")).startswith("float"):
        return part in _FULL_PARTS or array.get("dimension_names") == [variable]
    return part in _FULL_PARTS and variable in _FULL_INTEGERS


def fault_in_runs(
    values: zarr.Array, read: Callable[[str], xr.Dataset], blocks: Collection[str], thorough: bool = False
) -> str | None:
    """What is wrong with the runs (n, p), of which `blocks` are stored. Large ones are read only if `thorough`."""
    table = read("table")
    grid = read("grid")
    filled = grid.get("cells_region", np.ones(values.shape[1]))
    if table.attrs["ingest"]["settings"].get("nan") == "unobserved":
        filled = grid.get("cells_reached", np.zeros(0))  # any other block may be all NaN, and so not stored
    for block in np.unique(np.flatnonzero(filled) // values.chunks[1]):
        if str(block) not in blocks:
            return f"values/c/0/{block} is missing"
    if values.nbytes > checksums.SMALL_BYTES and not thorough:
        return None
    runs = da.from_array(values, chunks=values.chunks, name=False, meta=np.empty((0, 0), np.float32))
    present, total = da.compute((runs > 0).sum(axis=1), da.nansum(runs, axis=1, dtype=float))
    if np.array_equal(present, table["present"]) and np.allclose(total, table["total"], rtol=1e-9, atol=0):
        return None
    return "its values do not add up to the totals stored with them"


def read_whole(kind: str, entries: Collection[str], read: Callable[..., xr.Dataset], thorough: bool) -> None:
    """Read each part of a result, since damage shows in no other way. `read` raises what it finds."""
    parts = {name for name in entries if "." not in name and name != "values"}
    parts.update(_NEEDED_PARTS.get(kind, []))
    if kind == "posteriors":
        parts.update(read("about").attrs["groups"])
    for part in sorted(parts or {"figures"}):
        dataset = read(part, lazy=part == "cells")
        if thorough and part == "cells":
            dataset.count().compute()
