"""What every kind of simulated quantity must give."""

from abc import ABC, abstractmethod

import numpy as np


class Response(ABC):
    """One simulated quantity with its fitted basis. Emulators see only its scores, and it alone decodes them.

    Each kind also fits that basis and encodes the runs, from arguments of its own.
    """

    @abstractmethod
    def decode(self, scores: np.ndarray) -> np.ndarray:
        """The values that the scores of k runs stand for. Both have the runs along their first axis."""
