"""Reading the inputs with a draft's settings, and adding those that the numbers call for."""

import os
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.cells import Cells
from ...data.datum import Datum
from ...data.ensemble import Ensemble
from ...errors import listing
from ...io.observations.gather import Subjects, gather
from ...io.observations.observation import Observation
from ...io.refusals import Fixable
from ...study.ingest import ingest
from .draft import BOUNDS, CALIBRATION, ENSEMBLE, FIT, OBSERVATION, SCALE, Draft

_WHY = {
    "fill": "this looks like a fill value that the file does not declare.",
    "threshold": (
        "empty cells seem to hold a small minimum value, or noise. Values up to this count as zero, in the runs and in "
        "the observation."
    ),
    "skip": "some runs cannot be used. The study goes on without them, and records which.",
    "signed": "most runs hold negative values, so zero and below are taken as ordinary values.",
    "time": "the observation has several times, and this one is used.",
    "axis_units": "the axes have no units, and are too short to be in metres.",
}
# A run's 99th percentile over its first, and over its median. Thin margins alone give a thickness the first.
_WIDE = 1000
_SKEWED = 10


def try_out(draft: Draft, folder: str) -> None:
    """Raises what no setting can put right. The trial's store is made in `folder`, and removed."""
    with tempfile.TemporaryDirectory(prefix=".icecal-init-", dir=folder) as scratch:
        while True:
            section = ENSEMBLE
            try:
                given: dict[str, Any] = {"runs": None, **draft.values[ENSEMBLE]}
                given |= {"bounds": draft.values[BOUNDS], "scale": draft.values[SCALE]}
                ensemble = ingest(store=os.path.join(scratch, "study.zarr"), overwrite=True, **given).ensemble
                section = OBSERVATION
                maps = {name: replace(one.cells, reached=None) for name, one in ensemble.maps.items()}
                subjects = Subjects(maps, list(ensemble.outputs), ensemble.attrs["layout"])
                data = gather(Observation(**draft.values[OBSERVATION]), subjects).data
                break
            except Fixable as error:
                if not _apply(draft, section, error.fixes):
                    raise
        _judge(draft, ensemble, data)


def _judge(draft: Draft, ensemble: Ensemble, data: list[Datum]) -> None:
    names = listing(ensemble.space.names, 30)
    draft.found.append(f"{len(ensemble.ids)} runs, with the inputs {names}; outputs: {listing(ensemble.outputs)}")
    for runs in ensemble.maps.values():  # a draft names one variable at most
        if not runs.cells.response.has_absence:
            continue
        counts = runs.present
        draft.found.append(
            f"each run is present (above zero) in {counts.min():,} to {counts.max():,} of {runs.cells.size:,} cells"
        )
        _judge_spread(draft, runs.run(int(counts.argmax())))
        if data[0].kind == "map" and data[0].has_values:
            _judge_observation(draft, data[0].values, runs.cells)
            return
    draft.found += [f"observed values of '{datum.of}': {int(datum.covered.sum()):,}" for datum in data]
    if ensemble.maps:
        draft.put(CALIBRATION, "data", "full", "The observation is used as it is.")


def _judge_spread(draft: Draft, values: np.ndarray) -> None:
    """Propose logarithms for a run's values (p,) that are mostly small beside their greatest, as speeds are."""
    positive = values[values > 0]
    if not len(positive):
        return
    low, middle, high = np.quantile(positive, [0.01, 0.5, 0.99])
    if high > _WIDE * low and high > _SKEWED * middle:
        orders = np.log10(positive.max() / low)
        draft.guess(
            FIT,
            "transform",
            "log",
            f"a run's values span {orders:.0f} orders of magnitude, so their logarithms are emulated.",
        )


def _apply(draft: Draft, section: str, fixes: dict[str, Any]) -> bool:
    """Take the fixes that are new, and say whether there were any."""
    changed = False
    if "signed" in fixes:  # which leaves floors and noise without meaning, and is for the runs to show
        fixes = {"signed": fixes["signed"]} if section == ENSEMBLE else {}
    for name, value in fixes.items():
        key = name.removeprefix("ensemble.")
        at = ENSEMBLE if key != name or key == "threshold" else section
        before = draft.values[at].get(key)
        if key == "fill" and len(before or ()) < 4:
            value = list(dict.fromkeys([*(before or ()), float(f"{value:.9g}")]))
        elif before is not None:
            continue
        if key in _WHY and value != before:
            draft.guess(at, key, value, _WHY[key])
            changed = True
    return changed


def _judge_observation(draft: Draft, values: np.ndarray, cells: Cells) -> None:
    assert cells.reached is not None
    present = values > 0
    absent = int((values == 0).sum())
    draft.found.append(
        f"on the runs' cells, the observation is present in {present.sum():,}, absent in {absent:,} and "
        f"not observed in {np.isnan(values).sum():,}"
    )
    beyond = present & ~cells.reached
    if beyond.any():
        text = f"the observation is present in {beyond.sum():,} cells where no run is"
        draft.found.append(
            f"{text} (median value {np.median(values[beyond]):.4g}, against {np.median(values[present]):.4g} over all)"
        )
        if 2 * beyond.sum() < present.sum():
            why = f'{text}. No parameters can fit those, so they are left out. Set "present" to keep them.'
            draft.guess(OBSERVATION, "unreached", "unobserved", why)
    if not absent and np.isnan(values).any():
        why = (
            "the observation has NaN cells and no zeros. If NaN means that nothing is there (dry, or free of ice), set "
            '"absent".'
        )
        draft.guess(OBSERVATION, "nan", "unobserved", why)
        why = (
            "no cell is observed to be zero, so only the positive values are used, and not the extent. With nan = "
            '"absent", remove this line.'
        )
        draft.guess(CALIBRATION, "data", "positive", why)
