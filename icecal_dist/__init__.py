"""Emulate and calibrate simulators whose output is a map of zeros and positive values.

Each public name is imported on first use, so that `icecal --help` is quick and a worker loads only what its tasks
need. A new one goes in `__all__`, in `_HOMES`, and among the imports for type checkers.
"""

from importlib.metadata import version
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from .errors import InputError, InputWarning, PosteriorWarning

if TYPE_CHECKING:
    from . import plot
    from .io.observations.observation import Observation
    from .reporting.export import export
    from .reporting.report import report
    from .reporting.summary import Summary, summary
    from .study.calibrate import calibrate
    from .study.check import check
    from .study.compare import compare
    from .study.fit import fit, validate
    from .study.ingest import add_runs, ingest
    from .study.project import project
    from .study.results import Emulator, Study
    from .study.results import open_study as open
    from .study.screening import history_match, sensitivity
    from .study.suggest import suggest
    from .study.synthetic_observation import synthetic_observation

__version__ = version("icecal-dist")
__all__ = [
    "Emulator",
    "InputError",
    "InputWarning",
    "Observation",
    "PosteriorWarning",
    "Study",
    "Summary",
    "add_runs",
    "calibrate",
    "check",
    "compare",
    "export",
    "fit",
    "history_match",
    "ingest",
    "open",
    "plot",
    "project",
    "report",
    "sensitivity",
    "suggest",
    "summary",
    "synthetic_observation",
    "validate",
]
_HOMES = {
    "Emulator": "study.results:Emulator",
    "Observation": "io.observations.observation:Observation",
    "Study": "study.results:Study",
    "Summary": "reporting.summary:Summary",
    "add_runs": "study.ingest:add_runs",
    "calibrate": "study.calibrate:calibrate",
    "check": "study.check:check",
    "compare": "study.compare:compare",
    "export": "reporting.export:export",
    "fit": "study.fit:fit",
    "history_match": "study.screening:history_match",
    "ingest": "study.ingest:ingest",
    "open": "study.results:open_study",
    "plot": "plot",
    "project": "study.project:project",
    "report": "reporting.report:report",
    "sensitivity": "study.screening:sensitivity",
    "suggest": "study.suggest:suggest",
    "summary": "reporting.summary:summary",
    "synthetic_observation": "study.synthetic_observation:synthetic_observation",
    "validate": "study.fit:validate",
}

if not TYPE_CHECKING:  # or a misspelt name would pass the type checker

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = resolve_name(f"{__name__}.{_HOMES[name]}")
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
