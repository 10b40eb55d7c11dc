"""What was done, in paragraphs that can stand in the user's own paper. Each is written from the results' records."""

from collections.abc import Iterable, Sequence

import xarray as xr

from ...emulators.study_model import StudyModel
from ...study.posterior import Calibrated
from ..grades import Grades
from ..usage import Usage
from ..verdict import Verdict
from ..words import Units
from .emulator import emulator_sentences
from .evaluation import check_sentences, fit_sentences
from .forecasts import forecast_sentences, map_forecast_sentences
from .likelihood import likelihood_sentences
from .observations import observation_sentences
from .references import references_in
from .runs import run_sentences
from .sampling import prior_sentences, sampling_sentences

__all__ = ["emulator_methods", "posterior_methods", "references_in"]


def emulator_methods(fitted: StudyModel, validations: Sequence[xr.Dataset], units: Units) -> list[str]:
    """The paragraphs of a study that has no posterior."""
    used = Usage.everything(fitted)
    return _paragraphs(run_sentences(fitted, used, units), emulator_sentences(fitted, used, validations, units))


def posterior_methods(found: Calibrated, units: Units, grades: Grades, verdict: Verdict) -> list[str]:
    """From the runs to the tests. They describe only what this posterior and its forecasts used."""
    used = Usage.of(found)
    return _paragraphs(
        run_sentences(found.fitted, used, units),
        emulator_sentences(found.fitted, used, grades.validations_of(found.emulator), units),
        observation_sentences(found, units),
        likelihood_sentences(found),
        [*prior_sentences(found), *sampling_sentences(found)],
        fit_sentences(found, units, verdict),
        forecast_sentences(found, units),
        map_forecast_sentences(found, units),
        check_sentences(found, grades.check_of(found)),
    )


def _paragraphs(*each: Iterable[str]) -> list[str]:
    return [paragraph for sentences in each if (paragraph := " ".join(sentences))]
