"""`ingest` and `add_runs`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal, TypeAlias, TypeVar

from ..data.ensemble import Ensemble
from ..errors import InputError, listing, note
from ..io.ingest.added_runs import further_inputs, key_of_both, space_of_both, write_both
from ..io.ingest.blocks import write_ensemble
from ..io.ingest.changes import extends, note_growth
from ..io.ingest.checked import CheckedEnsemble, checked_ensemble, clear_staging
from ..io.ingest.inputs import find_inputs, stamp
from ..io.ingest.variables import RunsSource, split_variables, with_series
from ..io.maps.files import describe
from ..io.options import AxisUnits, IngestSettings, MaskLike
from ..io.tables.table import Tables, each_table
from ..parallel.watch import watching_workers
from ..settings import BoundsSettings, NanMeaning, checked
from ..storage import lock
from ..storage.store import WRITERS, Store
from . import health
from .cache import provenance, stage
from .results import Study, expect

T = TypeVar("T")
ByVariable: TypeAlias = T | Mapping[str, T] | None


@watching_workers()
def ingest(
    runs: RunsSource,
    table: Tables,
    store: str | os.PathLike[str],
    *,
    variable: str | Sequence[str] | None = None,
    signed: Sequence[str] = (),
    outputs: Sequence[str] = (),
    categorical: Sequence[str] = (),
    known: Sequence[str] = (),
    parameters: Sequence[str] | None = None,
    id_column: str | None = None,
    run_dim: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    scale: Mapping[str, str] | None = None,
    nan: ByVariable[NanMeaning] = None,
    time: Any = None,
    fill: ByVariable[float | Sequence[float]] = None,
    threshold: ByVariable[float] = None,
    mask: ByVariable[MaskLike] = None,
    region: ByVariable[MaskLike] = None,
    skip: Sequence[str | int] | Literal["unusable"] = (),
    grid: ByVariable[str | os.PathLike[str]] = None,
    axis_units: ByVariable[AxisUnits] = None,
    crs: ByVariable[str] = None,
    units: ByVariable[str] = None,
    x_variable: ByVariable[str] = None,
    y_variable: ByVariable[str] = None,
    area_variable: ByVariable[str] = None,
    time_variable: ByVariable[str] = None,
    elements_variable: ByVariable[str] = None,
    origin: ByVariable[tuple[float, float]] = None,
    first_id: int | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    chunk_cells: int | None = None,
    overwrite: bool = False,
) -> Study:
    """Copy runs and their table into a new study, a few runs at a time. See docs/your-data.md.

    Parameters
    ----------
    runs
        Stacked NetCDF or zarr, a pattern such as "runs/id_{run}_*.nc", or an xarray object. A dict gives
        each variable its own files, and None makes a study of outputs alone.
    table
        A text table, xlsx workbook or DataFrame with a row for each run, joined on run id. None if the
        pattern names every parameter, as "melt_{melt}_calving_{calving}.nc" does. Of a list, the first has the
        parameters, and the others give the columns that are named, such as outputs.
    store
        Where the study is kept. If it already holds these very runs, it is opened as it is. If it
        holds some of them and no others, or lacks an output, the rest is added, and its results are kept.
    variable
        The field or fields to read. With several, each option that says how a map is read, from `nan` to
        `origin` but for `skip`, may be a dict by variable.
    signed
        The variables in which zero and negative numbers are values like any other. NaN is a gap in them.
    outputs
        Scalar results of the runs, to be observed or projected: columns, the stem of a series of columns
        such as `rise_2050` and `rise_2100`, or variables of the runs that hold one number at each time.
    categorical
        Columns of words or numbers that are labels, in no order.
    known
        Columns that vary between the runs, but are given and not calibrated, as a scenario is.
    parameters
        The columns to calibrate. By default, all but the ids and outputs.
    id_column, run_dim
        The table's column and the stacked dimension of run ids, if not "run" or "id".
    bounds, scale
        By parameter: (lower, upper), by default the table's range; and "linear" or "log".
    nan
        What NaN means in the runs: "absent" (the default) or "unobserved".
    time
        The time or times to take: numbers in the axis's own units, dates, "first", "last", or "own-last"
        for runs that are meant to end at different times. By default all, as a series of maps.
    fill
        Numbers that stand for NaN, though the files do not say so.
    threshold
        Values up to this are absent, in the runs and in every observation.
    mask
        Where anything can be present: a variable's name, a map, or a dict of `variable`, `source`
        and one of `codes`, `at_least` and `bit`.
    region
        The cells to use: a mask as above, whose dict may also hold ranges of `x`, `y`, `lon` and `lat`.
    skip
        The ids of runs to go without, or "unusable" for all that cannot be used. See `Study.left_out`.
    grid, axis_units, crs
        A file with the coordinates that the runs lack, the units of their x and y, and their projection.
    units
        The units of the values, where the files state none or the wrong ones.
    x_variable, y_variable, area_variable, time_variable, elements_variable
        The variables that hold the cells' x, y and area, the times, and the nodes of each of a mesh's elements,
        where the files do not declare them.
    origin
        The (x, y) that the coordinates count from, in their units. It is added to them.
    first_id
        The id of the table's first row, where the rows are in order and have no ids.
    sheet, decimal, encoding
        The table's sheet, decimal mark and text encoding, where the file leaves them in doubt.
    chunk_cells
        Cells in each block of the store. Results do not depend on it beyond round-off.
    overwrite
        Replace a study of different runs, with all its results.

    Returns
    -------
    Study

    Examples
    --------
    >>> study = ic.ingest(runs, table, "another.zarr", outputs=["volume"])
    """
    arguments = locals()
    given = {name: arguments[name] for name in IngestSettings.model_fields if arguments.get(name) is not None}
    variables = with_series(split_variables(runs, given, "ingest"), table)
    target = Store.at(store)
    held = None
    if target.exists():
        health.mend(target)
        held = target.names(Ensemble.KIND).get("ensemble")
    damaged = _damaged_ensembles(target) if held else set()
    inputs = find_inputs(variables, table)
    about = {"runs": describe(runs), "table": " + ".join(map(describe, each_table(table))) or None, **provenance()}
    about["stamp"] = stamp(inputs)
    if held and held not in damaged and about["stamp"] and _is_unchanged(Study(target), about):
        return Study(target)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock.writing(target))
        except lock.CannotWrite:
            # Files that were copied or touched may still be a read-only study's own.
            if held and not damaged:
                with checked_ensemble(inputs, None) as ensemble:
                    if ensemble.key in (held, Study(target).ensemble.attrs.get("added_to")):
                        return Study(target)
            raise
        stack.enter_context(_made(target))
        ensemble = stack.enter_context(checked_ensemble(inputs, target))
        key = ensemble.key
        held = target.names(Ensemble.KIND).get("ensemble")
        assert inputs.table is not None
        about |= {"layout": inputs.table.layout}
        if key in damaged:
            _rebuild(ensemble, target, about)
        if not overwrite and target.holds(Ensemble.KIND, key) and damaged & {key, held}:
            return Study(target)  # if runs were added to these, `add_runs` rebuilds the rest
        before = Study(target).ensemble if held and held != key and not overwrite else None
        if before and before.attrs.get("added_to") == key and not overwrite:
            note(f"{target.url} holds these runs, and {len(before.ids) - len(ensemble.design)} that were added since.")
            return Study(target)
        grows = before is not None and not overwrite and extends(ensemble, before)
        if before and not overwrite and not grows:
            raise InputError(
                f"{target.url} already holds different runs, parameters or bounds. Choose another path, or "
                "pass overwrite=True (--overwrite) to replace it and all its results."
            )
        if held != key:
            with stage(target, Ensemble.KIND, key):
                if not target.holds(Ensemble.KIND, key):
                    write_ensemble(ensemble, target, key, about)
                lock.confirm(target)
                if before and grows:
                    _succeed(target, before, key)
                    note_growth(ensemble, before, target.url)
                else:
                    target.commit(Ensemble.KIND, "ensemble", key, alone=True, overwrite=overwrite)
            clear_staging(target)
    return Study(target)


@watching_workers()
def add_runs(
    study: Study,
    runs: RunsSource,
    table: Tables,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    **options: Any,
) -> Study:
    """Add runs to a study, for `fit` to use from now on. All that it holds is kept, and still works.

    `runs` and `table` are as for `ingest`, and are read with the settings that it was given. Runs
    that the study has already are passed over, or refused if they have changed.

    Parameters
    ----------
    bounds
        By parameter: a wider (lower, upper). By default bounds move out only as far as new runs do.
    options
        Those of `ingest` that say how files are read, where these files differ: `variable`, `skip` and so on.

    Returns
    -------
    Study
        The same one, with the runs added.

    Examples
    --------
    >>> first = ic.ingest(runs[:12], table[:12], "growing.zarr", outputs=["volume"])
    >>> grown = ic.add_runs(first, runs[12:], table[12:])
    """
    store = expect(study, Study, "ingest").store
    wider = checked(BoundsSettings, {"bounds": bounds or {}}, "add_runs").bounds
    about = {"runs": describe(runs), **provenance()}
    with lock.writing(store):
        if _rebuild_added(store, runs, table, options, wider, about):
            study._loaded = None
            return study
        held = study.ensemble
        inputs = further_inputs(held, runs, table, options)
        if inputs is None:
            note(f"{study.path} already holds these runs, and stays as it is.")
            return study
        with checked_ensemble(inputs, store, held.space) as new:
            space = space_of_both(held, new.design, wider)
            key = key_of_both(held, new, space)
            with stage(store, Ensemble.KIND, key):
                write_both(held, new, space, store, about)
                lock.confirm(store)
                _succeed(store, held, key)
    return study


def _damaged_ensembles(store: Store) -> set[str]:
    return {key for key in store.names(Ensemble.KIND).values() if health.damage(store, Ensemble.KIND, key)}


def _rebuild(ensemble: CheckedEnsemble, store: Store, about: dict[str, Any]) -> None:
    """The key vouches that these are the same values, so what was computed from them stands."""
    note(f"The runs in {store.url} are damaged, and are copied again. Its results are kept.")
    with stage(store, Ensemble.KIND, ensemble.key):
        write_ensemble(ensemble, store, ensemble.key, about)


def _rebuild_added(
    store: Store,
    runs: RunsSource,
    table: Tables,
    options: Mapping[str, Any],
    bounds: Mapping[str, tuple[float, float]],
    about: dict[str, Any],
) -> bool:
    """Write a damaged ensemble again, if adding these runs to a sound one made it. Returns whether one was."""
    damaged = _damaged_ensembles(store)
    sound = set(store.names(Ensemble.KIND).values()) - damaged
    for earlier in sorted(sound) if damaged else []:
        held = Ensemble.load(store, earlier)
        with suppress(InputError):  # these runs do not go with that ensemble
            inputs = further_inputs(held, runs, table, options)
            if inputs is None:
                continue
            with checked_ensemble(inputs, store, held.space) as new:
                space = space_of_both(held, new.design, bounds)
                key = key_of_both(held, new, space)
                if key in damaged:
                    note(f"The runs in {store.url} are damaged, and are added again. Its results are kept.")
                    with stage(store, Ensemble.KIND, key):
                        write_both(held, new, space, store, about)
                    return True
    return False


def _succeed(store: Store, before: Ensemble, key: str) -> None:
    """Make a written ensemble the study's own. The one before stays, for the emulators that were fitted to it."""
    if store.names(Ensemble.KIND)["ensemble"] != before.key:
        raise InputError(f"The runs of {store.url} changed while these were read. Add them again.")
    store.commit(Ensemble.KIND, f"earlier-{before.key}", before.key)
    store.commit(Ensemble.KIND, "ensemble", key)


def _is_unchanged(study: Study, about: Mapping[str, Any]) -> bool:
    """Whether this release made the study from these very files, which then need not be read."""
    ensemble = study.ensemble
    same = all(ensemble.attrs.get(key) == value for key, value in about.items() if key not in ("runs", "table"))
    if same and ensemble.left_out:
        note(f"{study.path} goes without the runs {listing(ensemble.left_out)}.")
    return same


@contextmanager
def _made(store: Store) -> Iterator[None]:
    """Make a new store, and take it away again if the input is refused."""
    if store.exists():
        yield
        return
    store.create()
    try:
        yield
    except InputError:
        with suppress(OSError, InputError):
            lock.confirm(store)  # otherwise it is another writer's by now
            for name in set(store.entries("")) - {WRITERS}:  # the lock clears up after itself
                store.remove(name)
        raise
