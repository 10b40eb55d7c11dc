"""From scores to maps, in two parts: presence, and thickness where present (the paper's eq. 1)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..basis.logistic import sigmoid
from ..data.transforms import Transform

FIELDS = ("value", "mean", "sd", "probability")
_CERTAIN = 1e3  # a logit whose chance is 1, however it is scaled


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
    def highest(self) -> np.ndarray:
        """The greatest transformed value of any run."""
        return self.table[:, -2]

    @property
    def leftover_variance(self) -> np.ndarray:
        return self.table[:, -1]


def present_everywhere(table: np.ndarray, presence_components: int, lift: float) -> np.ndarray:
    """The table of a response in which nothing is absent, from that of its runs raised by `lift`."""
    loadings = Loadings(table.copy(), presence_components)
    loadings.logit_mean[:] = _CERTAIN
    loadings.presence[:] = 0
    loadings.thickness_mean[:] -= lift
    loadings.highest[:] -= lift
    return loadings.table


class Forecast(NamedTuple):
    """The scores of k runs, as a mixture of q independent Gaussians. The middle one is the median."""

    mean: np.ndarray  # (q, k, Jw + Ju)
    variance: np.ndarray  # (q, k, Jw + Ju)
    weights: np.ndarray  # (q, k); what they lack of 1 is the chance that nothing is present
    sharpness: float = 1.0  # multiplies every logit
    inflation: float = 1.0  # multiplies every thickness variance

    @property
    def median(self) -> np.ndarray:
        return self.mean[len(self.weights) // 2]


@dataclass(frozen=True)
class Decoder(Loadings):
    """Turns scores into the values of c cells."""

    transform: Transform

    def on(self, cells: np.ndarray) -> "Decoder":
        return replace(self, table=self.table[cells])

    @property
    def ceiling(self) -> np.ndarray:
        """The most (c,) that a transformed value may be."""
        return self.highest + self.transform.headroom

    def decode(self, scores: np.ndarray) -> np.ndarray:
        """The maps (k, c) of exactly known scores (k, J). Single precision halves the time."""
        scores = scores.astype(np.float32)
        single = replace(self, table=self.table.astype(np.float32))
        present = scores[:, : self.presence_components] @ single.presence.T > -single.logit_mean
        return self.transform.values(single._latent(scores), present, single.ceiling)

    def best(self, forecast: Forecast) -> np.ndarray:
        """The field `value` (k, c) alone, at a fraction of the cost of all. It is 0 in cells that no run observed."""
        ever = self.runs_present > 0
        present = np.zeros((forecast.mean.shape[1], len(ever)), bool)
        present[:, ever] = probability_of_presence(self.on(ever), forecast) > 0.5
        return self.transform.values(self._latent(forecast.median), present, self.ceiling)

    def predict(self, forecast: Forecast) -> np.ndarray:
        """FIELDS (4, k, c). NaN in cells that no run observed."""
        maps = np.zeros((len(FIELDS), forecast.mean.shape[1], len(self.table)))
        ever = self.runs_present > 0
        live = self.on(ever)
        probability, expected, square = np.zeros((3, maps.shape[1], ever.sum()))
        for node, weights in enumerate(forecast.weights):
            chance = weights[:, None] * presence_chance(live, forecast, node)
            first, second = self.transform.moments(*live._latent_moments(forecast, node))
            probability += chance
            expected += chance * first
            square += chance * second
        value = self.transform.values(live._latent(forecast.median), probability > 0.5, live.ceiling)
        sd = np.sqrt((square - expected**2).clip(0))
        maps[..., ever] = value, expected, sd, probability.clip(0, 1)
        maps[..., self.runs_observed == 0] = np.nan
        return maps

    def draw(self, block: int, forecast: Forecast, seed: list[int]) -> np.ndarray:
        """One random map for each of the k runs, (k, c), with the distribution that `predict` sums up.

        All cells of a map share its Gaussian, its thickness scores and its threshold for presence, so that
        margins move as a whole. Only the error that the components leave is independent between cells.
        """
        shared = np.random.default_rng(seed)
        own = np.random.default_rng([*seed, block + 1])
        runs = np.arange(forecast.mean.shape[1])
        nodes = (shared.uniform(size=len(runs)) > forecast.weights.cumsum(axis=0)).sum(axis=0)
        anything = nodes < len(forecast.weights)
        nodes = nodes.clip(0, len(forecast.weights) - 1)
        chosen = forecast._replace(mean=forecast.mean[None, nodes, runs], variance=forecast.variance[None, nodes, runs])
        present = presence_chance(self, chosen, 0) > shared.uniform(size=(len(runs), 1))
        latent = self._latent(shared.normal(chosen.mean[0], np.sqrt(forecast.inflation * chosen.variance[0])))
        latent += np.sqrt(forecast.inflation * self.leftover_variance) * own.standard_normal(latent.shape)
        maps = self.transform.values(latent, present & anything[:, None] & (self.runs_present > 0), self.ceiling)
        maps[:, self.runs_observed == 0] = np.nan
        return maps

    def _latent(self, scores: np.ndarray) -> np.ndarray:
        """The transformed thickness (k, c), the paper's h, for scores (k, J)."""
        return self.thickness_mean + scores[:, self.presence_components :] @ self.thickness.T

    def _latent_moments(self, forecast: Forecast, node: int) -> tuple[np.ndarray, np.ndarray]:
        mean = np.minimum(self._latent(forecast.mean[node]), self.ceiling)
        variance = forecast.variance[node, :, self.presence_components :] @ self.thickness.T**2 + self.leftover_variance
        # This keeps a log-normal's root mean square near the ceiling too.
        return mean, np.minimum(forecast.inflation * variance, self.ceiling - mean + 0.25)


def decode_part(part: str, table: np.ndarray, scores: np.ndarray, transform: Transform) -> np.ndarray:
    """The chance of presence or the thickness (k, c), from the leading scores (k, j) of one basis. No ceiling."""
    linear = table[:, 0] + scores @ table[:, 1 : scores.shape[1] + 1].T
    return sigmoid(linear) if part == "presence" else transform.backward(linear)


def probability_of_presence(loadings: Loadings, forecast: Forecast) -> np.ndarray:
    """(k, c) under the whole mixture. Single precision takes a third of the time."""
    single = Loadings(loadings.table.astype(np.float32), loadings.presence_components)
    mean, variance, weights = (part.astype(np.float32) for part in forecast[:3])
    forecast = forecast._replace(mean=mean, variance=variance)
    total = np.zeros((mean.shape[1], len(single.table)), np.float32)
    for node, share in enumerate(weights):
        total += share[:, None] * presence_chance(single, forecast, node)
    return total


def presence_chance(loadings: Loadings, forecast: Forecast, node: int) -> np.ndarray:
    """(k, c) under one Gaussian, by the probit approximation."""
    split = loadings.presence_components
    logits = loadings.logit_mean + forecast.mean[node, :, :split] @ loadings.presence.T
    variance = forecast.variance[node, :, :split] @ loadings.presence.T**2
    return sigmoid(forecast.sharpness * logits / np.sqrt(1 + np.pi / 8 * variance))
