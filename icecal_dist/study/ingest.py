"""`ingest` and `add_runs`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal, TypeAlias, TypeVar

from ..data.ensemble import Ensemble
from ..errors import InputError, listing, note
from ..io.ingest.added_runs import further_inputs, key_of_both, space_of_both, write_both
from ..io.ingest.blocks import write_ensemble
from ..io.ingest.changes import (
    corrects,
    extends,
    has_same_cells,
    has_same_failures,
    has_same_outputs,
    has_same_space,
    in_stored_order,
    note_growth,
)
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

_READER = 2  # raise it whenever the same files would give another ensemble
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
        The columns to calibrate. By default, all but the ids, the outputs, and records of how the runs went.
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
        Numbers that stand for NaN, though the files or the table of outputs do not say so.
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
    if target.exists():
        health.mend(target)
    inputs = find_inputs(variables, table)
    about = {"runs": describe(runs), "table": " + ".join(map(describe, each_table(table))) or None, **_release()}
    about["stamp"] = stamp(inputs)
    is_sound = target.exists() and target.names(Ensemble.KIND) and not _damaged_ensembles(target)
    if is_sound and about["stamp"] and _is_unchanged(Study(target), about):
        return Study(target)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock.writing(target))
        except lock.CannotWrite:
            # Files that were copied or touched may still be a read-only study's own.
            if is_sound:
                with checked_ensemble(inputs, None) as new:
                    if _holds(Study(target), new):
                        return Study(target)
            raise
        stack.enter_context(_made(target))
        new = stack.enter_context(checked_ensemble(inputs, target))
        assert inputs.table is not None
        _take_in(Study(target), new, about | {"layout": inputs.table.layout}, overwrite)
    return Study(target)


def _take_in(study: Study, new: CheckedEnsemble, about: dict[str, Any], overwrite: bool) -> None:
    """Mend the study's runs, keep them, extend them or replace them."""
    store = study.store
    held_key = store.names(Ensemble.KIND).get("ensemble")
    damaged = _damaged_ensembles(store)
    if not overwrite or new.key in damaged:
        is_rebuilt = any(_rebuild(new, store, key, about) for key in sorted(damaged))
        if not overwrite and (is_rebuilt or (held_key in damaged and store.holds(Ensemble.KIND, new.key))):
            return  # if runs were added to these, `add_runs` rebuilds the rest
    is_replaced = overwrite or held_key is None
    if held_key == new.key or (held_key not in (None, *damaged) and _holds(study, new, overwrite)):
        return
    if not is_replaced and not _may_follow(study, new):
        raise InputError(
            f"{store.url} already holds different runs, parameters, outputs or bounds. Choose another path, or "
            "pass overwrite=True (--overwrite) to replace it and all its results."
        )
    with stage(store, Ensemble.KIND, new.key):
        if not store.holds(Ensemble.KIND, new.key):
            write_ensemble(new, store, new.key, about)
        lock.confirm(store)
        if is_replaced:
            store.commit(Ensemble.KIND, "ensemble", new.key, alone=True)
        else:
            held = study.ensemble
            _succeed(store, held, new.key)
            note_growth(new, held, store.url)
    clear_staging(store)


def _holds(study: Study, new: CheckedEnsemble, exactly: bool = False) -> bool:
    """Whether the study has these very runs, and unless `exactly`, perhaps others that `add_runs` gave it since."""
    held = study.ensemble
    if _is_same(new, held):
        return True
    if exactly or "added_to" not in held.attrs or not _is_same(new, study.ensemble_at(held.attrs["added_to"])):
        return False
    note(f"{study.path} holds these runs, and {len(held.ids) - len(new.design)} that were added since.")
    return True


def _is_same(new: CheckedEnsemble, held: Ensemble) -> bool:
    """Another release made its keys in another way, so its runs are compared by their values."""
    if _is_by_this_release(held) or len(new.design) != len(held.ids):
        return new.key == held.key
    tests = extends, has_same_space, has_same_cells, has_same_outputs, has_same_failures
    return all(same(new, held) for same in tests)


def _may_follow(study: Study, new: CheckedEnsemble) -> bool:
    """Whether these are the study's runs with more runs or outputs, or as this release reads them."""
    held = study.ensemble
    if not extends(new, held):
        return not _is_by_this_release(held) and corrects(new, held)
    if len(new.design) > len(held.ids) or "added" in held.attrs or not has_same_failures(new, held):
        return True
    return has_same_space(new, held) and (has_same_cells(new, held) or not _is_by_this_release(held))


def _is_by_this_release(held: Ensemble) -> bool:
    return _release().items() <= held.attrs.items()


def _release() -> dict[str, Any]:
    return provenance() | {"reader": _READER}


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
            study.reload()
            return study
        held = study.ensemble
        inputs = further_inputs(held, runs, table, options)
        if inputs is None:
            note(f"{study.path} already holds these runs, and stays as it is.")
            return study
        with checked_ensemble(inputs, store, held.space) as new:
            space = space_of_both(held, new, wider)
            key = key_of_both(held, new, space)
            with stage(store, Ensemble.KIND, key):
                write_both(held, new, space, store, about)
                lock.confirm(store)
                _succeed(store, held, key)
    return study


def _damaged_ensembles(store: Store) -> set[str]:
    return {key for key in store.names(Ensemble.KIND).values() if health.damage(store, Ensemble.KIND, key)}


def _rebuild(new: CheckedEnsemble, store: Store, key: str, about: dict[str, Any]) -> bool:
    """Write a damaged ensemble again, if its key or else its table vouches that these are its runs."""
    same: CheckedEnsemble | None = new
    if key != new.key:
        try:
            table = store.read(Ensemble.KIND, key, "table")
        except InputError:
            return False
        if _release().items() <= table.attrs["ingest"].items():
            return False
        same = in_stored_order(new, table)
        about = table.attrs["ingest"]
    if same is None:
        return False
    note(f"The runs in {store.url} are damaged, and are copied again. Its results are kept.")
    with stage(store, Ensemble.KIND, key):
        write_ensemble(same, store, key, about)
    return True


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
                space = space_of_both(held, new, bounds)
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
        note(f"{study.path} leaves out the runs {listing(ensemble.left_out)}.")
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
