"""`ingest`."""

import os
from collections.abc import Mapping, Sequence

from .. import lock
from ..ensemble import Ensemble
from ..errors import InputError
from ..inputs.files import MapSource, describe
from ..inputs.ingest import check_ensemble, write_ensemble
from ..inputs.options import IngestSettings
from ..inputs.table import TableSource
from ..settings import NanMeaning, checked
from ..store import Store
from ..watch import watching_workers
from .keeping import provenance, stage
from .results import Study


@watching_workers()
def ingest(
    runs: MapSource,
    table: TableSource,
    store: str | os.PathLike[str],
    *,
    variable: str | None = None,
    outputs: Sequence[str] = (),
    parameters: Sequence[str] | None = None,
    id_column: str | None = None,
    run_dim: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    scale: Mapping[str, str] | None = None,
    nan: NanMeaning | None = None,
    chunk_cells: int | None = None,
    overwrite: bool = False,
) -> Study:
    """Copy runs and their table into a new study, a few runs at a time.

    Parameters
    ----------
    runs
        Stacked NetCDF or zarr, a pattern such as "runs/run_{run}.nc", or an xarray object.
    table
        A CSV file or DataFrame with a row for each run, joined on run id.
    store
        Where the study is kept. If it already holds these very runs, it is opened as it is.
    variable
        The field to read, if there are several.
    outputs
        Columns that are scalar results of the runs, to be projected.
    parameters
        The columns to calibrate. By default, all but the ids and outputs.
    id_column, run_dim
        The table's column and the stacked dimension of run ids, if not "run" or "id".
    bounds, scale
        By parameter: (lower, upper), by default the table's range; and "linear" or "log".
    nan
        What NaN means in the runs: "absent" (the default) or "unobserved".
    chunk_cells
        Cells in each block of the store. Results do not depend on it beyond round-off.
    overwrite
        Replace a study of different runs, with all its results.
    """
    given = {
        "variable": variable,
        "outputs": [outputs] if isinstance(outputs, str) else outputs,
        "parameters": parameters,
        "id_column": id_column,
        "run_dim": run_dim,
        "bounds": bounds or {},
        "scale": scale or {},
        "nan": nan,
        "chunk_cells": chunk_cells,
    }
    settings, target = checked(IngestSettings, given, "ingest"), Store.at(store)
    exists = target.exists()
    ensemble = check_ensemble(runs, table, settings)
    held = target.names(Ensemble.KIND).get("ensemble") if exists else None
    if held == ensemble.key:
        return Study(target)
    if held and not overwrite:
        raise InputError(
            f"{target.url} already holds different runs, parameters or bounds. Choose another path, or "
            "pass overwrite=True (--overwrite) to replace it and all its results."
        )
    about = {
        "runs": describe(runs),
        "table": describe(table),
        "settings": settings.model_dump(),
        **provenance(),
    }
    with stage(target, Ensemble.KIND, ensemble.key):
        if not target.exists():
            target.create()
        if not target.holds(Ensemble.KIND, ensemble.key):
            write_ensemble(ensemble, target, about)
        lock.confirm(target)
        target.commit(Ensemble.KIND, "ensemble", ensemble.key, alone=True, overwrite=overwrite)
    return Study(target)
