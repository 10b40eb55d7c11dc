"""The paragraph on the priors and the sampler."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ...sampling.known import known_text
from ...study.posterior import Calibrated
from ..grade_texts import mixing
from ..words import Units, amount, joined

_NORMAL = re.compile(r"norm\((?:loc=)?([^,=]+), (?:scale=)?([^,=]+)\)")  # as `Prior.describe` records one


def prior_sentences(found: Calibrated) -> Iterator[str]:
    space = found.space
    alike: dict[str, list[str]] = {}
    for name in space.names:
        alike.setdefault(_prior(found.priors[name], name in space.labels), []).append(name)
    each = [f"{prior} for {joined(names)}" for prior, names in alike.items()]
    yield f"The parameters had independent priors, limited to the ranges above: {'; '.join(each)}."
    if space.drawn:
        yield f"We sampled the uncertain input {joined(space.drawn)} together with the parameters."


def _prior(recorded: str, is_categorical: bool) -> str:
    if is_categorical:
        return "equal probabilities" if recorded == "uniform" else f"the probabilities ({recorded})"
    if normal := _NORMAL.fullmatch(recorded):
        return f"normal with mean {normal[1]} and standard deviation {normal[2]}"
    return f"{recorded}, in SciPy's notation," if recorded.endswith(")") else recorded


def known_in_words(known: Mapping[str, Any], units: Units) -> str:
    """Known inputs as they are recorded: each a value, or a mapping if it is uncertain."""
    each = []
    for name, value in known.items():
        if isinstance(value, Mapping):
            unit = "" if units.get(name, "") in ("", "1") else f", in {units[name]}"
            each.append(f"an uncertain {name} ({_prior(known_text(value), False).rstrip(',')}{unit})")
        else:
            each.append(f"{name} = {amount(known_text(value), units.get(name, ''))}")
    return joined(each)


def sampling_sentences(found: Calibrated) -> Iterator[str]:
    about = found.tree.attrs
    settings = found.settings
    draws = found.tree["posterior"].sizes
    yield (
        "We sampled the posterior by Markov chain Monte Carlo with emcee (Foreman-Mackey et al. 2013), in "
        f"{settings['chains']} independent ensembles of {about['walkers']} walkers (seed {about['seed']}). The walkers "
        "started from a global search, and moved by differential evolution, along single axes, and by proposals "
        "fitted to their past."
    )
    total = f"{draws['chain'] * draws['draw']:,} draws"
    if "warm_up" in about:
        kept = "all the rest" if about["thinning"] == 1 else f"one in {about['thinning']} of the rest"
        yield (
            f"After a warm-up of {about['warm_up']} steps, each walker took {about['steps']:,} steps. We discarded the "
            f"first {about['burn_in']:,} of these and kept {kept}, which gave {total}."
        )
    else:
        yield f"After a warm-up, each walker took {about['steps']:,} steps, from which we kept {total}."
    yield (
        f"Sampling was to stop once every parameter had an R-hat (Vehtari et al. 2021) of at most "
        f"{settings['max_rhat']:g} and an effective sample size of at least {settings['min_ess']:,.0f}, or else after "
        f"{settings['max_steps']:,} steps."
    )
    yield "The chains converged by this rule." if about["converged"] else "The chains did not converge by this rule."
    yield mixing(found)
