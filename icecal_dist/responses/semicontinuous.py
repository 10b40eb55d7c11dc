"""From predicted scores to maps, on one block of cells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..basis.logistic import sigmoid
from .transform import Transform

FIELDS = ("value", "mean", "sd", "probability")
_MOST_TIMES_HIGHEST = 3.0


@dataclass(frozen=True)
class Loadings:
    """Named columns of the emulator's table of cells, for c cells."""

    table: np.ndarray  # (c, Jw + 3 + Ju + 3)
    presence_components: int

    @property
    def logit_mean(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def presence(self) -> np.ndarray:
        return self.table[:, 1 : self.presence_components + 1]

    @property
    def runs_present(self) -> np.ndarray:
        return self.table[:, self.presence_components + 1]

    @property
    def runs_observed(self) -> np.ndarray:
        """Those in which the cell is present, and those in which it is absent."""
        return self.runs_present + self.table[:, self.presence_components + 2]

    @property
    def thickness_mean(self) -> np.ndarray:
        return self.table[:, self.presence_components + 3]

    @property
    def thickness(self) -> np.ndarray:
        return self.table[:, self.presence_components + 4 : -2]

    @property
    def leftover_variance(self) -> np.ndarray:
        return self.table[:, -1]

    def ceiling(self, transform: Transform) -> np.ndarray:
        """The most (c,) that a transformed value may be.

        A cell that few runs cover can be extrapolated far, and an exponential would make that absurd.
        """
        return self.table[:, -2] + (np.log(_MOST_TIMES_HIGHEST) if transform.name == "log" else np.inf)


class Forecast(NamedTuple):
    """The scores of k runs, as a mixture of q independent Gaussians. The middle one is the median."""

    mean: np.ndarray  # (q, k, Jw + Ju)
    variance: np.ndarray  # (q, k, Jw + Ju)
    weights: np.ndarray  # (q, k); what they lack of 1 is the chance that nothing is present
    sharpness: float = 1.0  # multiplies every logit
    inflation: float = 1.0  # multiplies every thickness variance


def predict_maps(loadings: Loadings, forecast: Forecast, transform: Transform) -> np.ndarray:
    """FIELDS (4, k, c). NaN in cells that no run observed."""
    maps = np.zeros((len(FIELDS), forecast.mean.shape[1], len(loadings.table)))
    ever = loadings.runs_present > 0
    live = Loadings(loadings.table[ever], loadings.presence_components)
    probability, expected, square = np.zeros((3, maps.shape[1], ever.sum()))
    for node, weights in enumerate(forecast.weights):
        chance = weights[:, None] * presence_chance(live, forecast, node)
        first, second = transform.moments(*_heights(live, forecast, node, transform))
        probability += chance
        expected += chance * first
        square += chance * second
    median = transform.backward(_heights(live, forecast, len(forecast.weights) // 2, transform)[0])
    sd = np.sqrt((square - expected**2).clip(0))
    maps[..., ever] = np.where(probability > 0.5, median, 0), expected, sd, probability.clip(0, 1)
    maps[..., loadings.runs_observed == 0] = np.nan
    return maps


def best_maps(loadings: Loadings, forecast: Forecast, transform: Transform) -> np.ndarray:
    """The field `value` (k, c) alone, at a fraction of the cost of all. It is 0 in cells that no run observed."""
    present = (probability_of_presence(loadings, forecast) > 0.5) & (loadings.runs_present > 0)
    median = transform.backward(_heights(loadings, forecast, len(forecast.weights) // 2, transform)[0])
    return np.where(present, median, 0)


def probability_of_presence(loadings: Loadings, forecast: Forecast) -> np.ndarray:
    chances = [share[:, None] * presence_chance(loadings, forecast, k) for k, share in enumerate(forecast.weights)]
    return np.sum(chances, axis=0)


def presence_chance(loadings: Loadings, forecast: Forecast, node: int) -> np.ndarray:
    """(k, c) under one Gaussian, by the probit approximation."""
    split = loadings.presence_components
    logits = loadings.logit_mean + forecast.mean[node, :, :split] @ loadings.presence.T
    variance = forecast.variance[node, :, :split] @ loadings.presence.T**2
    return sigmoid(forecast.sharpness * logits / np.sqrt(1 + np.pi / 8 * variance))


def _heights(loadings: Loadings, forecast: Forecast, node: int, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
    split = loadings.presence_components
    variance = forecast.variance[node, :, split:] @ loadings.thickness.T**2 + loadings.leftover_variance
    ceiling = loadings.ceiling(transform)
    mean = np.minimum(loadings.thickness_mean + forecast.mean[node, :, split:] @ loadings.thickness.T, ceiling)
    # This keeps a log-normal's root mean square near the ceiling too.
    return mean, np.minimum(forecast.inflation * variance, ceiling - mean + 0.25)


def draw_maps(loadings: Loadings, block: int, forecast: Forecast, transform: Transform, seed: list[int]) -> np.ndarray:
    """One random map for each of the k runs, (k, c), with the distribution that `predict_maps` sums up.

    All cells of a map share its Gaussian, its thickness scores and its threshold for presence, so that
    margins move as a whole. Only the error that the components leave is independent between cells.
    """
    shared, own = np.random.default_rng(seed), np.random.default_rng([*seed, block + 1])
    runs, split = np.arange(forecast.mean.shape[1]), loadings.presence_components
    nodes = (shared.uniform(size=len(runs)) > forecast.weights.cumsum(axis=0)).sum(axis=0)
    anything, nodes = nodes < len(forecast.weights), nodes.clip(0, len(forecast.weights) - 1)
    chosen = forecast._replace(mean=forecast.mean[None, nodes, runs], variance=forecast.variance[None, nodes, runs])
    present = presence_chance(loadings, chosen, 0) > shared.uniform(size=(len(runs), 1))
    scores = shared.normal(chosen.mean[0], np.sqrt(forecast.inflation * chosen.variance[0]))[:, split:]
    heights = loadings.thickness_mean + scores @ loadings.thickness.T
    heights += np.sqrt(forecast.inflation * loadings.leftover_variance) * own.standard_normal(heights.shape)
    heights = np.minimum(heights, loadings.ceiling(transform))
    maps = np.where(present & anything[:, None] & (loadings.runs_present > 0), transform.backward(heights), 0)
    maps[:, loadings.runs_observed == 0] = np.nan
    return maps
