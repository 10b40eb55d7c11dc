"""From a fitted model and an observation to the density that is sampled."""

from ..emulator.model import Model
from ..emulator.paper import PaperScores
from ..errors import InputError, note
from ..observed import Observed
from ..settings import CalibrationSettings
from .discrepancy import PAPER_RANGE_SHARE, binary_likelihood, thickness_likelihood
from .lessons import Lessons
from .paper import Hyperpriors, PaperTarget
from .priors import Prior
from .robust import RobustTarget, flat_likelihood
from .view import View


def paper_target(model: Model, observed: Observed, prior: Prior, settings: CalibrationSettings) -> PaperTarget:
    assert isinstance(model.scores, PaperScores)
    constants, ensemble = settings.constants, model.ensemble
    if observed.error is not None:
        note("The paper's method estimates one error for all cells, so the observation's own is not used.")
    binary = binary_likelihood(model, observed.values) if settings.data != "positive" else None
    thickness = None
    if settings.data != "binary":
        range_km = constants.range_km or PAPER_RANGE_SHARE * ensemble.cells.extent
        thickness = thickness_likelihood(
            model, observed.values, constants.knots, constants.discrepancy_components, range_km
        )
        if not thickness.cells:
            thickness = None
    if binary is None and thickness is None:
        raise InputError(f'{observed.where} has no positive value where any run has one. Use data="full".')
    square_metre = model.transform.paper_metre(ensemble.typical) ** 2
    hyperpriors = Hyperpriors(
        error=constants.error_prior or (10.0, 11000 * square_metre),
        discrepancy=constants.discrepancy_prior or (2.0, 3 * square_metre),
        presence=constants.presence_prior,
        sill=constants.sill_prior,
    )
    return PaperTarget(model.scores, prior, binary, thickness, hyperpriors)


def robust_target(
    lessons: Lessons | None, view: View, observed: Observed, prior: Prior, model_error: float | None
) -> tuple[RobustTarget, dict[str, float]]:
    """Also what the posterior reports of its width. Without lessons, the likelihood is flat."""
    if lessons is None:
        return RobustTarget(flat_likelihood, prior), {}
    likelihood, allowance = lessons.likelihood(observed.values[view.cells], model_error)
    about = {"model_error": allowance.size, "margin_trusted": int(allowance.margin_trusted), "width": lessons.width}
    return RobustTarget(likelihood, prior), about
