"""The paragraph on the simulator's runs."""

from collections.abc import Iterator, Sequence

from ...data.ensemble import Ensemble, MapEnsemble
from ...emulators.study_model import StudyModel
from ..usage import Usage
from ..words import Units, amount, counted, interval, joined
from .reading import option_text, reading_sentences

_MOST_LISTED = 8  # labels, runs or outputs; more are counted
# These show in the inputs, the outputs and the runs that the paragraph names. Results do not depend on `chunk_cells`.
_SAID = ("variable", "signed", "outputs", "parameters", "categorical", "known", "bounds", "scale", "skip", "threshold")
_SAID_OR_IDLE = (*_SAID, "region", "chunk_cells")


def run_sentences(fitted: StudyModel, used: Usage, units: Units) -> Iterator[str]:
    ensemble = fitted.ensemble
    space = ensemble.space
    parameters = [_input(ensemble, name, units) for name in space.names if name not in space.known]
    yield f"We used {counted(len(ensemble.ids), 'run')} of the simulator."
    subject = "The parameter to calibrate was" if len(parameters) == 1 else "The parameters to calibrate were"
    yield f"{subject} {joined(parameters)}."
    if space.known:
        known = joined(_input(ensemble, name, units) for name in space.known)
        yield f"The runs also varied {known}, which we treated as known for each event."
    if left_out := list(ensemble.left_out):
        yield f"We went without {_some_runs(left_out)}, which failed or could not be used."
    if fitted.settings.exclude:
        yield f"We kept {_some_runs(fitted.settings.exclude)} out of the emulator."
    variables = [runs for name, runs in ensemble.maps.items() if name in (*used.maps, *used.summed)]
    for runs in variables:
        yield from _variable(runs)
    if used.outputs:
        lead = "Each run also gave" if variables else "Each run gave"
        yield f"{lead} the scalar {'output' if len(used.outputs) == 1 else 'outputs'} {listed(used.outputs)}."
    if not variables:
        yield from reading_sentences(ensemble.parts[0].attrs["settings"], _SAID_OR_IDLE)


def listed(names: Sequence[object]) -> str:
    if len(names) <= _MOST_LISTED:
        return joined(names)
    return f"{names[0]}, {names[1]} and {len(names) - 2} others"


def _some_runs(ids: Sequence[str]) -> str:
    return f"{counted(len(ids), 'further run')} ({listed(ids)})"


def _input(ensemble: Ensemble, name: str, units: Units) -> str:
    space = ensemble.space
    if name in space.labels:
        labels = space.labels[name]
        return f"{name} ({len(labels)} categories" + (f": {joined(labels)})" if len(labels) <= _MOST_LISTED else ")")
    k = space.names.index(name)
    bounds = amount(interval(space.lower[k], space.upper[k]), units.get(name, ""))
    return f"{name} ({bounds}, on a logarithmic scale)" if space.log[k] else f"{name} ({bounds})"


def _variable(runs: MapEnsemble) -> Iterator[str]:
    cells = runs.cells
    options = runs.attrs["settings"]
    units = cells.attrs.get("units", "")
    name = runs.variable if units in ("", "1") else f"{runs.variable} (in {units})"
    times = cells.sizes[cells.time_dim] if cells.time_dim else 1
    if cells.response.figure == "line":
        yield f"Each run gave a series of {name} at {times:,} times."
    else:
        sentence = f"Each run gave a map of {name} on {counted(cells.size // times, 'cell')}"
        sentence += f" at each of {times:,} times" if times > 1 else ""
        yield sentence + ("." if cells.response.has_absence else ", in which values could have either sign.")
    if cells.region is not None:
        region = option_text(options.get("region"))
        yield f"We used only the {int(cells.used.sum()) // times:,} cells of a region ({region})."
    if cells.threshold:
        yield f"Values up to {amount(f'{cells.threshold:g}', units)} counted as zero, in the runs and in observations."
    yield from reading_sentences(options, _SAID_OR_IDLE)
