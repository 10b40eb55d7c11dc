"""What a likelihood learns from the ensemble for one pattern of gaps, kept for further observations."""

from collections.abc import Sequence

import xarray as xr

from ..likelihoods.base import Likelihood
from ..likelihoods.subsample import View
from ..observed import Observed
from ..store import fingerprint
from .keeping import keep
from .results import Emulator


def kept_view(emulator: Emulator, observed: Observed) -> View:
    store, key = emulator.study._store, fingerprint(emulator._key, observed.covered, observed.data)
    keep(store, "views", key, emulator.name, lambda: {"view": View.of(emulator._model, observed).to_dataset()})
    return View.from_dataset(store.read("views", key, "view"))


def kept_preparation(emulator: Emulator, likelihood: Likelihood, views: Sequence[View]) -> xr.Dataset:
    inputs = likelihood.preparation_inputs(views)
    if inputs is None:
        return xr.Dataset()
    store, key = emulator.study._store, fingerprint(emulator._key, likelihood.name, likelihood.version, *inputs)
    keep(store, "lessons", key, emulator.name, lambda: {"lessons": likelihood.prepare(views)})
    return store.read("lessons", key, "lessons")
