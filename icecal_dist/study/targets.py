"""What a likelihood learns from the ensemble for one pattern of gaps, kept for further observations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from ..data.datum import Datum
from ..diagnostics.far_values import refuse_far_values
from ..likelihoods.base import Likelihood, T
from ..likelihoods.subsample import Subsample
from ..parallel import cluster
from ..sampling.priors import Prior
from .cache import kept_or_made
from .calibration import Calibration
from .recipe import Recipe
from .results import Emulator


def cached_target(
    emulator: Emulator, likelihood: Likelihood[T], prior: Prior, subsamples: Sequence[Subsample] = ()
) -> T:
    """The `subsamples` of its data are read, unless they are given."""
    subsamples = subsamples or [cached_subsample(emulator, datum) for datum in likelihood.data]
    prepared = cached_preparation(emulator, likelihood, subsamples)
    return cluster.on_worker(likelihood.target, subsamples, prepared, prior)


def checked_subsamples(calibration: Calibration) -> tuple[list[Subsample], list[Subsample]]:
    """Those of its `data`, and those of its data `apart`, whose values must not lie far outside the runs."""
    emulator = calibration.emulator
    apart = [cached_subsample(emulator, datum) for datum in calibration.apart]
    for datum, subsample in zip(calibration.apart, apart, strict=True):
        refuse_far_values(datum, subsample)
    by_key = {datum.key: subsample for datum, subsample in zip(calibration.apart, apart, strict=True)}
    return [by_key.get(datum.key) or cached_subsample(emulator, datum) for datum in calibration.data], apart


def cached_subsample(emulator: Emulator, observed: Datum) -> Subsample:
    if observed.of_outputs:
        return Subsample.of(emulator.model, observed)
    inputs = {"of": observed.of, "data": observed.data, "operator": observed.operator_inputs}
    recipe = Recipe("views", {"emulator": emulator.key}, inputs)

    def make() -> xr.Dataset:
        return Subsample.of(emulator.model, observed).to_dataset()

    return Subsample.from_dataset(kept_or_made(emulator.study.store, recipe, emulator.name, "view", make))


def cached_preparation(emulator: Emulator, likelihood: Likelihood, subsamples: Sequence[Subsample]) -> xr.Dataset:
    if likelihood.prepares_each and len(subsamples) > 1:
        steps = []
        for datum, subsample in zip(likelihood.data, subsamples, strict=True):
            steps.append(partial(cached_preparation, emulator, replace(likelihood, data=[datum]), [subsample]))
        return xr.merge(cluster.side_by_side(steps), compat="override", combine_attrs="drop_conflicts")
    inputs = likelihood.preparation_inputs(subsamples)
    if inputs is None:
        return xr.Dataset()
    recipe = Recipe("lessons", {"emulator": emulator.key}, {"preparation": inputs}, likelihood=likelihood)
    return kept_or_made(emulator.study.store, recipe, emulator.name, "lessons", partial(likelihood.prepare, subsamples))
