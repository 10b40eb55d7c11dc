"""Finding what is damaged in a study, and mending what needs no computing."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from ..data.ensemble import Ensemble
from ..errors import note
from ..storage import checksums, format1, lock
from ..storage.damage import Damaged
from ..storage.store import CHECKPOINTS, Store
from .recipe import WORKINGS


def damage(store: Store, kind: str, key: str, *, thorough: bool = False) -> Damaged | None:
    """What is wrong with a result. A large one is read only if `thorough`, or if a reader has met damage in it."""
    try:
        files = store.file_list(kind, key).get("files")
        url = f"{store.url}/{kind}/{key}"
        sizes = checksums.sizes(url)
        thorough = thorough or sum(sizes.values()) <= checksums.SMALL_BYTES or store.is_suspect(kind, key)
        if files is None:
            with store.reading(kind, key):
                format1.read_whole(kind, store.entries(f"{kind}/{key}"), partial(store.read, kind, key), thorough)
            if kind == Ensemble.KIND:
                store.array(kind, key, "values", thorough)
            return None
    except Damaged as error:
        return error
    found = {name: [size] for name, size in sizes.items()}
    fault = _first_fault(found, files)
    if thorough and not fault:
        fault = _first_fault(checksums.measure(url, {name: sizes[name] for name in files}), files)
    return store.damaged(kind, key, fault) if fault else None


def _first_fault(found: checksums.Files, written: checksums.Files) -> str | None:
    faults = (checksums.mismatch(name, found.get(name), written.get(name)) for name in written | found)
    return next(filter(None, faults), None)


def verify(store: Store) -> Iterator[str]:
    """Read every file of a study, and yield a message for each damaged result."""
    listed = results(store)
    for name in store.broken_groups():
        yield f"{name} in {store.url} is damaged. To restore it, run the study again, or repeat `ingest`."
    for kind, key in listed:
        if error := damage(store, kind, key, thorough=True):
            store.suspect(kind, key)
            yield str(error)


def results(store: Store) -> list[tuple[str, str]]:
    """The kind and key of each result."""
    return [(kind, key) for kind, names in store.catalogue().items() for key in sorted(set(names.values()))]


def mend(store: Store) -> None:
    """Restore the catalogue and the groups, and drop damaged workings, which no finished result would ask for again."""
    if store.broken_groups():
        with suppress(lock.CannotWrite), lock.writing(store):
            store.restore_groups()
    for kind, key in results(store):
        if kind in WORKINGS and damage(store, kind, key):
            with suppress(lock.CannotWrite), lock.writing(store):
                store.drop(kind, key)
                note(f"One of the {kind} in {store.url} was damaged. It is made again when a calibration needs it.")


def forget_workings(store: Store) -> None:
    """Drop what is expressed in an emulator's basis: one that is fitted again may have another."""
    for kind, key in results(store):
        if kind in WORKINGS:
            store.drop(kind, key)
    for name in store.entries(CHECKPOINTS):
        if name.startswith(("posteriors-", "lessons-")):
            store.remove(f"{CHECKPOINTS}/{name}")
