"""The one rule by which every stage keeps its result."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import xarray as xr

from .. import cluster
from ..errors import InputError
from ..store import Store


def keep(
    store: Store,
    kind: str,
    key: str,
    label: str,
    compute: Callable[[], Mapping[str, xr.Dataset]],
    name: str | None = None,
    overwrite: bool = False,
) -> str:
    """Compute a result unless the study already holds one with this key. Returns its name."""
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"A result's name must be text, not {name!r}.")
    name = name or f"{label}-{key[:8]}"
    store.check_name(kind, name, key, overwrite)
    if not store.holds(kind, key):
        with cluster.one_blas_thread:
            store.write(kind, key, compute())
    store.commit(kind, name, key)
    return name


def provenance() -> dict[str, Any]:
    return {"inference_library": "icecal-dist", "inference_library_version": version("icecal-dist")}


def tree_record(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """A tree's groups, with its attributes and the groups' names in a part called "about"."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return {**groups, "about": xr.Dataset(attrs={**tree.attrs, "groups": list(groups)})}


def read_tree(store: Store, kind: str, key: str) -> xr.DataTree:
    about = store.read(kind, key, "about")
    groups = {name: store.read(kind, key, name) for name in about.attrs.pop("groups")}
    return xr.DataTree.from_dict({"/": about, **groups})
