"""Several sets of draws side by side: posteriors, or what each observation taught alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ...data.inputs import label_text
from ...errors import InputError
from ...sampling.posterior import draws_of, labels_of
from ...study.compare import named_posteriors
from ...study.labels import kept_units
from ...study.posterior import Calibrated, PosteriorLike
from ...study.results import Study
from ..words import percent, with_units
from . import style
from .axes import LEVEL_NAMES, interval, interval_key, mark_truth, prior_bar, quantiles
from .panels import Panels
from .style import Figure, styled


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


def labelled(posteriors: Mapping[str, Calibrated], units: Mapping[str, str]) -> Figure:
    """As `compare`, for those of one study."""
    return compare({label: found.tree for label, found in posteriors.items()}, units=units)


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
    """A panel for each number, with a row for each set of draws. A categorical parameter has a panel for each set."""
    names = list(dict.fromkeys(name for row in rows for name in row.draws))
    having = {name: [row for row in rows if name in row.draws] for name in names}
    categorical = [name for name in names if any(row.draws[name].dtype.kind == "O" for row in having[name])]
    continuous = [name for name in names if name not in categorical]
    longest = max(len(row.label) for row in rows)
    count = len(continuous) + sum(len(having[name]) for name in categorical)
    panels = Panels(count, 3 if longest < 22 else 2, 0.5)
    records = []
    for name in continuous:
        ax = panels.add(with_units(name, units.get(name, "")), rows=[row.label for row in having[name]])
        panels.keys["median, 50% and 90% intervals"] = interval_key(style.BLUE)
        records += _intervals(panels, ax, name, having[name])
        if truth and name in truth:
            mark_truth(panels.keys, ax, truth[name][0])
    for name in categorical:
        records += _chances(panels, name, having[name])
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


def _chances(panels: Panels, name: str, rows: Sequence[DrawSet]) -> list[dict[str, object]]:
    """Each label has a bar with its name beside it, since no palette tells many apart."""
    labels = sorted({str(label) for row in rows for label in (*set(row.prior[name]), *set(row.draws[name]))})
    if all(label.isdigit() for label in labels):
        labels.sort(key=len)  # 2 before 10
    records: list[dict[str, object]] = []
    table = np.array([[(row.draws[name] == label).mean() for label in labels] for row in rows])
    highest = table.max()
    for row, chances in zip(rows, table, strict=True):
        ax = panels.add(f"Chance of each {name}: {row.label}", rows=labels)
        bars = ax.barh(range(len(labels)), chances, 0.7, color=row.colour)
        ax.bar_label(bars, [percent(chance) for chance in chances], padding=3, size=style.TICK_SIZE)
        ax.set(xlim=(0, 1.7 * highest), xticks=[])  # with room for the text
        ax.spines["bottom"].set_visible(False)
        ax.grid(False)
        for label, chance in zip(labels, chances, strict=True):
            records.append({"quantity": f"{name} = {label}", "given": row.label, "probability": chance})
    return records
