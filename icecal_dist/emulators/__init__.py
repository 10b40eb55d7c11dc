"""From parameters to maps: transforms, score GPs and the fitted emulator."""

from .paper import PaperScores
from .robust.emulator import RobustScores

__all__ = ["PaperScores", "RobustScores"]
