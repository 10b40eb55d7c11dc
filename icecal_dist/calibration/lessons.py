"""What the ensemble teaches about observations with one pattern of gaps. It is learnt once, and kept."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..emulator.amount import Amount
from ..emulator.gp import Kernel
from ..emulator.robust import shape_inputs
from ..emulator.shape import Shape
from ..emulator.transform import Transform
from .residual import Allowance, Errors, misfits
from .robust import DryLikelihood, ResidualLikelihood, search, widths_for
from .summaries import Summariser

Likelihood = Callable[[np.ndarray], np.ndarray]
_NEAR_SHARE = 0.4
_NEAR_PER_SUMMARY = 6
_STURDY_PRESENCE = 4  # components at least; one for each parameter if that is more


class Cases(NamedTuple):
    """Left-out runs with something present, as observations."""

    rows: np.ndarray  # (m,)
    folds: np.ndarray  # (m,)
    errors: np.ndarray  # (m, k) residuals at their own parameters
    disturbances: np.ndarray  # (2, r, m, k) what made-up model error of size 1 adds: of every kind, and in values
    sizes: np.ndarray  # (m,) the root mean square of that error, on the bulk scale


@dataclass(frozen=True)
class Lessons:
    summariser: Summariser
    amounts: np.ndarray  # (n,) of each run, through the gaps
    amount: Amount
    shape: Shape
    cases: Cases
    edge: np.ndarray  # (2, .) the latent amount predicted for each left-out run, and 1 if it had nothing
    ratios: np.ndarray  # (k,) from errors on left-out runs to those at new points
    width: float

    @property
    def dimensions(self) -> int:
        return self.shape.inputs.shape[1] - 1

    def errors(self, weights: np.ndarray, ratios: np.ndarray | float) -> Errors:
        presence, thickness = self.summariser.widths
        fragile = np.zeros(1 + presence + thickness, bool)
        fragile[1 + max(_STURDY_PRESENCE, self.dimensions) : 1 + presence] = thickness > 0
        return Errors.of(self.cases.errors * ratios, self.cases.disturbances, weights, fragile)

    def nearness(self, amount: float, allowed: np.ndarray | bool = True) -> np.ndarray:
        """A weight (m,) for each case, which falls to 0 with distance in amount."""
        distances = np.where(allowed, np.abs(self.amounts[self.cases.rows] - amount), np.inf)
        count = np.isfinite(distances).sum()
        reach = max(_NEAR_SHARE * count, _NEAR_PER_SUMMARY * self.cases.errors.shape[1])
        ranks = distances.argsort(kind="stable").argsort()
        return np.where(ranks < count, (1 - (ranks / (1.3 * reach)) ** 2).clip(0), 0)

    def residuals(self, one: np.ndarray, latent: Likelihood, shape: Shape) -> Likelihood:
        """r(theta) of a (c,) map, under the whole emulator or a fold's."""
        amount = self.summariser.amounts(one[None])
        observed = np.append(self.amount.warp(amount), self.summariser.scores(one[None]))
        return partial(_residuals, observed, amount, self.amounts[self.amounts > 0], latent, shape)

    def likelihood(self, one: np.ndarray, model_error: float | None) -> tuple[Likelihood, Allowance]:
        """For a (c,) observed map: the log likelihood in the unit cube, and the allowance on the bulk scale."""
        amount = self.summariser.amounts(one[None])[0]
        weights = self.nearness(amount)
        if amount == 0:
            scale = self.ratios[0] * np.average(np.abs(self.cases.errors[:, 0]), weights=weights) + 1e-9
            dry = DryLikelihood(self.amount.latent, float(self.amount.warp(np.zeros(1))[0]), scale)
            return dry.fitted(self.edge[0], self.edge[1] > 0), Allowance(0.0)
        errors, residuals = self.errors(weights, self.ratios), self.residuals(one, self.amount.latent, self.shape)
        unit_size = float(np.sqrt(np.average(self.cases.sizes**2, weights=weights))) or 1.0
        given = None if model_error is None else model_error / unit_size
        cloud, allowance = search(residuals, errors, self.dimensions, given, seed=0)
        whitener = errors.whitener(widths_for(self.width, self.dimensions), allowance)
        likelihood = ResidualLikelihood(residuals, whitener, misfits(cloud.features, whitener).min())
        return likelihood, allowance._replace(size=allowance.size * unit_size)

    def to_dataset(self) -> xr.Dataset:
        summariser = self.summariser
        arrays = {name: getattr(summariser, name) for name in ("presence", "thickness", "weights", "trust")}
        arrays |= {"amounts": self.amounts, "edge": self.edge, "ratios": self.ratios, **self.cases._asdict()}
        # Without the extra column, a shape with no scores would be an empty array.
        arrays["shape"] = np.hstack([self.shape.inputs, self.shape.scores])
        attrs = {
            "transform": asdict(summariser.transform),
            "kind": summariser.kind,
            "leftover": summariser.leftover,
            "amount": self.amount.to_json(),
            "groups": self.shape.groups,
            "kernels": [asdict(kernel) for kernel in self.shape.kernels],
            "width": self.width,
        }
        variables = {name: ([f"{name}_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()}
        return xr.Dataset(variables, attrs=attrs)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> "Lessons":
        about = saved.attrs
        presence, thickness, weights, trust = (saved[k].values for k in ("presence", "thickness", "weights", "trust"))
        transform = Transform(**about["transform"])
        summariser = Summariser(presence, thickness, weights, trust, transform, about["kind"], about["leftover"])
        inputs, scores = np.hsplit(saved["shape"].values, [saved["shape"].shape[1] - sum(summariser.widths)])
        return cls(
            summariser,
            saved["amounts"].values,
            Amount.from_json(about["amount"]),
            Shape(inputs, scores, about["groups"], [Kernel(**kernel) for kernel in about["kernels"]]),
            Cases(*(saved[name].values for name in Cases._fields)),
            saved["edge"].values,
            saved["ratios"].values,
            about["width"],
        )


def _residuals(
    observed: np.ndarray, amount: np.ndarray, known: np.ndarray, latent: Likelihood, shape: Shape, unit: np.ndarray
) -> np.ndarray:
    return observed - np.column_stack([latent(unit), shape.mean(shape_inputs(unit, amount, known))])
