from . import plot as plot
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .errors import PosteriorWarning as PosteriorWarning
from .io.observations.observation import Observation as Observation
from .reporting.export import export as export
from .reporting.report import report as report
from .reporting.summary import Summary as Summary
from .reporting.summary import summary as summary
from .study.calibrate import calibrate as calibrate
from .study.check import check as check
from .study.compare import compare as compare
from .study.fit import fit as fit
from .study.fit import validate as validate
from .study.history_match import history_match as history_match
from .study.ingest import add_runs as add_runs
from .study.ingest import ingest as ingest
from .study.open import open as open
from .study.project import project as project
from .study.results import Emulator as Emulator
from .study.results import Study as Study
from .study.sensitivity import sensitivity as sensitivity
from .study.suggest import suggest as suggest
from .study.synthetic_observation import synthetic_observation as synthetic_observation
from .workflow.run import run as run
from .workflow.steps import Results as Results

__version__: str
