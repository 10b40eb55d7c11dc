"""Priors on the parameters.

The sampler works in each prior's quantiles, where every prior is uniform on the unit cube.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..data.inputs import Label, ParameterSpace, column_name
from ..errors import InputError, choices, listing, note

NAMED = ("uniform", "log-uniform")
_OUTLINE_POINTS = 1025


@dataclass(frozen=True)
class _Marginal:
    """A distribution cut off at the parameter's bounds, where its CDF is `start` and `stop`."""

    distribution: Any
    start: float
    stop: float

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return inverse(self.start + levels.clip(1e-12, 1 - 1e-12) * (self.stop - self.start))

    def level(self, values: np.ndarray) -> np.ndarray:
        return ((self.distribution.cdf(values) - self.start) / (self.stop - self.start)).clip(0, 1)

    def describe(self) -> str:
        return described(self.distribution)


@dataclass(frozen=True)
class _Draws:
    """Those of an uncertain known input: sorted, and equally likely."""

    values: np.ndarray
    text: str

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, np.linspace(0, 1, len(self.values)), self.values)

    def level(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, np.linspace(0, 1, len(self.values)))

    def describe(self) -> str:
        return self.text


@dataclass(frozen=True)
class _Chances:
    """Those of a categorical input's labels."""

    labels: tuple[Label, ...]
    chances: np.ndarray

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.chances.cumsum().searchsorted(levels.clip(0, 1 - 1e-12), side="right")

    def level(self, values: np.ndarray) -> np.ndarray:
        return (self.chances.cumsum() - self.chances / 2)[values.astype(int)]

    def describe(self) -> str:
        return ", ".join(f"{label}: {chance:.3g}" for label, chance in zip(self.labels, self.chances, strict=True))


@dataclass(frozen=True)
class Prior:
    """Independent priors. A parameter with none is uniform on its own scale, linear or log, or over its labels."""

    space: ParameterSpace
    marginals: dict[int, _Marginal | _Draws | _Chances]

    @classmethod
    def of(cls, space: ParameterSpace, given: Mapping[str, Any] | None = None) -> "Prior":
        if not isinstance(given, Mapping | None):
            raise InputError("`priors` must map parameter names to priors, as in {'melt': 'log-uniform'}.")
        marginals: dict[int, _Marginal | _Draws | _Chances] = {}
        for name, prior in (given or {}).items():
            if column_name(name) not in space.names:
                raise InputError(
                    f"There is a prior for '{name}', which is not a parameter. {choices(name, space.names)}"
                )
            index = space.names.index(column_name(name))
            if space.continuous[index]:
                marginals[index] = _marginal(name, prior, space.lower[index], space.upper[index])
            elif prior != "uniform":
                marginals[index] = _chances(space, column_name(name), prior)
        return cls(space, marginals)

    def with_drawn(self, space: ParameterSpace, recorded: Mapping[str, Mapping[str, Any]]) -> "Prior":
        """On a space with further axes for uncertain known inputs, each with its `text` and `draws`."""
        marginals = dict(self.marginals)
        for axis, record in recorded.items():
            values = space.encode(axis, np.array(record["draws"], object), "`known`")
            if axis in space.labels:
                counts = np.bincount(values.astype(int), minlength=len(space.labels[axis]))
                marginals[space.names.index(axis)] = _Chances(space.labels[axis], counts / counts.sum())
            else:
                marginals[space.names.index(axis)] = _Draws(np.sort(values), record["text"])
        return Prior(space, marginals)

    def of_parameters(self, space: ParameterSpace) -> "Prior":
        """Without the uncertain known inputs, on a space that has none."""
        return Prior(space, {axis: one for axis, one in self.marginals.items() if axis < len(space.names)})

    def flattened(self) -> "Prior":
        """With the default for every parameter. Uncertain known inputs keep theirs."""
        count = len(self.space.names) - len(self.space.drawn)
        return Prior(self.space, {axis: one for axis, one in self.marginals.items() if axis >= count})

    def values(self, levels: np.ndarray) -> np.ndarray:
        """Quantile levels (..., d) to the user's units."""
        values = self.space.from_cube(levels)
        for index, marginal in self.marginals.items():
            values[..., index] = marginal.quantile(levels[..., index])
        return values.clip(self.space.lower, self.space.upper)

    def cube(self, levels: np.ndarray) -> np.ndarray:
        """Quantile levels (..., d) to the cube on which the default prior is flat."""
        return self.space.to_cube(self.values(levels)) if self.marginals else levels

    def unit(self, levels: np.ndarray) -> np.ndarray:
        """Quantile levels (..., d) to the GPs' columns."""
        return self.space.to_unit(self.values(levels)) if self.marginals else self.space.unit_at(levels)

    def levels(self, cube: np.ndarray) -> np.ndarray:
        """The inverse of `cube`: each prior's distribution function."""
        levels = cube.clip(0, 1)
        values = self.space.from_cube(levels)
        for index, marginal in self.marginals.items():
            levels[..., index] = marginal.level(values[..., index])
        return levels

    def label_chances(self) -> dict[int, np.ndarray]:
        """By axis, for the categorical inputs that were given a prior."""
        return {axis: one.chances for axis, one in self.marginals.items() if isinstance(one, _Chances)}

    def outline(self) -> np.ndarray:
        """Numbers (2, k, d) that tell one prior from another: its quantiles, and its distribution function."""
        grid = np.linspace(0, 1, _OUTLINE_POINTS)[:, None].repeat(len(self.space.names), axis=1)
        return np.array([self.values(grid), self.levels(grid)])

    def describe(self) -> dict[str, str]:
        words = {name: NAMED[int(log)] for name, log in zip(self.space.names, self.space.log, strict=True)}
        for index, marginal in self.marginals.items():
            words[self.space.names[index]] = marginal.describe()
        return words


def _chances(space: ParameterSpace, name: str, prior: Any) -> _Chances:
    labels = space.labels[name]
    chances = np.full(len(labels), np.nan)
    if isinstance(prior, Mapping):
        positions = space.encode(name, np.array(list(prior), object), "`priors`").astype(int)
        chances[positions] = [chance if isinstance(chance, int | float) else np.nan for chance in prior.values()]
    if not ((chances >= 0).all() and 0 < chances.sum() < np.inf):
        raise InputError(
            f"'{name}' is categorical, so its prior needs a probability for each of {listing(labels, 20)}, "
            f"as in {{{labels[0]!r}: 0.5, ...}}."
        )
    return _Chances(labels, chances / chances.sum())


def _marginal(name: str, prior: Any, low: float, high: float) -> _Marginal:
    distribution = distribution_of(name, prior, low, high)
    try:
        start, stop = float(distribution.cdf(np.nextafter(low, -np.inf))), float(distribution.cdf(high))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"The prior of '{name}' is {prior!r}. Give 'uniform', 'log-uniform' or a scipy.stats "
            "distribution with its arguments, such as scipy.stats.norm(0.5, 0.1)."
        ) from None
    if not stop - start > 1e-9:
        raise InputError(
            f"The prior of '{name}' has no mass between its bounds, {low:g} and {high:g}. "
            "Check its arguments, which are in the table's units."
        )
    if stop - start < 0.95:
        note(
            f"{1 - stop + start:.0%} of the prior of '{name}' lies outside {low:g} to {high:g}, and is cut off at "
            "those bounds."
        )
    return _Marginal(distribution, start, stop)


def described(law: Any) -> str:
    """A scipy.stats distribution, with its numbers."""
    if hasattr(law, "dist"):  # frozen, as scipy.stats.norm(0, 1) is
        arguments = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
        return f"{law.dist.name}({', '.join(arguments)})"
    if type(law).__str__ is not object.__str__:  # as that of scipy.stats.Normal, it states its numbers
        return " ".join(str(law).split())
    low, median, high = (getattr(law, "ppf", None) or law.icdf)([0.05, 0.5, 0.95])
    return f"{type(law).__name__} with median {median:.6g} and 90% between {low:.6g} and {high:.6g}"


def distribution_of(name: str, prior: Any, low: float, high: float) -> Any:
    """From a distribution, its name, or its table in study.toml."""
    if isinstance(prior, Mapping):  # as study.toml writes it
        arguments = dict(prior)
        family = getattr(stats, str(arguments.pop("distribution", "")), None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise InputError(f"The prior of '{name}' needs a `distribution` from scipy.stats, such as \"norm\".")
        try:
            return family(**arguments)
        except TypeError as error:
            raise InputError(f"The prior of '{name}' has wrong arguments for {family.name}: {error}.") from None
    if not isinstance(prior, str):
        return prior
    if prior == "uniform":
        return stats.uniform(low, high - low)
    if prior not in ("log-uniform", "loguniform"):
        raise InputError(f"The prior of '{name}' is '{prior}', which is unknown. {choices(prior, NAMED)}")
    if low <= 0:
        raise InputError(f"'{name}' reaches down to {low:g}. A log-uniform prior needs positive bounds.")
    return stats.loguniform(low, high)
