"""Emulate and calibrate simulators whose output is a map of zeros and positive values."""

from importlib.metadata import version

from .errors import InputError, InputWarning
from .inputs.observation import Observation
from .study.calibrating import calibrate, project, synthetic_observation
from .study.fitting import fit, validate
from .study.ingesting import ingest
from .study.results import Emulator, Study
from .study.results import open_study as open

__version__ = version("icecal-dist")
__all__ = [
    "Emulator",
    "InputError",
    "InputWarning",
    "Observation",
    "Study",
    "calibrate",
    "fit",
    "ingest",
    "open",
    "project",
    "synthetic_observation",
    "validate",
]
