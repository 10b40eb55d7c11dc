"""Emulate and calibrate simulators whose output is a map of zeros and positive values."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType

from .errors import InputError, InputWarning, PosteriorWarning
from .io.observations.observation import Observation
from .reporting.writing import report
from .study.calibrating import calibrate
from .study.checking import check
from .study.exporting import export
from .study.fitting import fit, validate
from .study.ingesting import add_runs, ingest
from .study.projecting import project
from .study.results import Emulator, Study
from .study.results import open_study as open
from .study.screening import history_match, sensitivity
from .study.suggesting import suggest
from .study.synthesising import synthetic_observation

__version__ = version("icecal-dist")
__all__ = [
    "Emulator",
    "InputError",
    "InputWarning",
    "Observation",
    "PosteriorWarning",
    "Study",
    "add_runs",
    "calibrate",
    "check",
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
    "synthetic_observation",
    "validate",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # on first use, so that workers never import matplotlib
        return import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
