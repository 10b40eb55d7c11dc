"""The paragraph on what was observed."""

import json
from collections.abc import Iterator

import numpy as np

from ...study.observations import Evidence
from ...study.posterior import Calibrated
from ..provenance import stated_error
from ..words import Units, amount, counted, joined, units_of
from .reading import reading_sentences
from .sampling import known_in_words

# These show in the sentences below. Only history matching uses `cutoff`.
_SAID = ("of", "data", "total", "error", "cutoff")
_CONTAMINATION = {"sill": "a variance of {:g}", "nugget": "a nugget of {:g}", "range_km": "a range of {:g} km"}


def observation_sentences(found: Calibrated, units: Units) -> Iterator[str]:
    evidence = found.evidence
    if len(evidence) > 1:
        yield f"We calibrated the parameters against {len(evidence)} observations together."
    for observed in evidence:
        what = _what(found, observed, units)
        name = "" if observed.name == observed.of else f"'{observed.name}', "
        if len(evidence) == 1:
            yield f"We calibrated the parameters against {name}{what}."
        else:
            yield f"{'The first' if observed is evidence[0] else 'Another'} was {name}{what}."
        if observed is evidence[0] and found.truth is not None:
            yield from _made_from_a_run(found)
        yield from _details(found, observed, units)
    if found.known and not all(one.known for one in evidence):
        others = "The other observations were" if any(one.known for one in evidence) else "The observations were"
        subject = others if len(evidence) > 1 else "It was"
        yield f"{subject} taken to hold under {known_in_words(found.known, units)}."


def units_of_values(observed: Evidence, units: Units) -> str:
    return observed.content["observed"].attrs.get("units") or units_of(observed.of, units)


def _what(found: Calibrated, observed: Evidence, units: Units) -> str:
    count = int((~np.isnan(observed.values) | observed.bounded).sum())
    if observed.on_cells:
        cells = found.model(observed).ensemble.cells
        total = int(cells.used.sum())
        share = f"all {total:,}" if count >= total else f"{count:,} of the {total:,}"
        if cells.response.figure == "line":
            return f"a series of {observed.of} at {share} times"
        noun = "a set of point measurements" if observed.kind == "points" else "a map"
        places = "cells" if cells.time_dim is None else "cells of all times"
        return f"{noun} of {observed.of} in {share} {places}"
    if observed.kind == "totals":
        summed = observed.about.get("options", {}).get("total", "total")
        return f"{counted(count, 'value')} of the {summed} of {observed.of}"
    if count > 1:
        return f"{count:,} values of {observed.of}"
    unit = units_of_values(observed, units)
    value = f"{observed.values[0]:.6g}"
    if observed.bounded.any():
        ends = {"at least": observed.content["lower"].item(), "at most": observed.content["upper"].item()}
        value = joined(f"{side} {end:.6g}" for side, end in ends.items() if np.isfinite(end))
    return f"a value of {amount(value, unit)} for {observed.content['quantity'].values[0]}"


def _details(found: Calibrated, observed: Evidence, units: Units) -> Iterator[str]:
    options = observed.about.get("options", {})
    is_one_number = not observed.on_cells and len(observed.values) == 1
    if not is_one_number and observed.bounded.any():
        yield f"Of its values, {observed.bounded.sum():,} were known only by a lower or an upper bound."
    if observed.data == "binary":
        yield f"We used only where {observed.of} was present, and not its values."
    elif observed.data == "positive":
        yield f"We used only its {observed.covered.sum():,} positive values, and not where it was zero."
    if observed.known:
        yield f"It was made at {known_in_words(observed.known, units)}."
    # Bounds on one number are its value, and the nan of a synthetic map says nothing that the runs' does not.
    said = [*_SAID, *(("lower", "upper") if is_one_number else ())]
    if found.truth is not None and not np.isnan(observed.values).any():
        said.append("nan")
    yield from reading_sentences(options, said)
    error = stated_error(observed)
    if error and not observed.content["observed"].attrs.get("units"):
        error = amount(error, units_of_values(observed, units))
    if error and found.tree.attrs["likelihood"] != "paper":  # which estimates one error for all cells
        yield f"Its measurement error had a standard deviation of {error}."
    elif not error and observed.data != "binary":
        yield "We stated no measurement error for it."


def _made_from_a_run(found: Calibrated) -> Iterator[str]:
    assert found.truth is not None
    run = found.truth.attrs["run"]
    seen = "was also" if run in found.fitted.ensemble.ids else "was not"
    yield f"It was made from run {run}, so its true parameters are known. That run {seen} used to fit the emulator."
    recorded = json.loads(found.truth.attrs.get("contamination", "{}"))
    if not recorded and found.evidence[0].name != "synthetic":
        return
    seed = f" (seed {recorded['seed']})" if recorded else ""
    yield (
        "To imitate an imperfect simulator, we contaminated the run as Chang et al. (2019) did. We replaced its extent "
        "by that of the mean of the 30% of runs most like it, and added to its positive values a random field with an "
        f"exponential covariance{seed}."
    )
    if given := [text.format(recorded[key]) for key, text in _CONTAMINATION.items() if recorded.get(key)]:
        yield f"The field had {joined(given)}."
    if recorded and len(given) < len(_CONTAMINATION):
        which = "other constants" if given else "variance, nugget and range"
        yield f"The field's {which} were theirs, scaled to the mean positive value and the size of our maps."
