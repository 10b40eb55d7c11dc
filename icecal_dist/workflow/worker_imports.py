"""What the process imports from which a command's workers are forked."""

import gc

from ..reporting import page
from . import run

__all__ = ["page", "run"]

gc.freeze()  # or each worker's every full collection goes through all these modules, and copies their pages
