"""The paragraph on the emulators and their validation."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

import xarray as xr

from ...emulators.model import FittedModel
from ...emulators.study_model import StudyModel
from ...gp.covariances import MEAN_RANK
from ..grade_texts import accuracies
from ..usage import Usage
from ..words import Units, amount, counted, joined, number
from .runs import listed

_OUTPUT_MODELS = {
    "paper": "a Gaussian process with a constant mean and an exponential covariance",
    "robust": "Gaussian processes with a Matérn 3/2 covariance, whose form and error distribution were chosen by "
    "cross-validation",
}


def emulator_sentences(
    fitted: StudyModel, used: Usage, validations: Sequence[xr.Dataset], units: Units
) -> Iterator[str]:
    yield (
        "We replaced the simulator by an emulator, a fast statistical approximation built from Gaussian processes "
        f"(Rasmussen and Williams 2006), using icecal-dist {version('icecal-dist')} with seed {fitted.settings.seed}."
    )
    for name in used.maps:
        model = fitted.maps[name]
        yield from _components(model)
        yield model.scores.describe(model.diagnostics)
    if used.outputs:
        subject = "each scalar output separately" if len(used.outputs) > 1 else used.outputs[0]
        yield f"We emulated {subject} by {_OUTPUT_MODELS.get(fitted.settings.method, 'a Gaussian process')}."
    if logged := [name for name in used.outputs if fitted.outputs[name].is_log]:
        yield f"For {listed(logged)}, we emulated the logarithm."
    if labels := fitted.ensemble.space.labels:
        yield f"The categories of {joined(labels)} entered as indicator variables, which imply no order."
    if rank := _sparse_rank(fitted, used):
        yield f"The Gaussian processes were sparse approximations, based on {rank:,} runs chosen at random."
        if any(getattr(fitted.maps[name].scores, "thickness_means", ()) for name in used.maps):
            runs = min(len(fitted.ensemble.ids), MEAN_RANK)
            yield f"The means of the component scores were based on {runs:,} runs."
    graded, ungraded_maps = accuracies(validations, fitted, used, units)
    for one in graded:
        yield one.sentence
    if ungraded_maps or not graded:
        yield f"We did not validate the emulator{f' of {joined(ungraded_maps)}' if graded else ''} on left-out runs."


def _sparse_rank(fitted: StudyModel, used: Usage) -> int | None:
    runs = fitted.ensemble.unit
    kernels = [fitted.outputs[name].main_gp.kernel for name in used.outputs]
    kernels += [next(fitted.maps[name].scores.main_kernels(runs[:1]))[0] for name in used.maps]
    return next((kernel.rank for kernel in kernels if kernel.rank and kernel.rank < len(runs)), None)


def _components(model: FittedModel) -> Iterator[str]:
    def components(part: str, kind: str) -> str:
        count = counted(getattr(model.diagnostics, part).components, kind)
        if getattr(model.settings, f"{part}_components") or model.settings.method == "paper":
            return f"{count} (a number that we fixed)"
        return f"{count} (a number chosen by cross-validation)"

    variable = model.ensemble.variable
    cells = model.ensemble.cells
    noun = "series" if cells.response.figure == "line" else "map"
    values = components("thickness", "principal component")
    if not cells.response.has_absence:
        yield f"We reduced each {noun} of {variable} to {values}."
        return
    switch = amount(number(model.transform.switch), cells.attrs.get("units", ""))
    scale = {
        "q": f"on a scale that is linear above {switch} and logarithmic below",
        "log": "on a logarithmic scale",
        "identity": "on their own scale",
    }[model.transform.name]
    yield (
        f"Following Chang et al. (2019), we split each {noun} of {variable} into its presence (whether a value is "
        "above zero) and its positive values."
    )
    yield (
        f"We reduced presence to {components('presence', 'logistic principal component')}, and the positive values, "
        f"{scale}, to {values}."
    )
