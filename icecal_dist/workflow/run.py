"""`run`."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ..errors import InputError, choices, note
from ..parallel.launch.options import ClusterSettings
from ..reporting.report import report_path
from ..settings import checked
from .config import Config, load_config
from .connection import connect
from .preflight import preflight
from .steps import STEPS, Results, report_on, run_steps, timed, write_maps


def run(
    path: str | os.PathLike[str],
    *,
    until: str | None = None,
    store: str | None = None,
    overwrite: bool = False,
    cluster: Mapping[str, Any] | None = None,
    say: Callable[[str], None] = print,
) -> Results:
    """Do what a study.toml asks for, as `icecal run` does. Results that the study already holds are read.

    Parameters
    ----------
    until
        Only this step and those that it needs: "ingest", "fit", "validate", "check", "calibrate" or "project".
    store, overwrite
        Where to keep the study if not where the file says, and whether one of different runs may be replaced.
    cluster
        Keys of `[cluster]`, which go before the file's own. With neither, the work goes to the current dask
        client, or to this process's threads.
    say
        Is given a line as each step ends.

    Returns
    -------
    Results

    Examples
    --------
    >>> from pathlib import Path
    >>> table.to_csv("table.csv", index=False)
    >>> _ = Path("study.toml").write_text('ensemble = { table = "table.csv", outputs = ["volume"] }')
    >>> len(ic.run("study.toml", until="ingest", store="numbers.zarr").study.table)
    ingest: done in ... s
    16
    """
    if until not in (None, *STEPS):
        raise InputError(f"There is no step '{until}'. {choices(until, STEPS)}")
    with prepared(path, store, cluster) as config:
        return finish(config, until, overwrite, say)


def finish(config: Config, until: str | None, overwrite: bool, say: Callable[[str], None]) -> Results:
    """The steps, and the files that they lead to."""
    results = run_steps(config, until, overwrite, say)
    write_maps(config, results)
    if until is None and config.report.enabled:
        try:
            with timed(say, "report"):
                report_on(config, results, report_path(config.store, config.report.out, overwrite=False))
        except InputError as error:  # as in a read-only folder; the study itself is finished
            note(f"There is no report. {error} Then use `icecal report`.")
    return results


@contextmanager
def prepared(path: str | os.PathLike[str], store: str | None, cluster: Mapping[str, Any] | None) -> Iterator[Config]:
    """A study.toml whose inputs have been checked, while its cluster runs."""
    config = load_config(path, store)
    if config.simulator and not os.path.exists(str(config.ensemble.table)):
        raise InputError(f"{config.simulator.folder} has no runs yet. Only `icecal simulate` runs the [simulator].")
    preflight(config)
    with on_cluster(config, cluster):
        yield config


def on_cluster(config: Config, cluster: Mapping[str, Any] | None) -> AbstractContextManager[object]:
    """The file's cluster, with these keys before its own."""
    given = checked(ClusterSettings, cluster or {}, "cluster")
    has_cluster = cluster is not None or "cluster" in config.model_fields_set
    settings = config.cluster.model_copy(update={key: getattr(given, key) for key in cluster or {}})
    return connect(settings, config.store) if has_cluster else nullcontext()
