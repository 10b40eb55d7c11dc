"""The one rule by which every stage keeps its result."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any
from weakref import WeakValueDictionary

import xarray as xr

from ..errors import InputError, note
from ..parallel import blas
from ..parallel.watch import despite_lost_workers, watching_workers
from ..storage import catalogue, checkpoint, lock
from ..storage.damage import Damaged
from ..storage.origin import Origin
from ..storage.store import Store
from . import health
from .recipe import WORKINGS, Recipe, is_outdated

_result_locks: WeakValueDictionary[tuple[str, str, str], Any] = WeakValueDictionary()
_result_locks_guard = threading.Lock()


def cached_result(
    store: Store,
    recipe: Recipe,
    label: str,
    compute: Callable[[], Mapping[str, xr.Dataset]],
    name: str | None = None,
    overwrite: bool = False,
    *,
    resumes: str | None = None,
) -> str:
    """Compute a result unless the study already holds a sound one of this recipe. Returns its name.

    Checkpoints are deleted once the result is whole. Under the key `resumes` they stay, for a later result.
    """
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"A result's name must be text, not {name!r}.")
    kind = recipe.kind
    key = recipe.key
    name = name or default_name(label, key)
    if store.names(kind).get(name) == key and not health.damage(store, kind, key):
        if key not in latest(store, kind).values():
            with suppress(lock.CannotWrite), lock.writing(store):
                store.commit(kind, name, key)
        return name
    with stage(store, kind, key):
        _check_name(store, recipe, name, overwrite)
        with checkpoint.kept_in(store, f"{kind}-{resumes or key}", lasting=resumes is not None):
            if not store.holds(kind, key):
                _write(store, kind, key, compute)
            elif health.damage(store, kind, key):
                note(f"'{name}' among the {kind} of {store.url} is damaged, and is computed again.")
                _rewrite(store, kind, key, compute)
            lock.confirm(store)
            _enter(store, recipe, name, overwrite)
    return name


def default_name(label: str, key: str) -> str:
    return f"{label}-{key[:8]}"


def kept_or_made(store: Store, recipe: Recipe, label: str, part: str, make: Callable[[], xr.Dataset]) -> xr.Dataset:
    """A result of one part. A study that cannot be written to does not keep it."""
    try:
        cached_result(store, recipe, label, lambda: {part: make()})
    except lock.CannotWrite:
        return make()
    return store.read(recipe.kind, recipe.key, part)


def latest(store: Store, kind: str, **made_from: str) -> dict[str, str]:
    """The names and keys of the results made from these keys, oldest first. Of equal origins, only the last."""
    origins = store.origins()
    found: list[tuple[Origin, str, str]] = []
    for name, key in store.names(kind).items():
        origin = origins.get(f"{kind}/{key}", Origin())
        if made_from.items() <= origin.made_from.items():
            found = [other for other in found if other[0] != origin]
            found.append((origin, name, key))
    return {name: key for _, name, key in found}


def _check_name(store: Store, recipe: Recipe, name: str, overwrite: bool) -> None:
    """Refuse a name that belongs to a different result, unless that is outdated or differs only in its labels."""
    held = store.names(recipe.kind).get(name, recipe.key)
    if overwrite or held == recipe.key or is_outdated(store.origins(), recipe.kind, held):
        return
    if store.origin(recipe.kind, held) == recipe.origin:
        return
    raise InputError(
        f"{store.url} already holds a different result named '{name}' among its {recipe.kind}. "
        "Choose another name, or pass overwrite=True (--overwrite) to replace it."
    )


def _enter(store: Store, recipe: Recipe, name: str, overwrite: bool) -> None:
    """The result that loses the name stays if it is outdated and was not to be replaced, or if others need it."""
    kind = recipe.kind
    with catalogue.editing:
        _check_name(store, recipe, name, overwrite)  # another thread may have taken the name meanwhile
        names = store.names(kind)
        held = names.pop(name, recipe.key)
        if held not in (recipe.key, *names.values()):
            origins = store.origins()
            users = [path.split("/") for path, origin in origins.items() if origin.made_from.get("emulator") == held]
            if not overwrite and is_outdated(origins, kind, held):
                store.commit(kind, f"earlier-{held}", held)
                note(
                    f"'{name}' was made by an earlier version of icecal-dist, and is computed again. The old one stays "
                    f"as 'earlier-{held}'."
                )
            elif any(group not in WORKINGS for group, _ in users):
                store.commit(kind, f"earlier-{held}", held)
            else:
                for group, key in users:
                    store.drop(group, key)
        store.commit(kind, name, recipe.key, recipe.origin)


def _write(store: Store, kind: str, key: str, compute: Callable[[], Mapping[str, xr.Dataset]]) -> None:
    def write() -> None:
        record = compute()
        store.begin(kind, key)
        store.write(kind, key, record)

    with blas.one_blas_thread():
        despite_lost_workers(write)


def _rewrite(store: Store, kind: str, key: str, compute: Callable[[], Mapping[str, xr.Dataset]]) -> None:
    before = None
    with suppress(Damaged):
        before = store.file_list(kind, key)
    _write(store, kind, key, compute)
    if kind == "emulators" and store.file_list(kind, key) != before:
        health.forget_workings(store)


@contextmanager
def stage(store: Store, kind: str, key: str) -> Iterator[None]:
    """The right to write one result. If the block fails, what it wrote of that result is deleted."""
    with _result_locks_guard:
        result_lock = _result_locks.setdefault((store.url, kind, key), threading.RLock())
    with lock.writing(store), result_lock:
        try:
            with watching_workers():
                yield
        except BaseException:
            with suppress(Exception):  # this frees a full disk, but the first error is the one to report
                lock.confirm(store)
                if not store.holds(kind, key):
                    store.discard(kind, key)
            raise


def provenance() -> dict[str, Any]:
    return {"inference_library": "icecal-dist", "inference_library_version": metadata.version("icecal-dist")}


def tree_record(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """A tree's groups, with its attributes and the groups' names in a part called "about"."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return {**groups, "about": xr.Dataset(attrs={**tree.attrs, "groups": list(groups)})}


def read_tree(store: Store, kind: str, key: str) -> xr.DataTree:
    about = store.read(kind, key, "about")
    groups = {name: store.read(kind, key, name) for name in about.attrs.pop("groups")}
    return xr.DataTree.from_dict({"/": about, **groups})
