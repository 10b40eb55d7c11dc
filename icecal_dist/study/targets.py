"""What a likelihood learns from the ensemble for one pattern of gaps, kept for further observations."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ..data.datum import Datum, Numbers, Totals
from ..likelihoods.base import Likelihood, T
from ..likelihoods.subsample import Subsample
from ..sampling.priors import Prior
from ..storage.store import fingerprint
from .cache import cached_result
from .results import Emulator


def cached_target(emulator: Emulator, likelihood: Likelihood[T], prior: Prior) -> T:
    subsamples = [cached_subsample(emulator, datum) for datum in likelihood.data]
    return likelihood.target(subsamples, cached_preparation(emulator, likelihood, subsamples), prior)


def cached_subsample(emulator: Emulator, observed: Datum) -> Subsample:
    if isinstance(observed, Numbers):
        return Subsample.of(emulator.model, observed)
    store = emulator.study.store
    key = fingerprint(emulator.key, observed.covered, observed.data, *_beyond_first_map(emulator, observed))
    cached_result(
        store, "views", key, emulator.name, lambda: {"view": Subsample.of(emulator.model, observed).to_dataset()}
    )
    return Subsample.from_dataset(store.read("views", key, "view"))


def _beyond_first_map(emulator: Emulator, observed: Datum) -> list[Any]:
    if isinstance(observed, Totals):
        return [observed.of, observed.total, observed.groups]
    return [] if observed.of in ("", emulator.model.ensemble.variable) else [observed.of]


def cached_preparation(emulator: Emulator, likelihood: Likelihood, subsamples: Sequence[Subsample]) -> xr.Dataset:
    inputs = likelihood.preparation_inputs(subsamples)
    if inputs is None:
        return xr.Dataset()
    store = emulator.study.store
    key = fingerprint(emulator.key, likelihood.name, likelihood.version, *inputs)
    cached_result(store, "lessons", key, emulator.name, lambda: {"lessons": likelihood.prepare(subsamples)})
    return store.read("lessons", key, "lessons")
