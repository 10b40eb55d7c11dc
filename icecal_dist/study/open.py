"""`ic.open`. lazy_loader cannot import a function under another name."""

from .results import open_study as open

__all__ = ["open"]
