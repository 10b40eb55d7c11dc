"""`suggest`."""

import json
import os
import shlex
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..analysis.next_runs import Aim, next_points
from ..data.inputs import ParameterSpace
from ..diagnostics.posterior_warnings import pressed_bounds
from ..errors import InputError, listing, note
from ..io.ingest.added_runs import widened
from ..io.tables.layout import laid_out, new_ids, write_table
from ..settings import SuggestSettings, checked
from ..storage.store import Record
from .cache import cached_result
from .failures import failure_model
from .posterior import Calibrated
from .quantities import Quantity
from .recipe import Recipe
from .results import Emulator, expect, made_from
from .scenario import Scenario

_DEFAULTS = SuggestSettings()
_WIDENING = 0.5  # of the range, on the parameter's own scale
_RESOLUTION = 1e-5  # of the range


class NothingToRun(InputError):
    """No further run could be suggested."""


def suggest(
    emulator: Emulator,
    posterior: xr.DataTree | xr.Dataset,
    runs: int = _DEFAULTS.runs,
    *,
    known: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    seed: int = _DEFAULTS.seed,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """The next runs that would best sharpen a forecast, the most useful first. See docs/next-runs.md.

    Parameters
    ----------
    runs
        How many to suggest.
    known
        The known inputs of the forecast, as for `project`. By default those of every forecast that was made
        from this posterior.
    bounds
        By parameter: a wider (lower, upper) than the study's.
    out, overwrite
        A .csv or .xlsx file to write the table to, and whether a different one may be replaced.

    Returns
    -------
    DataFrame
        With the columns and units of the study's own table, new ids, and outputs left empty. Where the
        posterior presses against a bound, a note says so and `attrs["widen"]` proposes `bounds`.

    Examples
    --------
    >>> batch = ic.suggest(emulator, posterior, runs=2)
    """
    model = expect(emulator, Emulator, "fit").model
    settings = checked(SuggestSettings, {"runs": runs, "bounds": bounds or {}, "seed": seed}, "suggest")
    space = model.ensemble.space
    latest = emulator.study.ensemble
    wider = widened(space, settings.bounds)
    past, future, quantities = _asked(emulator, posterior, known, settings.seed)
    if latest.key != model.ensemble.key:
        note(f"The emulator '{emulator.name}' has not seen the runs added since. Fit again to take them into account.")
    whole = ((latest.design % 1 == 0) & (latest.design.abs() < 2**31)).all().to_numpy()
    ids = new_ids([*latest.ids, *latest.left_out], settings.runs)

    def runnable(unit: np.ndarray) -> np.ndarray:
        return _rounded(space.from_cube(space.cube(unit)), wider, whole)

    def snap(unit: np.ndarray) -> np.ndarray:
        return space.to_unit(runnable(unit))

    def compute() -> Record:
        box = space.to_unit(np.array([wider.lower, wider.upper]))
        box[:, ~space.continuous.repeat([one.width for one in space.inputs])] = [[0], [1]]
        rng = np.random.default_rng(settings.seed)
        outputs = [output for one in quantities for output in one.series_emulator(keep=False).outputs]
        aim = Aim(past, future, outputs)
        tried = space.to_unit(np.vstack([latest.design, latest.failed]))
        unit = next_points(model, aim, box, settings.runs, snap, failure_model(latest, space), tried, rng)
        if not len(unit):
            raise NothingToRun(
                "Every combination of parameters near the posterior has been run, or would probably fail. Give wider "
                "`bounds`."
            )
        coords = {"run": ids[: len(unit)], "parameter": list(space.names)}
        return {"table": xr.Dataset({"values": (("run", "parameter"), runnable(unit))}, coords)}

    inputs: dict[str, Any] = {"past": past, "future": future, "quantities": [one.name for one in quantities]}
    inputs |= {"bounds": [wider.lower, wider.upper], "ids": ids, "whole": whole, "seed": settings.seed}
    inputs["ensemble"] = latest.key
    recipe = Recipe("suggestions", {"emulator": emulator.key}, inputs)
    name = cached_result(emulator.study.store, recipe, emulator.name, compute)
    design = emulator.study.suggestions[name]
    few = whole & space.continuous & (wider.upper - wider.lower < 20)
    if few.any():
        note(
            f"{listing(design.columns[few])} is a whole number in every run, so the suggested values are whole numbers "
            "too."
        )
    if len(design) < settings.runs:
        note(
            f"Only {len(design)} runs are suggested. Other combinations near the posterior have been run, or would "
            "probably fail."
        )
    design = space.labelled(design.astype(dict.fromkeys(design.columns[whole], int)))
    table = laid_out(design, list(latest.outputs), latest.attrs["layout"])
    table.attrs["widen"] = _advice(space.cube(past[0]), space, wider)
    if out is not None:
        write_table(table, out, overwrite)
    return table


def _asked(
    emulator: Emulator, posterior: xr.DataTree | xr.Dataset, known: Mapping[str, Any] | None, seed: int
) -> tuple[list[np.ndarray], list[np.ndarray], list[Quantity]]:
    """The draws (k, d) as GP columns under the observed and under the forecast known inputs, and what is forecast."""
    own = Scenario.of(emulator, posterior, known, None, seed)
    quantities = {name: Quantity.named(emulator, name, None) for name in emulator.model.outputs}
    scenarios = [own]
    events = []
    if own.posterior is not None:
        found = Calibrated(emulator, own.posterior)
        if emulator.study.store.holds("emulators", made_from(own.posterior).get("emulator", "none")):
            found = Calibrated.of(emulator.study, own.posterior)  # its forecasts were made with its own emulator
        asked = [(question.known, question.less) for question in found.questions]
        asked += [(json.loads(maps.attrs["known"]), json.loads(maps.attrs["less"])) for maps in found.map_projections]
        if known is None:
            scenarios += [Scenario.of(emulator, posterior, *pair, seed) for pair in asked]
        for observed in found.evidence:
            events.append(Scenario.of(emulator, posterior, _event(observed.known, found), None, seed).future)
        for question in found.questions:
            if question.of or question.output not in (*found.fitted.outputs, *found.series):
                quantity = Quantity.named(emulator, question.output, question.of or None)
                quantities[quantity.name] = quantity
    past = _distinct(events or [own.past], [])
    future = _distinct([points for one in scenarios for points in (one.future, one.control)], past)
    return past, future, list(quantities.values())


def _event(known: Mapping[str, Any], found: Calibrated) -> dict[str, Any]:
    """An observation's own known inputs. One that was uncertain has the posterior's draws."""
    draws = found.tree["posterior"]
    return {name: draws[value["axis"]].values if isinstance(value, dict) else value for name, value in known.items()}


def _distinct(sets: list[Any], taken: list[np.ndarray]) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    for points in sets:
        if points is not None and not any(np.array_equal(points, other) for other in taken + found):
            found.append(points)
    return found


def _rounded(values: np.ndarray, space: ParameterSpace, whole: np.ndarray) -> np.ndarray:
    """(k, d) values within the bounds, with no more digits than matter."""
    ratios = np.divide(space.upper, space.lower, where=space.log, out=np.ones(len(whole)))
    spans = np.where(space.log, values * np.log(ratios), space.upper - space.lower)
    digits = np.ceil(np.log10(np.abs(values).clip(1e-300) / (_RESOLUTION * spans))).clip(1, 16).astype(int)
    short = np.vectorize(lambda value, count: float(f"{value:.{count}g}"))(values, digits)
    integers = values.round().clip(np.ceil(space.lower), np.floor(space.upper))
    return np.where(whole, integers, short.clip(space.lower, space.upper))


def _advice(draws: np.ndarray, space: ParameterSpace, wider: ParameterSpace) -> dict[str, tuple[float, float]]:
    """Bounds to ask for, where the posterior presses against one that has not been moved. Each gets a note."""
    old = np.array([space.lower, space.upper])
    far = space.from_cube(np.outer([-_WIDENING, 1 + _WIDENING], np.ones(len(space.names))))
    # A parameter that has kept its sign may have to.
    far[0] = np.where(space.lower >= 0, np.maximum(far[0], np.where(space.log, 0, space.lower / 4)), far[0])
    far[1] = np.where(space.upper <= 0, np.minimum(far[1], space.upper / 4), far[1])
    far = _rounded(far, replace(space, lower=far[0], upper=far[1]), np.zeros(len(space.names), bool))
    asked = np.array([wider.lower, wider.upper])
    pressed = pressed_bounds(draws) & (asked == old) & space.continuous & np.isin(space.names, space.calibrated)
    advice = {}
    for axis in np.flatnonzero(pressed.any(axis=0)):
        name = space.names[axis]
        low, high = np.where(pressed, far, asked)[:, axis].tolist()
        sides = " and ".join(side for side, flag in zip(("lower", "upper"), pressed[:, axis], strict=True) if flag)
        if [low, high] == asked[:, axis].tolist():
            note(
                f"The posterior presses against the {sides} bound of '{name}', which is 0. If values beyond 0 make "
                "sense, widen `bounds`."
            )
            continue
        advice[name] = (low, high)
        note(
            f"The posterior presses against the {sides} bound of '{name}'. If values beyond it make sense, widen "
            f"its range: bounds={{{name!r}: ({low:g}, {high:g})}}, or --bounds {shlex.quote(name)} {low:g} {high:g}."
        )
    return advice
