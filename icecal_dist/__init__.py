"""Emulate and calibrate simulators whose output is a map of zeros and positive values."""

from importlib.metadata import version

from .errors import InputError, InputWarning, PosteriorWarning
from .inputs.observation import Observation
from .study.calibrating import calibrate, project, synthetic_observation
from .study.checking import check
from .study.fitting import fit, validate
from .study.ingesting import add_runs, ingest
from .study.results import Emulator, Study
from .study.results import open_study as open
from .study.screening import history_match, sensitivity
from .study.suggesting import suggest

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
    "fit",
    "history_match",
    "ingest",
    "open",
    "project",
    "sensitivity",
    "suggest",
    "synthetic_observation",
    "validate",
]
