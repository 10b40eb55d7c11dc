"""From predicted scores to maps, on one block of cells."""

from dataclasses import dataclass

import numpy as np

from ..basis.logistic import sigmoid
from .transform import Transform

FIELDS = ("value", "mean", "sd", "probability")


@dataclass(frozen=True)
class Loadings:
    """Named columns of the emulator's table of cells, for c cells."""

    table: np.ndarray  # (c, Jw + 3 + Ju + 2)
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
    def runs_absent(self) -> np.ndarray:
        return self.table[:, self.presence_components + 2]

    @property
    def thickness_mean(self) -> np.ndarray:
        return self.table[:, self.presence_components + 3]

    @property
    def thickness(self) -> np.ndarray:
        return self.table[:, self.presence_components + 4 : -1]

    @property
    def leftover_variance(self) -> np.ndarray:
        return self.table[:, -1]


def predict_maps(loadings: Loadings, mean: np.ndarray, variance: np.ndarray, transform: Transform) -> np.ndarray:
    """FIELDS (4, k, c) for independent Gaussian scores (k, Jw + Ju). NaN in cells that no run observed."""
    split = loadings.presence_components
    logits = loadings.logit_mean + mean[:, :split] @ loadings.presence.T
    logit_variance = variance[:, :split] @ loadings.presence.T**2
    probability = sigmoid(logits / np.sqrt(1 + np.pi / 8 * logit_variance))  # the probit approximation
    probability *= loadings.runs_present > 0
    heights = loadings.thickness_mean + mean[:, split:] @ loadings.thickness.T
    first, second = transform.moments(
        heights, variance[:, split:] @ loadings.thickness.T**2 + loadings.leftover_variance
    )
    expected = probability * first
    sd = np.sqrt((probability * second - expected**2).clip(0))
    maps = np.array([np.where(probability > 0.5, transform.backward(heights), 0), expected, sd, probability])
    maps[..., loadings.runs_present + loadings.runs_absent == 0] = np.nan
    return maps
