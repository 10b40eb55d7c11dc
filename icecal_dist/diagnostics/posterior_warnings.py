"""Warnings about a posterior's draws, by kind."""

from collections.abc import Mapping

import numpy as np

from ..errors import listing
from ..sampling.chains import Sample
from ..sampling.priors import Prior
from ..settings import SamplingSettings

_EDGE = 0.05  # of a parameter's range, at each bound
_PRESSED = 0.25  # of the posterior's mass there
_ON_A_LEVEL = 0.05  # of the step between the levels of a factorial design
_UNCHANGED = 0.08  # the largest gap between the prior's and the posterior's distribution functions
_CONFLICT = 0.025  # the chance that a draw from the prior and one from the data alone lie the other way round


def posterior_warnings(
    sample: Sample, prior: Prior, data_alone: np.ndarray | None, settings: SamplingSettings
) -> dict[str, str]:
    """`data_alone` (k, d) are draws under flat priors, in the unit cube."""
    levels = sample.levels.reshape(-1, len(prior.space.names))
    conflicts = {} if data_alone is None else _prior_conflicts(prior, data_alone)
    found = {
        "prior": " ".join(conflicts.values()),
        "bound": _bounds(prior, levels),
        "uninformed": _uninformed(prior, levels, conflicts),
        "chains": _unconverged(sample, settings),
    }
    return {kind: text for kind, text in found.items() if text}


def pressed_bounds(unit: np.ndarray) -> np.ndarray:
    """Whether draws (k, d) in the unit cube pile up at each lower and upper bound, (2, d)."""
    return np.mean([unit < _EDGE, unit > 1 - _EDGE], axis=1) > _PRESSED


def share_on_levels(design: np.ndarray, draws: np.ndarray) -> float:
    """The share of one parameter's draws (k,) that lie close to one of its values in the runs (n,)."""
    levels = np.unique(design.round(9))
    gaps = np.abs(draws[:, None] - levels).min(axis=1)
    return float(np.mean(gaps < _ON_A_LEVEL * np.median(np.diff(levels))))


def _prior_conflicts(prior: Prior, data_alone: np.ndarray) -> dict[str, str]:
    """Of the chance that the prior gives to lower values than the data do, only extremes are conflicts.

    A narrow prior near a bound is extreme even under data that say nothing, so the data must have excluded more.
    """
    count = len(prior.space.names)
    below = prior.levels(data_alone).mean(axis=0)
    if_uninformed = prior.levels(np.linspace(0, 1, 201)[:, None].repeat(count, axis=1)).mean(axis=0)
    limits = _CONFLICT * 2 * np.array([if_uninformed, 1 - if_uninformed])
    conflicting = (np.array([below, 1 - below]) < limits).any(axis=0)
    by_data = prior.space.from_cube(np.quantile(data_alone, [0.05, 0.95], axis=0))
    by_prior = prior.values(np.outer([0.05, 0.95], np.ones(count)))
    return {
        name: (
            f"The data disagree with the prior of '{name}'. Its 90% interval is {by_data[0, k]:.4g} to "
            f"{by_data[1, k]:.4g} from the data alone, and {by_prior[0, k]:.4g} to {by_prior[1, k]:.4g} from the "
            "prior. Other parameters may have shifted to make up for the difference."
        )
        for k, name in enumerate(prior.space.names)
        if conflicting[k] and k in prior.marginals and prior.space.continuous[k]
    }


def _bounds(prior: Prior, levels: np.ndarray) -> str | None:
    # It takes both: a prior may end far from a bound, or put its own mass there.
    sides = pressed_bounds(levels) & pressed_bounds(prior.cube(levels)) & prior.space.continuous
    pressed = [
        f"the {side} bound of '{name}'"
        for side, flags in zip(("lower", "upper"), sides, strict=True)
        for name, flag in zip(prior.space.names, flags, strict=True)
        if flag
    ]
    if not pressed:
        return None
    return f"The posterior presses against {' and '.join(pressed)}, so the best fit may lie outside the runs' range."


def _uninformed(prior: Prior, levels: np.ndarray, conflicts: Mapping[str, str]) -> str | None:
    grid = np.linspace(0, 1, 21)
    changes = np.abs(np.quantile(levels, grid, axis=0) - grid[:, None]).max(axis=0)
    pairs = zip(prior.space.names, changes, strict=True)
    idle = [name for name, change in pairs if change < _UNCHANGED and name not in conflicts]
    if not idle:
        return None
    return f"The observations say almost nothing about {listing(idle, 20)}: the posterior is nearly the prior."


def _unconverged(sample: Sample, settings: SamplingSettings) -> str | None:
    if sample.converged:
        return None
    return (
        f"The sampler's chains had not converged at the limit of {settings.max_steps:,} steps. The largest R-hat was "
        f"{sample.diagnostics.rhat.max():.3f} (the target is at most {settings.max_rhat:g}), and the smallest "
        f"effective sample size was {sample.diagnostics.least_size:,.0f} (the target is {settings.min_ess:,.0f})."
    )
