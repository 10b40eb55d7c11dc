"""`simulate`."""

import os
import pickle
import re
import sys
from collections.abc import Generator
from concurrent import futures
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, get_args

import cloudpickle
import dask
import distributed
import pandas as pd
from tqdm.auto import tqdm

from ..errors import InputError, choices, listing, note
from ..io.tables.ids import id_text, index_ids
from ..parallel import cluster
from ..parallel.watch import watching_workers
from .folder import DONE, LOG, TABLE, RunRecord, RunsFolder
from .outputs import read_output
from .plan import Plan
from .processes import end_batch
from .simulator import Simulator
from .task import make_run, runs_at_once

IfChanged = Literal["stop", "rerun", "keep"]
Rows = dict[str, dict[str, Any]]  # each run's inputs, by id
_PROBES = 5  # if a fifth of all runs fail, so many in a row do once in 3,000 times
_LOG_LINES = 15
_FOLDER_NAME = re.compile(r"[^./\\\0][^/\\\0]{0,127}")


@watching_workers()
def simulate(
    simulator: Simulator, table: pd.DataFrame, folder: str | os.PathLike[str], *, if_changed: IfChanged = "stop"
) -> pd.DataFrame:
    """Run a simulator for each row of a table, on the current dask client or this machine. See docs/simulator.md.

    Runs that the folder already holds are not repeated, so call it again to go on after any interruption.

    Parameters
    ----------
    table
        A column `run` of ids, and one for each input, as `design` and `suggest` give. Empty columns are passed over.
    folder
        Gets a folder for each run, named by its id, and table.csv, which lists all its runs for `ingest`.
    if_changed
        What to do with finished runs whose command, templates, files or function have changed since: "stop", "rerun"
        them, or "keep" them.

    Returns
    -------
    DataFrame
        The table with the numbers that the runs gave, and a column `status`: "done", or why not.

    Examples
    --------
    >>> simulator = ic.Simulator(lambda n: {"speed": 1 / n})
    >>> ic.simulate(simulator, ic.design({"n": (0.02, 0.06)}, 2), "runs")["status"].tolist()
    ['done', 'done']
    """
    if not isinstance(simulator, Simulator):
        raise InputError(f"Expected an ic.Simulator, but got a {type(simulator).__name__}.")
    if if_changed not in get_args(IfChanged):
        raise InputError(f"`if_changed` is {if_changed!r}. {choices(if_changed, get_args(IfChanged))}")
    if "://" in os.fspath(folder):
        raise InputError(f"{folder}: a simulator runs in a folder. Give one that every worker has at the same path.")
    ids, inputs = _inputs(table)
    plan = Plan.of(simulator, list(inputs), [name for name in inputs if inputs[name].nunique() > 1])
    rows = dict(zip(inputs.index, inputs.to_dict("records"), strict=True))
    runs = RunsFolder(Path(folder).expanduser().absolute())
    with runs.claimed():
        records = runs.records()
        todo = _to_do(plan, rows, records, runs, if_changed)
        for run in records.keys() & todo:
            runs.discard(run)
            del records[run]
        runs.clear_unfinished()
        runs.write_table(records, rows)
        try:
            _run_all(simulator, plan, {run: rows[run] for run in todo}, records, runs)
        finally:
            runs.clear_unfinished()
            whole = runs.write_table(runs.records() | records, rows)  # a network's listing may lag
    done = whole.loc[list(rows)].reset_index(drop=True)
    done.insert(0, "run", ids.to_numpy())
    if failed := [run for run in todo if records[run].status != DONE]:
        where = runs.path / failed[0] / LOG
        note(
            f"{len(failed)} of {len(todo)} runs failed: {listing(failed)}. The table's column `status` says why, and "
            f"{where} is the first one's log."
        )
    return done


def _inputs(table: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """The ids as they were given, and the inputs, indexed by the names of the runs' folders."""
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("simulate: the table must be a DataFrame with a row for each run, as `design` gives.")
    table = table.rename(columns=str)
    if "run" not in table and table.index.name == "run":
        table = table.reset_index()
    if "run" not in table or table.columns.has_duplicates or "cores" in table:
        raise InputError("simulate: the table needs a column `run` of ids, no column `cores`, and no header twice.")
    names = [id_text(run) for run in table["run"]]
    index_ids([name.casefold() for name in names], "The table")
    if bad := [name for name in names if not _FOLDER_NAME.fullmatch(name) or name.lower() in (TABLE, "nan", "none")]:
        raise InputError(
            f"The run ids {listing(bad)} cannot be the names of folders. Give ids that have no '/' and do not start "
            "with '.'."
        )
    inputs = table.drop(columns=["run", "status"], errors="ignore").dropna(axis=1, how="all").set_axis(names)
    if inputs.columns.empty:
        raise InputError("simulate: the table has no inputs. Give it a column for each.")
    for name, column in inputs.items():
        gaps = column.isna() | column.isin([float("inf"), float("-inf")])
        if gaps.any():
            raise InputError(
                f"The table has no value of '{name}' for the runs {listing(column.index[gaps])}. Give one."
            )
    as_text = [name for name, column in inputs.items() if not all(isinstance(one, str | int | float) for one in column)]
    return table["run"], inputs.astype(dict.fromkeys(as_text, str))


def _to_do(plan: Plan, rows: Rows, records: dict[str, RunRecord], runs: RunsFolder, if_changed: IfChanged) -> list[str]:
    """The runs to make, in order. The first few are spread over the table, in case it starts in a corner that fails."""
    if foreign := [run for run in rows if run not in records and os.path.lexists(runs.path / run)]:
        raise InputError(f"{runs.path} has {listing(foreign)}, which `simulate` did not make. Choose another folder.")
    done = {run: record for run, record in records.items() if record.status == DONE}
    moved = [run for run in rows if run in done and not _are_same(done[run].inputs, rows[run])]
    if moved and if_changed != "rerun":
        raise InputError(
            f"{runs.path} already has the runs {listing(moved)}, with other inputs. Give the new runs ids of their "
            'own, choose another folder, or replace them with if_changed="rerun" (--if-changed rerun).'
        )
    outdated = [run for run, record in done.items() if record.version != plan.version]
    left = [run for run in outdated if if_changed == "stop" or (if_changed == "rerun" and run not in rows)]
    if left:
        changes = sorted({name for name, _ in done[left[0]].version.items() ^ plan.version.items()})
        raise InputError(
            f"The runs {listing(left)} in {runs.path} were made before a change to {' and '.join(changes)}. Choose "
            'another folder. Or pass if_changed="keep" (--if-changed keep) if their results still hold, or "rerun", '
            "with a table that has them all, to replace them."
        )
    if if_changed == "keep":
        for run in outdated:
            replace(done[run], version=plan.version).write(runs.path / run)
    again = set(moved) | set(outdated if if_changed == "rerun" else ())
    for run in rows.keys() & records.keys():
        record = records[run]
        if record.status == DONE:
            is_final = _is_intact(record, runs.path / run)
        else:  # while nothing has succeeded, the fault may lie in the machine
            tried = record.version, record.timeout, record.attempts > plan.settings.retries
            is_final = bool(done) and tried == (plan.version, plan.settings.timeout, True)
            is_final &= _are_same(record.inputs, rows[run])
        if not is_final:
            again.add(run)
    new = [run for run in rows if run not in records]
    spread = new[:: max(1, len(new) // _PROBES)][:_PROBES]
    return list(dict.fromkeys([*spread, *new, *(run for run in rows if run in again)]))


def _are_same(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """But for the last digit, which a table may lose in a file."""
    if first.keys() != second.keys():
        return False
    for name, one in first.items():
        other = second[name]
        are_numbers = not isinstance(one, str) and not isinstance(other, str)
        if one != other and not (are_numbers and abs(one - other) <= 1e-12 * abs(one)):
            return False
    return True


def _is_intact(record: RunRecord, folder: Path) -> bool:
    """An output is read again only if its size has changed."""
    for name, size in record.sizes.items():
        try:
            if (folder / name).stat().st_size != size:
                read_output(folder / name)
        except (OSError, InputError):
            return False
    return True


def _run_all(simulator: Simulator, plan: Plan, rows: Rows, records: dict[str, RunRecord], runs: RunsFolder) -> None:
    """Adds each run to `records` as it ends."""
    if not rows:
        return
    batch = runs.running / os.urandom(6).hex()
    batch.mkdir(parents=True)
    if simulator.function is not None:
        plan = replace(plan, pickled=batch / "function")
        (batch / "function").write_bytes(pickle.dumps(list(map(os.path.abspath, sys.path))) + _pickled(simulator))
    # Runs that fail tend to end first, so the first to start are judged, and not the first to end.
    probes = list(rows)[:_PROBES]
    has_worked = any(record.status == DONE for record in records.values())
    tasks = {run: (batch, runs.path / run, inputs) for run, inputs in rows.items()}
    failures = 0
    with (
        tqdm(desc="simulate", total=len(rows), unit="run", leave=False, disable=None) as bar,
        closing(_as_they_end(plan, tasks, batch, runs)) as ended,
    ):
        for run, record in ended:
            if record is None:
                raise InputError(f"A worker does not see {runs.path}. Every machine must have it, at the same path.")
            records[run] = record
            has_worked |= record.status == DONE
            failures += record.status != DONE
            bar.set_postfix(failed=failures, refresh=False)
            bar.update()
            if not has_worked and len(probes) == _PROBES and all(probe in records for probe in probes):
                log = runs.path / probes[0] / LOG
                raise InputError(
                    f"The first {_PROBES} runs all failed, so no more were made. Run {probes[0]}: "
                    f"{records[probes[0]].status}. The end of {log}:\n{_end_of(log)}"
                )


def _pickled(simulator: Simulator) -> bytes:
    try:
        return cloudpickle.dumps(simulator.function)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"The function cannot be sent to another process ({error}). Open files inside it.") from None


def _as_they_end(
    plan: Plan, tasks: dict[str, tuple[Any, ...]], batch: Path, runs: RunsFolder
) -> Generator[tuple[str, RunRecord | None], None, None]:
    """However this ends, no run is left going."""
    client = cluster.current_client()
    if client is None:
        fitting = runs_at_once(plan.settings.cores)
        pool = futures.ThreadPoolExecutor(min(dask.config.get("num_workers", None) or fitting, fitting))
        try:
            waiting = {pool.submit(make_run, plan, *task): run for run, task in tasks.items()}
            for future in futures.as_completed(waiting):
                yield waiting[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            runs.clear_unfinished()
            pool.shutdown()
            end_batch(batch.name)
        return
    shared = cluster.share(plan)
    submitted = {}
    try:
        for turn, (run, task) in enumerate(tasks.items()):
            submitted[client.submit(make_run, shared, *task, key=f"run-{batch.name}-{turn}", priority=-turn)] = run
        for future in distributed.as_completed(submitted):
            yield submitted[future], future.result()
    finally:
        runs.clear_unfinished()
        with suppress(Exception):  # the cluster may have gone, and its guards have then done this
            client.cancel(list(submitted))
            client.run(end_batch, batch.name, on_error="ignore")


def _end_of(log: Path) -> str:
    with open(log, "rb") as file:
        file.seek(max(0, log.stat().st_size - 200 * _LOG_LINES))
        lines = file.read().decode(errors="replace").splitlines()
    return "\n".join(f"  {line}" for line in lines[-_LOG_LINES:]) or "  (it is empty)"
