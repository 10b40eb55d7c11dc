"""One number for each run, such as an output or the area of its map."""

from dataclasses import dataclass

import numpy as np

from ..gp.warp import Warp
from .base import Response


@dataclass(frozen=True)
class Number(Response):
    """Its basis is an increasing function, such as `fit_warp` learns, and its one score the warped value."""

    warp: Warp

    @classmethod
    def linear(cls, values: np.ndarray) -> "Number":
        """With the range of (n,) values as the scores 0 to 1."""
        span = np.ptp(values) or abs(values[0]) or 1.0
        return cls(Warp((values.min(), values.min() + span), (0.0, 1.0)))

    def encode(self, values: np.ndarray) -> np.ndarray:
        return self.warp(values)

    def decode(self, scores: np.ndarray) -> np.ndarray:
        return self.warp.inverse(scores)
