"""`run_waves`: the only call that starts the simulator of a study.toml."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.inputs import label_text
from ..errors import InputError, note
from ..reporting import words
from ..simulation.design import DesignSettings, design
from ..simulation.folder import DONE, OWN, RunsFolder
from ..simulation.simulate import IfChanged, simulate
from ..storage.files import replacing
from ..study.posterior import Calibrated
from ..study.suggest import NothingToRun, suggest
from .config import Config, load_config
from .preflight import preflight, preflight_design
from .run import finish, on_cluster
from .simulator_section import SimulatorSection
from .steps import Results, run_steps

_PATIENCE = 2  # waves; the widths after one alone are too noisy to stop on
_FEWEST_DONE = 8  # runs; with fewer there is no posterior to go by, and the next wave fills the space too


@dataclass
class _Journal:
    """The waves so far. Each is noted before it starts, so that a study which is resumed makes the same runs."""

    design: dict[str, Any]  # the settings of the first
    waves: list[list[dict[str, Any]]] = field(default_factory=list)  # their rows
    widths: dict[str, dict[str, float]] = field(default_factory=dict)  # of the forecasts, by the wave's number

    @classmethod
    def of(cls, section: SimulatorSection, path: Path) -> Self:
        settings: dict[str, Any] = {**section.design, "runs": section.first_runs}
        records = RunsFolder(Path(section.folder)).records() if os.path.isdir(section.folder) else {}
        if not path.exists() or not any(record.status == DONE for record in records.values()):
            return cls(settings, [design(**settings).to_dict("records")])
        journal = cls(**json.loads(path.read_bytes()))
        before = DesignSettings(**{key: journal.design[key] for key in DesignSettings.model_fields})
        if _fixed_part(before) != _fixed_part(section):
            raise InputError(
                f"The runs in {section.folder} have other inputs, labels or constants than `ranges` gives. "
                "Choose another `folder` in [simulator], and another `store`."
            )
        if (section.seed, section.first or journal.design["runs"]) != (before.seed, journal.design["runs"]):
            note(f"The first wave in {section.folder} was designed with another `seed` or `first`, and is kept.")
        return journal

    def add(self, rows: pd.DataFrame, section: SimulatorSection) -> None:
        """With the next ids, and with labels and constants spelt as in the file."""
        columns: dict[str, Any] = {"run": len(self.table) + 1 + np.arange(len(rows))}
        for name, values in section.ranges.items():
            if len(values) == 1:
                columns[name] = values * len(rows)
                continue
            columns[name] = rows[name].tolist()
            if name not in section.bounds:
                spellings = {label_text(label): label for label in values}
                columns[name] = [spellings[label_text(label)] for label in columns[name]]
        self.waves.append(pd.DataFrame(columns).to_dict("records"))

    def save(self, path: Path) -> None:
        with replacing(path) as partial:
            partial.write_text(json.dumps(asdict(self)))

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame([row for wave in self.waves for row in wave])


def _fixed_part(settings: DesignSettings) -> dict[str, Any]:
    """Only the range of a calibrated parameter may move once there are runs."""
    movable = settings.bounds.keys() - set(settings.known)
    return {name: None if name in movable else values for name, values in settings.ranges.items()}


def run_waves(
    path: str | os.PathLike[str],
    *,
    if_changed: IfChanged = "stop",
    store: str | None = None,
    overwrite: bool = False,
    cluster: Mapping[str, Any] | None = None,
    say: Callable[[str], None] = print,
) -> Results:
    """Run the simulator of a study.toml in waves, and then its whole study, as `icecal simulate` does.

    It designs, runs, fits, calibrates and suggests in turn, until the budget is spent or the forecast has stopped
    sharpening, and says which. `if_changed` is as for `simulate`, and the others as for `run`. See docs/simulator.md.

    Returns
    -------
    Results

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("model.py").write_text("def flow(n): return {'speed': 1 / n}")
    >>> _ = Path("study.toml").write_text('''
    ... ensemble = { outputs = ["speed"] }
    ... simulator = { function = "model.py:flow", output = "speed.json", ranges = { n = [1, 2] }, runs = 10 }''')
    >>> len(ic.run_waves("study.toml", store="waves.zarr", say=str).study.table)
    10
    """
    config = load_config(path, store)
    section = config.simulator
    if section is None:
        raise InputError(f"{path} has no [simulator], so there is nothing to run. Add one, or use `icecal run`.")
    if not config.observations:  # nothing says where later runs should go
        section = section.model_copy(update={"first": section.first or section.runs})
    simulator = section.simulator(Path(path).parent)
    journal_path = Path(section.folder, OWN, "waves.json")
    journal = _Journal.of(section, journal_path)
    preflight_design(config, journal.table)
    with on_cluster(config, cluster), RunsFolder(Path(section.folder)).claimed():
        while True:
            journal.save(journal_path)
            number = len(journal.waves)
            statuses = simulate(simulator, journal.table, section.folder, if_changed=if_changed)["status"]
            latest = statuses[-len(journal.waves[-1]) :]
            say(f"wave {number}: {(latest == DONE).sum()} of {len(latest)} runs are done, {len(statuses)} made in all")
            count = min(section.wave_runs, section.runs - len(statuses))
            if count <= 0:
                reason = f"The budget of {section.runs} runs is spent."
                break
            if not config.observations or (statuses == DONE).sum() < _FEWEST_DONE:
                settings: dict[str, Any] = {**section.design, "seed": section.seed + number, "runs": count}
                journal.add(design(**settings), section)
            elif reason := _plan_next(config, section, journal, count, overwrite, say):
                break
        say(f"The waves have ended. {reason}")
        preflight(config)
        results = finish(config, None, overwrite, say)
    results.waves_ended = reason
    return results


def _plan_next(
    config: Config,
    section: SimulatorSection,
    journal: _Journal,
    count: int,
    overwrite: bool,
    say: Callable[[str], None],
) -> str:
    """Add the next wave to the journal, or else return why there is none."""
    preflight(config)
    results = run_steps(config.model_copy(update={"synthetic": None}), "project", overwrite, say)
    key = results.leading_posterior.attrs["key"]
    found = next(one for one in results.contents.posteriors if one.key == key)
    widths = _widths(found)
    number = len(journal.waves)
    journal.widths[str(number)] = widths
    say(f"wave {number}: " + "; ".join(f"{name}: ± {words.number(width)}" for name, width in widths.items()))
    if has_settled(list(journal.widths.values()), section.tolerance):
        return (
            f"More runs would no longer sharpen the forecast: the last {_PATIENCE} waves narrowed it by less than "
            f"{section.tolerance:.0%}."
        )
    try:
        journal.add(suggest(found.emulator, found.tree, count, seed=section.seed + number), section)
    except NothingToRun:
        return "More runs would no longer sharpen the forecast: all that are near it have been made, or would fail."
    return ""


def _widths(found: Calibrated) -> dict[str, float]:
    """Half the 90% interval of each forecast, averaged over its times or cells. With none, that of each parameter."""

    def half_width(draws: np.ndarray) -> float:
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return float(np.mean(high - low) / 2)

    widths = {}
    for question in found.questions:
        draws = found.projection(question).stack(sample=["chain", "draw"]).transpose("sample", ...)
        widths[question.label] = half_width(draws.values)
    for maps in found.map_projections:
        scenario = maps.attrs["scenario"] and f" under {maps.attrs['scenario']}"
        widths[f"the map of {maps.attrs['of']}{scenario}"] = ndtri(0.95) * float(maps["sd"].mean())
    return widths or {name: half_width(draws) for name, draws in zip(found.space.names, found.values().T, strict=True)}


def has_settled(widths: list[dict[str, float]], tolerance: float) -> bool:
    """Whether no forecast is narrower, by the tolerance, than it was at its widest within the last few waves."""
    recent = widths[-_PATIENCE - 1 :]
    if not tolerance or len(recent) <= _PATIENCE or any(wave.keys() != recent[-1].keys() for wave in recent):
        return False
    return all(width >= (1 - tolerance) * max(wave[name] for wave in recent) for name, width in recent[-1].items())
