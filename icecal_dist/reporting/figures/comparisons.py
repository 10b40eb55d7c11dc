"""Several sets of draws side by side: posteriors, or what each observation taught alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ...data.inputs import label_text
from ...errors import InputError
from ...sampling.posterior import draws_of, labels_of
from ...study.compare import named_posteriors
from ...study.labels import kept_units
from ...study.posterior import Calibrated, PosteriorLike
from ...study.results import Study
from ..words import with_units
from . import style
from .axes import LEVEL_NAMES, interval, interval_key, mark_truth, prior_bar, quantiles
from .panels import Panels
from .style import Figure, styled

_LEAST_LABELLED = 0.2  # of a bar, for its probability to be written in it


@dataclass(frozen=True)
class DrawSet:
    label: str
    colour: str
    draws: Mapping[str, np.ndarray]  # by quantity, each flat. Those of a categorical one are text.
    prior: Mapping[str, np.ndarray]


def flat_draws(group: xr.Dataset | xr.DataTree, categorical: Sequence[str] = ()) -> dict[str, np.ndarray]:
    draws = {}
    for name, values in group.data_vars.items():
        flat = np.ravel(values.values)
        if name in categorical:
            positions, labels = pd.factorize(flat)
            flat = np.array([label_text(label) for label in labels], object)[positions]
        draws[str(name)] = flat
    return draws


@styled
def compare(
    posteriors: Sequence[xr.DataTree] | Mapping[str, xr.DataTree], *, units: Mapping[str, str] | None = None
) -> Figure:
    """The intervals of several posteriors, each over its own prior's. They may come from different studies.

    A dict gives them their labels. By default these are their names.

    >>> figure = ic.plot.compare({"mine": posterior})
    """
    rows = []
    for label, posterior in named_posteriors(posteriors).items():
        categorical = list(labels_of(posterior))
        draws = flat_draws(draws_of(posterior)[0], categorical)
        rows.append(DrawSet(str(label), style.BLUE, draws, flat_draws(posterior.root["prior"].dataset, categorical)))
    return side_by_side(rows, units or {})


@styled
def alone(study: Study, posterior: PosteriorLike, *, units: Mapping[str, str] | None = None) -> Figure:
    """What each observation taught: the intervals given each alone, and given all.

    >>> both = ic.calibrate(emulator, [observed, ic.Observation(1.4, of="volume", error=0.1)])
    >>> figure = ic.plot.alone(study, both)
    """
    found = Calibrated.of(study, posterior)
    if "alone" not in found.tree.children:
        raise InputError(f"The posterior '{found.name}' has only one observation. Draw `densities` instead.")
    categorical = list(found.space.labels)
    each = found.tree["alone"].to_dataset()
    prior = flat_draws(found.tree["prior"].dataset, categorical)
    rows = [
        DrawSet(f"{name} alone", style.ORANGE, flat_draws(each.isel(observation=k), categorical), prior)
        for k, name in enumerate(each["observation"].values)
    ]
    rows.append(DrawSet("all together", style.BLUE, flat_draws(found.tree["posterior"].dataset, categorical), prior))
    truth = {} if found.truth is None else flat_draws(found.truth.dataset, categorical)
    return side_by_side(rows, kept_units(study, units), truth)


@style.look()
def side_by_side(
    rows: Sequence[DrawSet], units: Mapping[str, str], truth: Mapping[str, np.ndarray] | None = None
) -> Figure:
    """A panel for each quantity, with a row for each set of draws that has it."""
    names = list(dict.fromkeys(name for row in rows for name in row.draws))
    longest = max(len(row.label) for row in rows)
    panels = Panels(len(names), 3 if longest < 22 else 2, 0.5)
    panels.keys["median, 50% and 90% intervals"] = interval_key(style.BLUE)
    records = []
    for name in names:
        own = [row for row in rows if name in row.draws]
        labels = [row.label for row in own]
        if any(row.draws[name].dtype.kind == "O" for row in own):
            ax = panels.add(name, "probability", rows=labels)
            records += _chances(panels, ax, name, own)
        else:
            ax = panels.add(with_units(name, units.get(name, "")), rows=labels)
            records += _intervals(panels, ax, name, own)
            if truth and name in truth:
                mark_truth(panels.keys, ax, truth[name][0])
    return panels.finish(pd.DataFrame(records))


def _intervals(panels: Panels, ax: Axes, name: str, rows: Sequence[DrawSet]) -> list[dict[str, object]]:
    records = []
    for position, row in enumerate(rows):
        ends = quantiles(row.draws[name])
        prior = quantiles(row.prior[name])
        prior_bar(panels, ax, position, prior)
        interval(ax, position, ends, row.colour)
        record = {"quantity": name, "given": row.label, **dict(zip(LEVEL_NAMES, ends, strict=True))}
        records.append(record | {"prior 5%": prior[0], "prior 95%": prior[-1]})
    return records


def _chances(panels: Panels, ax: Axes, name: str, rows: Sequence[DrawSet]) -> list[dict[str, object]]:
    """Bars that add up to 1."""
    labels = sorted({str(label) for row in rows for label in (*set(row.prior[name]), *set(row.draws[name]))})
    records: list[dict[str, object]] = []
    starts = np.zeros(len(rows))
    for k, label in enumerate(labels):
        chances = np.array([(row.draws[name] == label).mean() for row in rows])
        colour = style.LABELS[k % len(style.LABELS)]
        ax.barh(range(len(rows)), chances, 0.75, starts, color=colour, edgecolor="white", linewidth=0.5)
        for position in np.flatnonzero(chances >= _LEAST_LABELLED).tolist():
            middle = starts[position] + chances[position] / 2
            ax.text(middle, position, f"{chances[position]:.0%}", ha="center", va="center", size=style.TICK_SIZE)
        starts += chances
        panels.keys[f"{name} = {label}"] = Patch(color=colour)
        for row, chance in zip(rows, chances, strict=True):
            records.append({"quantity": f"{name} = {label}", "given": row.label, "probability": chance})
    ax.set_xlim(0, 1)
    return records
