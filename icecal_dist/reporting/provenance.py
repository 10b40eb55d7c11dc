"""Every setting behind a posterior, as text, and the labels that tell several posteriors apart."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..emulators.study_model import StudyModel
from ..storage import keys
from ..study.observations import Evidence
from ..study.posterior import Calibrated
from ..study.question import assignments
from .words import DATA_NAMES, amount, counted, number

Settings = dict[str, dict[str, str]]  # by section, and by the key that sets each
_MOST_DIFFERENCES = 3  # in a label
_SHOWN_ELSEWHERE = ("bounds", "scale", "variable", "signed", "categorical", "known")


def emulator_settings(fitted: StudyModel) -> Settings:
    """What `ingest` was given, and what `fit` used, whether it was given or chosen."""
    sections = {}
    for variable, ensemble in (fitted.ensemble.maps or {"": fitted.ensemble.parts[0]}).items():
        given = {key: value for key, value in ensemble.attrs["settings"].items() if key not in _SHOWN_ELSEWHERE}
        section = {"runs": counted(len(ensemble.ids), "run")} | _texts(given)
        if not ensemble.cells.response.has_absence:
            section["signed"] = "yes"
        sections[f"Runs of {variable}" if variable else "Runs"] = section
    if not fitted.maps:
        sections["Emulator"] = _texts(fitted.settings.model_dump(include={"method", "seed", "exclude"}))
    for variable, model in fitted.maps.items():
        section = _texts(model.settings.model_dump()) | {"transform": model.transform.name}
        used = {
            "switch": number(model.transform.switch),
            "presence_components": str(model.diagnostics.presence.components),
            "thickness_components": str(model.diagnostics.thickness.components),
        }
        for key, value in used.items():
            section[key] = value if getattr(model.settings, key) else f"{value} (by default)"
        if not model.ensemble.cells.response.has_absence:
            del section["switch"], section["presence_components"]
        sections[f"Emulator of {variable}"] = section
    return sections


def posterior_settings(found: Calibrated) -> Settings:
    sections = emulator_settings(found.fitted)
    for observed in found.evidence:
        sections[f"Observation '{observed.name}'"] = _observation(observed)
    calibration = {key: value for key, value in found.settings.items() if key not in ("data", "model_error")}
    if found.tree.attrs["likelihood"] == "robust":
        calibration.pop("constants", None)  # it has no use for them
    calibration |= {"likelihood": found.tree.attrs["likelihood"], "known": found.known}
    sections["Calibration"] = _texts(calibration)
    sections["Priors"] = found.priors
    errors = {
        one.label: f"error = {one.error:g}, seed = {one.seed}" for one in found.questions if one.error is not None
    }
    sections["Projections"] = errors
    sections["Names in the study"] = {"emulator": found.emulator.name, "posterior": found.name}
    return {name: section for name, section in sections.items() if section}


def _observation(observed: Evidence) -> dict[str, str]:
    section = _texts({"source": observed.about.get("source"), "of": observed.of, **observed.about.get("options", {})})
    if observed.on_cells:
        section["data"] = observed.data
    if error := stated_error(observed):
        section["error"] = f"{section['error']}: {error}" if isinstance(_option(observed, "error"), str) else error
    if discrepancy := model_error(observed):
        section["model_error"] = (
            discrepancy if observed.about.get("model_error_given") else f"{discrepancy} (estimated)"
        )
    return section


def _option(observed: Evidence, key: str) -> Any:
    return observed.about.get("options", {}).get(key)


def stated_error(observed: Evidence) -> str:
    """The standard deviation of its error, or their range, in the runs' units. Empty if it has none."""
    if "error" not in observed.content:
        return ""
    errors = np.ravel(observed.content["error"].values)[~np.isnan(observed.values) | observed.bounded]
    if not errors.any():
        return ""
    ends = dict.fromkeys(number(end) for end in (np.nanmin(errors), np.nanmax(errors)))
    return amount(" to ".join(ends), observed.content["observed"].attrs.get("units", ""))


def model_error(observed: Evidence) -> str:
    """The root mean square discrepancy that was used. Empty where it has no one size, or none showed."""
    size = observed.about.get("model_error", 0.0)
    if observed.data == "binary" or not (size or observed.about.get("model_error_given")):
        return ""
    units = observed.about.get("model_error_units", "")
    text = f"{number(size)} (relative)" if units == "1" else amount(number(size), units)
    return f"{text}, from a map" if "model_error" in observed.content else text


def _texts(values: Mapping[str, Any]) -> dict[str, str]:
    """Those that are set."""
    return {key: text for key, value in values.items() if (text := as_text(value))}


def as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return assignments(_texts(value))
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value)


def traits(found: Calibrated) -> dict[str, str]:
    """Each way in which it could differ from another posterior, in a few words. What matters most comes first."""
    return dict(_traits(found))


def _traits(found: Calibrated) -> Iterator[tuple[str, str]]:
    yield "version", "outdated" if found.is_outdated else ""
    yield "observations", " + ".join(one.name for one in found.evidence)
    yield "data", " + ".join(dict.fromkeys(DATA_NAMES[one.data] for one in found.evidence))
    yield "method", f"{found.tree.attrs['likelihood']} method"
    for name, prior in found.priors.items():
        yield f"prior {name}", f"{name} ~ {prior}"
    given = [model_error(one) for one in found.evidence if one.about.get("model_error_given")]
    yield "model error", f"model error {', '.join(filter(None, given))}".strip() if given else "model error estimated"
    yield "known", assignments(found.known)
    errors = ", ".join(filter(None, map(stated_error, found.evidence)))
    yield "error", f"observation error {errors}" if errors else "no observation error"
    yield "runs", counted(len(found.fitted.ensemble.ids), "run")
    for response, settings in found.fitted.settings_by_response.items():
        for key, value in settings.model_dump(exclude={"method"}).items():
            yield f"fit {response} {key}", f"emulator's {key.replace('_', ' ')}: {as_text(value) or 'default'}"
    for position, one in enumerate(found.evidence):
        yield f"options {position}", as_text(one.about.get("options", {})) or "read by default"
    for key, value in found.settings.items():
        if key not in ("data", "model_error"):
            yield f"calibration {key}", f"{key} = {as_text(value)}"


def observed_key(found: Calibrated) -> str:
    """Tells apart observations of the same names."""
    return keys.key("observed values", 1, values=[one.values for one in found.evidence])


def distinctions(several: Sequence[Calibrated], ignoring: Sequence[str] = ()) -> list[str]:
    """For each posterior, how it differs from the others. A single one of one map is named by its data."""
    each = [traits(found) for found in several]
    keys = [key for key in dict.fromkeys(key for own in each for key in own) if key not in ignoring]
    labels: list[tuple[str, ...]] = [()] * len(each)
    for key in keys:
        longer = [(*label, own.get(key, "")) for label, own in zip(labels, each, strict=True)]
        # A prior or a discrepancy changes the answer, so it is named even where the labels already differ.
        matters = key.startswith(("prior", "model error")) and len({label[-1] for label in longer}) > 1
        if matters or len(set(longer)) > max(len(set(labels)), 1):
            labels = longer
    texts = [", ".join(list(filter(None, label))[:_MOST_DIFFERENCES]) for label in labels]
    if len(several) == 1:
        return [each[0]["data"] if [one.kind for one in several[0].evidence] == ["map"] else "posterior"]
    repeats = Counter(texts)
    named = zip(texts, several, strict=True)
    return [text if repeats[text] == 1 else f"{text} ({found.name})".strip() for text, found in named]
