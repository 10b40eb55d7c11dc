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
from ..parallel.watch import watching_workers
from ..storage import checkpoint, lock
from ..storage.damage import Damaged
from ..storage.store import Store, fingerprint
from . import health

_turns: WeakValueDictionary[tuple[str, str, str], Any] = WeakValueDictionary()
_turns_lock = threading.Lock()


def cached_result(
    store: Store,
    kind: str,
    key: str,
    label: str,
    compute: Callable[[], Mapping[str, xr.Dataset]],
    name: str | None = None,
    overwrite: bool = False,
    *,
    lineage: str | None = None,
    version: int = 1,
) -> str:
    """Compute a result unless the study already holds a sound one with this key. Returns its name.

    Checkpoints are deleted once the result is whole. With `lineage` they stay, for any later result
    of the same lineage to go on from.

    `version` is the algorithm's. If `name` holds the same result by an older one, that is served.
    """
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"A result's name must be text, not {name!r}.")
    older = {versioned(key, earlier): earlier for earlier in range(1, version)}
    held = store.names(kind).get(name or "", "")
    if held in older and health.damage(store, kind, held):
        note(f"'{name}' is damaged, and is computed again with version {version} of its algorithm.")
        overwrite = True
    if name and not overwrite and (earlier := older.get(held)):
        note(
            f"'{name}' was computed by version {earlier} of its algorithm, and is served as it is. To renew it with "
            f"version {version}, pass overwrite=True, or another name to keep both."
        )
        return name
    key = versioned(key, version)
    lineage = lineage and versioned(lineage, version)
    name = name or f"{label}-{key[:8]}"
    if store.names(kind).get(name) == key and not health.damage(store, kind, key):
        return name  # only reading, so no lock is needed
    with stage(store, kind, key):
        store.check_name(kind, name, key, overwrite)
        with checkpoint.kept_in(store, f"{kind}-{lineage or key}", lasting=lineage is not None):
            if not store.holds(kind, key):
                _write(store, kind, key, compute)
            elif health.damage(store, kind, key):
                note(f"'{name}' among the {kind} of {store.url} is damaged, and is computed again.")
                _rewrite(store, kind, key, compute)
            lock.confirm(store)
            store.commit(kind, name, key, overwrite=overwrite)
    return name


def _write(store: Store, kind: str, key: str, compute: Callable[[], Mapping[str, xr.Dataset]]) -> None:
    with blas.one_blas_thread():
        record = compute()
        store.begin(kind, key)
        store.write(kind, key, record)


def _rewrite(store: Store, kind: str, key: str, compute: Callable[[], Mapping[str, xr.Dataset]]) -> None:
    before = None
    with suppress(Damaged):
        before = store.seal(kind, key)
    _write(store, kind, key, compute)
    if kind == "emulators" and store.seal(kind, key) != before:
        health.forget_aids(store)


def versioned(key: str, version: int) -> str:
    """The first version leaves a key as it is, so that studies from before there were versions are recognised."""
    return key if version == 1 else fingerprint(key, version)


@contextmanager
def stage(store: Store, kind: str, key: str) -> Iterator[None]:
    """The right to write one result. If the block fails, what it wrote of that result is deleted."""
    with _turns_lock:
        turn = _turns.setdefault((store.url, kind, key), threading.RLock())
    with lock.writing(store), turn:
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
