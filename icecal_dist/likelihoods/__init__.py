"""How observations are weighed against the emulator. Each kind is a subclass of `base.Likelihood`."""

from .paper.likelihood import PaperLikelihood
from .robust.likelihood import RobustLikelihood

__all__ = ["PaperLikelihood", "RobustLikelihood"]
